"""Samples at arbitrary positions: what `Points` and `Sphere` share."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import default_float, is_traced, matmul, real_array
from jaxcorr._limits import require_memory
from jaxcorr._pytree import pytree, set_fields, static
from jaxcorr.geometry import tile_sums
from jaxcorr.geometry.base import Geometry, Reducer
from jaxcorr.geometry.bins import Bins
from jaxcorr.geometry.fields import DENSE, Method
from jaxcorr.geometry.kernels import Kernel, Pairs, evaluate
from jaxcorr.geometry.tiles import Partition, Tiles

MAX_POINTS = 1_000_000
MAX_DENSE_POINTS = 8192
# The general path visits about this many pairs at a time.
BLOCK_PAIRS = 2**18
ROUND_OFF_MARGIN = 16


def split(x: Any) -> Any:
    """Stack a float32 number and its remainder, whose differences stay accurate in float32."""
    if is_traced(x):
        return jnp.stack([x, jnp.zeros_like(x)])
    leading = x.astype(np.float32).astype(float)
    return np.stack([leading, x - leading])


def require_count(size: int) -> None:
    """Raise ValueError unless a geometry can take this many scattered samples."""
    if not 0 < size <= MAX_POINTS:
        raise ValueError(
            f"A geometry takes 1 to {MAX_POINTS:,} scattered samples, but got {size:,}. The cost "
            "grows as the square of their number; rebin a map, or count a catalogue in cells."
        )


def require_finite(name: str, array: Any) -> None:
    """Raise ValueError if a concrete array of coordinates holds NaN or infinity."""
    if not is_traced(array) and not np.isfinite(array).all():
        first = int(np.argwhere(~np.isfinite(array))[0, 0])
        raise ValueError(
            f"{name} must be finite, but sample {first} is NaN, infinite or masked; drop it."
        )


def checked_positions(name: str, positions: Any) -> Any:
    """Positions as an array of shape (N, D)."""
    x = real_array(name, positions)
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(
            f"{name} must have shape (N, D) or (N,) and not be empty, but has shape {x.shape}; "
            "give one row for each sample."
        )
    if x.ndim == 2 and len(x) <= 3 < x.shape[1]:
        raise ValueError(
            f"{name} has shape {x.shape}, which looks like (D, N) or (x, y), but it must be "
            "(N, D); transpose it, or pass np.column_stack([x, y])."
        )
    require_finite(name, x)
    return x.reshape(len(x), -1)


@pytree
class Scattered(Geometry):
    """Samples embedded in Euclidean space, with separation a rising function of the chord.

    Top-hat sums over concrete positions and edges use `tiles`. Everything else takes the general
    path, which visits every pair, a block of rows at a time, and is differentiable in positions.
    """

    shape: tuple[int, ...] = static()
    coordinates: Any  # (2, dimensions, size): see `split`.
    bins: Bins
    tiles: Tiles | None

    footprint = None

    @abc.abstractmethod
    def _apart(self, first: Array, second: Array) -> tuple[Array, tuple[Array, ...]]:
        """The separation and the lag vector between broadcastable arrays of split coordinates."""

    @abc.abstractmethod
    def _chord(self, separation: Any) -> Any:
        """The distance between embedded coordinates at a given separation."""

    def _place(self, embedded: Any, cover: Callable[[Partition | None], Bins]) -> None:
        """Finish construction from (size, dimensions) coordinates and a maker of bins."""
        size = len(embedded)
        require_count(size)
        partition = None if is_traced(embedded) else Partition(embedded)
        bins = cover(partition)
        require_memory(
            f"A set of {size:,} samples with {bins.count} bins",
            size * (6 * default_float().itemsize * bins.count + 3000),
            "Use fewer samples or bins",
        )
        set_fields(self, shape=(size,), coordinates=split(embedded.T), bins=bins, tiles=None)
        if partition is not None and bins.basis == "tophat" and not is_traced(bins):
            # The margin covers the thresholds' tolerance in either precision.
            margin = (bins.slack + 4e-6 * bins.edges)[1:-1]
            inner = bins.edges[1:-1]
            tiles = partition.tiles(self._chord(inner - margin), self._chord(inner + margin))
            set_fields(self, tiles=tiles)

    @property
    def maps_at_once(self) -> int:
        """Many, as maps share the cost of the separations."""
        return 128

    def _pairs_of(self, rows: Array) -> Pairs:
        x = jnp.asarray(self.coordinates)
        separation, lag = self._apart(x[..., rows, None], x[..., None, :])
        return Pairs(separation, rows[:, None] == jnp.arange(self.size), lag)

    def all_pairs(self) -> Pairs:
        return self._pairs_of(jnp.arange(self.size))

    def _centred(self, weights: Array) -> Array:
        """The embedded coordinates about their weighted mean."""
        leading, rest = jnp.asarray(self.coordinates, weights.dtype)
        x = leading - matmul(leading, weights)[:, None] + rest
        return x - matmul(x, weights)[:, None]

    def _map_rows(self, function: Callable[[Pairs], Array]) -> Array:
        """Concatenate `function(pairs)` over blocks of rows."""
        size = self.size
        height = min(size, max(16, BLOCK_PAIRS // size))
        blocks = jnp.minimum(jnp.arange(size + -size % height), size - 1).reshape(-1, height)
        # Without the checkpoint, reverse mode would keep every pair.
        result = lax.map(jax.checkpoint(lambda rows: function(self._pairs_of(rows))), blocks)
        return result.reshape(-1, *result.shape[2:])[:size]

    def _reduce_rows(self, reducer: Reducer, b: Array, kernel: Kernel | None) -> Array:
        def block(pairs: Pairs) -> Array:
            terms = b if kernel is None else b * evaluate(kernel, pairs).astype(b.dtype)
            return reducer(pairs, jnp.broadcast_to(terms, pairs.separation.shape))

        return self._map_rows(block)

    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        rows = self._reduce_rows(reducer, a if b is None else b, kernel)
        return matmul(jnp.moveaxis(rows, 0, -1), a)

    def convolve(self, a: Array, kernel: Kernel) -> Array:
        return self._map_rows(lambda pairs: matmul(evaluate(kernel, pairs).astype(a.dtype), a.T)).T

    def _layout(self) -> tile_sums.Layout:
        assert self.tiles is not None
        squares = self._chord(self.bins.thresholds()) ** 2
        return tile_sums.layout(self.tiles, jnp.asarray(self.coordinates), squares)

    def _move_self_pairs(self, sums: Array, own: Array) -> Array:
        """Tiles bin by distance alone; hand the self-pairs to their own bin, if there is one."""
        if self.bins.below == 0:
            return sums
        return sums.at[self.bins.zero_bin()].add(-own).at[0].add(own)

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        if self.tiles is None or kernel is not None:
            return self._reduce_rows(self.bins.sums, a, kernel).T
        return self._move_self_pairs(tile_sums.neighbour_sums(self._layout(), a), a)

    def neighbour_sums_of_rows(self, a: Array) -> Array:
        if self.tiles is not None:
            return super().neighbour_sums_of_rows(a)

        def block(pairs: Pairs) -> Array:
            located = self.bins.locate(jax.tree.map(lambda x: x[:, None], pairs))
            each_bin = jnp.arange(self.bins.count)[:, None]
            return matmul(self.bins.membership(located, each_bin, a.dtype), a.T)

        return self._map_rows(block).T

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        if self.tiles is None or kernel is not None:
            return super().pair_sums(a, b, kernel)
        own = jnp.sum(a * (a if b is None else b))
        return self._move_self_pairs(tile_sums.pair_sums(self._layout(), a, b), own)

    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        if self.tiles is None:
            return jnp.zeros_like(pair_weight)
        # A bin is a difference of sums over pairs that are no wider than its upper edge.
        return ROUND_OFF_MARGIN * jnp.finfo(a.dtype).eps * jnp.cumsum(jnp.abs(pair_weight))

    def field_methods(self, kernel: Kernel) -> list[Method]:
        if self.size > MAX_DENSE_POINTS:
            raise ValueError(
                f"The simulators take at most {MAX_DENSE_POINTS:,} scattered samples, but the "
                f"geometry has {self.size:,}; simulate on a Grid and read it at the points."
            )
        return [DENSE]

    def is_sound(self) -> Array:
        return super().is_sound() & jnp.all(jnp.isfinite(self.coordinates))
