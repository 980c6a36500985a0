"""Far pairs under a slop, as pairs of the cells into which the randoms' tree divides the field.

Every object and random counts as being at its cell's centre. So the ragged bins are the same for
each kind of pair, what the footprint gives to each cancels, and the randoms' own are counted once.
On the linear basis a cell also keeps where its weight lies, which gives derivatives in positions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import ball_volume
from jaxcorr.sums.tree.engine import OnTree
from jaxcorr.sums.tree.nodes import TILE_HEIGHT, WIDTH
from jaxcorr.sums.tree.planes import Planes
from jaxcorr.sums.tree.tree import Channels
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


class Clouds(NamedTuple):
    """The weight in each cell and, on the linear basis, its first moment."""

    totals: Float[Array, "channels cells"]
    firsts: Float[Array, "channels axes cells"] | None


@pytree
class CellTree:
    """The tree whose leaves are the cells."""

    engine: OnTree
    planes: Planes
    reach: int = static()

    @classmethod
    def of(cls, engine: OnTree, split: Split, reach: int) -> "CellTree":
        """From a concrete engine."""
        tree, (rings, level) = engine.tree, split
        centres, boxes = np.asarray(tree.nodes.centres), np.asarray(tree.nodes.boxes)
        cells = tree.nodes.leaves >> level
        nodes = tree.nodes._replace(
            centres=centres[..., : 2 * cells].copy(), boxes=boxes[: len(boxes) >> level]
        )
        members = np.arange(cells, dtype=np.int32)
        upper = replace(tree, members=members, slots=None, nodes=nodes, reports=False)
        # Nobody reads the sums of the exact rings, so they may be as rough as the next.
        rough = np.arange(len(engine.errors)).clip(rings)
        far = replace(engine, tree=placed(upper), errors=engine.errors[rough])
        return cls(far, Planes.of(tree, cells), reach)

    def cells_of(
        self, x: Float[Array, "axes points"], patches: Int[Array, " points"]
    ) -> tuple[Int[Array, " points"], Bool[Array, " points"]]:
        """Each point's cell within its patch, and whether that is far from it."""
        nodes = self.engine.tree.nodes
        node = self.planes.descend(x, patches)
        low, high = jnp.split(jnp.asarray(nodes.boxes)[node // WIDTH, :-2].T, 2)
        outside = jnp.maximum(jnp.maximum(low - x, x - high), 0)
        return node - nodes.leaves, jnp.sum(outside**2 - (high - low) ** 2, axis=0) > 0

    def clouds(
        self, a: Channels, x: Float[Array, "axes points"], cells: Int[Array, " points"] | None
    ) -> Clouds:
        """Those of points in these cells or, with none, of the leaves of the randoms' tree."""
        count = self.engine.tree.nodes.leaves

        def totals(values: Array) -> Array:
            if cells is None:
                return values.reshape(*values.shape[:-1], count, -1).sum(axis=-1)
            return jax.ops.segment_sum(values.T, cells, count).T

        is_linear = self.engine.bins.basis != "tophat"
        return Clouds(totals(a), totals(a[:, None] * x.astype(a.dtype)) if is_linear else None)

    def sums(self, a: Clouds, b: Clouds | None) -> tuple[ByPatch, Float[Array, " patches"]]:
        """The sums over pairs of distinct cells, and each patch's total within cells."""
        tree, ends = self.engine.tree, [a] if b is None else [a, b]
        moments = [x.firsts for x in ends if x.firsts is not None]
        firsts = jnp.concatenate(moments) if moments else None
        locator = self.engine.locator.up_to(self.reach)
        sums = tree.pair_sums(locator, a.totals, b and b.totals, firsts=firsts)
        within = jnp.sum(a.totals * ends[-1].totals, axis=0)
        return sums, tree.by_patch(within.reshape(tree.nodes.roots, -1).sum(axis=1))
