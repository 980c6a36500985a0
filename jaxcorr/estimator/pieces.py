"""Each step of the paper as a function, over all of a geometry's bins, hidden ones included.

Bins that hold no pairs are zero in every result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import ArrayLike, is_traced, matmul, nan_unless, real_array, working_float
from jaxcorr.estimator.inputs import Field, check_counts_field, check_field, check_map
from jaxcorr.estimator.solve import pseudo_inverse
from jaxcorr.estimator.terms import Coupling, Detector, couple, naive_sums
from jaxcorr.geometry.base import Geometry


def pair_sums(geometry: Geometry, a: ArrayLike, b: ArrayLike | None = None) -> Array:
    """Σ_ij d_ij(p) a_i b_j over ordered pairs, i = j included; b defaults to a.

    These are raw sums: on a grid an empty bin holds the FFT's round-off, not an exact zero.
    """
    dtype = working_float(a, b)

    def checked(name: str, values: ArrayLike) -> Array:
        observed = check_field(geometry, None, values, dtype=dtype).weights
        return check_map(geometry, name, values, observed)

    return _pair_sums(geometry, checked("a", a), None if b is None else checked("b", b))


@jax.jit
def _pair_sums(geometry: Geometry, a: Array, b: Array | None) -> Array:
    sound = geometry.is_sound() & jnp.isfinite(a.sum() + (0 if b is None else b.sum()))
    return nan_unless(sound, geometry.pair_sums(a, b))


def _averaged(coupling: Coupling, sums: Array) -> Array:
    sound = jnp.all(jnp.isfinite(sums)) & jnp.isfinite(coupling.weights.sum())
    return nan_unless(sound, coupling.response.average(sums))


def naive_correlation(
    geometry: Geometry, values: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """C0_p = Σ_ij d_ij(p) α_i α_j (s_i − μ)(s_j − μ) / n_p, with μ the map's own weighted mean."""
    weights = check_field(geometry, weights, values).weights
    return _naive_correlation(geometry, check_map(geometry, "values", values, weights), weights)


@jax.jit
def _naive_correlation(geometry: Geometry, values: Array, weights: Array) -> Array:
    coupling = couple(geometry, weights)
    return _averaged(coupling, naive_sums(coupling.geometry, coupling.weights, values)[0])


def bias_matrix(geometry: Geometry, weights: ArrayLike | None = None) -> Array:
    """M = diag(1/n) (H − 2G/S + n nᵀ/S²), for which ⟨C0⟩ = M C. Shape (bins, bins)."""
    return _bias_matrix(geometry, check_field(geometry, weights).weights)


@jax.jit
def _bias_matrix(geometry: Geometry, weights: Array) -> Array:
    coupling = couple(geometry, weights)
    return _averaged(coupling, coupling.response.normal.T).T


def shot_noise_vector(
    geometry: Geometry, exposure: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """v^R: the signal's shot noise adds μ v^R to ⟨C0⟩. Weights default to the exposure."""
    field = check_counts_field(geometry, weights, exposure=exposure)
    return _noise_terms(geometry, field)[0]


def spurious_bias(
    geometry: Geometry, exposure: ArrayLike, spurious: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """What the shot noise of `spurious` expected counts in each sample adds to ⟨C0⟩."""
    field = check_counts_field(geometry, weights, exposure=exposure, spurious=spurious)
    return _noise_terms(geometry, field)[1]


@jax.jit
def _noise_terms(geometry: Geometry, field: Field) -> tuple[Array, Array]:
    coupling, detector = couple(geometry, field.weights), Detector.of(field)
    shot = _averaged(coupling, detector.shot_noise(coupling))
    spurious = _averaged(coupling, detector.spurious_noise(coupling))
    return shot / detector.unit, spurious / detector.unit / detector.unit


def reconstruct(matrix: ArrayLike, naive: ArrayLike, *, rank: int | None = None) -> Array:
    """M⁺ C0, the minimum-norm solution of M C = C0, by SVD.

    `matrix` must be the whole of `bias_matrix`. Its rank is known, the number of populated bins
    less one, so no threshold has to find the null mode; pass `rank` for any other matrix. For
    counts, subtract the noise terms from `naive` first.
    """
    dtype = working_float(matrix, naive)
    matrix, naive = real_array("matrix", matrix), real_array("naive", naive)
    if naive.ndim != 1 or matrix.shape != naive.shape * 2:
        raise ValueError(
            f"matrix has shape {matrix.shape} and naive {naive.shape}, but they must be (P, P) and "
            "(P,); take both from one geometry, with bias_matrix and naive_correlation."
        )
    for name, array in (("matrix", matrix), ("naive", naive)):
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinity; put 0 in empty bins.")
    return _reconstruct(matrix.astype(dtype), naive.astype(dtype), rank)


@jax.jit
def _reconstruct(matrix: Array, naive: Array, rank: Array | None) -> Array:
    populated = jnp.any(matrix != 0, axis=1)
    rank = populated.sum() - 1 if rank is None else rank
    inverse, _ = pseudo_inverse(matrix, rank, jnp.zeros_like(naive))
    solution = matmul(inverse, naive) * jnp.any(matrix != 0, axis=0)
    return nan_unless(jnp.all(jnp.isfinite(matrix)), solution)
