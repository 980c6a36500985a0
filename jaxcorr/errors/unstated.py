"""White noise whose level was not stated, as the self-pairs of an estimate tell it.

Only the level can be told, so the variance is taken to go as 1/weight.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.merging import Merging, like
from jaxcorr.estimator.assembly import showing_self_pairs
from jaxcorr.estimator.measurement import Measured, Measurement
from jaxcorr.estimator.rebin import in_wider_bins
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.terms import Coupling
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Map, Scalar

# Self-pairs are compared with the nearest bins that hold so many neighbours of each sample. Wider
# ones would add the scatter of the field's own variance.
NEIGHBOURS = 2
# Noise is correlated between maps by at most this, so that their covariance stays definite.
MOST_SHARED = 0.99


def has_unknown_noise(measurement: Measurement) -> bool:
    """Whether it is of one diffuse map that states no noise."""
    stated = measurement.counted or measurement.detectors[0].noise_variance is not None
    return not (stated or measurement.crossed)


def with_unstated_noise(
    measured: Measured, found: Sequence[Estimate], predict: Callable[[], Sequence[Estimate]]
) -> Measured:
    """The measurement with the noise that its pairs' estimates hold beyond a model's prediction.

    That of each map is found, and what their noise has in common.
    """
    parts = dict(zip(measured.pairs, measured.parts, strict=True))
    unknown = [a for (a, _), part in parts.items() if has_unknown_noise(part)]
    if not unknown:
        return measured
    is_hidden = found[0].bins.hides_self_pairs
    compared = dict(
        zip(parts, zip(found, predict() if is_hidden else found, strict=True), strict=True)
    )
    variances = {k: _variance(parts[k, k].coupling, *compared[k, k]) for k in unknown}
    for k, variance in variances.items():
        parts[k, k] = parts[k, k].assuming_noise(variance)
    if len(unknown) > 1 and is_hidden:
        shared = [(a, b) for a, b in parts if a in unknown and b in unknown]
        excesses = jnp.stack([_excess(*compared[pair]) for pair in shared])
        coefficients = _coefficients(excesses, count=len(unknown))
        for (a, b), coefficient in zip(shared, coefficients, strict=True):
            if a != b:
                noise = coefficient * safe_sqrt(variances[a]) * safe_sqrt(variances[b])
                parts[a, b] = replace(parts[a, b], shared_noise=noise)
    return measured.with_parts(parts.values())


@compiled(light=True)
def _variance(coupling: Coupling, found: Estimate, predicted: Estimate) -> Map:
    """That which was removed when the estimate was made, or else that of its hidden self-pairs."""
    alpha = coupling.weights
    pattern = divide(jnp.sum(alpha**2), alpha, alpha > 0)  # Its mean over the self-pairs is one.
    level: Array = jnp.zeros((), alpha.dtype)
    if coupling.smoothing is None:  # The smooth correction is in that difference too.
        ours = coupling.white_noise(alpha**2 * pattern)
        if found.bins.is_rebinned:
            bins = coupling.engine.bins
            ours = Merging.between(bins, like(bins, found.bins)).summed(ours)
        removed = found.equations.naive - found.equations.corrected
        strongest = jnp.argmax(ours)
        level = divide(removed[strongest], ours[strongest], ours[strongest] > 0)
    if found.bins.hides_self_pairs:
        level = jnp.maximum(level, 0) + _excess(found, predicted)
    return jnp.maximum(level, 0).astype(alpha.dtype) * pattern


@compiled(light=True)
def _excess(found: Estimate, predicted: Estimate) -> Scalar:
    """How much further C rises from the nearest bins to the self-pairs than was predicted."""
    predicted = in_wider_bins(predicted, found.bins) if found.bins.is_rebinned else predicted
    found, predicted = showing_self_pairs(found), showing_self_pairs(predicted)
    residual = found.correlation - predicted.correlation
    shares = found.pair_shares * (found.valid & predicted.valid)
    separation = found.separation[1:]
    nearer = jnp.sum(shares[1:] * (separation < separation[:, None]), axis=1)
    weights = shares[1:] * (nearer < NEIGHBOURS * shares[0])
    return divide(matmul(weights, residual[0] - residual[1:]), weights.sum(), weights.sum() > 0)


@compiled(static="count", light=True)
def _coefficients(excesses: Float[Array, " pairs"], count: int) -> Float[Array, " pairs"]:
    """The correlations between so many maps' noise, shrunk until they are those of a covariance."""
    upper = np.triu_indices(count)
    matrix = jnp.zeros((count, count), excesses.dtype).at[upper].set(excesses)
    roots = safe_sqrt(jnp.diagonal(matrix))
    scales = divide(1, roots, roots > 0)
    between = jnp.clip(scales[:, None] * jnp.triu(matrix, 1) * scales, -1, 1)
    lowest = jnp.linalg.eigvalsh(between + between.T)[0]
    return between[upper] / jnp.maximum(-lowest / MOST_SHARED, 1)
