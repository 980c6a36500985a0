"""A field's samples merged into cells, on the host or under a trace.

Intervals and the search for weights both work on such a coarse copy, where dense algebra is quick.
"""

import math
from typing import TypeAlias

import jax
import numpy as np

from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.k_means import k_means, nearest
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Int, Map, MapOrScalar

# The centres come from this many rounds of k-means on this many samples for each.
ROUNDS, DRAWN = 7, 24
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2

PerCell: TypeAlias = Float[Array, " cells"]
CellMatrix: TypeAlias = Float[Array, "cells cells"]


def spaced(shares: Map, levels: Float[Array, " n"]) -> Int[Array, " n"]:
    """The indices at which the running total of `shares` passes these levels, from 0 to 1."""
    xp = module_for(shares, levels)
    running = xp.cumsum(shares)
    return xp.searchsorted(running, levels * running[-1]).clip(0, len(shares) - 1)


def clustered(
    places: Float[Array, "samples axes"], importance: Map, count: int
) -> tuple[Float[Array, "cells axes"], Int[Array, " samples"]]:
    """The centres of compact cells, smaller where `importance` is high, and each sample's cell."""
    steps = np.arange(DRAWN * count)
    if is_traced(places, importance):
        # No tree can be built, but steps of the golden ratio spread a draw evenly in any order.
        drawn = places[spaced(importance, ((0.5 + steps * GOLDEN_RATIO) % 1).astype(places.dtype))]
        starts = drawn[:count]
    else:
        from scipy.spatial import KDTree

        order = KDTree(places, balanced_tree=False).indices
        drawn = places[order[spaced(importance[order], (steps + 0.5) / len(steps))]]
        starts = drawn.reshape(count, DRAWN, -1).mean(axis=1)
    centres = k_means(drawn, starts, ROUNDS)
    return centres, nearest(places, centres)


@pytree
class MergedSamples:
    """Each cell stands for the weighted mean of its samples. One that has no weight holds zeros."""

    labels: Int[Array, " samples"]
    shares: Map  # Of each sample in its cell.
    weights: PerCell

    @classmethod
    def of(cls, labels: Int[Array, " samples"], alpha: Map, count: int) -> "MergedSamples":
        """For samples with these weights."""
        weights = totals(alpha, labels, count)
        whole = module_for(weights).where(weights > 0, weights, 1)
        return MergedSamples(labels, alpha / whole[labels], weights)

    def mean(self, values: Float[Array, "*rows samples"] | float) -> Float[Array, "*rows cells"]:
        """Each cell's value."""
        return totals(self.shares * values, self.labels, len(self.weights))

    def noise(self, variance: MapOrScalar | float) -> PerCell:
        """Each cell's variance from its samples' white noise."""
        return self.mean(self.shares * variance)


def totals(x: Array, labels: Array, count: int) -> Array:
    """The sum over each cell, along the last axis."""
    if is_traced(x, labels):
        return jax.ops.segment_sum(x.T, labels, count).T
    return np.apply_along_axis(lambda row: np.bincount(labels, row, count), -1, x)
