"""Sums over objects that come and go, among themselves and with randoms that stay.

The objects get a tree inside the program, so they may be traced. Near pairs are exact. With a slop,
those beyond some ring are pairs of `CellTree` cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.sums.engine import Engine
from jaxcorr.sums.groups import Groups
from jaxcorr.sums.tree import library
from jaxcorr.sums.tree.coarse import CellTree, Clouds, Split, cheapest_split
from jaxcorr.sums.tree.engine import LONG_PASS, OnTree
from jaxcorr.sums.tree.locator import Locator
from jaxcorr.sums.tree.moving import Leaves, grown, sorted_leaves
from jaxcorr.sums.tree.nodes import root_size
from jaxcorr.sums.tree.planting import REPORTED_POINTS
from jaxcorr.sums.tree.tree import Channels, Tree
from jaxcorr.support import progress
from jaxcorr.support.arithmetic import magnitude
from jaxcorr.support.compiling import without_derivative
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Bool, ByPatch, Float, Int, PerBin


class Placed(NamedTuple):
    """Some objects, sorted."""

    x: Float[Array, "axes points"]  # Only derivatives go through this.
    parts: Float[Array, "parts axes points"]
    present: Bool[Array, " points"]
    patches: Int[Array, " points"]
    leaves: Leaves
    cells: Int[Array, " points"] | None
    strays: Bool[Array, " points"]  # Whether each is far from its cell.


@pytree
class Counter:
    """No point is paired with itself, and each end's patch has half of a pair."""

    randoms: OnTree  # Its first `rings` are exact.
    far: CellTree | None
    rings: int = static()
    root: int = static()  # How many objects each root of their tree has room for.

    @classmethod
    def of(cls, randoms: Engine, reach: int | None = None) -> "Counter":
        """For a concrete `catalogue_engine`. Rings from `reach` on get any sums."""
        assert isinstance(randoms, OnTree)
        reach = len(randoms.errors) if reach is None else reach
        split = cheapest_split(randoms, reach) if randoms.slop else Split(reach, 0)
        far = CellTree.of(randoms, split, reach) if split.level else None
        errors = randoms.errors * (np.arange(len(randoms.errors)) >= split.rings)
        return cls(
            replace(randoms, errors=errors), far, split.rings, 1 << randoms.tree.nodes.height
        )

    @property
    def engine(self) -> Engine:
        """That of the randoms alone."""
        return self.randoms

    def for_objects(self, count: int) -> "Counter":
        """The counter for so many objects that meet only each other."""
        reports = (
            count >= REPORTED_POINTS and progress.is_wanted() and self.randoms.tree.mesh is None
        )
        randoms = replace(self.randoms, tree=replace(self.randoms.tree, reports=reports))
        return replace(self, randoms=randoms, root=root_size(count, 1))

    @property
    def delegates(self) -> bool:
        """Whether the time goes into the kernel, so that `support.compiling` need not optimise."""
        return library.is_used(self.randoms.tree.engine)

    @property
    def scatters(self) -> bool:
        """As `OnTree.scatters`."""
        return self.root > root_size(LONG_PASS, 1) and not self.delegates

    @property
    def has_patches(self) -> bool:
        """Whether sums come by patch."""
        return self.randoms.tree.patch_count > 1

    @property
    def is_exact_where_shown(self) -> bool:
        """Whether no bin that was asked for takes pairs of cells."""
        return self.far is None or self.rings >= self.randoms.bins.below + self.randoms.bins.shown

    def with_jitter(self, jitter: float) -> "Counter":
        """A concrete counter, for positions that have this much more round-off."""
        return replace(self, randoms=self.randoms.with_jitter(jitter))

    def place(
        self,
        parts: Float[Array, "3 axes points"],
        x: Float[Array, "axes points"],
        patches: Int[Array, " points"],
        present: Bool[Array, " points"],
    ) -> Placed:
        """Sort the objects that are `present`. The float32 `parts` add up to `x`."""
        tree, bins = self.randoms.tree, self.randoms.bins
        if bins.basis == "tophat" or bins.sectors:
            jumps = "Sectors" if bins.basis != "tophat" else "Top-hat bins"
            x = without_derivative(
                x,
                f"{jumps} have no derivative in the positions, since a pair jumps from one to the "
                'next. Make the plan with basis="linear" and no sectors.',
            )
        parts = lax.stop_gradient(parts[: len(tree.nodes.periods)])
        leaves = sorted_leaves(
            parts, jnp.where(present, patches, tree.patch_count), tree, self.root
        )
        if self.far is None:
            return Placed(x, parts, present, patches, leaves, None, jnp.zeros_like(present))
        return Placed(x, parts, present, patches, leaves, *self.far.cells_of(parts[0], patches))

    def among(self, objects: Placed, a: Channels, b: Channels | None) -> ByPatch:
        """Σ_c Σ_ij d_ij(p) a_ci b_cj over the objects, with b = a by default."""
        tree = grown(objects.leaves, self.randoms.tree)
        near = self._near(tree, a, b, objects.x)
        if self.far is None:
            return near
        first = self.far.clouds(a, objects.x, objects.cells)
        second = None if b is None else self.far.clouds(b, objects.x, objects.cells)
        own = jnp.sum(a * (a if b is None else b), axis=0)
        own = jax.ops.segment_sum(own, objects.patches, tree.patch_count)
        return self._joined(near, first, second, own)

    def between(self, objects: Placed, a: Channels, b: Float[Array, "channels randoms"]) -> ByPatch:
        """The same with a at the objects and b at the randoms."""
        units = magnitude(a), magnitude(b)
        tree, places = self._together(objects, self.randoms.tree)
        both = jnp.concatenate([b / units[1], a / units[0]], axis=1)
        near = self._near(tree, both, None, places) * units[0] * units[1] / 2
        if self.far is None:
            return near
        return self._joined(near, self.far.clouds(a, objects.x, objects.cells), self._clouds(b), 0)

    def across(
        self, objects: Placed, a: Float[Array, " points"], b: Float[Array, " randoms"]
    ) -> Float[Array, "2 patches bins"]:
        """With no slop, the pairs that cross a border, by the object's and the random's patch."""
        tree, places = self._together(objects, self.randoms.tree)
        patches, first = tree.nodes.patches, self.randoms.tree.nodes.roots
        nodes = tree.nodes.meeting(patches[:, None] != patches)
        both = jnp.concatenate([b / magnitude(b), a / magnitude(a)])[None]
        moving = None if self.randoms.bins.basis == "tophat" else places.T
        sums = replace(tree, nodes=nodes).root_moments(self._locator, both, None, places=moving)
        ends = slice(first, None), slice(first)
        found = [jax.ops.segment_sum(sums[x, 1], patches[x], tree.patch_count) for x in ends]
        return self._locator.at_nodes(jnp.stack(found)) * magnitude(a) * magnitude(b)

    def within(
        self,
        objects: Placed,
        labels: Int[Array, " points"],
        a: Float[Array, " points"],
        groups: Groups,
        b: Float[Array, " randoms"],
    ) -> PerBin:
        """With no slop, `between` over the pairs whose object and random are in one group."""
        randoms = replace(groups.layout, patch_count=groups.count, reports=False)
        labels = jnp.where(objects.present, labels, groups.count)
        leaves = sorted_leaves(objects.parts, labels, randoms, 1 << randoms.nodes.height)
        tree, places = self._together(objects._replace(leaves=leaves), randoms)
        nodes = tree.nodes.meeting(tree.nodes.patches[:, None] == tree.nodes.patches)
        both = jnp.concatenate([b / magnitude(b), a / magnitude(a)])[None]
        sums = self._near(replace(tree, nodes=nodes, patch_count=1), both, None, places)
        return sums[0, 0] * magnitude(a) * magnitude(b) / 2

    def among_randoms(
        self,
        a: Float[Array, " randoms"],
        b: Float[Array, " randoms"] | None,
        known: ByPatch | None,
        distinct: bool = True,
    ) -> ByPatch:
        """Sums over the randoms, with their far pairs binned as the objects' are.

        The near ones may be `known`. Unless they are `distinct`, the randoms stand for an even
        density.
        """
        tree = self.randoms.tree
        if known is None:
            known = self._near(tree, a[None], None if b is None else b[None], None)
        if self.far is None:
            return known
        own = tree.at_leaves(a * (a if b is None else b) * distinct)
        own = tree.by_patch(own.reshape(tree.nodes.roots, -1).sum(axis=1))
        return self._joined(
            known, self._clouds(a[None]), None if b is None else self._clouds(b[None]), own
        )

    @property
    def _has_near(self) -> bool:
        """Whether any ring is exact, besides that of no width which is for self-pairs."""
        return self.rings > (self.randoms.bins.below > 0)

    @property
    def _locator(self) -> Locator:
        exact = replace(self.randoms, errors=jnp.zeros_like(self.randoms.errors))
        return exact.locator.up_to(self.rings)

    def _near(self, tree: Tree, a: Channels, b: Channels | None, x: Array | None) -> ByPatch:
        if self._has_near:
            places = None if x is None or self.randoms.bins.basis == "tophat" else x.T
            return tree.pair_sums(self._locator, a, b, places=places)
        shape = tree.patch_count, min(tree.patch_count, 2), self.randoms.bins.count
        return jnp.zeros(shape, a.dtype)

    def _together(self, objects: Placed, randoms: Tree) -> tuple[Tree, Array]:
        """The forest in which each random's root meets each object's, and its points' places."""
        count = self.randoms.space.size
        tree = grown(Leaves.of(randoms).then(objects.leaves, count), randoms)
        kinds = jnp.arange(tree.nodes.roots) < randoms.nodes.roots
        tree = replace(tree, nodes=tree.nodes.meeting(kinds[:, None] != kinds))
        return tree, jnp.pad(objects.x, ((0, 0), (count, 0)))

    def _clouds(self, a: Float[Array, "channels randoms"]) -> Clouds:
        assert self.far is not None
        tree = self.randoms.tree
        x = Leaves.of(tree).centres.astype(a.dtype).sum(axis=0)
        return self.far.clouds(tree.at_leaves(a.T).T, x, None)

    def _joined(self, near: ByPatch, a: Clouds, b: Clouds | None, own: Array | int) -> ByPatch:
        """The exact sums in their rings, and the cells' in the others.

        A few pairs at the border are in both or in neither, but alike for each kind of pair. Giving
        them to the next ring would leave it one ragged edge, whose error no other would cancel.
        """
        assert self.far is not None
        rings = self.randoms.bins.rings()[0]
        far, within = self.far.sums(a, b)
        if self._has_near:
            return jnp.where(rings < self.rings, near, far)
        # Then the first ring has the pairs within each cell too, but for the points' `own`.
        is_first, shown = rings == self.rings, np.zeros(len(rings), bool)
        shown[self.randoms.bins.visible] = True
        is_first &= shown | ~(is_first & shown).any()
        return (
            jnp.asarray(far).at[:, 0].add((within - own)[:, None] * is_first / int(is_first.sum()))
        )
