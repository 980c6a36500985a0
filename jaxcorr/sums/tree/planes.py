"""The planes that lead any point down a tree, as its own points were led."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.sums.tree.nodes import PADDING
from jaxcorr.sums.tree.tree import Tree
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, Int


@pytree
class Planes:
    """One for each node above some height. The numbers below the first root's join the roots."""

    tops: Int[Array, " patches"]  # Where each patch starts.
    turns: Int[Array, "nodes 3"]  # The axis across the plane, and the nodes before and beyond it.
    cuts: Float[Array, " nodes"]
    depth: int = static()

    @classmethod
    def of(cls, tree: Tree, level: int) -> "Planes":
        """Those that lead to the nodes of this height in a concrete tree.

        Each lies midway across the gap between two sets of points.
        """
        nodes, count = tree.nodes, tree.nodes.leaves >> level
        low = high = np.asarray(nodes.centres)[0, :, nodes.leaves :]
        filled = np.asarray(tree.members) >= 0
        every = np.arange(count, dtype=np.int32)
        turns, cuts = np.c_[0 * every, 2 * every, 2 * every + 1], np.zeros(count, np.float32)
        for _ in range(nodes.height):
            size = len(filled) // 2
            if size < count:
                best = np.argmax(low[:, 1::2] - high[:, ::2], axis=0)
                middles = (low[:, 1::2] + high[:, ::2])[best, np.arange(size)] / 2
                turns[size : 2 * size, 0] = best
                cuts[size : 2 * size] = np.where(filled[1::2], middles, np.finfo(np.float32).max)
            low, high = (
                np.minimum(low[:, ::2], low[:, 1::2]),
                np.maximum(high[:, ::2], high[:, 1::2]),
            )
            filled = filled[::2]
        unused = iter(range(nodes.roots))

        def joined(roots: np.ndarray) -> tuple[int, int]:
            """The node over some roots that follow each other, and its height above them."""
            if len(roots) == 1:
                return nodes.roots + int(roots[0]), 0
            before = np.maximum.accumulate(high[:, roots], axis=1)[:, :-1]
            beyond = np.minimum.accumulate(low[:, roots[::-1]], axis=1)[:, -2::-1]
            # Of the planes that part them, the one nearest their middle keeps the way short.
            off_centre = np.abs(np.arange(1, len(roots)) - len(roots) / 2)
            merits = (
                np.where(beyond - before > -PADDING, len(roots) - off_centre, 0) + beyond - before
            )
            axis, last = np.unravel_index(np.argmax(merits), merits.shape)
            node, (first, second) = next(unused), map(joined, np.split(roots, [last + 1]))
            turns[node], cuts[node] = (axis, first[0], second[0]), (before + beyond)[axis, last] / 2
            return node, 1 + max(first[1], second[1])

        patches = np.asarray(nodes.patches)
        found = [joined(np.flatnonzero(filled & (patches == k))) for k in range(patches.max() + 1)]
        tops, heights = np.array(found, np.int32).T
        return cls(tops, turns, cuts, int(heights.max()) + (count // nodes.roots).bit_length() - 1)

    def descend(
        self, x: Float[Array, "axes points"], patches: Int[Array, " points"]
    ) -> Int[Array, " points"]:
        """The node that each point reaches within its patch."""

        def down(_: Array, node: Array) -> Array:
            axis, before, beyond = jnp.asarray(self.turns)[node].T
            along = sum(jnp.where(axis == k, row, 0) for k, row in enumerate(x))
            child = jnp.where(along > jnp.asarray(self.cuts)[node], beyond, before)
            return jnp.where(node < len(self.cuts), child, node)

        return lax.fori_loop(0, self.depth, down, jnp.asarray(self.tops)[patches])
