"""Checks on the number of samples, their slop and their derivatives, and how they are kept."""

import numpy as np

from jaxcorr.spaces.scattered import split
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import without_derivative
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, ArrayLike, Float

# The limit of a 32-bit index to the nodes of a tree, with its padding. Memory ends sooner.
MOST_INDEXED = 2**29
# Bytes for each sample while it is sorted.
SORTING_BYTES = 200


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


def held_still(name: str, value: ArrayLike, basis: str, is_directed: bool = False) -> ArrayLike:
    """Positions, spacings or edges, whose derivative is refused if the bins give none."""
    if basis != "tophat" and not is_directed:
        return value
    jumps = "Top-hat bins" if basis == "tophat" else "Sectors"
    return without_derivative(
        value,
        f"{jumps} have no derivative in the {name}, since a pair jumps from one to the next. Make "
        'the geometry with basis="linear" and no sectors.',
    )


def require_count(size: int, what: str = "scattered samples") -> None:
    """Raise ValueError unless a geometry can take this many scattered samples."""
    if not 0 < size <= MOST_INDEXED:
        raise ValueError(f"There must be 1 to {MOST_INDEXED:,} {what}, but there are {size:,}.")


def stored(x: Float[Array, "samples axes"], slop: float) -> Float[Array, "2 axes samples"]:
    """Coordinates as a space keeps them, after a check of their number."""
    require_count(len(x))
    require_memory(f"A set of {len(x):,} samples", SORTING_BYTES * len(x), "Use fewer")
    return split(x.T, np.float32 if slop else float)
