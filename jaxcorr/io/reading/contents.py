"""What every reader is asked for, and what it returns."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from astropy.wcs import WCS

from jaxcorr.io.reading.ground import System
from jaxcorr.io.sampling import Sampling
from jaxcorr.options.reading import MapOptions
from jaxcorr.support.files import PathLike
from jaxcorr.support.foreign import UNSEEN
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import ArrayLike

MAX_SAMPLES = 2**27

# The usual marks for gaps: -99, 999.9, -999.25 and their like; the ends of integer types; and
# numbers such as 1e20.
NINES = re.compile(r"99+0*(\.9+|\.25)?")
INTEGER_ENDS = {2**8 - 1, 2**16 - 1, 2**32 - 1} | {
    end for top in (2**15, 2**31) for end in (-top, 1 - top, top - 1)
}
HUGE = 9.9e19
# A mark is this many ranges from the other values. Real data may be huge too, with long tails.
FAR, FAR_IF_HUGE = 0.25, 1e6
# Real values are refused no more often than this. So many of them show how they are rounded.
CHANCE, ROUNDING_SAMPLES = 1e-3, 10_000

# Combines a cube's planes, as `np.sum` does.
Band: TypeAlias = Callable[..., np.ndarray]


class Request(MapOptions):
    """A map's options as they bear on one file. Its copies share `notes` and `applied`."""

    path: PathLike = ""
    where: tuple[str, ...] = ()
    missing: tuple[float, ...] = ()
    pixels: bool = False  # Whether the WCS's scale is to be ignored.
    reserved: frozenset[str] = frozenset()  # Columns that have another use.
    onto: "Contents | None" = None  # The map whose pixels are taken by a file that has none.
    band: Band = np.sum
    warns_of_weights: bool = False  # Whether a column of weights that is not used draws a warning.
    sums: int = 0  # If a grid is to be measured: for how many bins each pixel holds a sum.
    notes: list[str] = dataclasses.field(default_factory=list)  # What was chosen or left out.
    applied: set[str] = dataclasses.field(default_factory=set)  # The options that had a use.


class HealpixPixels(NamedTuple):
    """The HEALPix pixels that a file holds, as sorted NESTED indices."""

    nside: int
    pixels: np.ndarray
    resampled: bool = False  # Whether coarser pixels were repeated to fill them.


class Rows(NamedTuple):
    """The rows of a table that were used."""

    path: str
    selected: np.ndarray | None  # The numbers of those that met its conditions, if it had any.
    kept: np.ndarray  # A flag for each of those.

    @property
    def numbers(self) -> np.ndarray:
        """Their places in the file."""
        return np.flatnonzero(self.kept) if self.selected is None else self.selected[self.kept]


@dataclasses.dataclass
class Contents:
    """One file's values, in float64 with NaN for missing, and what its reader has found of them."""

    values: np.ndarray
    sampling: Sampling  # That of a HEALPix map has no points, until the observed ones are known.
    unit: str  # Of separations.
    value_unit: str = ""
    title: str = ""
    wcs: WCS = None  # Or None.
    curved: bool = False  # Whether the image's pixels are too far from a flat grid.
    physical: tuple[ArrayLike, ArrayLike] | None = None  # image = matrix @ physical + shift, from 1
    healpix: HealpixPixels | None = None
    frame: str = ""  # Of a table or HEALPix map: an astropy frame, or "earth"; "" if unknown.
    first_axis: str = "y"  # That from which directions are counted.
    is_raster: bool = False  # Whether it is on the ground, where an image's WCS is on the sky.
    system: System | None = None  # Its coordinate reference system.
    unprojects: bool = False  # Whether its projected positions are to be put on the sphere.
    columns: Callable[[str], tuple[np.ndarray, str]] | None = None  # Numbers and unit by name.
    labels: Callable[[str], np.ndarray] | None = None  # Of a table: a column's numbers or words.
    rows: Rows | None = None  # Of a table.
    area: np.ndarray | None = None  # Binned events: the detector pixels in each cell.
    cell: int = 1  # Binned events: the detector pixels along a cell's side.


def require_size(path: PathLike, shape: tuple[int, ...], request: Request | None = None) -> None:
    """Refuse an array from its declared shape, before it is read."""
    size = math.prod(shape)
    if size > MAX_SAMPLES:
        raise ValueError(
            f"{path} is too large: shape {shape} is {size:,} samples, and the limit "
            f"is {MAX_SAMPLES:,}. Crop it or rebin it first."
        )
    if request is not None and request.sums:
        sides = [-(-n // (request.rebin or 1)) for n in shape if n > 1]
        numbers = math.prod(sides) * (request.sums + 8 + 8 * 2 ** len(sides))
        require_memory(
            f"{path}, of shape {shape},", 8 * numbers, "Use --slop, --rebin or fewer bins"
        )


def is_marked(values: np.ndarray, mark: float) -> np.ndarray:
    """Where the values equal a mark, though either may have been rounded to float32."""
    with np.errstate(over="ignore"):
        single = np.float32(mark)
    found = values == mark
    for twin in {float(single), float(str(single))} - {mark} if np.isfinite(single) else ():
        found |= values == twin
    return found


def blank_missing(values: np.ndarray, missing: tuple[float, ...]) -> np.ndarray:
    """NaN for the declared fill values, and for HEALPix's UNSEEN."""
    has_unseen = np.fmin.reduce(values, None, initial=np.inf) < UNSEEN / 2
    for fill in (*missing, UNSEEN) if has_unseen else missing:
        values = np.where(is_marked(values, fill), np.nan, values)
    return values


def refuse_fill_values(name: str, values: np.ndarray, missing: tuple[float, ...] = ()) -> None:
    """Refuse values whose least or greatest is a usual mark for gaps, and far from the others.

    A NaN among the `missing` says that there are no such marks.
    """
    if np.isnan(missing).any() or not np.size(values):
        return
    for extreme in np.fmin.reduce(values, None), np.fmax.reduce(values, None):
        is_usual = extreme in INTEGER_ENDS or NINES.fullmatch(f"{abs(extreme):.7g}")
        if not (is_usual or HUGE <= abs(extreme) < np.inf):
            continue
        count = int(np.sum(values == extreme))
        rest = values[(values != extreme) & np.isfinite(values)].astype(float)
        if not rest.size or not np.ptp(rest):  # A map of two values is a mask.
            continue
        gap = np.abs(rest - extreme).min()
        # Among rounded values, a real outlier may land on a positive mark by chance.
        step = np.diff(np.unique(np.r_[rest[:ROUNDING_SAMPLES], rest.min(), rest.max()])).min()
        is_chance = extreme > 0 and count * np.log(gap / step) < -np.log(CHANCE)
        if gap > np.ptp(rest) * (FAR if is_usual else FAR_IF_HUGE) and not is_chance:
            raise ValueError(
                f"{name} holds {extreme:.10g} in {count:,} place(s), far from its other values. "
                f"Pass --missing={extreme:.10g} if that marks gaps, or --missing nan if it is real."
            )
