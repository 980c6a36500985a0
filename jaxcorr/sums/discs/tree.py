"""Sorting points into tiles, and listing the pairs of tiles that are close, on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcorr.support.types import Float

WIDTH = 16
# Nodes of this many points are sorted to the end while they are in the cache.
CHUNK = WIDTH * 2**11
MAX_CANDIDATES = 2**16


def tree_order(x: np.ndarray) -> np.ndarray:
    """The order in which a k-d tree with full leaves holds points of shape (D, N)."""
    order = np.arange(x.shape[1], dtype=np.int32)
    _sort(
        np.array(x, np.float32, order="C"),
        order,
        WIDTH << max(0, (len(order) - 1) // WIDTH).bit_length(),
    )
    return order


def _sort(x: np.ndarray, order: np.ndarray, size: int) -> None:
    """Sort one node of at most `size` points, in place."""
    if size > CHUNK:
        if len(order) > size // 2:
            _halve(x, order, len(order), size // 2)
            _sort(x[:, size // 2 :], order[size // 2 :], size // 2)
        _sort(x[:, : size // 2], order[: size // 2], size // 2)
        return
    while size > WIDTH:
        whole = len(order) // size * size
        rest = len(order) % size
        if whole:
            _halve(x[:, :whole], order[:whole], size, size // 2)
        if rest > size // 2:
            _halve(x[:, whole:], order[whole:], rest, size // 2)
        size //= 2


def _halve(x: np.ndarray, order: np.ndarray, size: int, cut: int) -> None:
    """Split each run of `size` points at `cut`, across its longest side."""
    nodes = x.reshape(len(x), -1, size)
    sample = np.ascontiguousarray(nodes[..., :: max(1, size // 32)].swapaxes(1, 2))
    keys = nodes[np.argmax(np.ptp(sample, axis=1), axis=0), np.arange(nodes.shape[1])]
    moves = (np.argpartition(keys, cut) + np.arange(0, len(order), size)[:, None]).ravel()
    for each in (*x, order):
        each[:] = each[moves]


class Boxes(NamedTuple):
    """Bounding boxes."""

    low: Float[np.ndarray, "axes tiles"]
    high: Float[np.ndarray, "axes tiles"]

    @classmethod
    def of(cls, x: np.ndarray) -> "Boxes":
        """The boxes of the smallest tiles, for sorted points of shape (D, N)."""
        starts = np.arange(0, x.shape[1], WIDTH)
        return cls(np.minimum.reduceat(x, starts, axis=1), np.maximum.reduceat(x, starts, axis=1))

    def merged(self, count: int) -> "Boxes":
        """The boxes round each `count` neighbouring tiles."""
        starts = np.arange(0, self.low.shape[1], count)
        return Boxes(
            np.minimum.reduceat(self.low, starts, 1), np.maximum.reduceat(self.high, starts, 1)
        )

    def levels(self) -> list["Boxes"]:
        """These boxes, and their parents up to the root."""
        return [self] if self.low.shape[1] == 1 else [self, *self.merged(2).levels()]


def _bounds(
    a: Boxes, b: Boxes, nodes: list[np.ndarray], periods: np.ndarray, greatest: bool
) -> np.ndarray:
    """The least or greatest squared distance between boxes."""
    i, j = nodes
    total = np.zeros(len(i))
    for axis, period in enumerate(periods):
        ahead = a.low[axis][i] - b.high[axis][j]
        behind = b.low[axis][j] - a.high[axis][i]
        near = np.maximum(np.maximum(ahead, behind), 0)
        far = -np.minimum(ahead, behind)
        if period < np.inf:
            near, far = (
                np.minimum(near, period - far),
                np.minimum(np.minimum(far, period - near), period / 2),
            )
        total += (far if greatest else near) ** 2
    return total


def close_tiles(
    targets: Boxes, sources: Boxes, radii: np.ndarray, periods: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of close tiles: I, J, the first radius they reach, and the first to hold them."""
    trees = targets.levels(), sources.levels()
    # The margin covers the round-off of the sums in either precision.
    under = (radii * (1 - 4e-6) - 1e-13).clip(0) ** 2
    over = (radii * (1 + 4e-6) + 1e-13) ** 2
    pending = [([len(tree) - 1 for tree in trees], [np.zeros(1, np.intp)] * 2)]
    while pending:
        depths, nodes = pending.pop()
        boxes = trees[0][depths[0]], trees[1][depths[1]]
        least = _bounds(*boxes, nodes, periods, False)
        kept = np.flatnonzero(least <= over[-1])
        nodes = [each[kept] for each in nodes]
        if not any(depths):
            greatest = _bounds(*boxes, nodes, periods, True)
            yield (
                *nodes,
                np.searchsorted(over, least[kept]),
                np.searchsorted(under, greatest, "right"),
            )
            continue
        side = int(depths[1] > depths[0])
        depths = [depth - (k == side) for k, depth in enumerate(depths)]
        nodes = [np.repeat(each, 2) for each in nodes]
        nodes[side] *= 2
        nodes[side][1::2] += 1
        real = nodes[side] < trees[side][depths[side]].low.shape[1]
        nodes = nodes if real.all() else [each[real] for each in nodes]
        starts = range(0, len(nodes[0]), MAX_CANDIDATES)
        pending += [(depths, [each[k : k + MAX_CANDIDATES] for each in nodes]) for k in starts][
            ::-1
        ]
