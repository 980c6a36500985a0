"""What a file holds, before any bins are chosen."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.geometry.points import Points
from jaxcorr.geometry.sphere import Sphere, unit_vectors
from jaxcorr.geometry.tiles import Partition

MAX_SAMPLES = 2**27
MAX_TEXT_BYTES = 2**28


def require_size(path: Any, shape: tuple[int, ...]) -> None:
    """Refuse an array from its declared shape, before it is read."""
    if math.prod(shape) > MAX_SAMPLES:
        raise ValueError(
            f"{path} is too large: shape {shape} is {math.prod(shape):,} samples, and the limit "
            f"is {MAX_SAMPLES:,}. Crop it or rebin it first."
        )


def plain(text: Any) -> str:
    """Text from a file, on one line and without control characters."""
    return "".join(c if c.isprintable() else " " for c in str(text or ""))[:200].strip()


def parse_unit(text: str) -> Any:
    """The astropy unit that `text` names, or None."""
    if not text or re.search(r"\d{4}", text):  # A huge power would take for ever to evaluate.
        return None
    try:
        return units.Unit({"counts": "ct", "days": "d", "day": "d"}.get(text.lower(), text))
    except (ValueError, TypeError, ArithmeticError):
        return None


class Selection(NamedTuple):
    """Which part of a file to read."""

    column: str | None = None
    positions: tuple[str, ...] | None = None
    plane: int | None = None
    energy: tuple[float, float] | None = None
    energy_column: str | None = None
    pixels: bool = False  # Whether the WCS's scale is to be ignored.


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Where samples are.

    Attributes:
        kind: "grid", "points" or "sphere".
        coordinates: A grid's spacings, the points' positions, or (N, 2) longitudes and latitudes.
        scale: The size of the separations' unit relative to a degree, on the sphere.
    """

    kind: str
    coordinates: np.ndarray
    scale: float = 1.0

    def in_unit(self, factor: float) -> "Sampling":
        """The same with separations multiplied by `factor`."""
        if self.kind == "sphere":
            return dataclasses.replace(self, scale=self.scale * factor)
        return dataclasses.replace(self, coordinates=self.coordinates * factor)

    def geometry(self, shape: tuple[int, ...], edges: np.ndarray, basis: str) -> Geometry:
        """The geometry with these bins."""
        if self.kind == "grid":
            return Grid(shape, edges, spacing=self.coordinates, basis=basis)
        if self.kind == "points":
            return Points(self.coordinates, edges, basis=basis)
        lon, lat = self.coordinates.T
        return Sphere(lon, lat, edges, basis=basis, units_per_degree=self.scale)

    def reach(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """The typical separation of neighbours, and the largest separation."""
        if self.kind == "grid":
            sides = self.coordinates * (np.array(shape) - 1)
            return float(self.coordinates.min()), float(np.linalg.norm(sides))
        from scipy.spatial import KDTree

        x = self.coordinates if self.kind == "points" else unit_vectors(*self.coordinates.T)
        x = np.unique(x, axis=0)
        if len(x) < 2:
            return 0.0, 0.0
        nearest = np.median(KDTree(x).query(x[:: max(1, len(x) // 2000)], 2)[0][:, 1])
        chords = np.array([nearest, Partition(x - x.min(axis=0)).diameter()])
        if self.kind == "sphere":
            angles = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
            chords = np.where(angles > 179, 180, angles) * self.scale
        return float(chords[0]), float(chords[1])


class Healpix(NamedTuple):
    """The HEALPix pixels that a file holds, as sorted NESTED indices."""

    nside: int
    pixels: np.ndarray
    frame: str


@dataclasses.dataclass(frozen=True)
class Samples:
    """One file's values, in float64 with NaN for missing, and where they are."""

    values: np.ndarray
    sampling: Sampling | None  # None for HEALPix, until the observed pixels are known.
    unit: str  # Of separations.
    value_unit: str = ""
    title: str = ""
    wcs: Any = None
    healpix: Healpix | None = None
    columns: Any = None  # A table's function from a column's name to its numbers.
    events: bool = False
    area: np.ndarray | None = None  # Binned events: the detector pixels in each cell.
    cell: int = 1  # Binned events: the detector pixels along a cell's side.
