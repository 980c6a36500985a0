"""Each step of the paper as a function, over all of a geometry's bins, hidden ones included.

Bins that hold no pairs are zero in every result.
"""

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.describe import checked_detectors, named_axes, required
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.inputs import Maps, check_map, check_values
from jaxcorr.estimator.measurement import coupling_of
from jaxcorr.estimator.solve import pseudo_inverse
from jaxcorr.estimator.terms import Coupling
from jaxcorr.geometry.base import Geometry
from jaxcorr.support.arithmetic import matmul, nan_unless
from jaxcorr.support.arrays import (
    is_traced,
    module_for,
    real_array,
    require_in_range,
    squarable,
    working_float,
)
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.foreign import in_order
from jaxcorr.support.types import Array, ArrayLike, BinMatrix, Float, Index, Map, PerBin


@numpy_promotion
def pair_sums(geometry: Geometry, a: ArrayLike, b: ArrayLike | None = None) -> PerBin:
    """Σ_ij d_ij(p) a_i b_j over ordered pairs, i = j included; b defaults to a.

    These are raw sums: on a grid an empty bin holds the FFT's round-off, not an exact zero.
    """
    given = {"a": a} if b is None else {"a": a, "b": b}
    sides = [Maps(values) for values in given.values()]
    axes = named_axes(geometry, sides)
    maps = [
        check_map(geometry, name, in_order(axes, given[name]), detector.weights)
        for name, detector in zip(given, checked_detectors(geometry, *sides), strict=True)
    ]
    maps = [
        squarable(name, x, module_for(x).abs(x).max()) for name, x in zip(given, maps, strict=True)
    ]
    result = _pair_sums(geometry, *maps)
    require_in_range(result)
    return result


@compiled(light=True)
def _pair_sums(geometry: Geometry, a: Map, b: Map | None = None) -> PerBin:
    sound = geometry.is_sound() & jnp.isfinite(a.sum() + (0 if b is None else b.sum()))
    return nan_unless(sound, geometry.engine.pair_sums(a, b))


def _averaged(coupling: Coupling, sums: Float[Array, "*rows bins"]) -> Float[Array, "*rows bins"]:
    sound = jnp.all(jnp.isfinite(sums)) & jnp.isfinite(coupling.weights.sum())
    return nan_unless(sound, coupling.response.average(sums))


@numpy_promotion
def naive_correlation(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    templates: ArrayLike | None = None,
    trend: int = 0,
    groups: ArrayLike | None = None,
) -> PerBin:
    """C0_p = Σ_ij d_ij(p) α_i α_j (s_i − μ)(s_j − μ) / n_p, with μ the map's own weighted mean.

    With `templates`, a `trend` or `groups`, μ is their weighted least-squares fit.
    """
    maps = Maps(values, weights, templates=templates)
    (detector,) = checked_detectors(geometry, maps, trend=trend, groups=groups)
    ordered = in_order(named_axes(geometry, [maps]), values)
    result = _naive_correlation(
        geometry, detector, check_values(geometry, "values", ordered, detector)[0]
    )
    require_in_range(result)
    return result


@compiled(light=True)
def _naive_correlation(geometry: Geometry, detector: Detector, values: Map) -> PerBin:
    coupling = coupling_of(geometry, (detector,))
    weighted, size, *_ = coupling.sides[0].fit(values)
    return _averaged(coupling, coupling.engine.pair_sums(weighted) * size * size)


@numpy_promotion
def bias_matrix(
    geometry: Geometry,
    weights: ArrayLike | None = None,
    *,
    templates: ArrayLike | None = None,
    trend: int = 0,
    groups: ArrayLike | None = None,
) -> BinMatrix:
    """M = diag(1/n) (H − 2G/S + n nᵀ/S²), for which ⟨C0⟩ = M C. Shape (bins, bins).

    With `templates`, a `trend` or `groups` it is diag(1/n) tr(d_p W d_q W). Do not `reconstruct`
    with a trend's matrix: it has nearly null modes, which only `estimate` drops.
    """
    maps = Maps(weights=weights, templates=templates)
    return _bias_matrix(geometry, *checked_detectors(geometry, maps, trend=trend, groups=groups))


@compiled(light=True)
def _bias_matrix(geometry: Geometry, detector: Detector) -> BinMatrix:
    coupling = coupling_of(geometry, (detector,))
    return _averaged(coupling, coupling.response.normal.T).T


@numpy_promotion
def shot_noise_vector(
    geometry: Geometry, exposure: ArrayLike, weights: ArrayLike | None = None
) -> PerBin:
    """v^R: the signal's shot noise adds μ v^R to ⟨C0⟩. Weights default to the exposure."""
    maps = Maps(weights=weights, exposure=required(exposure))
    return _noise_terms(geometry, *checked_detectors(geometry, maps))[0]


@numpy_promotion
def spurious_bias(
    geometry: Geometry, exposure: ArrayLike, spurious: ArrayLike, weights: ArrayLike | None = None
) -> PerBin:
    """What the shot noise of `spurious` expected counts in each sample adds to ⟨C0⟩."""
    maps = Maps(weights=weights, exposure=required(exposure), spurious=spurious)
    return _noise_terms(geometry, *checked_detectors(geometry, maps))[1]


@compiled(light=True)
def _noise_terms(geometry: Geometry, detector: Detector) -> tuple[PerBin, PerBin]:
    coupling = coupling_of(geometry, (detector,))
    shot, spurious = (_averaged(coupling, row) for row in coupling.noise)
    return shot / detector.unit, spurious / detector.unit / detector.unit


@numpy_promotion
def reconstruct(matrix: ArrayLike, naive: ArrayLike, *, rank: int | None = None) -> PerBin:
    """M⁺ C0, the minimum-norm solution of M C = C0, by SVD.

    `matrix` must be the whole of `bias_matrix`. Its rank is known, the number of populated bins
    less one, so no threshold has to find the null mode; pass `rank` for any other matrix. For
    counts, subtract the noise terms from `naive` first.
    """
    dtype = working_float(matrix, naive)
    matrix = real_array("matrix", matrix)
    naive = real_array("naive", naive)
    if naive.ndim != 1 or matrix.shape != naive.shape * 2:
        raise ValueError(
            f"matrix has shape {matrix.shape} and naive {naive.shape}, but they must be (P, P) and "
            "(P,); take both from one geometry, with bias_matrix and naive_correlation."
        )
    for name, array in (("matrix", matrix), ("naive", naive)):
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity; put 0 in empty bins.")
    return _reconstruct(matrix.astype(dtype), naive.astype(dtype), rank)


@compiled(light=True)
def _reconstruct(matrix: BinMatrix, naive: PerBin, rank: Index | int | None) -> PerBin:
    populated = jnp.any(matrix != 0, axis=1)
    kept = populated.sum() - 1 if rank is None else jnp.asarray(rank)
    inverse, _ = pseudo_inverse(matrix, kept, jnp.zeros_like(naive))
    solution = matmul(inverse, naive) * jnp.any(matrix != 0, axis=0)
    return nan_unless(jnp.all(jnp.isfinite(matrix)), solution)
