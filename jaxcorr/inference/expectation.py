"""The estimator's exact ensemble mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import ArrayLike, matmul, real_array, working_float
from jaxcorr.estimator.inputs import check_field, check_noise
from jaxcorr.estimator.result import Estimate, assemble, make_sums
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry, Kernel
from jaxcorr.simulate.functions import traceable


def expected(
    geometry: Geometry,
    model: Kernel,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike = 0.0,
) -> Estimate:
    """The ensemble mean of `estimate` for a field whose correlation function is `model`.

    The model is evaluated at every separation, so nothing is assumed about it inside a bin.
    For counts, pass the exposure as `weights`. The results stack like measured ones.

    Args:
        geometry: Where the samples are, and the bins.
        model: C as a function of separation.
        weights: As for `estimate`.
        noise_variance: Known white noise, which shows in `naive` alone.
        mean: The field's mean, which shows in `mean` and `w` alone.
    """
    model = traceable(geometry, model)
    dtype = working_float(weights, noise_variance, *jax.tree.leaves(model))
    weights = check_field(geometry, weights, noise_variance, dtype=dtype).weights
    noise = check_noise(geometry, noise_variance, weights)
    return _expected(geometry, model, weights, noise, real_array("mean", mean).astype(dtype))


@jax.jit
def _expected(
    geometry: Geometry, model: Kernel, weights: Array, noise: Array | None, mean: Array
) -> Estimate:
    return expectation(couple(geometry, weights), model, noise, mean)


def expectation(
    coupling: Coupling, model: Kernel, noise: Array | None = None, mean: Array | float = 0.0
) -> Estimate:
    """n_p ⟨C0_p⟩ = Σ_ij d_ij(p) α_i α_j (C_ij − 2 B¹_i + B²), in the paper's symbols."""
    geometry, alpha = coupling.geometry, coupling.weights
    first = alpha * geometry.convolve(alpha[None], model)[0]
    second = first.sum()
    signal = geometry.pair_sums(alpha, None, model) - 2 * matmul(coupling.neighbours, first)
    signal += coupling.response.pair_weight * second
    white = 0.0 if noise is None else coupling.white_noise(alpha**2 * noise)
    sums = make_sums(coupling.response, signal + white, white, jnp.asarray(mean, alpha.dtype))
    return assemble(geometry.bins, sums._replace(level=second), coupling.scale)
