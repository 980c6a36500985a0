"""Discs on grids of cells, each twice as coarse as the last.

A disc meets each row of cells in one interval, whose sum is a difference of two running sums. On
the sphere the rows are parallels, and the interval's length depends on both rows.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.support.arithmetic import added
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Float, Int

BLOCK = 2**12
# A radius may move by this many cells, to give its disc the right area.
LEEWAY = 0.25


class _Unchecked(TypedDict):
    mode: str
    wrap_negative_indices: bool


UNCHECKED: _Unchecked = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class CellGrid(NamedTuple):
    """The finest grid, on the host. The last axis runs along the rows."""

    origin: Float[np.ndarray, " axes"]
    steps: Float[np.ndarray, " axes"]
    shape: tuple[int, ...]
    periods: tuple[int, ...]  # In cells; 0 for an open axis.
    frame: Float[np.ndarray, "3 3"] | None  # On the sphere, the rotation to the grid's own axes.

    @classmethod
    def round(
        cls,
        x: np.ndarray,
        step: float,
        depth: int,
        periods: np.ndarray,
        frame: np.ndarray | None,
        margin: float,
    ) -> "CellGrid":
        """Cells of at most `step` round the `cell_coordinates` x, to be merged `depth` times."""
        low = x.min(axis=1)
        high = x.max(axis=1)
        group = 2**depth
        room = margin * (high - low).max()
        low = low - room
        high = high + room
        steps = np.full(len(x), step)
        if frame is not None:
            low = np.maximum(low, [-np.pi / 2, -np.pi])
            high = np.minimum(high, [np.pi / 2, np.pi])
            # Rows tile the meridian, so that no cell's middle is beyond a pole.
            steps[0] = np.pi / (group * math.ceil(np.pi / step / group))
            low[0] -= (low[0] + np.pi / 2) % (group * steps[0])
            periods = np.array([np.inf, 2 * np.pi])
        wraps = np.isfinite(periods)
        rounds = np.where(wraps, group * np.ceil(np.where(wraps, periods, 0) / steps / group), 0)
        steps = np.where(wraps, periods / np.maximum(rounds, 1), steps)
        if frame is None:
            low = np.where(wraps, 0, low)
            high = np.where(wraps, periods, high)
        counts = group * np.maximum(np.ceil((high - low) / steps / group - 1e-9), 1)
        return cls(low, steps, tuple(map(int, counts)), tuple(map(int, rounds)), frame)

    def cells(self, x: np.ndarray) -> np.ndarray | None:
        """Each point's cell, or None if any is off the grid."""
        cells = np.empty((len(self.shape), x.shape[1]), np.int32)
        for axis, (row, size) in enumerate(
            zip(cell_coordinates(x, self.frame), self.shape, strict=True)
        ):
            place = (row - self.origin[axis]) / self.steps[axis]
            if place.min() < -1e-6 or place.max() > size + 1e-6:
                return None
            cells[axis] = place.clip(0, size - 1)
        return cells

    def level(self, shift: int, radii: np.ndarray, targets: int) -> "Level":
        """Discs of these radii on the grid that is 2^shift times as coarse."""
        steps = self.steps * 2**shift
        shape = tuple(n >> shift for n in self.shape)
        periods = tuple(n >> shift for n in self.periods)
        reach = ((radii.max() / steps[:-1]) + LEEWAY + 1e-9).astype(int)
        axes = [
            np.arange(max(-k, -((n - 1) // 2)), min(k, n // 2) + 1)
            if period
            else np.arange(-min(k, n - 1), min(k, n - 1) + 1)
            for k, n, period in zip(reach, shape, periods, strict=False)
        ]
        offsets = (
            np.array([x.ravel() for x in np.meshgrid(*axes, indexing="ij")], np.int32)
            .reshape(len(axes), math.prod(map(len, axes)))
            .T
        )
        widths = np.stack(
            [self._half_widths(self._true_area(r, steps), steps, offsets, shape[0]) for r in radii]
        )
        # A row that wraps holds each cell once, however far the disc reaches.
        lengths = (
            np.minimum(2 * widths + 1, periods[-1] or 2 * shape[-1] - 1).clip(0).astype(np.int32)
        )
        radius, offset = np.nonzero(lengths.any(axis=-1))
        margins = *np.abs(offsets).max(axis=0, initial=0).tolist(), int(lengths.max()) // 2 + 1
        strides = np.cumprod([1, *np.add(shape, 2 * np.array(margins))])[: len(axes)]
        rows = CellRows(
            radius.astype(np.int32),
            (offsets[offset] @ strides).astype(np.int32),
            lengths[radius, offset],
        )
        return Level(rows, len(radii), shift, shape, periods, margins, math.prod(shape) < targets)

    def _true_area(self, radius: float, steps: np.ndarray) -> float:
        """The nearby radius whose flat disc of cells has the true disc's area."""
        ndim = len(steps)
        if radius > 40 * steps.min() or self.frame is not None and radius > 0.3:
            return radius
        lags = np.ix_(*(np.arange(-(k := int(radius / step) + 2), k + 1) * step for step in steps))
        distances, counts = np.unique(
            np.sqrt(sum(x**2 for x in lags)).round(15), return_counts=True
        )
        area = np.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) * radius**ndim / np.prod(steps)
        best = np.argmin(np.abs(np.cumsum(counts) - area))
        middle = (distances[best] + distances[best + 1]) / 2
        return float(np.clip(middle, radius - LEEWAY * steps.min(), radius + LEEWAY * steps.min()))

    def _half_widths(
        self, radius: float, steps: np.ndarray, offsets: np.ndarray, rows: int
    ) -> np.ndarray:
        """How many cells a disc reaches to either side, −1 for none: (offsets, rows or 1)."""
        if self.frame is None:
            room = radius**2 - ((offsets * steps[:-1]) ** 2).sum(axis=1, keepdims=True)
            return np.where(room >= 0, np.sqrt(np.abs(room)) // steps[-1], -1)
        cosines = np.cos(self.origin[0] + (np.arange(rows) + 0.5) * steps[0])
        both = cosines * cosines[np.clip(np.arange(rows) + offsets, 0, rows - 1)]
        room = (
            np.sin(min(radius, np.pi) / 2) ** 2 - np.sin(np.abs(offsets) * steps[0] / 2) ** 2
        ) / both
        angle = np.where(room >= 1, 2 * np.pi, 2 * np.arcsin(np.sqrt(room.clip(0, 1))))
        return np.where(room >= 0, angle // steps[-1], -1)


def cell_coordinates(x: np.ndarray, frame: np.ndarray | None) -> np.ndarray:
    """Points of shape (D, N) as they are, or unit vectors as latitude and longitude in a frame."""
    if frame is None:
        return x
    return np.stack([np.arcsin((frame[2] @ x).clip(-1, 1)), np.arctan2(frame[1] @ x, frame[0] @ x)])


def equator_through(x: np.ndarray) -> np.ndarray:
    """The frame that lays unit vectors of shape (3, N) along the equator, about longitude zero."""
    sample = x[:, :: max(1, x.shape[1] // 10_000)]
    frame = np.linalg.eigh(sample @ sample.T)[1].T[::-1]
    return frame * (1 if frame[0] @ sample.sum(axis=1) >= 0 else -1)


class CellRows(NamedTuple):
    """Every row of cells that each of a level's discs meets."""

    disc: Int[Array, " rows"]
    offset: Int[Array, " rows"]  # From the disc's centre, in the table of running sums.
    length: Int[Array, "rows centres"]  # Its cells in the disc; on the sphere, by row of centres.


@pytree
class Level:
    """The discs of several radii on one grid."""

    rows: CellRows
    count: int = static()
    shift: int = static()
    shape: tuple[int, ...] = static()
    periods: tuple[int, ...] = static()
    margins: tuple[int, ...] = static()  # How far the discs reach beyond the grid.
    tabulated: bool = static()  # Whether there are fewer cells than targets.

    def table(self, totals: Array) -> jax.Array:
        """From the cells' totals, what `discs` reads: running sums, or every cell's discs."""
        padded = totals.reshape(self.shape[::-1])
        for axis, (size, period, margin) in enumerate(
            zip(self.shape, self.periods, self.margins, strict=True)
        ):
            if period:
                index = np.arange(-margin, size + margin) % period
                padded = jnp.take(padded, index, -1 - axis, mode="fill", fill_value=0)
        padded = jnp.pad(
            padded,
            [(0 if wraps else x,) * 2 for x, wraps in zip(self.margins, self.periods, strict=True)][
                ::-1
            ],
        )
        # A loop over the columns is three times as fast as `cumsum`.
        columns = padded.reshape(len(padded), -1)
        running = lax.fori_loop(
            1, len(columns), lambda k, x: x.at[k].add(x[k - 1], **UNCHECKED), columns
        ).ravel()
        if not self.tabulated:
            return running
        size = totals.size
        width = min(size, BLOCK)

        def block(start: Array) -> Array:
            index = jnp.minimum(start + jnp.arange(width, dtype=jnp.int32), size - 1)
            return self._sums(running, list(jnp.unravel_index(index, self.shape[::-1])[::-1]))

        sums = lax.map(jax.checkpoint(block), jnp.arange(0, size, width, dtype=jnp.int32))
        return sums.swapaxes(0, 1).reshape(self.count, -1)

    def discs(self, table: jax.Array, finest: Array) -> Array:
        """The discs, of shape (radii, points), of points in these cells of the finest grid."""
        cells = list(finest >> self.shift)
        if not self.tabulated:
            return self._sums(table, cells)
        return table.at[:, flat_index(cells, self.shape)].get(**UNCHECKED)

    def _sums(self, running: jax.Array, cells: list[Array]) -> Array:
        whole = tuple(
            size + 2 * margin for size, margin in zip(self.shape, self.margins, strict=True)
        )
        centres = flat_index(
            [x + margin for x, margin in zip(cells, self.margins, strict=True)], whole
        )
        stride = math.prod(whole[:-1])

        def add_row(total: jax.Array, row: CellRows) -> tuple[jax.Array, None]:
            length = (
                jnp.asarray(row.length).at[cells[0]].get(**UNCHECKED)
                if len(row.length) > 1
                else row.length[0]
            )
            last = centres + row.offset + (length >> 1) * stride
            ends = [running.at[x].get(**UNCHECKED) for x in (last, last - length * stride)]
            before = lax.dynamic_index_in_dim(total, row.disc, allow_negative_indices=False)
            return lax.dynamic_update_index_in_dim(
                total, before + (ends[0] - ends[1]), row.disc, 0, allow_negative_indices=False
            ), None

        return lax.scan(
            add_row, jnp.zeros_like(running, shape=(self.count, len(centres))), self.rows
        )[0]


def flat_index(cells: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """The index of cells in a grid that is stored column by column."""
    return added(cell * math.prod(shape[:axis]) for axis, cell in enumerate(cells))


def tables_of(levels: tuple[Level, ...], finest: Array, a: Array) -> list[jax.Array]:
    """Each level's table, for values `a` in these cells of the finest grid."""
    found: list[jax.Array] = []
    finer = None
    totals = a
    for level in levels:
        if finer is None or not finer.tabulated or level.shift < finer.shift:
            index = flat_index(finest >> level.shift, level.shape)
            totals = jnp.zeros_like(a, shape=math.prod(level.shape)).at[index].add(a, **UNCHECKED)
        else:
            group = 2 ** (level.shift - finer.shift)
            totals = totals.reshape([n for size in level.shape[::-1] for n in (size, group)])
            totals = totals.sum(axis=tuple(range(1, totals.ndim, 2)))
        found.append(level.table(totals))
        finer = level
    return found
