"""Samples in groups, each of which has an unknown offset."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.support.arithmetic import divide, safe_sqrt
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, BinMatrix, Float, Int, PyTree, Real

# Layers number at least so many, and round-off may let them overlap by this share of their depth.
LAYERS, OVERLAP = 8, 1e-3


@pytree
class Groups:
    """Each sample's group, and what an engine has made of them."""

    labels: Int[Array, " samples"]  # From 0. A sample of no weight may have any.
    count: int = static()
    layout: PyTree = None

    def totals(self, x: Float[Array, "*rows samples"]) -> Float[Array, "*rows groups"]:
        """The sum over each group."""
        size = len(self.labels)
        # Each group's terms go to several totals in turn, which keeps float32 sums short.
        turns = max(1, math.isqrt(size // self.count))
        places = self.labels * turns + jnp.arange(size, dtype=jnp.int32) % turns
        sums = jax.ops.segment_sum(jnp.moveaxis(x, -1, 0), places, self.count * turns)
        return jnp.moveaxis(sums.reshape(self.count, turns, *x.shape[:-1]).sum(axis=1), 0, -1)

    def spread(self, x: Float[Array, "*rows groups"]) -> Float[Array, "*rows samples"]:
        """Its group's value at each sample."""
        return jnp.asarray(x)[..., self.labels]

    def heights(self, weights: Float[Array, " samples"]) -> Float[Array, " groups"]:
        """1/√A_g, at which each group's indicator has a norm of one; or 0 if it has no weight."""
        roots = safe_sqrt(self.totals(weights))
        return divide(1, roots, roots != 0)


class GroupMoments(NamedTuple):
    """What M needs of K^g, the neighbour sums of some sources in group g alone over √A_g."""

    gram: BinMatrix  # Σ_g Σ_i weights_i K^g_pi K^g_qi
    between: Float[Array, "groups groups bins"]  # Σ_i weights_i K^g_pi over each group.
    dots: Float[Array, "groups rows bins"]  # Each row's product with each K^g_p.


def are_layers(x: Real[np.ndarray, " points"], labels: Int[np.ndarray, " points"]) -> bool:
    """Whether there are many groups, and no two of them overlap in a coordinate."""
    low, high = np.full((2, labels.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(low, labels, x := x.astype(float))
    np.maximum.at(high, labels, x)
    order = np.argsort(low)[: np.isfinite(low).sum()]
    low, high = low[order], high[order]
    return len(low) >= LAYERS and bool(np.all(high[:-1] - low[1:] < OVERLAP * np.diff(low)))
