"""Making the tree that suits some points, their bins and a slop. This runs on the host."""

import math

import numpy as np
from jax.sharding import Mesh

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.scattered import Scattered, in_parts
from jaxcorr.sums.tree.cells import are_uneven, cell_level
from jaxcorr.sums.tree.nodes import (
    WIDTH,
    Nodes,
    grow,
    lay_out,
    root_for,
)
from jaxcorr.sums.tree.order import Columns
from jaxcorr.sums.tree.tree import Tree
from jaxcorr.support import progress
from jaxcorr.support.types import Float, Int

# No bin counts as wider than one of this many cells of the field. A wider one may hold only the
# last few pairs, between a few nodes, whose errors would not average out.
FIELD_CELLS = 2**10
# Levels with fewer nodes than this share of the points, or than this number, cost little. Their
# errors do not average out either, so they are held to less.
CHEAP_SHARE, CHEAP_NODES = 1 / 16, 2**14
# There are at least this many blocks over the square of the slop: 16,000 for a slop of 0.3.
BLOCKS = 1440
# Each group reads every block, so with groups there may be half as many, but this many in each.
GROUP_BLOCKS = 12
# A group has about this many roots, so that threads can share its pass and few leaves are empty.
GROUP_ROOTS = 4
# Solving for the nodes of the linear basis magnifies the errors, so it has this share of the slop.
LINEAR_SHARE = 0.5
# XLA's pass over this many points takes several seconds, and can report its progress.
REPORTED_POINTS = 100_000


def plant(
    x: Columns,
    space: Scattered,
    slop: float,
    engine: str,
    patches: Int[np.ndarray, " points"] | None,
    mesh: Mesh | None,
    are_groups: bool = False,
    cells: int = 0,
) -> Tree:
    """The tree for the first points of a space, at `x`. The patches may be groups.

    If it is to have so many `cells`, they are its blocks.
    """
    count = x.shape[1]
    root = root_for(count, patches, GROUP_ROOTS if are_groups else 1)
    level = cell_level(count, cells, root.bit_length() - 1)
    leaf = 2 if slop else min(1 << max(level - 1, 1), WIDTH) if level else WIDTH
    members, labels = lay_out(x, patches, leaf, root)
    parts = 2 if slop else 3
    centres, boxes = grow(x, members, len(labels), parts)
    sides = np.where(np.isfinite(space.sides), space.sides, 0)
    periods = in_parts(sides, np.empty((parts, len(x)), np.float32))
    nodes = Nodes(centres, boxes, periods, labels)

    # A distance has one direction, and so one part in `dimensions` of a mean square.
    boxes[:, -2:] /= space.dimensions
    if slop:
        heights = np.floor(np.log2((len(boxes) - 1) / np.arange(len(boxes)).clip(1)))
        cheapness = max(CHEAP_SHARE * count, CHEAP_NODES) * 2**heights / count
        boxes[:, -2:] *= np.maximum(cheapness, 1)[:, None] ** (1 / space.dimensions)
    if level > 1 and are_uneven(nodes.above(level)):
        level -= 1
    if slop and not cells:
        blocks = max(BLOCKS // 2, GROUP_BLOCKS * len(set(labels))) if are_groups else BLOCKS
        level = min(nodes.height, int(math.log2(max(1, count * slop**2 / blocks))))

    slots = np.zeros(space.size + 1, np.int32)
    slots[members] = np.arange(len(members), dtype=np.int32)
    return Tree(
        members=members,
        slots=slots[:-1],
        nodes=nodes,
        patch_count=1 if patches is None else int(patches.max()) + 1,
        block_level=level,
        exact=not slop,
        engine=engine,
        reports=count >= REPORTED_POINTS and progress.is_wanted() and mesh is None,
        mesh=mesh,
    )


def allowed_errors(space: Scattered, bins: Bins, slop: float) -> Float[np.ndarray, " rings"]:
    """The variance that a slop allows in the distance of a pair in each ring."""
    edges = np.asarray(bins.edges)
    widths = np.minimum(np.diff(edges), float(space.extent) / FIELD_CELLS ** (1 / space.dimensions))
    divided, parts = bins.divided_rings()
    widths = np.where(divided, np.minimum(widths, parts), widths)
    # Nobody reads a hidden bin, so C need only be smooth across its errors.
    beyond = bins.below + bins.shown
    if bins.basis == "tophat":
        widths[: bins.below] = np.maximum(widths[: bins.below], widths[bins.below])
        widths[beyond:] = np.maximum(widths[beyond:], edges[beyond:-1])
    else:
        widths *= LINEAR_SHARE
    widths = np.where(divided & bool(bins.along), np.minimum(widths, parts), widths)
    return np.minimum(slop * widths / float(space.scale), 1e9).astype(np.float32) ** 2
