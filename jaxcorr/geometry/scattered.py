"""Samples at arbitrary positions: what `Points` and `Sphere` share."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import matmul, safe_sqrt
from jaxcorr._support.arrays import default_float, is_traced, real_array
from jaxcorr._support.limits import require_memory
from jaxcorr._support.pytree import fill, pytree, replace, static
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins
from jaxcorr.geometry.base import Geometry, Reducer
from jaxcorr.geometry.methods import DENSE, Method
from jaxcorr.geometry.waves import PLANE_WAVES
from jaxcorr.sums.discs import binned
from jaxcorr.sums.discs.binned import Steps
from jaxcorr.sums.discs.layout import Sorted
from jaxcorr.sums.discs.sums import Discs
from jaxcorr.sums.tiles import straddles
from jaxcorr.sums.tiles.tiling import Partition, Tiles

MAX_POINTS = 1_000_000
MAX_DENSE_POINTS = 8192
# The general path visits about this many pairs at a time.
BLOCK_PAIRS = 2**18
ROUND_OFF_MARGIN = 16


def split(x: Any, dtype: Any) -> Any:
    """Stack a float32 number and its remainder, whose differences stay accurate in float32."""
    if is_traced(x):
        return jnp.stack([x, jnp.zeros_like(x)])
    parts = np.empty((2, *x.shape), dtype)
    parts[0] = x.astype(np.float32)
    np.subtract(x, parts[0], out=parts[1], casting="same_kind")
    return parts


def require_count(size: int, slop: float = 0.0, what: str = "scattered samples") -> None:
    """Raise ValueError unless a geometry can take this many scattered samples."""
    if not 0 < size <= (2**31 - 2**16 if slop else MAX_POINTS):
        raise ValueError(
            f"Exact sums take 1 to {MAX_POINTS:,} {what}, but got {size:,}. Their cost grows as "
            "the square of the number; pass a slop, such as slop=0.3."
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

    Top-hat sums over concrete positions and edges use `tiles` or, with a slop or in a periodic box,
    `discs`. Everything else takes the general path, which visits every pair, a block of rows at a
    time, and is differentiable in positions.
    """

    shape: tuple[int, ...] = static()
    coordinates: Any  # (2, dimensions, size): see `split`.
    span: Any  # An upper bound on the distances between the coordinates.
    bins: Bins
    tiles: Tiles | None
    discs: Discs | None
    steps: Steps | None  # For kernels, if there is a slop.
    is_stepped: bool = static()  # Whether the bins are those steps.

    footprint = None
    is_curved = False

    @abc.abstractmethod
    def _apart(self, first: Array, second: Array) -> tuple[Array, tuple[Array, ...]]:
        """The separation and the lag vector between broadcastable arrays of split coordinates."""

    @abc.abstractmethod
    def _chord(self, separation: Any) -> Any:
        """The distance between embedded coordinates at a given separation."""

    @abc.abstractmethod
    def _separation(self, chord: Any) -> Any:
        """The inverse of `_chord`."""

    @property
    def extent(self) -> Any:
        """An upper bound on the separations."""
        return self._separation(self.span)

    def _place(
        self,
        embedded: Any,
        cover: Callable[[float | None], Bins],
        unit: Any,
        slop: float,
        periods: Any = None,
    ) -> None:
        """Finish construction from (size, dimensions) coordinates in `unit`s of separation.

        `cover` makes the bins for a largest distance between the coordinates.
        """
        size = len(embedded)
        traced = is_traced(embedded, periods)
        require_count(size, slop)
        require_memory(f"A set of {size:,} samples", 250 * size, "Use fewer")
        closed = np.full(embedded.shape[1], np.inf) if periods is None else periods
        xp: Any = jnp if traced else np
        span = xp.linalg.norm(
            xp.minimum(
                xp.ptp(lax.stop_gradient(embedded) if traced else embedded, axis=0), closed / 2
            )
        )
        fill(self, shape=(size,), span=span, tiles=None, discs=None, steps=None, is_stepped=False)
        fill(self, coordinates=split(embedded.T, np.float32 if slop else float))
        if traced:
            fill(self, bins=cover(None))
        elif slop or periods is not None:
            self._place_discs(Sorted.of(embedded), cover, unit, slop, closed)
        else:
            self._place_tiles(Partition(embedded, self.is_curved), cover)

    def _place_tiles(self, partition: Partition, cover: Callable[[float | None], Bins]) -> None:
        bins = cover(partition.diameter())
        require_memory(
            f"A set of {self.size:,} samples with {bins.count} bins",
            self.size * (6 * default_float().itemsize * bins.count + 3000),
            "Use fewer samples or bins",
        )
        fill(self, bins=bins)
        if bins.basis == "tophat" and not bins.sectors and not is_traced(bins):
            # The margin covers the thresholds' tolerance in either precision.
            margin = (bins.slack + 4e-6 * bins.edges)[1:-1]
            inner = bins.edges[1:-1]
            tiles = partition.tiles(self._chord(inner - margin), self._chord(inner + margin))
            fill(self, tiles=tiles)

    def _place_discs(
        self, points: Sorted, cover: Any, unit: Any, slop: float, periods: np.ndarray
    ) -> None:
        bins = cover(binned.widest(points, periods))
        fill(self, bins=bins)
        if bins.basis == "tophat" and not bins.sectors and not is_traced(bins):
            layout, steps = binned.layout_for(points, bins, float(unit), slop, periods)
            cloud = layout.cloud(points)
            assert cloud is not None
            fill(self, discs=layout.discs(cloud, None, layout.links(points, points)))
            fill(self, steps=steps if slop else None)

    @property
    def maps_at_once(self) -> int:
        """Many, as maps share the cost of the separations; but each needs its own grids."""
        return 128 if self.discs is None else min(128, max(1, 2**18 // self.size))

    def stepped(self) -> tuple[Self, Steps] | None:
        if self.steps is None or self.discs is None:
            return None
        fine = replace(
            self, bins=self.steps.bins, discs=self.discs.refined(), steps=None, is_stepped=True
        )
        return fine, self.steps

    def _pairs_of(self, rows: Array, columns: Any = slice(None)) -> Pairs:
        x = jnp.asarray(self.coordinates, float)
        separation, lag = self._apart(x[..., rows, None], x[..., columns][..., None, :])
        return Pairs(separation, rows[:, None] == jnp.arange(self.size)[columns], lag)

    def pairs_among(self, samples: Array) -> Pairs:
        return self._pairs_of(samples, samples)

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
        if self.steps is None or self.discs is None:
            return self._map_rows(
                lambda pairs: matmul(evaluate(kernel, pairs).astype(a.dtype), a.T)
            ).T

        def of_squares(squares: Array) -> Array:
            return kernel(self._separation(safe_sqrt(squares))).astype(a.dtype)

        return self.discs.convolve(
            a, of_squares, kernel(self.steps.separations[1:]).astype(a.dtype)
        )

    def _in_steps(self, sums: Callable[[Self], Array], kernel: Kernel) -> Array:
        """`sums` over the steps, each times the kernel, added into the bins."""
        fine, steps = self.stepped()  # type: ignore[misc]
        each = sums(fine)
        return matmul((steps.fold * kernel(steps.separations)).astype(each.dtype), each)

    def _layout(self) -> straddles.Layout:
        assert self.tiles is not None
        squares = self._chord(self.bins.thresholds()) ** 2
        return straddles.layout(self.tiles, jnp.asarray(self.coordinates), squares)

    def _move_self_pairs(self, sums: Array, own: Array) -> Array:
        """Tiles bin by distance alone; hand the self-pairs to their own bin, if there is one."""
        if self.bins.below == 0:
            return sums
        return sums.at[self.bins.zero_bin()].add(-own).at[0].add(own)

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        if kernel is not None and self.steps is not None:
            return self._in_steps(lambda fine: fine.neighbour_sums(a), kernel)
        if kernel is None and self.discs is not None:
            return binned.with_self_bin(self.bins, self.discs.rings(a), a)
        if self.tiles is None or kernel is not None:
            return self._reduce_rows(self.bins.sums, a, kernel).T
        return self._move_self_pairs(straddles.neighbour_sums(self._layout(), a), a)

    def neighbour_moments(self, a: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
        if self.discs is None:
            return super().neighbour_moments(a, weights, rows)
        return self.discs.moments(
            a, weights, rows, functools.partial(binned.with_self_bin, self.bins)
        )

    def neighbour_sums_of_rows(self, a: Array) -> Array:
        if self.tiles is not None or self.discs is not None:
            return super().neighbour_sums_of_rows(a)

        def block(pairs: Pairs) -> Array:
            located = self.bins.locate(jax.tree.map(lambda x: x[:, None], pairs))
            each_bin = jnp.arange(self.bins.count)[:, None]
            return matmul(self.bins.membership(located, each_bin, a.dtype), a.T)

        return self._map_rows(block).T

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        other = a if b is None else b
        own = jnp.sum(a * other)
        if kernel is not None and self.steps is not None:
            return self._in_steps(lambda fine: fine.pair_sums(a, b), kernel)
        if kernel is None and self.discs is not None:
            return binned.with_self_bin(
                self.bins, self.discs.moments(a, None, other[None])[1][0], own
            )
        if self.tiles is None or kernel is not None:
            return super().pair_sums(a, b, kernel)
        return self._move_self_pairs(straddles.pair_sums(self._layout(), a, b), own)

    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        if self.discs is not None:
            # Steps are added into bins afterwards, so none may be dropped.
            return (
                jnp.full_like(pair_weight, -jnp.inf)
                if self.is_stepped
                else binned.round_off(pair_weight)
            )
        if self.tiles is None:
            return jnp.zeros_like(pair_weight)
        # A bin is a difference of sums over pairs that are no wider than its upper edge.
        return ROUND_OFF_MARGIN * jnp.finfo(a.dtype).eps * jnp.cumsum(jnp.abs(pair_weight))

    def field_methods(self, kernel: Kernel) -> list[Method]:
        if self.size <= MAX_DENSE_POINTS:
            return [DENSE]
        if self.wraps:
            raise ValueError(
                f"The simulators take at most {MAX_DENSE_POINTS:,} points in a periodic box, but "
                f"there are {self.size:,}; simulate on a periodic Grid and read it at the points."
            )
        return [PLANE_WAVES]
