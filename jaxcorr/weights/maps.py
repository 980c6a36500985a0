"""Pixel weights that minimise the estimate's variance.

A small field is searched exactly. A large one is searched on a coarse copy, where the objective is
exact too, and the weights found are then judged on the field itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.errors.assumptions import Assumptions, to_order_one
from jaxcorr.errors.covariances import require_probed, scaled_covariance
from jaxcorr.errors.probes import draw_probes
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.terms import Coupling
from jaxcorr.support.arithmetic import divide, magnitude, nan_unless
from jaxcorr.support.arrays import is_traced, key_or_default
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, Key, Map, Scalar
from jaxcorr.weights.descent import History, descend
from jaxcorr.weights.map_copy import search_a_copy
from jaxcorr.weights.objective import EXACT_SAMPLES, Search

# Weights stay within e^±LOG_RANGE of their start.
LOG_RANGE = 8.0
# The gain on a large field is measured with this many modes, and with as many random draws as
# hold DRAWN_SAMPLES in all, within this range.
MODES = 14
DRAWN_SAMPLES = 2**20
DRAWS = (12, 64)
# It must be this many standard errors to count.
CERTAIN = 2


class OptimizedWeights(NamedTuple):
    """The result of `optimize_weights`.

    Attributes:
        weights: The best weights, with a largest value of one and zero where nothing is observed.
        gain: The fraction by which the objective fell; never negative.
        history: The objective at each step of the search, over its size at the first.
    """

    weights: Float[Array, "..."]
    gain: Scalar
    history: History


def optimize(
    measurement: Measurement, assumed: Assumptions, search: Search, key: Key | None
) -> OptimizedWeights:
    """Improve on the measurement's weights."""
    require_probed(measurement, MODES)
    if measurement.geometry.size <= EXACT_SAMPLES:
        result = _search_the_field(measurement, assumed, search=search)
    else:
        weights, history = search_a_copy(measurement, assumed, search=search)
        weights, gain = _judged(measurement, assumed, weights, key_or_default(key), search=search)
        result = OptimizedWeights(weights, gain, history)
    if not is_traced(result) and not np.isfinite(result.gain):
        raise ValueError(
            "The objective is not finite at the starting weights. A parameter's error needs a "
            "covariance that can be inverted: add noise, or use fewer bins or float64."
        )
    return result


def _factors(coupling: Coupling, theta: Map, smoothing: float) -> Map:
    """The factor on each weight."""
    if smoothing:
        seen = (coupling.weights > 0).astype(theta.dtype)
        rows = jnp.stack([theta * seen, seen])
        blurred = coupling.engine.convolve(rows, lambda r: jnp.exp(-0.5 * (r / smoothing) ** 2))
        theta = divide(blurred[0], blurred[1], seen > 0)
    return jnp.exp(LOG_RANGE * jnp.tanh(theta / LOG_RANGE))


def _unless_emptied(
    trial: Measurement, start: Measurement, value: Float[Array, "*draws"]
) -> Float[Array, "*draws"]:
    """Emptying a bin would lower the variance too, and must not count."""
    same = trial.coupling.response.populated == start.coupling.response.populated
    return jnp.where(jnp.all(same), value, jnp.inf)


def _kept(
    measurement: Measurement, weights: Map, gain: Scalar
) -> tuple[Float[Array, "..."], Scalar]:
    """The weights and their gain, or the measurement's own weights if there is none."""
    weights = jnp.where(gain > 0, weights, measurement.detectors[0].weights)
    gain = jnp.maximum(gain, 0)
    weights = nan_unless(jnp.isfinite(gain), weights / weights.max())
    return weights.reshape(measurement.geometry.shape), gain


@compiled(static="search")
def _search_the_field(
    measurement: Measurement, assumed: Assumptions, search: Search
) -> OptimizedWeights:
    coupling = measurement.coupling
    scaled = to_order_one(measurement, assumed)

    def weights_at(theta: Array) -> Array:
        return coupling.weights * _factors(coupling, theta, search.smoothing)

    def value(theta: Array) -> Array:
        trial = measurement.with_weights(weights_at(theta))
        found = scaled_covariance(trial, scaled, None)
        return _unless_emptied(trial, measurement, search.goal(trial, assumed.model, found))

    best, history = descend(value, 0 * coupling.weights, search.optimizer, search.steps)
    weights, gain = _kept(measurement, weights_at(best), history[0] - jnp.nanmin(history))
    return OptimizedWeights(weights, gain, history)


@compiled(static="search")
def _judged(
    measurement: Measurement, assumed: Assumptions, weights: Map, key: Key, search: Search
) -> tuple[Float[Array, "..."], Scalar]:
    """The weights and their gain on random probes, if that is certain."""
    scaled = to_order_one(measurement, assumed)
    draws = int(np.clip(DRAWN_SAMPLES // measurement.geometry.size, *DRAWS))

    def values(weights: Array) -> Array:
        """The objective as each random draw has it, to first order."""
        trial = measurement.with_weights(weights)
        probes = draw_probes(key, trial, scaled, MODES, (1, draws))
        found = scaled_covariance(trial, scaled, probes)

        def goal(matrix: Array) -> Array:
            return search.goal(trial, assumed.model, found._replace(covariance=matrix))

        value, slope = jax.value_and_grad(goal)(found.covariance)
        each_draw = value + jnp.sum(slope * found.departures, (1, 2))
        return _unless_emptied(trial, measurement, each_draw)

    before, after = lax.map(values, jnp.stack([measurement.coupling.weights, weights]))
    falls = (before - after) / magnitude(before.mean())
    certain = falls.mean() > CERTAIN * falls.std(ddof=1) / draws**0.5
    return _kept(measurement, weights, jnp.where(certain, falls.mean(), 0 * before.mean()))
