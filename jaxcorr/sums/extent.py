"""The largest distance between some points, which says how many hidden bins they need."""

import math
from typing import TypeAlias

import numpy as np

from jaxcorr.sums.tree.order import Columns, tree_order
from jaxcorr.support.types import Float

# Tiles hold at least this many points, and there are about so many for each root of their number.
LEAST_WIDTH, TILES_PER_ROOT = 32, 10
# Bounds on distances are widened by this, for round-off in coordinates of order one.
SLACK = 1e-14

_Points: TypeAlias = Float[np.ndarray, "points axes"]


def widest(x: Columns, periods: Float[np.ndarray, " axes"]) -> float:
    """An upper bound on it."""
    low, high = x.min(axis=1), x.max(axis=1)
    box = np.linalg.norm(np.minimum(high - low, periods / 2))
    squares = sum((row - middle) ** 2 for row, middle in zip(x, (low + high) / 2, strict=True))
    return float(min(box, 2 * np.sqrt(np.max(squares))))


def diameter(x: _Points, unit_vectors: bool = False) -> float:
    """Its exact value in open space; for unit vectors, 2 if it is nearly that."""
    best = 0.0
    for start in x[:: max(1, len(x) // 8)]:  # A good first guess rules most points out.
        far = x[np.argmax(_lengths(x.T - start[:, None]))]
        best = max(best, _lengths(x.T - far[:, None]).max())
    if unit_vectors and best > 2 * math.sin(math.radians(179 / 2)):
        return 2.0  # Every tile of a whole sky has a rival near its antipode.
    radii = _lengths((x - (x.min(axis=0) + x.max(axis=0)) / 2).T)
    tiles = _Tiles(x[radii + radii.max() >= best - SLACK], unit_vectors)
    for tile in np.argsort(-_lengths(tiles.middle - tiles.middle.mean(axis=1, keepdims=True))):
        greatest = tiles.greatest(tile)
        rivals = np.flatnonzero(greatest > best + SLACK)
        for other in rivals[np.argsort(-greatest[rivals])]:
            if greatest[other] <= best + SLACK:
                break
            best = max(
                best, _lengths((tiles.points[tile][:, None] - tiles.points[tile + other]).T).max()
            )
    return float(best)


def _lengths(vectors: Float[np.ndarray, " axes *shape"]) -> Float[np.ndarray, "*shape"]:
    """Along the first axis."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


class _Tiles:
    """Points in compact tiles, each with a box and a ball round it."""

    def __init__(self, x: _Points, unit_vectors: bool) -> None:
        width = max(LEAST_WIDTH, math.isqrt(len(x)) // TILES_PER_ROOT)
        order = np.pad(tree_order(x.T, width, width), (0, -len(x) % width), "edge")
        self.points = x[order.reshape(-1, width)]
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

    def greatest(self, tile: int) -> Float[np.ndarray, " later"]:
        """A bound on the distances to this and each later tile: the better of box and ball."""
        offset = np.abs(self.middle[:, tile:] - self.middle[:, tile, None])
        sides = self.half[:, tile:] + self.half[:, tile, None]
        between = _lengths(self.centre[:, tile:] - self.centre[:, tile, None])
        far = between + self.radius[tile:] + self.radius[tile]
        if self.unit_vectors:
            # Angles add, and a chord is twice the sine of half of one: far tiles gain most.
            sines = np.minimum(self.radius[tile:] / 2, 1)
            cosines = np.sqrt(1 - sines**2)
            sine = sines * cosines[0] + cosines * sines[0]
            cosine = cosines * cosines[0] - sines * sines[0]
            opposite = _lengths(self.centre[:, tile:] + self.centre[:, tile, None])
            far = np.where(
                opposite * cosine > between * sine, between * cosine + opposite * sine, 2
            )
        return np.minimum(_lengths(offset + sides), far)
