"""The choice of an engine for scattered samples. It is made once, when a geometry is built."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.flat import Flat
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import split
from jaxcorr.sums.all_pairs import AllPairs
from jaxcorr.sums.discs.binned import layout_for, widest
from jaxcorr.sums.discs.engine import RaggedRings, Rings
from jaxcorr.sums.discs.layout import Sorted
from jaxcorr.sums.engine import Engine
from jaxcorr.sums.tiles.engine import Tiled
from jaxcorr.sums.tiles.tiling import Partition
from jaxcorr.support.arrays import default_float, is_traced
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Float

MAX_POINTS = 1_000_000
# With a slop the limit is that of a 32-bit index, less the padding of the last tiles.
MAX_SLOPPY_POINTS = 2**31 - 2**16
# Bytes for each sample: while it is sorted, and in the table of tile pairs.
SORTING_BYTES = 250
TILE_BYTES = 3000

# Makes the bins for a largest chord, or for None if that is not known.
Cover: TypeAlias = Callable[[float | None], Bins]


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
        return _with_discs(space, np.asarray(x), cover, slop)
    partition = Partition(np.asarray(x), isinstance(space, Globe))
    bins = cover(partition.diameter())
    require_memory(
        f"A set of {space.size:,} samples with {bins.count} bins",
        space.size * (6 * default_float().itemsize * bins.count + TILE_BYTES),
        "Use fewer samples or bins",
    )
    return Tiled.of(space, bins, partition) if _go_by_distance(bins) else AllPairs(space, bins)


def _go_by_distance(bins: Bins) -> bool:
    """Whether a pair's bin follows from comparing its distance with known edges."""
    return bins.basis == "tophat" and not bins.sectors and not is_traced(bins)


def _with_discs(space: Flat | Globe, x: np.ndarray, cover: Cover, slop: float) -> Engine:
    periods = np.full(x.shape[1], np.inf)
    if isinstance(space, Flat) and space.periods is not None:
        periods = np.asarray(space.periods)
    points = Sorted.of(x)
    bins = cover(widest(points, periods))
    if not _go_by_distance(bins):
        return AllPairs(space, bins)
    unit = float(space.unit if isinstance(space, Flat) else space.radius)
    layout, steps = layout_for(points, bins, unit, slop, periods)
    discs = layout.among(points)
    return RaggedRings(space, bins, discs, steps) if slop else Rings(space, bins, discs)
