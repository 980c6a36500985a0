"""Sums over objects and their randoms together, where those of the randoms alone are known.

Exact sums skip the pairs of two randoms. A slop cannot: its ragged bins must be the same for every
kind of pair, so that what the footprint gives to each cancels. But the randoms may be too sparse
for the slop to help in the bins that were asked for. Those bins are then exact and skip them, and a
second, coarse pass gives the hidden bins beyond.
"""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.engine import Engine, Rows
from jaxcorr.sums.tree.engine import OnTree
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import ByPatch, Float, Int


@pytree
class Joined:
    """At least one of the two engines is there."""

    near: Engine | None  # It skips the randoms' pairs. With a far one, its last bin takes the rest.
    far: Engine | None

    @classmethod
    def of(
        cls,
        randoms: Engine,
        space: Scattered,
        x: Float[np.ndarray, "points axes"],
        bins: Bins,
        patches: Int[np.ndarray, " points"] | None,
    ) -> "Joined":
        """For a `catalogue_engine`'s points and then others. `bins` are its own, on the host."""
        assert isinstance(randoms, OnTree)
        sharp, engine = randoms.sharp_rings, randoms.tree.engine
        near = far = None
        if sharp:
            kept = replace(bins, edges=bins.edges[: sharp + 2], slack=bins.slack[: sharp + 2])
            skipped = np.arange(len(x)) < randoms.space.size
            near = OnTree.of(space, x.T, kept, 0.0, engine, patches, skipped, distinct=True)
        if sharp < len(bins.edges) - 1:
            far = OnTree.of(space, x.T, bins, randoms.slop, engine, patches, distinct=True)
            far = replace(far, errors=far.errors[np.arange(len(far.errors)).clip(sharp)])
        return cls(near, far)

    def patch_sums(self, a: Rows, b: Rows, known: ByPatch) -> ByPatch:
        """`Engine.patch_sums`, given the part of them that is between two randoms."""
        if self.near is None:
            assert self.far is not None
            return self.far.patch_sums(a, b)
        near = self.near.patch_sums(a, b)
        if self.far is None:
            return near + known
        count = near.shape[-1] - 1
        near, far = near[..., :count] + known[..., :count], self.far.patch_sums(a, b)
        # The first far bin has whatever else the coarse pass put there or nearer.
        rest = far[..., : count + 1].sum(axis=-1) - near.sum(axis=-1)
        return jnp.concatenate([near, rest[..., None], far[..., count + 1 :]], axis=-1)
