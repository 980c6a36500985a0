"""Estimates in one call: each function makes a `Plan` and applies it."""

from jaxcorr.estimator.describe import required
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.geometry.base import Geometry
from jaxcorr.plans.maps import plan_for
from jaxcorr.support.types import ArrayLike


def estimate(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    trend: int = 0,
    psf: ArrayLike | None = None,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Estimate:
    """The shape of a diffuse field's correlation function: M⁺(C0 − b(σ²)).

    `values` is the map, of the geometry's shape. The other arguments are those of `prepare`.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> values = np.random.default_rng(0).normal(size=(8, 8))
        >>> jc.estimate(grid, values).separation.tolist()
        [1.0, 3.5, 7.5]
    """
    maps = Maps(values, weights, noise_variance=noise_variance, templates=templates)
    return plan_for(geometry, maps, trend=trend, psf=psf, patches=patches, groups=groups)(values)


def estimate_counts(
    geometry: Geometry,
    counts: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    trend: int = 0,
    psf: ArrayLike | None = None,
    free_background: bool = False,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Estimate:
    """The shape for the rate R = (N − λ^sp)/e behind Poisson counts: M⁺(C0 − v^R R̄ − spurious).

    `counts` is N, of the geometry's shape. The other arguments are those of `prepare_counts`.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> counts = np.random.default_rng(0).poisson(5.0, (8, 8))
        >>> jc.estimate_counts(grid, counts, exposure=100.0).w.shape
        (3,)
    """
    maps = Maps(counts, weights, required(exposure), spurious, templates=templates)
    plan = plan_for(
        geometry,
        maps,
        trend=trend,
        psf=psf,
        free_background=free_background,
        patches=patches,
        groups=groups,
    )
    return plan(counts)


def estimate_cross(
    geometry: Geometry,
    a: ArrayLike,
    b: ArrayLike,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
    *,
    templates: ArrayLike | None = None,
    trend: int = 0,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Estimate:
    """The shape of the cross-correlation of two maps whose noise is independent.

    Zero weights, or masked arrays, give each map its own footprint. Where the footprints barely
    overlap, more than a constant can be lost; bins that this touches are marked invalid.
    `mean` is that of `a`, and `means` holds both. See `prepare_cross` for further options.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> values = np.random.default_rng(0).normal(size=(8, 8))
        >>> jc.estimate_cross(grid, 0 * values + 2, 0 * values + 3).means.round(3).tolist()
        [2.0, 3.0]
    """
    first = Maps(a, weights_a, templates=templates)
    second = Maps(b, weights_b, templates=templates)
    return plan_for(geometry, first, second, trend=trend, patches=patches, groups=groups)(a, b)


def estimate_cross_counts(
    geometry: Geometry,
    counts_a: ArrayLike,
    counts_b: ArrayLike,
    exposure_a: ArrayLike,
    exposure_b: ArrayLike,
    *,
    spurious_a: ArrayLike | None = None,
    spurious_b: ArrayLike | None = None,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    trend: int = 0,
    free_background: bool = False,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Estimate:
    """`estimate_cross` for the rates behind two maps of counts that share no event.

    Two energy bands or two halves of an exposure have independent shot noise, which leaves no
    bias to subtract. Weights default to the exposures.
    """
    first = Maps(counts_a, weights_a, required(exposure_a), spurious_a, templates=templates)
    second = Maps(counts_b, weights_b, required(exposure_b), spurious_b, templates=templates)
    plan = plan_for(
        geometry,
        first,
        second,
        trend=trend,
        free_background=free_background,
        patches=patches,
        groups=groups,
    )
    return plan(counts_a, counts_b)


def variogram(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    other: ArrayLike | None = None,
) -> Variogram:
    """γ_p = Σ_ij d_ij(p) α_i α_j (s_i − s_j)² / 2n_p, less the bias of the noise.

    The sum runs over distinct samples. On the linear basis the result is the least-squares fit
    to the same half squared differences. Arguments are those of `estimate`. With an `other` map t,
    this is the cross-variogram: (s_i − s_j)(t_i − t_j) takes the place of the square, and the sum
    runs over the samples at which both are observed.

    Examples:
        >>> jc.variogram(jc.Grid(3, [0.5, 1.5, 2.5]), [0, 1, 2]).semivariance.round(3).tolist()
        [0.5, 2.0]
    """
    given = [values] if other is None else [values, other]
    plan = plan_for(geometry, *(Maps(x, weights, noise_variance=noise_variance) for x in given))
    return plan.variograms(given)[plan.pairs[0]]
