"""The nodes of a k-d tree, on the host.

They are numbered as in a heap: node h has the children 2h and 2h + 1, and with S leaves, those are
the nodes from S on. So node t is also tile t: its descendants from t · WIDTH to (t + 1) · WIDTH.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.sums.tree.order import Columns, tree_order
from jaxcorr.support.types import Float, Int

TILE_LEVEL = 5
WIDTH = 2**TILE_LEVEL
# The group of a node that holds points of several.
MIXED = -1

Merge: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Nodes(NamedTuple):
    """Every node's centre, and more about the nodes that are tiles."""

    slots: Int[np.ndarray, " points"]  # Each point's leaf.
    centres: Float[np.ndarray, "parts axes nodes"]  # As from `spaces.scattered.split`.
    roots: range
    counts: Float[np.ndarray, " tiles"]
    groups: Int[np.ndarray, " tiles"]
    low: Float[np.ndarray, "axes tiles"]  # The corners of its box.
    high: Float[np.ndarray, "axes tiles"]
    scatter: Float[np.ndarray, " tiles"]  # The mean square distance of its points from its centre,
    grain: Float[np.ndarray, " tiles"]  # and from the centres of its WIDTH nodes.


def rounded_up(count: int, bits: int) -> int:
    """The next number with so few leading bits. Like sizes then share a compiled program."""
    step = 1 << max(0, count.bit_length() - bits)
    return max(1, -(-count // step) * step)


def grow(x: Columns, groups: Int[np.ndarray, " points"] | None, parts: int, dtype: type) -> Nodes:
    """The tree over some points, in which each of their groups has branches of its own.

    Centres are kept as one part or two of this `dtype`.
    """
    members, counts, tile_groups = _leaves(x, groups)
    size = len(members)
    slots = np.empty(x.shape[1], np.int32)
    slots[members[counts]] = size + np.flatnonzero(counts).astype(np.int32)
    roots = min(size // WIDTH, size // (size & -size))
    sizes = [size >> level for level in range((size // roots).bit_length())]

    weights = _upwards(counts.astype(np.float32), np.add, sizes)
    shares = weights[1::2] / np.maximum(weights[:size], 1)  # Of each node's second child.
    centres: np.ndarray = np.zeros((parts, len(x), 2 * size), dtype)
    variance = np.zeros(size)
    low, high = np.zeros((2, len(x), 2 * size // WIDTH))
    tile_sizes = [n for n in sizes if n <= size // WIDTH]
    for axis, row in enumerate(x):
        level = row[members]
        starts = np.arange(0, size, WIDTH)
        low[axis] = _upwards(np.minimum.reduceat(level, starts), np.minimum, tile_sizes)
        high[axis] = _upwards(np.maximum.reduceat(level, starts), np.maximum, tile_sizes)
        for n in sizes:
            if n < size:
                share = shares[n : 2 * n]
                gap = level[1::2] - level[::2]
                level = level[::2] + share * gap
                variance[n : 2 * n] += share * (1 - share) * gap**2
            centres[0, axis, n : 2 * n] = level.astype(np.float32)
            if parts == 2:
                centres[1, axis, n : 2 * n] = level - centres[0, axis, n : 2 * n]
    for n in sizes[2:]:  # So far it is that between a node's children. Add that within them.
        first, second = variance[2 * n : 4 * n].reshape(-1, 2).T
        variance[n : 2 * n] += first + shares[n : 2 * n] * (second - first)

    tiles = 2 * size // WIDTH
    return Nodes(
        slots=slots,
        centres=centres,
        roots=range(roots, 2 * roots),
        counts=weights[:tiles],
        groups=_upwards(tile_groups, lambda a, b: np.where(a == b, a, MIXED), tile_sizes),
        low=low,
        high=high,
        scatter=variance[:tiles],
        grain=np.pad(_grain(variance, weights[:size]), (0, tiles // 2)),
    )


def _leaves(x: Columns, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each leaf's point, whether it counts or only repeats the last, and each tile's group."""
    if groups is None:
        groups = np.zeros(1, np.int32)
        parts = [tree_order(x)]
    else:
        ends = np.cumsum(np.bincount(groups))[:-1]
        with ThreadPoolExecutor(2) as pool:
            each = np.split(np.argsort(groups, kind="stable").astype(np.int32), ends)
            parts = list(pool.map(lambda part: part[tree_order(x[:, part])], each))
    # With the largest first, each group starts at a multiple of its room, as a node does.
    ranked = [k for k in np.argsort([-len(part) for part in parts], kind="stable") if len(parts[k])]
    rooms = [max(WIDTH, 1 << (len(parts[k]) - 1).bit_length()) for k in ranked]
    needed = sum(rooms[:-1]) + len(parts[ranked[-1]])
    rooms[-1] = WIDTH * rounded_up(-(-needed // WIDTH), 3) - sum(rooms[:-1])
    filled = [(parts[k], room) for k, room in zip(ranked, rooms, strict=True)]
    members = np.concatenate([np.pad(part, (0, room - len(part)), "edge") for part, room in filled])
    counts = np.concatenate([np.arange(room) < len(part) for part, room in filled])
    return members, counts, np.repeat(np.array(ranked, np.int32), np.array(rooms) // WIDTH)


def _upwards(lowest: np.ndarray, merge: Merge, sizes: list[int]) -> np.ndarray:
    """A value for each node, from those of the lowest level. `sizes` are the levels'."""
    heap = np.concatenate([np.zeros_like(lowest), lowest])
    for n in sizes[1:]:
        heap[n : 2 * n] = merge(heap[2 * n : 4 * n : 2], heap[2 * n + 1 : 4 * n : 2])
    return heap


def _grain(variance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each tile's mean variance of a node, but no less than a quarter of the largest."""
    variance, weights = variance.reshape(-1, WIDTH), weights.reshape(-1, WIDTH)
    mean = np.einsum("ij,ij->i", variance, weights) / np.maximum(weights.sum(axis=1), 1)
    return np.maximum(mean, variance.max(axis=1) / 4)
