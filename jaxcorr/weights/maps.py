"""The weights of maps.

Small maps are searched exactly. Large ones are searched on a coarse copy, and the weights found are
then judged on the maps themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, is_directional
from jaxcorr.errors.assumptions import Assumptions, to_order_one
from jaxcorr.errors.covariances import require_probed, scaled_covariance
from jaxcorr.errors.probes import draw_probes
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.measurement import Measured
from jaxcorr.sums.tree.engine import OnTree
from jaxcorr.support.arithmetic import divide, magnitude, nan_unless
from jaxcorr.support.arrays import is_traced, key_or_default
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Key, Scalar
from jaxcorr.weights.descent import History, descend
from jaxcorr.weights.map_copy import copy_of, search_a_copy
from jaxcorr.weights.objective import Search, Trial
from jaxcorr.weights.search import OptimizedWeights, Variance
from jaxcorr.weights.smooth import bounded_factor

# Up to this many samples in all the maps, the objective is exact and every weight is free.
EXACT_SAMPLES = 1024
# The most steps by default, up to SMALL_SAMPLES and beyond. Each costs the cube of the samples.
SMALL_SAMPLES = 512
SMALL_STEPS, EXACT_STEPS = 80, 32
# Weights then stay within e^±LOG_RANGE of their start.
LOG_RANGE = 8.0
# The gain on a large field is measured with this many modes, and with as many random draws as
# hold DRAWN_SAMPLES in all, within this range.
MODES = 14
DRAWN_SAMPLES = 2**20
DRAWS = (12, 64)
# It must be this many standard errors to count.
CERTAIN = 2
# Beyond this many scattered samples it is measured with this slop.
ROUGH_SAMPLES, ROUGH_SLOP = 2**14, 0.4

EachMap = Float[Array, "maps samples"]


@pytree
class _Whole:
    """The maps themselves as their copy. With a key, the covariance comes from random probes."""

    measured: Measured
    assumed: Assumptions
    key: Key | None = None

    def __call__(self, factors: Sequence[Array]) -> Trial:
        measured, probes = self.measured, None
        scaled = to_order_one(measured, self.assumed)
        trial = measured.with_weights(_weights_of(measured) * jnp.stack(factors))
        if self.key is not None:
            draws = int(np.clip(DRAWN_SAMPLES // measured.geometry.size, *DRAWS))
            probes = draw_probes(self.key, trial, scaled, MODES, (1, draws))
        filled = [[x.coupling.response.populated for x in each.parts] for each in (measured, trial)]
        found, forwards = scaled_covariance(trial, scaled, probes), list(map(forward, trial.parts))
        is_whole = jnp.array_equal(jnp.stack(filled[0]), jnp.stack(filled[1]))
        return Trial(found, forwards, measured.pairs, measured.geometry.extent, is_whole)


def _weights_of(measured: Measured) -> EachMap:
    return jnp.stack([side.weights for side in measured.sides])


class MapWeights(NamedTuple):
    """The `Weighing` of maps."""

    measured: Measured
    assumed: Assumptions
    key: Key | None

    @property
    def shown(self) -> int:
        return len(self.measured.parts[0].coupling.solver.valid)

    @property
    def is_small(self) -> bool:
        """Whether the maps themselves are searched."""
        return len(self.measured.detectors) * self.measured.geometry.size <= EXACT_SAMPLES

    def variance(self, model: Kernel, search: Search) -> Variance:
        measured, assumed, _ = self
        copy = _Whole(measured, assumed) if self.is_small else copy_of(measured, assumed)
        starts = [side.weights.reshape(measured.geometry.shape) for side in measured.sides]
        return Variance.of(copy, model, starts, search, measured.several)

    def optimize(self, model: Kernel, search: Search) -> OptimizedWeights:
        measured, assumed, key = self
        require_probed(measured, MODES)
        if self.is_small:
            whole = _Whole(measured, assumed)
            weights, gain, history = _search_the_maps(whole, model, search=search)
        else:
            measured = _roughened(measured, assumed)
            weights, history = search_a_copy(measured, assumed, model, search=search)
            judge = _Whole(measured, assumed, key_or_default(key))
            weights, gain = _judged(judge, model, weights, search=search)
        return OptimizedWeights(list(weights) if measured.several else weights[0], gain, history)


def _roughened(measured: Measured, assumed: Assumptions) -> Measured:
    """Many scattered samples with a large slop, which hardly changes a ratio of variances."""
    engine, bins = measured.engine, measured.engine.bins
    if not isinstance(engine, OnTree) or is_traced(engine) or engine.slop >= ROUGH_SLOP:
        return measured
    needs_more = bins.basis != "tophat" or is_directional(assumed.model) and not bins.directed
    needs_more |= any(x.coupling.smoothing or x.sides[0].groups for x in measured.parts)
    if needs_more or engine.space.size <= ROUGH_SAMPLES:
        return measured
    x, tree = engine.space.places_of(np.arange(engine.space.size)).T, engine.tree
    rough = OnTree.of(engine.space, x, bins, ROUGH_SLOP, tree.engine, tree.mesh)
    geometry = replace(measured.geometry, engine=rough)
    moved = measured.each(
        lambda part: replace(part, geometry=geometry, coupling=replace(part.coupling, engine=rough))
    )
    return moved.with_weights(np.stack([side.weights for side in measured.sides]))


def _kept(
    measured: Measured, factors: EachMap, gain: Scalar
) -> tuple[Float[Array, "maps ..."], Scalar]:
    """The weights and their gain, or the measurement's own weights if there is none."""
    weights = _weights_of(measured) * jnp.where(gain > 0, factors, 1)
    gain = jnp.maximum(gain, 0)
    weights = nan_unless(jnp.isfinite(gain), weights / weights.max(axis=1, keepdims=True))
    return weights.reshape(-1, *measured.geometry.shape), gain


