"""The statistics assumed for a field, and the terms that Poisson counts add to a covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import (
    ArrayLike,
    divide,
    is_traced,
    magnitude,
    matmul,
    nan_unless,
    real_array,
    working_float,
)
from jaxcorr.estimator.inputs import Field, check_counts_field, check_field, check_noise
from jaxcorr.estimator.terms import Coupling, Detector
from jaxcorr.geometry.base import Geometry, Kernel
from jaxcorr.simulate.functions import traceable


class Assumptions(NamedTuple):
    """A checked description of a field: diffuse with white noise, or counts with a mean."""

    model: Kernel
    field: Field
    noise_variance: Any = None
    mean: Any = None


def assume_diffuse(
    geometry: Geometry, model: Kernel, weights: ArrayLike | None, noise_variance: ArrayLike | None
) -> Assumptions:
    """Check the arguments that describe a diffuse field."""
    model = _variance_checked(geometry, model)
    dtype = working_float(weights, noise_variance, *jax.tree.leaves(model))
    field = check_field(geometry, weights, noise_variance, dtype=dtype)
    return Assumptions(model, field, check_noise(geometry, noise_variance, field.weights))


def assume_counts(
    geometry: Geometry,
    model: Kernel,
    mean: ArrayLike,
    exposure: ArrayLike,
    spurious: ArrayLike | None,
    weights: ArrayLike | None,
) -> Assumptions:
    """Check the arguments that describe a field of counts."""
    model = _variance_checked(geometry, model)
    dtype = working_float(mean, exposure, spurious, weights, *jax.tree.leaves(model))
    field = check_counts_field(geometry, weights, exposure=exposure, spurious=spurious, dtype=dtype)
    mean = real_array("mean", mean).astype(dtype)
    if mean.ndim or not (is_traced(mean) or 0 <= mean < np.inf):
        raise ValueError(f"mean must be one finite rate, zero or more, but got {mean}.")
    return Assumptions(model, field, mean=nan_unless(mean >= 0, mean) if is_traced(mean) else mean)


def _variance_checked(geometry: Geometry, model: Kernel) -> Kernel:
    model = traceable(geometry, model)
    with jax.ensure_compile_time_eval():
        variance = model(jnp.zeros(()))
    if not is_traced(variance) and np.asarray(variance) < 0:
        raise ValueError(f"model(0) is the field's variance, but is {variance}; it must be >= 0.")
    return model


class Moments(NamedTuple):
    """The assumptions in a unit that makes the variance of order one."""

    kernel: Kernel  # C
    excess: Array  # α²σ²: the weighted variance of the white or shot noise.
    unit: Array  # The variance that now counts as one.
    gain: Array | None  # 1/e
    counts: Array | None  # λ = μe + λ^sp


def moments(assumed: Assumptions, alpha: Array) -> Moments:
    """Scale the assumptions, for weights that sum to one.

    The unit follows the assumptions' own weights, so it holds still while `alpha` is varied.
    """
    typical = assumed.field.weights / magnitude(assumed.field.weights)
    dtype, gain, counts = alpha.dtype, None, None
    signal = assumed.model(jnp.zeros(())).astype(dtype)
    if assumed.field.exposure is None:
        noise = jnp.zeros((), dtype) if assumed.noise_variance is None else assumed.noise_variance
        unit = magnitude(signal + jnp.mean(typical * noise))
        excess = alpha**2 * (noise / unit)
    else:
        detector = Detector.of(assumed.field)
        counts = assumed.mean * assumed.field.exposure + detector.spurious
        noise = jnp.mean(typical * detector.gain * detector.gain * counts)
        unit = magnitude(signal + noise / detector.unit / detector.unit)
        gain = jnp.broadcast_to(detector.gain / (detector.unit * jnp.sqrt(unit)), alpha.shape)
        excess = (alpha * gain) ** 2 * counts
    scale = lax.stop_gradient(nan_unless(signal >= 0, divide(1, unit, unit > 0)))
    return Moments(lambda r: assumed.model(r).astype(dtype) * scale, excess, unit, gain, counts)


def poisson_terms(coupling: Coupling, scaled: Moments) -> Array:
    """What the counts' third and fourth cumulants add to the covariance of the corrected sums.

    Those sums are RᵀQ_pR − v_p R̄, with (Q_p)_ij = α_i α_j (d_ij(p) − k_pi − k_pj) and
    k = K − n/2. Expanding Q leaves only convolutions, so this is exact at any size.
    """
    assert scaled.gain is not None and scaled.counts is not None
    geometry, alpha, kernel, gain = coupling.geometry, coupling.weights, scaled.kernel, scaled.gain
    k = coupling.neighbours - coupling.response.pair_weight[:, None] / 2
    h = alpha**2 * gain
    c_alpha, c_h = geometry.convolve(jnp.stack([alpha, h]), kernel)

    own = coupling.self_pairs[:, None] - 2 * k
    diagonal = own * h  # D/e
    spread = geometry.neighbour_sums(alpha, kernel) - k * c_alpha
    spread = alpha * gain * (spread - geometry.convolve(alpha * k, kernel))  # U/e

    def both_ways(x: Array) -> Array:
        return x + x.T

    # Σ_ij (Q_p)_ij (Q_q)_ij C_ij/(e_i e_j)
    squares = geometry.overlap(h, None, kernel)
    squares -= 2 * both_ways(matmul(geometry.neighbour_sums(h, kernel), (h * k).T))
    c_hk = geometry.convolve(h * k, kernel)
    squares += 2 * matmul(h * k, (k * c_h + c_hk).T)

    fourth = matmul(diagonal * gain**2 * scaled.counts, diagonal.T) + 2 * squares
    fourth += 2 * both_ways(matmul(diagonal, spread.T))
    fourth += matmul(diagonal, (coupling.self_pairs[:, None] * c_h - 2 * c_hk).T)

    # The subtracted v R̄ varies, and is tied to the quadratic form by the third cumulants.
    v = diagonal.sum(axis=1)
    tie = matmul(diagonal, alpha * gain**2 * scaled.counts + c_alpha) + 2 * matmul(spread, alpha)
    mean_variance = jnp.sum(alpha * c_alpha) + scaled.excess.sum()
    return fourth - both_ways(jnp.outer(v, tie)) + mean_variance * jnp.outer(v, v)
