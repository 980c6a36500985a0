"""Pair sums of a map, patch by patch, for each kind of engine."""

import abc
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Pairs
from jaxcorr.spaces.subset import Subset
from jaxcorr.sums.all_pairs import AllPairs, ByDistance
from jaxcorr.sums.engine import Engine
from jaxcorr.sums.fourier.engine import Fourier
from jaxcorr.sums.masked import Masked
from jaxcorr.sums.tree.engine import Ragged
from jaxcorr.sums.tree.planting import plant
from jaxcorr.sums.tree.tree import Tree
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ByPatch, Float, Index, Int, Map


class Divided(abc.ABC):
    """An engine's samples in patches. It is a pytree."""

    @abc.abstractmethod
    def pair_sums(self, a: Map, b: Map | None = None) -> ByPatch:
        """`Engine.pair_sums`, of which each end's patch has half."""


def divided(engine: Engine, labels: Int[np.ndarray, " samples"], count: int) -> Divided:
    """The sums by patch for a concrete engine. A sample with a negative label has no weight."""
    if isinstance(engine, Masked):
        return _Masked(engine.space, divided(engine.inner, labels[engine.pixels], count))
    if isinstance(engine, Fourier):
        return _Cropped.of(engine, labels, count)
    if isinstance(engine, AllPairs):
        return _EveryPair(engine, labels, count)
    assert isinstance(engine, ByDistance)
    x = engine.space.places_of(np.arange(len(labels))).T
    slop = engine.slop if isinstance(engine, Ragged) else 0.0
    return _Nested(plant(x, engine.space, engine.bins, slop, labels.clip(0)))


@pytree
class _Masked(Divided):
    space: Subset
    inner: Divided

    def pair_sums(self, a: Map, b: Map | None = None) -> ByPatch:
        return self.inner.pair_sums(*jax.tree.map(self.space.seen, (a, b)))


@pytree
class _Nested(Divided):
    """A tree in which each patch has branches of its own, so that one pass serves them all."""

    tree: Tree

    def pair_sums(self, a: Map, b: Map | None = None) -> ByPatch:
        tree = self.tree
        sums = jnp.asarray(tree.pair_sums(a[None], None if b is None else b[None]))
        own = jax.ops.segment_sum(a * (a if b is None else b), tree.labels, tree.patch_count)
        return sums.at[:, 0].add(own[:, None] * tree.locator.bins.self_pairs(a.dtype))


@pytree
class _EveryPair(Divided):
    engine: AllPairs
    labels: Int[Array, " samples"]
    count: int = static()

    def pair_sums(self, a: Map, b: Map | None = None) -> ByPatch:
        labels, a, b = map(jnp.asarray, (self.labels, a, a if b is None else b))

        def block(pairs: Pairs, rows: Array) -> Array:
            products = (a[rows, None] * b + b[rows, None] * a) / 2
            within = labels[rows, None] == labels
            sides = [self.engine.bins.sums(pairs, products * side) for side in (within, ~within)]
            return jnp.stack(sides, axis=1)

        return jax.ops.segment_sum(self.engine.map_rows(block), labels, self.count)


@pytree
class _Cropped(Divided):
    """A patch's own pairs from the FFT of its box, and all that touch it from each bin's K."""

    whole: Fourier
    box: Fourier  # For a lattice that could hold any one patch.
    corners: Int[Array, "patches axes"]
    labels: Int[Array, " samples"]

    @classmethod
    def of(cls, engine: Fourier, labels: Int[np.ndarray, " samples"], count: int) -> "_Cropped":
        from scipy.ndimage import find_objects

        space = engine.space
        boxes = find_objects(labels.reshape(space.shape) + 1, count)
        starts, stops = np.array([[(x.start, x.stop) for x in box] for box in boxes]).T.mT
        shape = np.where(space.periodic, space.shape, (stops - starts).max(axis=0))
        box = Fourier(replace(space, shape=tuple(shape.tolist())), engine.bins, engine.directed)
        return cls(engine, box, np.minimum(starts, space.shape - shape).astype(np.int32), labels)

    def _touching(self, a: Map, b: Map) -> Float[Array, "patches bins"]:
        """Σ_i a_i Σ_j d_ij(p) b_j over the samples i of each patch."""
        near = self.whole.neighbours_in_bin(b)
        rows = self.whole.space.shape[0] if len(self.whole.space.shape) > 1 else 1
        # A total for each row of pixels keeps float32 sums short.
        totals = jax.vmap(functools.partial(jax.ops.segment_sum, num_segments=len(self.corners)))

        @jax.checkpoint
        def one_bin(p: Index) -> Array:
            return totals((a * near(p)).reshape(rows, -1), self.labels.reshape(rows, -1)).sum(0)

        return lax.map(one_bin, jnp.arange(self.whole.bins.count)).T

    def pair_sums(self, a: Map, b: Map | None = None) -> ByPatch:
        box = self.box.cached(a.dtype)

        def own_pairs(patch: Index, corner: Array) -> Array:
            def crop(x: Array) -> Array:
                x = x.reshape(self.whole.space.shape)
                return lax.dynamic_slice(x, list(corner), box.space.shape).ravel()

            inside = crop(self.labels) == patch
            return box.pair_sums(*jax.tree.map(lambda x: crop(x) * inside, (a, b)))

        within = lax.map(lambda x: own_pairs(*x), (jnp.arange(len(self.corners)), self.corners))
        touching = (
            self._touching(a, a) if b is None else (self._touching(a, b) + self._touching(b, a)) / 2
        )
        return jnp.stack([within, touching - within], axis=1)
