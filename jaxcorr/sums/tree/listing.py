"""Walking a tree against itself, to list the pairs of nodes that a pass visits. On the host."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.sums.tree.nodes import MIXED, WIDTH, Nodes, rounded_up
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Bool, Float, Int

# The walk takes this many candidates at a time, which stay in the cache.
CANDIDATES = 2**15
# A step of a pass takes this many pairs of tiles, or of single nodes.
STEP_TILES, STEP_NODES = 2**16 // WIDTH**2, 2**13
# A list of fewer steps than this is padded more, as compiling again would cost more than padding.
FEW_STEPS = 256
# Bounds on distances are widened by this share and this length, for round-off in either precision.
MARGIN, LEAST_MARGIN = 4e-6, 1e-13
# Levels with fewer nodes than this share of the points, or than this number, cost little. Their
# errors do not average out either, so they are held to less.
CHEAP_SHARE, CHEAP_NODES = 1 / 16, 2**14

Listed: TypeAlias = Int[Array, "steps 2 batch"]
Ends: TypeAlias = Int[np.ndarray, "2 _pairs"]


class Demands(NamedTuple):
    """What the bins ask of a walk. Lengths are in the points' own coordinates."""

    limits: Float[
        np.ndarray, " inner_edges"
    ]  # The distance at which each ring after the first starts.
    errors: Float[np.ndarray, " rings"]  # The rms error allowed in each; all zero for exact sums.
    undivided: Bool[np.ndarray, " rings"]  # Nodes may meet whole if one of these holds their pairs.
    dimensions: int
    periods: Float[np.ndarray, " axes"]  # Infinite for an open axis.


class Lists(NamedTuple):
    """Pairs (t, u) with t ≤ u, in steps. A pair with t > u is padding."""

    tiles: Listed | None  # Each node of one tile meets each of the other.
    narrow: Listed | None  # The same, for tiles so small that K is nearly level across them.
    nodes: Listed | None  # The two meet whole.


def list_pairs(
    nodes: Nodes, demands: Demands, first_narrow: int, skipped: Bool[np.ndarray, " groups"] | None
) -> Lists:
    """Lists that hold each pair of points once, unless both are of groups that are `skipped`."""
    tiles = []
    narrow = []
    wholes = []
    size = 0
    for by_tile, whole in _walk(nodes, demands, skipped):
        tiles.append(by_tile[:, by_tile[0] < first_narrow])
        narrow.append(by_tile[:, by_tile[0] >= first_narrow])
        wholes.append(whole)
        size += 3 * (by_tile.nbytes + whole.nbytes)  # They are copied twice.
        require_memory("The list of close pairs", size, "Use a slop, or wider bins")
    return Lists(*map(_in_steps, (tiles, narrow, wholes), (STEP_TILES, STEP_TILES, STEP_NODES)))


def _walk(
    nodes: Nodes, demands: Demands, skipped: np.ndarray | None
) -> Iterator[tuple[Ends, Ends]]:
    """Batches of the pairs that meet tile by tile, and of those that meet whole."""
    first_leaf = len(nodes.counts) // 2
    scatter, grain = _variances(nodes, demands.dimensions)
    allowed = _least_between(demands.errors**2)
    under = (demands.limits * (1 - MARGIN) - LEAST_MARGIN).clip(0) ** 2
    over = (demands.limits * (1 + MARGIN) + LEAST_MARGIN).clip(0) ** 2
    # The larger of two nodes is split, unless its tile is already one of points.
    urgency = np.where(nodes.groups == MIXED, np.inf, nodes.scatter)
    urgency[first_leaf:] = -1
    idle = (
        np.zeros(len(urgency), bool) if skipped is None else np.append(skipped, False)[nodes.groups]
    )

    pending = [nodes.roots.start + np.array(np.triu_indices(len(nodes.roots)))]
    while pending:
        ends = pending.pop()
        t, u = ends
        ends = ends[:, (nodes.counts[t] > 0) & (nodes.counts[u] > 0) & ~(idle[t] & idle[u])]
        t, u = ends
        least, greatest = _bounds(nodes, t, u, demands.periods)
        lowest = np.searchsorted(over, least, "right")
        highest = np.searchsorted(under, greatest, "right")
        room = allowed[lowest, highest]
        # A tile meets itself only as points, so that a pass can tell the self-pairs.
        apart = (t != u) & (nodes.groups[t] != MIXED) & (nodes.groups[u] != MIXED)
        in_one = (lowest == highest) & demands.undivided[lowest]
        whole = apart & (in_one | (scatter[t] + scatter[u] < room))
        fine = (apart & (grain[t] + grain[u] < room)) | ((t >= first_leaf) & (u >= first_leaf))
        yield _ordered(ends[:, fine & ~whole]), _ordered(ends[:, whole])

        children = _children(ends[:, ~(fine | whole)], urgency)
        starts = range(0, children.shape[1], CANDIDATES)
        pending += [children[:, k : k + CANDIDATES] for k in reversed(starts)]


