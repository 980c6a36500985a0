"""The order in which a likelihood takes a map's samples, and what each is conditioned on.

Few samples make one block. Many are cut into compact blocks, each of which is conditioned on its
nearest samples in earlier ones (Vecchia's approximation). Where noise is strong, neighbours say
little about the large scales, so those are carried by the field's values at some *knots*.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.spaces.base import Space
from jaxcorr.support.arithmetic import ceil_div
from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Bool, Index, Int

# A block has this many samples, and this many neighbours, which are sought in the nearest blocks.
BLOCK, NEIGHBOURS, NEAR_BLOCKS = 32, 32, 8
KNOTS = 64
# So many blocks are summed together.
GROUP = 16
# The index that fills an empty place.
NOBODY = -1


@pytree
class Blocks:
    """Indices of samples. In each block the first `given` are the neighbours."""

    members: Int[Array, "groups blocks width"]
    knots: Int[Array, " knots"] | None
    used: Index  # The groups that count. The first few are spread over the whole field.
    given: int = static()

    def thinned(self, samples: int) -> "Blocks":
        """These blocks, with only about so many samples used."""
        return replace(self, used=np.asarray(min(len(self.members), samples // (GROUP * BLOCK))))

    def for_maps(self, observed: Bool[Array, "maps samples"]) -> "Blocks":
        """These blocks, for maps that lie end to end. Each sample's maps stay together."""
        xp = module_for(self, observed)

        def in_each(samples: Array, must_be_observed: bool) -> Array:
            known = samples[..., None] != NOBODY
            known = known & xp.asarray(observed).T[samples] if must_be_observed else known
            places = samples[..., None] + observed.shape[1] * np.arange(
                len(observed), dtype=samples.dtype
            )
            return xp.where(known, places, NOBODY).reshape(*samples.shape[:-1], -1)

        knots = None if self.knots is None else in_each(xp.asarray(self.knots), False)
        return Blocks(
            in_each(xp.asarray(self.members), True), knots, self.used, self.given * len(observed)
        )


def one_block(observed: Bool[Array, " samples"]) -> Blocks:
    """For the exact likelihood."""
    if is_traced(observed):
        members = jnp.where(observed, jnp.arange(len(observed)), NOBODY)
        return Blocks(members[None, None], None, np.asarray(1), 0)
    return Blocks(np.flatnonzero(observed)[None, None], None, np.asarray(1), 0)


def many_blocks(space: Space, observed: Bool[Array, " samples"]) -> Blocks:
    """For the approximate likelihood. They depend on the positions alone."""
    count = space.size if is_traced(observed) else int(np.count_nonzero(observed))
    groups = ceil_div(count, GROUP * BLOCK)
    members, knots = _laid_out(lax.stop_gradient(space), observed, groups=groups)
    return Blocks(members, knots, np.asarray(groups), NEIGHBOURS)


@compiled(static="groups")
def _laid_out(
    space: Space, observed: Bool[Array, " samples"], groups: int
) -> tuple[Int[Array, "groups blocks width"], Int[Array, " knots"]]:
    levels = math.ceil(math.log2(groups * GROUP))
    leaves = _leaves(space, observed, levels)
    # Reversing the bits of a leaf's number visits the tree from coarse to fine.
    leaves = leaves[np.arange(2**levels).reshape((2,) * levels).T.ravel()]
    blocks = leaves[jnp.argsort(leaves[:, 0] == NOBODY, stable=True)][: groups * GROUP]
    centres = jax.vmap(lambda block: _most_central(space, block))(blocks)

    def neighbours(k: Array) -> Array:
        away = space.pairs_between(centres[k, None], centres).separation[0]
        near = _least(away, jnp.arange(len(blocks)) < k, NEAR_BLOCKS)
        others = jnp.where(near[:, None] == NOBODY, NOBODY, blocks[near]).ravel()
        separations = space.pairs_between(others, blocks[k]).separation
        gaps = separations.min(axis=1, where=blocks[k] != NOBODY, initial=jnp.inf)
        nearest = _least(gaps, others != NOBODY, NEIGHBOURS)
        return jnp.where(nearest == NOBODY, NOBODY, others[nearest])

    given = lax.map(neighbours, jnp.arange(len(blocks)), batch_size=GROUP)
    members = jnp.concatenate([given, blocks], axis=1).reshape(groups, GROUP, -1)
    return members, jnp.where(blocks[:, 0] == NOBODY, NOBODY, centres)[:KNOTS]


def _leaves(space: Space, observed: Bool[Array, " samples"], levels: int) -> Int[Array, "leaves n"]:
    """A k-d tree that is filled from the left. Unlike `sums.tree.order`, it can be traced."""
    size = BLOCK * 2**levels
    x = space.offsets(observed.astype(float) / observed.sum())
    x = (x / space.extent).astype(jnp.float32).T

    def split(level: jax.Array, order: jax.Array) -> jax.Array:
        node = jnp.arange(size) // (size >> level)
        places = x[order]
        here = (order != NOBODY)[:, None]
        high = jax.ops.segment_max(jnp.where(here, places, -jnp.inf), node, 2**levels)
        low = jax.ops.segment_min(jnp.where(here, places, jnp.inf), node, 2**levels)
        along = jnp.take_along_axis(places, jnp.argmax(high - low, axis=1)[node, None], axis=1)
        return lax.sort((node, jnp.where(here, along, jnp.inf)[:, 0], order), num_keys=2)[2]

    order = jnp.flatnonzero(observed, size=size, fill_value=NOBODY)
    return lax.fori_loop(0, levels, split, order).reshape(-1, BLOCK)


def _most_central(space: Space, block: Int[Array, " width"]) -> Index:
    here = block != NOBODY
    distances = space.pairs_between(block, block).separation.sum(axis=1, where=here)
    return block[jnp.argmin(jnp.where(here, distances, jnp.inf))]


def _least(values: Array, allowed: Bool[Array, " n"], count: int) -> Int[Array, " count"]:
    """Where the least of the allowed values are."""
    found, places = lax.top_k(jnp.where(allowed, -values, -jnp.inf).astype(jnp.float32), count)
    return jnp.where(found > -jnp.inf, places, NOBODY)
