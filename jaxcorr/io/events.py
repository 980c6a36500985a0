"""X-ray event lists, binned into images."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from astropy import units
from astropy.wcs import WCS

from jaxcorr.geometry.sphere import warn_if_curved
from jaxcorr.io.samples import Samples, Sampling, Selection, parse_unit, plain, require_size

# With no cell size given, events are binned into at most this many cells a side.
DEFAULT_SIDE = 512


def is_event_list(hdu: Any) -> bool:
    """Whether a table HDU lists photons."""
    names = {name.upper() for name in hdu.columns.names}
    labelled = hdu.name in ("EVENTS", "STDEVT") or hdu.header.get("HDUCLAS1") == "EVENTS"
    return labelled or ({"X", "Y"} <= names and bool(names & {"ENERGY", "PI"}))


def read_events(
    path: str, hdu: Any, selection: Selection, onto: Samples | None, rebin: int | None
) -> Samples:
    """Count events on the pixels of the image `onto`, or else in cells `rebin` pixels wide."""
    columns = {column.name.upper(): column for column in hdu.columns}
    if not {"X", "Y"} <= set(columns):
        raise ValueError(f"The event list {path} has no sky columns X and Y; bin it into an image.")
    xy = np.stack([np.asarray(hdu.data[name], float) for name in "XY"], axis=1)
    placed = np.isfinite(xy).all(axis=1)
    for k, name in enumerate("XY"):
        if isinstance(columns[name].null, int):
            placed &= xy[:, k] != columns[name].null
    chosen = placed & _in_band(path, hdu, columns, selection)
    if not chosen.any():
        raise ValueError(f"{path} has no events in the energy range; widen it.")
    wcs = _column_wcs(columns["X"], columns["Y"])
    title = plain(hdu.header.get("OBJECT"))
    if onto is not None:
        counts = _onto_image(path, xy[chosen], wcs, onto)
        return dataclasses.replace(onto, values=counts, title=title, events=True)

    # The box holds the events of every energy, so that all bands share one grid.
    pixels = np.floor(xy[:, ::-1] + 0.5)
    low = pixels[placed].min(axis=0)
    sides = (pixels[placed].max(axis=0) - low + 1).astype(int)
    cell = rebin or int(-(-sides.max() // DEFAULT_SIDE))
    shape = tuple(int(n) for n in -(-sides // cell))
    require_size(path, shape)
    counts = _histogram((pixels[chosen] - low) // cell, shape)
    widths = [
        np.minimum(cell, side - cell * np.arange(n)) for side, n in zip(sides, shape, strict=True)
    ]
    warnings.warn(
        f"With no exposure map, {path} is taken as evenly exposed over the box round its events, "
        f"in cells of {cell} pixel(s). Chip gaps and empty corners will show as correlation.",
        stacklevel=2,
    )
    spacing, unit = np.full(2, float(cell)), "pix"
    if wcs is not None:
        wcs.wcs.crpix = (wcs.wcs.crpix - low[::-1] + 0.5) / cell + 0.5
        wcs.wcs.cdelt = wcs.wcs.cdelt * cell
        wcs.pixel_shape = shape[::-1]
        if not selection.pixels:
            spacing, unit = np.abs(wcs.wcs.cdelt[::-1]), "deg"
            warn_if_curved(float(np.linalg.norm(spacing * shape)) / 2)
    area = np.outer(*widths).astype(float)
    return Samples(
        counts, Sampling("grid", spacing), unit, "ct", title, wcs, events=True, area=area, cell=cell
    )


def _histogram(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    index = np.ravel_multi_index(tuple(cells.T.astype(int)), shape)
    return np.bincount(index, minlength=int(np.prod(shape))).reshape(shape).astype(float)


def _in_band(path: str, hdu: Any, columns: dict[str, Any], selection: Selection) -> Any:
    if selection.energy is None:
        return True
    low, high = selection.energy
    if not low < high:
        raise ValueError(f"The energy range must rise, but is {low:g} to {high:g}.")
    if selection.energy_column is not None:
        if selection.energy_column.upper() not in columns:
            raise ValueError(f"{path} has no column {selection.energy_column}: {list(columns)}.")
        energy = hdu.data[selection.energy_column]
        return (energy >= low) & (energy < high)
    for name in ("ENERGY", "PI"):
        unit = parse_unit(plain(columns[name].unit)) if name in columns else None
        if unit is not None and unit.is_equivalent(units.keV):
            low, high = np.round(units.keV.to(unit, [low, high]), 9)
            return (hdu.data[name] >= low) & (hdu.data[name] < high)
    raise ValueError(
        f"{path} has no ENERGY or PI column with a unit of energy; name a column with "
        "--energy-column, and give the range in that column's own units."
    )


def _column_wcs(x: Any, y: Any) -> Any:
    keys = ("coord_type", "coord_ref_point", "coord_ref_value", "coord_inc")
    if any(getattr(column, key) is None for column in (x, y) for key in keys):
        return None
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.crval, wcs.wcs.cdelt = (
        [getattr(x, key), getattr(y, key)] for key in keys
    )
    wcs.wcs.cunit = [column.coord_unit or "deg" for column in (x, y)]
    wcs.wcs.set()
    return wcs


def _onto_image(path: str, xy: np.ndarray, wcs: Any, image: Samples) -> np.ndarray:
    frames = [None if w is None else [name[:4] for name in w.wcs.ctype] for w in (wcs, image.wcs)]
    if frames[0] is None or frames[0] != frames[1] or image.values.ndim != 2:
        raise ValueError(
            f"To bin {path} onto an image, both need a celestial WCS in the same coordinates."
        )
    cells = np.floor(image.wcs.wcs_world2pix(wcs.wcs_pix2world(xy, 1), 0)[:, ::-1] + 0.5)
    inside = ((cells >= 0) & (cells < image.values.shape)).all(axis=1)
    if not inside.any():
        raise ValueError(f"No event of {path} falls on the image; check that they are one field.")
    return _histogram(cells[inside], image.values.shape)