def _variances(nodes: Nodes, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """What each node adds to the variance of a separation, if taken whole and as a tile."""
    leaves = WIDTH * len(nodes.counts) // 2
    points = nodes.counts[nodes.roots].sum()
    heights = np.floor(np.log2((2 * leaves // WIDTH - 1) / np.arange(len(nodes.counts)).clip(1)))
    cheapness = max(CHEAP_SHARE * points, CHEAP_NODES) / (points / 2**heights)
    factor = np.maximum(cheapness, 1) ** (1 / dimensions) / dimensions
    return factor * nodes.scatter, factor * nodes.grain


def _least_between(x: Float[np.ndarray, " rings"]) -> Float[np.ndarray, "rings rings"]:
    """The least entry from each index to each later one."""
    later = np.arange(len(x))[:, None] <= np.arange(len(x))
    return np.minimum.accumulate(np.where(later, x, np.inf), axis=1)


def _bounds(
    nodes: Nodes, t: np.ndarray, u: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest squared distances between the boxes of nodes."""
    least, greatest = np.zeros((2, len(t)))
    for low, high, period in zip(nodes.low, nodes.high, periods, strict=True):
        ahead = low[t] - high[u]
        behind = low[u] - high[t]
        near = np.maximum(np.maximum(ahead, behind), 0)
        far = -np.minimum(ahead, behind)
        if period < np.inf:
            near, far = np.minimum(near, period - far), np.minimum(far, period - near)
            far = np.minimum(far, period / 2)
        least += near**2
        greatest += far**2
    return least, greatest


def _children(ends: Ends, urgency: np.ndarray) -> Ends:
    """The pairs that take the place of these."""
    alone = 2 * ends[0, ends[0] == ends[1]]
    t, u = ends[:, ends[0] != ends[1]]
    first = np.greater(urgency[t], urgency[u])
    split = t * first + u * ~first
    children = np.empty((2, len(t), 2), ends.dtype)
    children[0, :, 0] = 2 * split
    children[0, :, 1] = 2 * split + 1
    children[1] = (t + u - split)[:, None]
    within = [alone + np.array(steps)[:, None] for steps in ((0, 0), (0, 1), (1, 1))]
    return np.concatenate([children.reshape(2, -1), *within], axis=1)


def _ordered(ends: Ends) -> Ends:
    return np.array([np.minimum(*ends), np.maximum(*ends)], np.int32)


def _in_steps(parts: list[Ends], batch: int) -> Listed | None:
    count = sum(part.shape[1] for part in parts)
    if not count:
        return None
    steps = -(-count // batch)
    steps = rounded_up(steps, 2 if steps < FEW_STEPS else 5)
    table = np.zeros((2, steps * batch), np.int32)
    table[0] = 1
    np.concatenate(parts, axis=1, out=table[:, :count])
    return np.ascontiguousarray(table.reshape(2, steps, batch).swapaxes(0, 1))