@compiled(static="search")
def _search_the_maps(
    copy: _Whole, model: Kernel, search: Search
) -> tuple[Float[Array, "maps ..."], Scalar, History]:
    measured = copy.measured
    seen = (_weights_of(measured) > 0).astype(measured.dtype)

    def factors(logs: Array) -> EachMap:
        logs = logs.reshape(seen.shape)
        if search.smoothing:
            rows: Array = jnp.concatenate([logs * seen, seen])
            rows = measured.engine.convolve(
                rows, lambda r: jnp.exp(-0.5 * (r / search.smoothing) ** 2)
            )
            logs = divide(rows[: len(seen)], rows[len(seen) :], seen > 0)
        return bounded_factor(logs, LOG_RANGE)

    def value(logs: Array) -> Scalar:
        return search.goal(copy(list(factors(logs))), model)

    steps = search.steps or (SMALL_STEPS if seen.size <= SMALL_SAMPLES else EXACT_STEPS)
    best, history = descend(value, 0 * seen.ravel(), search.optimizer, steps)
    return *_kept(measured, factors(best), history[0] - jnp.nanmin(history)), history


@compiled(static="search")
def _judged(
    copy: _Whole, model: Kernel, weights: EachMap, search: Search
) -> tuple[Float[Array, "maps ..."], Scalar]:
    """The weights and their gain on random probes, if that is certain."""

    def values(factors: EachMap) -> Array:
        """The objective as each random draw has it, to first order."""
        trial = copy(list(factors))

        def goal(matrix: Array) -> Array:
            return search.goal(trial._replace(found=trial.found._replace(covariance=matrix)), model)

        value, slope = jax.value_and_grad(goal)(trial.found.covariance)
        return value + jnp.sum(slope * trial.found.departures, (1, 2))

    start = _weights_of(copy.measured)
    factors = divide(weights, start, start > 0)
    before, after = lax.map(values, jnp.stack([jnp.ones_like(factors), factors]))
    falls = (before - after) / magnitude(before.mean())
    certain = falls.mean() > CERTAIN * falls.std(ddof=1) / len(falls) ** 0.5
    return _kept(copy.measured, factors, jnp.where(certain, falls.mean(), 0 * before.mean()))
