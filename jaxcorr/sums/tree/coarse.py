"""A catalogue's far pairs, as pairs of the cells into which the randoms' tree divides the field.

Every object and random counts as being at its cell's centre. So the ragged bins are the same for
each kind of pair, what the footprint gives to each cancels, and the randoms' own are counted once.
On the linear basis a cell also keeps where its weight lies, which gives derivatives in positions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import ball_volume
from jaxcorr.sums.tree.border import Border
from jaxcorr.sums.tree.engine import OnTree
from jaxcorr.sums.tree.nodes import TILE_HEIGHT, WIDTH
from jaxcorr.sums.tree.planes import Planes
from jaxcorr.support.arrays import placed
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Int

# A cell's far pairs take as long as this many near pairs do, on a plane with a slop of 0.3.
FAR_COST, USUAL_SLOP = 2500, 0.3
# Each further dimension multiplies that by this.
DIMENSION_COST = 4


class Split(NamedTuple):
    """Where exact sums give way to cells."""

    rings: int  # So many of the first are exact.
    level: int  # The cells' height in the tree, or zero if there are none.


def cheapest_split(engine: OnTree, reach: int) -> Split:
    """The quickest that keeps within a concrete engine's slop, in so many rings."""
    nodes, bins, ndim = engine.tree.nodes, engine.cells, engine.space.dimensions
    boxes, errors = np.asarray(nodes.boxes), np.asarray(engine.errors)[:reach]
    tiles = boxes[len(boxes) // 2 :]
    sides = np.subtract(*np.split(tiles[tiles[:, -2] >= 0, :-2], 2, axis=1))
    volume = (np.mean(np.sum(sides**2, axis=1)) / ndim) ** (ndim / 2) / WIDTH  # Of one point.
    radii = np.asarray(bins.edges) / float(engine.space.scale)
    neighbours = np.minimum(ball_volume(ndim) * radii**ndim / volume, engine.space.size)
    # Bins of π do not follow the rings, and so are exact together.
    least = int(bins.below > 0)
    if bins.along == "pi":
        least = int(np.sum(bins.divided_rings()[0])) + (engine.corners is not None)
    costs = {Split(reach, 0): neighbours[reach]}
    for level in range(1, nodes.height - TILE_HEIGHT + 1 if engine.slop else 0):
        scatter, node_scatter = boxes[len(boxes) >> level + 1 : len(boxes) >> level, -2:].T
        # The points of a cell scatter less about their own centre than other points do.
        variance = 2 * node_scatter[scatter >= 0].mean() / (1 - 0.5**level)
        rings = max(least, int(np.flatnonzero(errors < variance).max(initial=-1)) + 1)
        far = FAR_COST * (USUAL_SLOP / engine.slop) ** ndim * DIMENSION_COST ** (ndim - 2)
        if rings < reach:
            costs[Split(rings, level)] = (
                neighbours[rings] + min(far, nodes.leaves >> level) / 2**level
            )
    return min(costs, key=costs.__getitem__)


class End(NamedTuple):
    """The values at one end of some pairs: at the objects or, with no cells, at the randoms."""

    values: Float[Array, "channels _points"]
    x: Float[Array, "axes _points"] | None = None  # On the linear basis.
    cells: Int[Array, " _points"] | None = None


@pytree
class CellTree:
    """The tree whose leaves are the cells."""

    engine: OnTree
    members: Int[Array, " leaves"] | None  # As in the randoms' own tree.
    planes: Planes
    border: Border
    reach: int = static()

    @classmethod
    def of(cls, engine: OnTree, split: Split, reach: int) -> "CellTree":
        """From a concrete engine, whose own border it keeps if there is one."""
        tree, (rings, level) = engine.tree, split
        upper = placed(jax.device_get(tree).above(level))
        # Nobody reads the sums of the exact rings, so they may be as rough as the next.
        rough = np.arange(len(engine.errors)).clip(rings)
        far = replace(engine, tree=upper, errors=engine.errors[rough], border=None)
        border = engine.border or Border.before(engine.bins, rings)
        return cls(far, tree.members, Planes.of(tree, level), border, reach)

    def cells_of(
        self, x: Float[Array, "axes points"], labels: Int[Array, " points"]
    ) -> tuple[Int[Array, " points"], Bool[Array, " points"]]:
        """Each point's cell within its patch or group, and whether that is far from it."""
        nodes = self.engine.tree.nodes
        node = self.planes.descend(x, labels)
        low, high = jnp.split(jnp.asarray(nodes.boxes)[node // WIDTH, :-2].T, 2)
        outside = jnp.maximum(jnp.maximum(low - x, x - high), 0)
        return node - nodes.leaves, jnp.sum(outside**2 - (high - low) ** 2, axis=0) > 0

    def within_labels(self) -> "CellTree":
        """That for the pairs within each patch or group."""
        tree = self.engine.tree
        nodes = tree.nodes.meeting(tree.nodes.patches[:, None] == tree.nodes.patches)
        return replace(self, engine=replace(self.engine, tree=replace(tree, nodes=nodes)))

    def _totals(
        self, values: Float[Array, "*rows points"], cells: Int[Array, " points"] | None
    ) -> Float[Array, "*rows cells"]:
        tree = self.engine.tree
        if cells is not None:
            return jax.ops.segment_sum(values.T, cells, tree.nodes.leaves).T
        at_leaves = replace(tree, members=self.members).at_leaves(values.T).T
        return at_leaves.reshape(*values.shape[:-1], tree.nodes.leaves, -1).sum(axis=-1)

    def joined(self, near: ByPatch, ends: Sequence[End], own: Array | int) -> ByPatch:
        """The sums in all bins, from the `near` ones and each patch's total of self-pairs."""
        tree, firsts = self.engine.tree, None
        totals = [self._totals(end.values, end.cells) for end in ends]
        if self.engine.bins.basis != "tophat":
            firsts = jnp.concatenate(
                [self._totals(a[:, None] * jnp.asarray(x, a.dtype), cells) for a, x, cells in ends]
            )
        locator = self.engine.locator.up_to(self.reach)
        sums = tree.pair_sums(locator, totals[0], totals[1] if totals[1:] else None, firsts=firsts)
        within = tree.by_patch(jnp.sum(totals[0] * totals[-1], axis=0))
        return self.border.joined(near, sums, within - own)
