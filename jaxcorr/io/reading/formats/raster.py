"""What the formats for rasters share: placing cells by their corner and their steps."""

import dataclasses

import numpy as np
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents, Request, blank_missing
from jaxcorr.io.reading.formats.grids import grid_contents
from jaxcorr.io.reading.ground import System


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a raster's cells are.

    Attributes:
        start: The x and y of the first cell's centre.
        steps: Its columns are the changes in x and y from one column, and one row, to the next.
        unit: That of x and y; "deg" means longitude and latitude, and "" that it is not stated.
        system: The coordinate reference system, if one is stated.
    """

    start: np.ndarray
    steps: np.ndarray
    unit: str = ""
    system: System | None = None

    def in_system(self, system: System) -> "Placement":
        """For coordinates in the system's own unit, which becomes degrees or metres."""
        unit, factor = system.unit
        return Placement(self.start * factor, self.steps * factor, unit, system)


def raster_contents(
    path: str, values: np.ndarray, place: Placement | None, request: Request, note: str
) -> Contents:
    """A raster in the order of its file, with NaN for no data."""
    if min(values.shape) < 2:
        raise ValueError(f"{path} has shape {values.shape}; a raster needs two rows and columns.")
    values = blank_missing(values, request.missing)
    if place is None:
        request.notes.append(note)
        return grid_contents(path, values, request)
    sides = np.linalg.norm(place.steps, axis=0)
    if not (np.isfinite(place.start).all() and np.all((sides > 0) & (sides < np.inf))):
        raise ValueError(f"{path} states a corner or a cell size that is not a usable number.")
    sky = _is_on_the_sphere(path, place, values.shape, request)
    unit = "deg" if sky else place.unit
    size = f"{sides[0]:g} by {sides[1]:g} {unit or 'in no stated unit'}"
    request.notes.append(f"{note}; cells of {size}")
    request.applied.add("sky")
    wcs = WCS(naxis=2)
    wcs.wcs.crpix, wcs.wcs.crval, wcs.wcs.cd = [1, 1], place.start, place.steps
    wcs.wcs.cunit = [unit] * 2
    if sky:  # The plate carrée, which has its origin on the equator.
        wcs.wcs.ctype = "TLON-CAR", "TLAT-CAR"
        wcs.wcs.crval = _middle_longitude(path, place, values.shape), 0
        wcs.wcs.crpix += np.linalg.solve(place.steps, wcs.wcs.crval - place.start)
    wcs.wcs.set()
    found = grid_contents(path, values, request, wcs, place.system)
    found.is_raster, found.frame = True, "earth" if sky else ""
    if not request.pixels:
        found.unit, found.curved = unit, found.curved or sky
    return found


def _is_on_the_sphere(
    path: str, place: Placement, shape: tuple[int, ...], request: Request
) -> bool:
    if place.unit == "m" and place.system is not None and place.system.crs.is_projected:
        return False
    if request.sky and place.unit not in ("", "deg"):
        raise ValueError(f"The cells of {path} are in {place.unit}, which is no angle; drop --sky.")
    if request.sky is not None:
        return request.sky
    if place.unit or request.pixels:
        return place.unit == "deg"
    corners = np.abs([place.start, place.start + place.steps @ shape[::-1]])
    cell = np.abs(place.steps).max()
    if cell < 1 and np.all(corners <= [361, 91]) and corners.min(axis=0).max() > cell:
        raise ValueError(
            f"{path} states no unit, and its coordinates may be degrees of longitude and latitude; "
            "pass --sky if they are, and --flat if not."
        )
    return False


def _middle_longitude(path: str, place: Placement, shape: tuple[int, ...]) -> float:
    last = place.start + place.steps @ (np.array(shape[::-1]) - 1)
    if max(abs(place.start[1]), abs(last[1])) > 90 + 1e-6 or abs(last[0] - place.start[0]) > 360:
        raise ValueError(
            f"The coordinates of {path} are beyond the range of longitude and latitude; if they "
            "are flat, pass --flat."
        )
    return (place.start[0] + last[0]) / 2
