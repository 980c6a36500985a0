"""Putting the exact discs and the grids' together, a block of targets at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.sums.discs import near
from jaxcorr.sums.discs.cells import BLOCK, Level, tables_of
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int, PyTree


class Cloud(NamedTuple):
    """Points in tile order."""

    x: Float[Array, "tiles 2 axes width"]  # float32 numbers and their remainders.
    cells: Int[Array, "cell_axes entries"] | None  # On the finest grid, if there is one.
    members: Int[Array, " entries"]  # Each entry's sample; beyond the last one for padding.
    slots: Int[Array, " samples"]  # Each sample's entry.

    def tiled(self, a: Array) -> Array:
        """The last axis of `a` in tile order."""
        return jnp.take(a, self.members, axis=-1, mode="fill", fill_value=0)


class Radii(NamedTuple):
    """The squares of the exact radii if there are any, and the grids of the larger ones."""

    squares: Float[Array, " radii"] | None
    levels: tuple[Level, ...]


@pytree
class Discs:
    """Sums over the rings between radii, from sources to targets. Self-pairs are in the first."""

    targets: Cloud
    sources: Cloud | None  # None if they are the targets.
    links: near.Links | None
    radii: Radii
    steps: Radii
    periods: Float[Array, " axes"] | None

    def refined(self) -> "Discs":
        """The same with the steps as its radii."""
        links = None if self.links is None else self.links._replace(straddles=None)
        return replace(self, radii=self.steps, links=links)

    @property
    def _from(self) -> Cloud:
        return self.targets if self.sources is None else self.sources

    @property
    def _tiled(self) -> near.TileSets:
        periods = None if self.periods is None else jnp.asarray(self.periods)
        return near.TileSets(jnp.asarray(self.targets.x), jnp.asarray(self._from.x), periods)

    def _map_blocks(
        self, function: Callable[..., PyTree], a: Array, *arrays: Array, exactly: bool = True
    ) -> PyTree:
        """`function(rings, *arrays)` for each block of targets. All arrays are in tile order."""
        levels = self.radii.levels
        size = len(self.targets.members)
        tables = tables_of(levels, jnp.asarray(self._from.cells), a) if levels else []
        total = a.sum()
        width = min(size, BLOCK)
        tile = self.targets.x.shape[-1]
        closest = self._closest(a) if exactly else self._no_discs(a)

        @jax.checkpoint
        def block(start: Array) -> PyTree:
            # The last block is moved back to fit, and what it repeats is zeroed.
            first = jnp.minimum(start, size - width)
            fresh = first + jnp.arange(width) >= start
            cells, *parts = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, width, -1),
                (self.targets.cells, *arrays),
            )
            exact = lax.dynamic_slice_in_dim(closest, first // tile, width // tile)
            exact = exact.swapaxes(0, 1).reshape(-1, width)
            discs = [
                exact,
                *(level.discs(table, cells) for level, table in zip(levels, tables, strict=True)),
            ]
            ends = jnp.zeros_like(a, shape=(1, width))
            return function(
                jnp.diff(jnp.concatenate([ends, *discs, ends + total]), axis=0),
                *(x * fresh for x in parts),
            )

        return lax.map(block, jnp.arange(0, size, width, dtype=jnp.int32))

    def _no_discs(self, a: Array) -> Array:
        return jnp.zeros_like(a, shape=(len(self.targets.x), 0, self.targets.x.shape[-1]))

    def _closest(self, a: Array) -> Array:
        if self.links is None or self.radii.squares is None:
            return self._no_discs(a)
        squares = jnp.asarray(self.radii.squares, a.dtype)
        return near.near_discs(self._tiled, self.links, squares, a.reshape(len(self._from.x), -1))

    def _untiled(self, blocks: Array) -> Array:
        """From (blocks, ..., width) to (..., samples)."""
        size = len(self.targets.members)
        width = blocks.shape[-1]
        slots = self.targets.slots + (self.targets.slots >= size // width * width) * (-size % width)
        return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., slots]

    def rings(self, a: Array) -> Array:
        """Each target's sum of `a` in each ring: (rings, targets)."""
        a = self._from.tiled(a)
        return self._untiled(self._map_blocks(lambda rings: rings, a))

    def moments(
        self,
        a: Array,
        weights: Array | None,
        rows: Array,
        own: Callable[[jax.Array, Array], Array] | None = None,
    ) -> PyTree:
        """Σ_i weights_i K_pi K_qi, and rows · K_p, for K = own(rings, a at the target)."""
        a = self._from.tiled(a)

        def reduce(rings: jax.Array, rows: Array, *rest: Array) -> tuple[Array | None, Array]:
            near = rings if own is None else own(rings, rest[-1])
            return None if weights is None else matmul(near * rest[0], near.T), matmul(rows, near.T)

        arrays = [self.targets.tiled(x) for x in (rows, weights) if x is not None] + [a] * (
            own is not None
        )
        return jax.tree.map(lambda x: x.sum(axis=0), self._map_blocks(reduce, a, *arrays))

    def pair_sums(
        self, a: Float[Array, " sources"], b: Float[Array, " targets"]
    ) -> Float[Array, " rings"]:
        """Σ_i b_i K_pi, for the rings K of `a`."""
        return self.moments(a, None, b[None])[1][0]

    def far_sums(self, factors: Array, a: Array) -> Array:
        """The rings beyond the exact discs, each times a factor, for `a` in tile order."""
        return self._untiled(self._map_blocks(lambda x: matmul(factors, x), a, exactly=False))

    def convolve(self, rows: Array, of_squares: Callable[[Array], Array], steps: Array) -> Array:
        """Each row's sum with a kernel: exact for close pairs, and `steps` in the rings beyond."""
        fine = self.refined()
        rows = self._from.tiled(rows)
        beyond = steps if self.steps.squares is None else steps[len(self.steps.squares) :]

        total = lax.map(functools.partial(fine.far_sums, beyond), rows)
        if self.links is None or self.steps.squares is None:
            return total
        limit = jnp.asarray(self.steps.squares[-1], rows.dtype)
        tiles = rows.T.reshape(len(self._from.x), -1, len(rows))
        close = near.near_convolution(
            self._tiled,
            self.links,
            lambda x: jnp.where(x < limit, of_squares(x) - beyond[0], 0),
            tiles,
        )
        return total + close.reshape(-1, len(rows)).T[:, self.targets.slots]
