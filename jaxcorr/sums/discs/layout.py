"""Choosing, on the host, which edges are exact and which grid each of the others takes."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxcorr.sums.discs.cells import LEEWAY, CellGrid, Level, cell_coordinates, equator_through
from jaxcorr.sums.discs.near import Links, link, rounded_up
from jaxcorr.sums.discs.sums import Cloud, Discs, Radii
from jaxcorr.sums.discs.tree import WIDTH, Boxes, tree_order

MAX_CELLS = 2**26
# The time of one cell's running sum, and of one row of one disc, in comparisons of two points.
CELL_COST = 8.0
ROW_COST = 6.0
# A grid is refined until it has this many rows of discs for each point.
SPARE_WORK = 4
# For kernels, each bin is cut into this many steps.
STEPS = 4


class Sorted(NamedTuple):
    """Points of shape (D, N) in tree order, that order, and their tiles' boxes."""

    x: np.ndarray
    order: np.ndarray
    boxes: Boxes

    @classmethod
    def of(cls, points: np.ndarray) -> "Sorted":
        """Sort points of shape (N, D)."""
        order = tree_order(points.T)
        x = np.stack([row[order] for row in points.T])
        return cls(x, order, Boxes.of(x))


class Layout(NamedTuple):
    """Radii, tiles and grids, on which several sets of points can be placed."""

    radii: Radii
    steps: Radii  # Finer radii, which include the others.
    step_edges: np.ndarray  # Their values, as distances or angles.
    reach: np.ndarray  # The exact radii, as chords.
    periods: np.ndarray
    grid: CellGrid | None
    width: int

    def cloud(self, points: Sorted, rounded: bool = False) -> Cloud | None:
        """The points in tiles, or None if any is off the grid.

        If `rounded`, they are taken as the first of one of a few fixed numbers of points.
        """
        count = len(points.order)
        tiles = -(-count // self.width)
        room = (rounded_up(tiles) if rounded else tiles) * self.width
        cells = None if self.grid is None else self.grid.cells(points.x)
        if self.grid is not None and cells is None:
            return None
        x = np.empty((room // self.width, 2, len(points.x), self.width), np.float32)
        for axis, row in enumerate(points.x):
            row = np.pad(row, (0, room - count), "edge").reshape(-1, self.width)
            x[:, 0, axis] = row
            x[:, 1, axis] = row - x[:, 0, axis]
        members = np.concatenate([points.order, np.arange(count, room, dtype=np.int32)])
        slots = np.empty(room, np.int32)
        slots[members] = np.arange(room, dtype=np.int32)
        return Cloud(
            x,
            None if cells is None else np.pad(cells, ((0, 0), (0, room - count))),
            members,
            slots if rounded else slots[:count],
        )

    def links(self, targets: Sorted, sources: Sorted) -> Links | None:
        """The close tiles, if any radius is exact."""
        return (
            link(targets.boxes, sources.boxes, self.reach, self.periods, self.width)
            if len(self.reach)
            else None
        )

    def among(self, points: Sorted) -> Discs:
        """The sums among the points that this layout was made for."""
        cloud = self.cloud(points)
        assert cloud is not None
        return self.discs(cloud, None, self.links(points, points))

    def discs(self, targets: Cloud, sources: Cloud | None, links: Links | None) -> Discs:
        """The sums from `sources` to `targets`, or among the targets."""
        periods = self.periods if np.isfinite(self.periods).any() else None
        return Discs(targets, sources, links, self.radii, self.steps, periods)


def _comparisons(boxes: Boxes, radius: float, ndim: int, count: int) -> float:
    """About how many points each one is compared with, to find its exact disc."""
    sample = slice(None, None, max(1, boxes.low.shape[1] // 4096))
    sides = np.sort(boxes.high[:, sample] - boxes.low[:, sample], axis=0)[-ndim:]
    side = np.maximum(sides.mean(axis=0), 1e-12)
    shell = (2 + 2 * radius / side) ** ndim - np.maximum(2 * radius / side - 2, 0) ** ndim
    return float(np.minimum(WIDTH * shell, count).mean())


def lay_out(
    points: Sorted,
    edges: np.ndarray,
    slop: float,
    periods: np.ndarray,
    curved: bool,
    margin: float = 0.0,
) -> Layout:
    """The layout for edges that rise from 0: distances or, if `curved`, angles.

    The first and last edges take no disc. Grids reach `margin` of the field beyond the points.
    """
    count = len(points.order)
    ndim = len(points.x) - curved
    inner = edges[1:-1]
    widths = np.diff(edges)
    # Beyond this slop, discs on different grids could cross.
    cells = min(slop, 0.5 / (math.sqrt(ndim) + LEEWAY)) * np.minimum(widths[:-1], widths[1:])
    cells /= 16 if ndim == 1 else 1  # On a line cells are cheap, and no other rows even them out.
    exact = len(inner)
    grid = None
    if slop and exact:
        frame = equator_through(points.x) if curved else None
        x = cell_coordinates(points.x, frame)
        x = np.stack([x.min(axis=1), x.max(axis=1)], axis=1)
        sides = np.ptp(x, axis=1) + 2 * margin * np.ptp(x, axis=1).max()
        sides = (
            np.minimum(sides, [np.pi, 2 * np.pi])
            if curved
            else np.where(np.isfinite(periods), periods, sides)
        )
        for k in reversed(range(exact)):
            size = np.prod(sides / cells[k] + 1)
            rows = np.prod(2 * np.minimum(inner[k], sides[:-1]) / cells[k] + 1)
            cost = CELL_COST * size / count + ROW_COST * rows * min(1, size / count)
            if size > MAX_CELLS or cost > _comparisons(points.boxes, inner[k], ndim, count):
                break
            exact = k
        if exact < len(inner):
            # No grid is coarser than an eighth of the field, or the finest would be mostly padding.
            # Where a grid is far smaller than the data, finer cells are nearly free.
            rows = np.prod(2 * np.minimum(inner[:, None], sides[:-1]) / cells[:, None] + 1, axis=1)
            work = np.prod(sides / cells[:, None] + 1, axis=1) * rows
            cells = cells * np.minimum(work / (SPARE_WORK * count), 1) ** (1 / (2 * ndim - 1))
            step = cells[exact:].min()
            shifts = np.log2(
                np.minimum(cells[exact:], max(sides.max() / 8, step)) / step + 1e-9
            ).astype(int)
            grid = CellGrid.round(x, step, int(shifts.max()), periods, frame, margin)

    def radii(values: np.ndarray, bins: np.ndarray) -> Radii:
        """For radii that lie in, or at the top of, these bins."""
        # The steps just under the first grid's edge are on it; the last bin's, on the last.
        near = bins < exact + (grid is None)
        levels: list[Level] = []
        if grid is not None:
            chosen = shifts[np.minimum(bins[~near], len(inner) - 1) - exact]
            for shift, group in itertools.groupby(
                zip(chosen, values[~near], strict=True), lambda x: x[0]
            ):
                levels.append(grid.level(int(shift), np.array([r for _, r in group]), count))
        return Radii(_chord(values[near], curved) ** 2 if near.any() else None, tuple(levels))

    cuts = [_cuts(low, high) for low, high in itertools.pairwise(edges)]
    fine = np.concatenate(cuts)
    bins = np.repeat(np.arange(len(cuts)), [len(x) for x in cuts])
    steps = radii(fine[:-1], bins[:-1])
    reach = _chord(inner[:exact], curved)
    if grid is None:  # The last bin's steps need its pairs listed too.
        reach = np.append(reach, 4 * math.sqrt(len(points.x)) + edges[-1])
    typical = _comparisons(points.boxes, inner[exact - 1], ndim, count) if exact else 0
    width = WIDTH << int(np.clip(np.log2(max(typical if grid else count**0.75 * 2, 1) / 600), 0, 4))
    return Layout(
        radii(inner, np.arange(len(inner))),
        steps,
        np.append(0, fine),
        reach,
        periods,
        grid,
        width,
    )


def _cuts(low: float, high: float) -> np.ndarray:
    """The tops of a bin's steps."""
    if low == 0:
        return high * np.array([1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
    steps = max(STEPS, math.ceil(math.log(high / low) / 0.12)) if high < 1e3 * low else 2 * STEPS
    between = (
        np.geomspace(low, high, steps + 1)
        if high < 1e3 * low
        else np.linspace(low, high, steps + 1)
    )
    return np.append(between[1:-1], high)


def _chord(separation: np.ndarray, curved: bool) -> np.ndarray:
    return np.where(separation > np.pi, 3.0, 2 * np.sin(separation / 2)) if curved else separation
