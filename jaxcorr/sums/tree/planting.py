"""Making the tree that suits some points, their bins and a slop. This runs on the host."""

import math

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.spaces.flat import OPEN_SIDE, Flat
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.tree.listing import Demands, list_pairs
from jaxcorr.sums.tree.locator import Locator
from jaxcorr.sums.tree.nodes import MIXED, TILE_LEVEL, grow
from jaxcorr.sums.tree.order import Columns
from jaxcorr.sums.tree.tree import Tree
from jaxcorr.support import progress
from jaxcorr.support.arrays import default_float
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Bool, Float, Int

# No bin counts as wider than one of this many cells of the field. A wider one may hold only the
# last few pairs, between a few nodes, whose errors would not average out.
FIELD_CELLS = 2**10
# There are at least this many blocks over the square of the slop: 16,000 for a slop of 0.3.
BLOCKS = 1440
# Block sums may take K as level across a tile of this many blocks, whose pairs are all close.
NARROW_BLOCKS = 8
# Centres need no remainders if float32 rounds them by less than this share of the error allowed.
ROUNDING_SHARE = 0.01
# A pass over more pairs than this takes several seconds, and can report its progress.
REPORTED_PASS = 2**31
# A table of sums is held about this many times over.
TABLE_COPIES = 3


def plant(
    x: Columns,
    space: Scattered,
    bins: Bins,
    slop: float,
    patches: Int[np.ndarray, " points"] | None = None,
    skipped: Bool[np.ndarray, " points"] | None = None,
    precision: type | None = None,
) -> Tree:
    """The tree for points in the coordinates of `space`. Pairs of two `skipped` are left out.

    A pair within the round-off of `precision` from an edge is on it. With a slop, distances are in
    float32 whatever the precision of the sums.
    """
    dimensions = len(x) - bins.curved
    limits = np.asarray(space.chord(np.asarray(bins.thresholds(np.float32 if slop else precision))))
    field_cell = float(space.extent) / FIELD_CELLS ** (1 / dimensions)
    errors = slop * _widths(bins, field_cell) / float(space.scale)
    finest = errors[bins.below : bins.below + bins.shown].min()
    parts = 1 if np.finfo(np.float32).eps / 2 < ROUNDING_SHARE * finest else 2

    patch_count = 0 if patches is None else int(patches.max()) + 1
    kinds = 1 if skipped is None else 2
    groups = None if patches is None else kinds * patches
    if skipped is not None:
        groups = skipped.astype(np.int32) + (0 if groups is None else groups)
    nodes = grow(x, groups, parts, np.float32 if slop else float)
    periods = np.asarray(space.sides)
    demands = Demands(limits, errors, ~bins.divided_rings()[0] & (not slop), dimensions, periods)
    idle = None if skipped is None else np.arange(2 * max(patch_count, 1)) % 2 == 1

    leaves = nodes.centres.shape[-1] // 2
    levels = (leaves // len(nodes.roots)).bit_length()
    block_level = min(levels - 1, int(math.log2(max(1, x.shape[1] * slop**2 / BLOCKS))))
    while block_level > TILE_LEVEL and (nodes.groups[leaves >> block_level :] == MIXED).any():
        block_level -= 1
    first_narrow = leaves // (NARROW_BLOCKS << block_level) if block_level else leaves
    tree = Tree(
        slots=nodes.slots,
        centres=nodes.centres,
        periods=np.where(np.isfinite(periods), periods, OPEN_SIDE) if space.wraps else None,
        lists=list_pairs(nodes, demands, first_narrow, idle),
        locator=Locator.of(bins, limits, float(space.scale), nodes.centres.dtype),
        patches=None if patches is None else nodes.groups // kinds,
        sight=space.sight if isinstance(space, Flat) else None,
        patch_count=patch_count,
        levels=levels,
        block_level=block_level,
    )
    return replace(tree, reports=tree.visits > REPORTED_PASS and progress.is_wanted())


def require_room(tree: Tree) -> Tree:
    """The tree, if its sums for each block fit in memory."""
    bins = tree.locator.bins.count
    entries = (2 * tree.leaves >> tree.block_level) * (2 if tree.patch_count else 1) * bins
    size = TABLE_COPIES * default_float().itemsize * entries
    job = f"A set of {len(tree.slots):,} points with {bins} bins"
    require_memory(job, size, "Use a larger slop, or fewer bins")
    return tree


def step_locator(tree: Tree, space: Scattered, steps: Steps) -> Locator:
    """The locator with which a tree sorts its pairs into steps."""
    return Locator.of(
        steps.bins,
        np.asarray(space.chord(steps.bins.edges[1:-1])),
        float(space.scale),
        tree.centres.dtype,
    )


def widest(x: Columns, periods: Float[np.ndarray, " axes"]) -> float:
    """An upper bound on the distance between two points."""
    low, high = x.min(axis=1), x.max(axis=1)
    box = np.linalg.norm(np.minimum(high - low, periods / 2))
    squares = sum((row - middle) ** 2 for row, middle in zip(x, (low + high) / 2, strict=True))
    return float(min(box, 2 * np.sqrt(np.max(squares))))


def _widths(bins: Bins, most: float) -> Float[np.ndarray, " rings"]:
    """The length by which an error is judged in each ring."""
    edges = np.asarray(bins.edges)
    widths = np.minimum(np.diff(edges), most)
    divided, parts = bins.divided_rings()
    widths = np.where(divided, np.minimum(widths, parts), widths)
    # Nobody reads a hidden bin, so C need only be smooth across its errors.
    beyond = bins.below + bins.shown
    widths[: bins.below] = np.maximum(widths[: bins.below], widths[bins.below])
    widths[beyond:] = np.maximum(widths[beyond:], edges[beyond:-1])
    return np.where(divided & bool(bins.along), np.minimum(widths, parts), widths)
