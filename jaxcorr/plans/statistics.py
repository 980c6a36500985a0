"""Expectations, covariances, fits and weights in one call: each makes a `Plan` and asks it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import PROBES, StochasticCovariance, shape_covariance
from jaxcorr.estimator.describe import required
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.fit_plans import fit_plans
from jaxcorr.fitting.result import Fit
from jaxcorr.geometry.base import Geometry
from jaxcorr.plans.maps import plan_for
from jaxcorr.plans.plan import Plan
from jaxcorr.support.arrays import module_for, real_array, working_float
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import with_gaps
from jaxcorr.support.types import Array, ArrayLike, Key, PyTree, ShownMatrix
from jaxcorr.weights.descent import Optimizer
from jaxcorr.weights.search import OptimizedWeights


def _plan(geometry: Geometry, maps: Maps, *numbers: PyTree) -> Plan:
    """The plan in the precision that a model and a mean ask for too."""
    return plan_for(
        geometry, maps, dtype=working_float(*map(with_gaps, maps), *jax.tree.leaves(numbers))
    )


def expected(
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike = 0.0,
) -> Estimate:
    """The ensemble mean of `estimate` for a field whose correlation function is `model`.

    See `Plan.expected`. The results stack like measured ones.

    Args:
        geometry: Where the samples are, and the bins.
        model: C as a function of separation.
        weights: As for `estimate`; for counts, the exposure.
        noise_variance: Known white noise, which shows in `naive` alone.
        mean: The field's mean, which shows in `mean` and `w` alone.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> model = jc.models.Exponential(1.0, 3.0)
        >>> bool(jc.expected(grid, model).naive[-1] < 0)  # The integral constraint.
        True
    """
    maps = Maps(weights=weights, noise_variance=noise_variance)
    return _plan(geometry, maps, model).expected(model, mean=mean)


@numpy_promotion
def _covariance(
    geometry: Geometry,
    maps: Maps,
    model: Kernel,
    mean: ArrayLike | None = None,
    key: Key | None = None,
    probes: int = PROBES,
) -> StochasticCovariance:
    plan = _plan(geometry, maps, model, mean)
    return shape_covariance(plan.measurement, assume(plan.measurement, model, mean), key, probes)


def covariance(
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> ShownMatrix:
    """The exact covariance of `estimate(...).correlation` for a Gaussian field and noise.

    Cov_pq = 2 tr(Q_p Σ Q_q Σ), where the estimate is sᵀQ_p s. It is singular, since the shape
    has zero mean. For up to 5,000 samples; beyond that see `stochastic_covariance`.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> model = jc.models.Exponential(1.0, 3.0)
        >>> jc.covariance(grid, model, noise_variance=0.1).shape
        (3, 3)
    """
    maps = Maps(weights=weights, noise_variance=noise_variance)
    return _covariance(geometry, maps, model).covariance


def covariance_counts(
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> ShownMatrix:
    """The exact covariance of `estimate_counts(...).correlation` for a Gaussian intensity.

    `mean` and `model` describe the rate. The Poisson terms are all included, and so is the
    randomness of the subtracted v^R R̄.
    """
    maps = Maps(weights=weights, exposure=required(exposure), spurious=spurious)
    return _covariance(geometry, maps, model, mean).covariance


def stochastic_covariance(
    key: Key,
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    probes: int = PROBES,
) -> StochasticCovariance:
    """`covariance` for any number of samples. More `probes` give better `accuracy`."""
    maps = Maps(weights=weights, noise_variance=noise_variance)
    return _covariance(geometry, maps, model, None, key, probes)


def stochastic_covariance_counts(
    key: Key,
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    probes: int = PROBES,
) -> StochasticCovariance:
    """`covariance_counts` for any number of samples. The Poisson terms stay exact."""
    maps = Maps(weights=weights, exposure=required(exposure), spurious=spurious)
    return _covariance(geometry, maps, model, mean, key, probes)


def fit(
    estimate: Estimate | Variogram,
    model: PyTree,
    geometry: Geometry | Plan | Sequence[Geometry | Plan],
    weights: ArrayLike | None = None,
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    level: float | None = None,
    between: ArrayLike | None = None,
    orders: Sequence[int] | None = None,
    projected: bool = False,
    field_weights: ArrayLike | None = None,
) -> Fit:
    """Fit a model to a shape, by pushing it through the same estimator as the data.

    Args:
        estimate: The measurement, of one field or a stack; or a variogram.
        model: The starting point, if any; see `Plan.fit`.
        geometry: The field's geometry, or one for each field of a stack. If the fields share
            their geometry and weights, pass them once. Plans may stand for geometries, and must
            if there are templates or a point-spread function, or if the estimate is a joint one.
        weights: The weights that the estimate used (for counts, by default, the exposure), or a
            sequence of them to match a sequence of geometries.
        covariance: The covariance of `estimate.correlation`, a function from a model to it,
            "model" or "estimate"; see `Plan.fit`.
        w_covariance: Or, the covariance of the dimensionless `estimate.w`.
        fixed: Names of parameters to hold.
        level: The probability between `low` and `high`; see `Plan.fit`.
        between: Fit only the bins whose `separation` is in this range, (low, high).
        orders: Fit these multipoles of the bins of μ, as in (0, 2), and not the bins.
        projected: Fit w_p, and not the bins of π themselves.
        field_weights: The weights given to `stack`, with a sequence of geometries.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> mean = jc.expected(grid, jc.models.Exponential(1.0, 3.0))
        >>> found = jc.fit(mean, jc.models.Exponential(), grid, covariance=1e-4 * np.eye(3))
        >>> round(float(found.model.length), 2)
        3.0
    """
    geometries = [geometry] if not isinstance(geometry, Sequence) else list(geometry)
    if not isinstance(geometry, Sequence) or weights is None:
        weights = [weights] * len(geometries)
    if not geometries or len(weights) != len(geometries):
        raise ValueError(f"There are {len(geometries)} geometries but {len(weights)} weight maps.")

    def plan_of(field: Any, its_weights: ArrayLike | None) -> Plan:
        if not isinstance(field, Plan):
            return plan_for(field, Maps(weights=its_weights), dtype=estimate.correlation.dtype)
        if its_weights is not None:
            raise ValueError("A plan holds its own weights; drop weights.")
        return field

    plans = list(map(plan_of, geometries, weights))
    return fit_plans(
        estimate,
        model,
        plans,
        covariance=covariance,
        w_covariance=w_covariance,
        level=level,
        between=between,
        orders=orders,
        projected=projected,
        fixed=fixed,
        field_weights=field_weights if len(plans) > 1 else None,
    )


def optimize_weights(
    geometry: Geometry,
    model: Kernel,
    *,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    spurious: ArrayLike | None = None,
    start: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    parameter: str | None = None,
    objective: Callable[[Array], Array] | None = None,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    smoothing: float | None = None,
    key: Key | None = None,
) -> OptimizedWeights:
    """The best weights for one map, in one call. The arguments not listed are `Plan.optimize`'s.

    Args:
        geometry: Where the samples are, and the bins.
        model: The assumed C.
        noise_variance: The white noise of a diffuse field.
        exposure: The exposure; giving it means that the map holds counts.
        spurious: The expected spurious counts.
        start: The weights to improve on, zero where unobserved. By default the exposure, or the
            inverse of `noise_variance`, or one.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> model = jc.models.Exponential(1.0, 3.0)
        >>> bool(jc.optimize_weights(grid, model, noise_variance=0.1, steps=5).gain > 0)
        True
    """
    if exposure is None and (mean is not None or spurious is not None):
        raise ValueError("mean and spurious describe counts; pass exposure too.")
    if exposure is not None and (mean is None or noise_variance is not None):
        raise ValueError("With exposure the map holds counts: pass mean, and no noise_variance.")
    start = _inverse_variance(with_gaps(noise_variance)) if start is None else start
    maps = Maps(None, start, exposure, spurious, noise_variance)
    return _plan(geometry, maps, model, mean).optimize(
        model,
        mean=mean,
        bins=bins,
        parameter=parameter,
        objective=objective,
        optimizer=optimizer,
        steps=steps,
        smoothing=smoothing,
        key=key,
    )


@numpy_promotion
def _inverse_variance(noise_variance: ArrayLike | None) -> ArrayLike | None:
    """Inverse-variance weights if the noise is positive everywhere, and otherwise ones."""
    if noise_variance is None:
        return None
    noise = real_array("noise_variance", noise_variance) * 1.0
    xp = module_for(noise)
    usable = noise > 0  # Whatever else stands there is for the usual checks to judge.
    least = xp.min(xp.where(usable, noise, np.inf))
    inverse = xp.where(usable, least / xp.where(usable, noise, 1), 1)
    return xp.where(usable.any() & (noise != 0).all(), inverse, noise != np.inf)
