"""Sorting points into compact tiles, and finding the edges that each pair of tiles straddles.

This runs once, on the host. Tiles grow with the square root of the number of points, which
keeps the table of tile pairs linear in that number.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.sums.tree.order import tree_order
from jaxcorr.support.types import Array, Float, Int

# Tiles hold at least this many points, in multiples of UNROLL, and there are about
# TILES_PER_ROOT times the square root of the number of points.
LEAST_WIDTH = 32
UNROLL = 8
TILES_PER_ROOT = 10
# Bounds on distances are widened by this, for round-off in coordinates of order one.
SLACK = 1e-14

_Points: TypeAlias = Float[np.ndarray, "points axes"]
_Distances: TypeAlias = Float[np.ndarray, " n"]


class Tiles(NamedTuple):
    """The tiling of a set of points. Shapes depend only on the numbers of points and bins."""

    members: Int[Array, "tiles width"]  # Indices of the points; the last tile repeats its last.
    slots: Int[Array, " points"]  # Where each point is in `members`, flattened.
    top: Int[Array, "tiles tiles"]  # The highest bin that a pair of tiles can reach.
    pairs: Int[Array, "3 pairs"]  # Tiles I <= J and their lowest bin; most straddled edges first.
    depth: Int[Array, " bins"]  # How many of the pairs straddle more than 0, 1, 2, ... edges.


def _lengths(vectors: Float[np.ndarray, " axes *shape"]) -> Float[np.ndarray, "*shape"]:
    """Along the first axis."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


class Partition:
    """Points in tiles, with bounds on the distances between the tiles."""

    def __init__(self, x: _Points, unit_vectors: bool = False) -> None:
        width = max(LEAST_WIDTH, UNROLL * math.ceil(math.sqrt(len(x)) / (TILES_PER_ROOT * UNROLL)))
        order = tree_order(x.T, width)
        self.slots = np.argsort(order).astype(np.int32)
        self.members = np.pad(order, (0, -len(x) % width), "edge").reshape(-1, width)
        self.points = x[self.members]
        self.unit_vectors = unit_vectors
        low = self.points.min(axis=1).T.copy()
        high = self.points.max(axis=1).T.copy()
        self.middle = (low + high) / 2
        self.half = (high - low) / 2
        self.centre = self.middle
        if unit_vectors:  # Any centre on the sphere gives true bounds.
            size = _lengths(self.middle)
            self.centre = np.where(size > 0.1, self.middle / size.clip(0.1), self.points[:, 0].T)
        self.radius = _lengths(self.points.T - self.centre[:, None]).max(axis=0)

    def _bounds(self, tile: int) -> tuple[_Distances, _Distances]:
        """Least and greatest distance to this and each later tile: the better of box and ball."""
        offset = np.abs(self.middle[:, tile:] - self.middle[:, tile, None])
        sides = self.half[:, tile:] + self.half[:, tile, None]
        between = _lengths(self.centre[:, tile:] - self.centre[:, tile, None])
        if self.unit_vectors:
            # Angles add, and a chord is twice the sine of half of one: far tiles gain most.
            sines = np.minimum(self.radius[tile:] / 2, 1)
            cosines = np.sqrt(1 - sines**2)
            sine = sines * cosines[0] + cosines * sines[0]
            cosine = cosines * cosines[0] - sines * sines[0]
            opposite = _lengths(self.centre[:, tile:] + self.centre[:, tile, None])
            near = between * cosine - opposite * sine
            far = np.where(
                opposite * cosine > between * sine, between * cosine + opposite * sine, 2
            )
        else:
            radii = self.radius[tile:] + self.radius[tile]
            near = between - radii
            far = between + radii
        least = np.maximum(_lengths(np.maximum(offset - sides, 0)), near)
        return least - SLACK, np.minimum(_lengths(offset + sides), far) + SLACK

    def diameter(self) -> float:
        """The largest distance between two points; for unit vectors, 2 if it is nearly that."""
        x = self.points.reshape(-1, self.points.shape[-1])
        best = 0.0
        for start in x[:: max(1, len(x) // 8)]:  # A good first guess prunes most tiles.
            far = x[np.argmax(np.sum((x - start) ** 2, axis=1))]
            best = max(best, math.sqrt(np.sum((x - far) ** 2, axis=1).max()))
        if self.unit_vectors and best > 2 * math.sin(math.radians(179 / 2)):
            return 2.0  # Every tile of a whole sky has a rival near its antipode.
        for tile in np.argsort(-_lengths(self.middle - self.middle.mean(axis=1, keepdims=True))):
            greatest = self._bounds(tile)[1]
            rivals = np.flatnonzero(greatest > best + 2 * SLACK)
            for other in rivals[np.argsort(-greatest[rivals])]:
                if greatest[other] <= best + 2 * SLACK:
                    break
                offsets = self.points[tile][:, None] - self.points[tile + other]
                best = max(best, math.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets).max()))
        return best

    def tiles(self, under: _Distances, over: _Distances) -> Tiles:
        """Classify tile pairs against inner edges that lie between `under` and `over`."""
        count = len(self.members)
        under = np.minimum.accumulate(under[::-1])[::-1]
        over = np.maximum.accumulate(over)
        top = np.empty((count, count), np.int16)
        pairs = np.empty((3, count * (count + 1) // 2), np.int16)
        straddled = np.empty(pairs.shape[1], np.int16)
        start = 0
        for tile in range(count):
            least, greatest = self._bounds(tile)
            lowest = np.searchsorted(over, least, side="left")
            highest = np.searchsorted(under, greatest, side="right")
            top[tile, tile:] = top[tile:, tile] = highest
            row = slice(start, start + count - tile)
            pairs[0, row] = tile
            pairs[1, row] = np.arange(tile, count)
            pairs[2, row] = lowest
            straddled[row] = highest - lowest
            start = row.stop
        at_most = np.cumsum(np.bincount(straddled, minlength=len(under) + 1))
        return Tiles(
            self.members.astype(np.int32),
            self.slots,
            top,
            pairs[:, np.argsort(-straddled, kind="stable")],
            (len(straddled) - at_most).astype(np.int32),
        )
