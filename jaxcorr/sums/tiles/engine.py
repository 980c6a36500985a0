"""The engine for exact top-hat sums over concrete positions."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.all_pairs import MAPS_AT_ONCE, ByDistance
from jaxcorr.sums.extent import Partition, Tiles
from jaxcorr.sums.tiles import straddles
from jaxcorr.support.arithmetic import epsilon
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Map, Neighbours, PerBin

# A bin must stand this many units in the last place above its sums to count as populated.
ROUND_OFF_MARGIN = 16
# This share of an edge covers its threshold's tolerance in either precision.
EDGE_MARGIN = 4e-6


@pytree
class Tiled(ByDistance):
    """Compares single samples only where a pair of tiles straddles an edge."""

    tiles: Tiles

    maps_at_once = MAPS_AT_ONCE

    @classmethod
    def of(cls, space: Scattered, bins: Bins, partition: Partition) -> "Tiled":
        """The engine for samples that have been sorted into tiles."""
        inner = bins.edges[1:-1]
        margin = bins.slack[1:-1] + EDGE_MARGIN * inner
        under, over = (np.asarray(space.chord(x)) for x in (inner - margin, inner + margin))
        return cls(space, bins, partition.tiles(under, over))

    def _layout(self) -> straddles.Layout:
        squares = self.space.chord(self.bins.thresholds()) ** 2
        return straddles.layout(self.tiles, jnp.asarray(self.space.coordinates), squares)

    def _move_self_pairs(
        self, sums: Float[Array, " bins *rest"], own: Float[Array, "*rest"]
    ) -> Float[Array, " bins *rest"]:
        """Tiles bin by distance alone; hand the self-pairs to their own bin, if there is one."""
        if self.bins.below == 0:
            return sums
        return jnp.asarray(sums).at[self.bins.zero_bin()].add(-own).at[0].add(own)

    def neighbour_sums(self, a: Map) -> Neighbours:
        return self._move_self_pairs(straddles.neighbour_sums(self._layout(), a), a)

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        own = jnp.sum(a * (a if b is None else b))
        return self._move_self_pairs(straddles.pair_sums(self._layout(), a, b), own)

    def round_off(self, a: Map, b: Map, pair_weight: PerBin) -> PerBin:
        # A bin is a difference of sums over pairs that are no wider than its upper edge.
        return ROUND_OFF_MARGIN * epsilon(a) * jnp.cumsum(jnp.abs(pair_weight))
