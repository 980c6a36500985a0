"""The choice of an engine for scattered samples. It is made once, when a geometry is built."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.spaces.flat import Flat
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import split
from jaxcorr.sums.all_pairs import AllPairs
from jaxcorr.sums.engine import Engine
from jaxcorr.sums.extent import Partition
from jaxcorr.sums.tiles.engine import Tiled
from jaxcorr.sums.tree.engine import OnTree, Ragged
from jaxcorr.sums.tree.order import Columns
from jaxcorr.sums.tree.planting import plant, require_room, step_locator, widest
from jaxcorr.support.arrays import default_float, is_traced, placed
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Float

MAX_POINTS = 1_000_000
# With a slop the limit is that of a 32-bit index to the nodes of a tree, with its padding.
MAX_SLOPPY_POINTS = 2**29
# Bytes for each sample: while it is sorted, and in the table of tile pairs.
SORTING_BYTES = 200
TILE_BYTES = 3000

# Makes the bins for a largest chord, or for None if that is not known.
Cover: TypeAlias = Callable[[float | None], Bins]


def checked_slop(slop: float, basis: str = "tophat", *placing: object) -> float:
    """The slop, after checking that it suits the basis, the positions and the edges."""
    if isinstance(slop, bool) or not 0 <= slop < np.inf:
        raise ValueError(f"slop must be a share of a bin's width, zero or more, but got {slop}.")
    if slop and basis != "tophat":
        raise ValueError("A slop moves pairs between top-hat bins; drop it, or basis='linear'.")
    if slop and is_traced(placing):
        raise ValueError(
            "With a slop, points are sorted on the host; build the geometry outside jit."
        )
    return float(slop)


def require_count(size: int, slop: float = 0.0, what: str = "scattered samples") -> None:
    """Raise ValueError unless a geometry can take this many scattered samples."""
    if not 0 < size <= (MAX_SLOPPY_POINTS if slop else MAX_POINTS):
        raise ValueError(
            f"Exact sums take 1 to {MAX_POINTS:,} {what}, but got {size:,}. Their cost grows as "
            "the square of the number; pass a slop, such as slop=0.3."
        )


def stored(x: Float[Array, "samples axes"], slop: float) -> Float[Array, "2 axes samples"]:
    """Coordinates as a space keeps them, after a check of their number."""
    require_count(len(x), slop)
    require_memory(f"A set of {len(x):,} samples", SORTING_BYTES * len(x), "Use fewer")
    return split(x.T, np.float32 if slop else float)


def engine_for(
    space: Flat | Globe, x: Float[Array, "samples axes"], cover: Cover, slop: float
) -> Engine:
    """The fastest engine for a space whose embedded coordinates are `x`."""
    if is_traced(space):
        return AllPairs(space, cover(None))
    if slop or space.wraps:
        return _on_tree(space, np.asarray(x).T, cover, slop)
    partition = Partition(np.asarray(x), isinstance(space, Globe))
    bins = cover(partition.diameter())
    require_memory(
        f"A set of {space.size:,} samples with {bins.count} bins",
        space.size * (6 * default_float().itemsize * bins.count + TILE_BYTES),
        "Use fewer samples or bins",
    )
    if not _has_sharp_edges(bins):
        return AllPairs(space, bins)
    if bins.directed:
        return OnTree(space, bins, plant(np.asarray(x).T, space, bins, slop))
    return Tiled.of(space, bins, partition)


def _has_sharp_edges(bins: Bins) -> bool:
    """Whether each pair is in one bin, whose edges are known."""
    return bins.basis == "tophat" and not is_traced(bins)


def _on_tree(space: Flat | Globe, x: Columns, cover: Cover, slop: float) -> Engine:
    bins = cover(widest(x, np.asarray(space.sides)))
    if not _has_sharp_edges(bins):
        return AllPairs(space, bins)
    tree = require_room(plant(x, space, bins, slop))
    if not slop:
        return OnTree(space, bins, tree)
    space, tree = placed((space, tree))
    if bins.along:
        return Ragged(space, bins, tree, None, None, slop)
    steps = Steps.of(bins, len(x) - bins.curved, np.float32)
    return Ragged(space, bins, tree, steps, step_locator(tree, space, steps), slop)
