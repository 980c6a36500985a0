"""Lists of X-ray and gamma-ray events, binned into maps."""

import dataclasses

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents, Request, require_size
from jaxcorr.io.reading.formats.fits_healpix import entries_of
from jaxcorr.io.reading.formats.fits_table import fits_sheet
from jaxcorr.io.reading.formats.good_times import in_good_times
from jaxcorr.io.reading.formats.grids import grid_contents
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.reading.formats.wcs_header import optional_wcs
from jaxcorr.io.reading.sky import (
    Frame,
    between_pixels,
    frame_of,
    middle_of,
    moved,
    on_the_sky,
    to_pixels,
    to_world,
)
from jaxcorr.io.reading.tables.samples import sky_positions
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.units import factor_between, plain
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.support.arithmetic import ceil_div

# With no cell size given, events are binned into at most this many cells a side.
DEFAULT_SIDE = 512
# A table with one of these sets of columns may list events, though it does not say so.
LIKE_EVENTS = ({"X", "Y", "ENERGY"}, {"X", "Y", "PI"}, {"RA", "DEC", "ENERGY", "TIME"})
# A pixel list's keywords, and an image's.
AXIS_CARDS = {
    "TCTYP": "CTYPE",
    "TCRVL": "CRVAL",
    "TCRPX": "CRPIX",
    "TCDLT": "CDELT",
    "TCUNI": "CUNIT",
    "TCROT": "CROTA",
}
MATRIX_CARDS = {"TP": "PC", "TPC": "PC", "TC": "CD", "TCD": "CD"}


def states_events(hdu: Hdu) -> bool:
    """Whether an HDU says that it lists photons."""
    is_labelled = hdu.name in ("EVENTS", "STDEVT") or hdu.header.get("HDUCLAS1") == "EVENTS"
    return is_labelled and not hdu.is_image


def is_event_list(hdu: Hdu) -> bool:
    """Whether a table lists photons, or may."""
    return states_events(hdu) or any(names <= {*hdu.units} for names in LIKE_EVENTS)


def read_events(path: str, hdu: Hdu, request: Request) -> Contents:
    """Count events on the pixels of the map `request.onto`, or else in cells of their own."""
    if request.exposure is None:
        raise ValueError(
            f"{path} {'lists' if states_events(hdu) else 'may list'} events in its table "
            f"{hdu.name!r}, but does not say where the detector looked. Pass the exposure map as "
            "--exposure, or --counts if the box round the events is evenly exposed. If the rows "
            "are samples of a value, name that with --column."
        )
    sheet = dataclasses.replace(fits_sheet(path, hdu), missing=request.missing)
    sheet = sheet.selected(request.where)
    named = {column.name.upper(): column for column in sheet.columns}
    # A compressed file is expanded at each pass, so the usual columns are read in one.
    sheet.fetch(map(named.get, ["X", "Y", "TIME", *["ENERGY", "PI"] * bool(request.energy)]))
    pixels, wcs, used = _positions(sheet, named, hdu, request)
    placed, timely = np.isfinite(pixels).all(axis=1), in_good_times(sheet, hdu)
    chosen = placed & timely & _in_band(sheet, named, request)
    if not chosen.any():
        raise ValueError(f"{path} has no events with a position in the energy range; widen it.")
    notes = request.notes
    notes += [f"{path}: {chosen.sum():,} events placed by {' and '.join(used)}", *sheet.notes]
    for kept, fault in (placed, "have no legal position"), (timely, "are outside the good times"):
        if not kept.all():
            notes.append(f"{np.sum(~kept):,} events {fault}, and are left out")

    if (onto := request.onto) is None:
        binned = _in_own_cells(path, pixels, placed, chosen, wcs, request)
        binned.physical = binned.physical if used == ["X", "Y"] else None
        notes.append(
            f"they are counted in cells of {binned.cell} pixel(s), over the box round them"
        )
    else:
        if (pixels[placed] % 1 == 0).all():
            # Otherwise the map's pixels would hold unequal numbers of the detector's.
            pixels = pixels + np.random.default_rng(0).uniform(-0.499, 0.499, pixels.shape)
            notes.append("whole-pixel positions are spread at random within their pixels")
        counts = _onto_map(path, pixels[chosen], wcs, onto)
        if lost := chosen.sum() - counts.sum():
            notes.append(f"{lost:,.0f} events fall off the map")
        binned = dataclasses.replace(onto, values=counts, columns=None)
        if used == ["X", "Y"] and onto.healpix is None:
            binned.physical = _physical(wcs, onto.wcs, pixels[placed].mean(axis=0))
    binned.value_unit, binned.title = "ct", plain(hdu.header.get("OBJECT"))
    request.applied.update({"energy", "where"}, ["energy_column"] if request.energy else [])
    return binned


def _positions(
    sheet: Sheet, named: dict[str, Column], hdu: Hdu, request: Request
) -> tuple[np.ndarray, WCS, list[str]]:
    """The events' pixels from 0, the WCS of those if there is one, and the columns that are used.

    An X and Y with no WCS may be on the detector, so a place on the sky comes before them.
    """
    if {"X", "Y"} <= {*named}:
        numbers = [sheet.columns.index(named[name]) + 1 for name in "XY"]
        wcs = optional_wcs(sheet.path, _image_header(hdu.header, numbers), (2, 2), request)
        if wcs is not None or request.pixels and not request.onto or not sky_pair(sheet.columns):
            pixels = [_legal(sheet.floats(sheet.columns[k - 1]), hdu.header, k) for k in numbers]
            return np.stack(pixels, axis=1) - 1, wcs, ["X", "Y"]
    if (pair := sky_pair(sheet.columns)) is None:
        raise ValueError(
            f"The event list {sheet.path} has neither X and Y nor RA and DEC; bin it into an image."
        )
    columns, implied = pair
    frame = frame_of(sheet.frame if sheet.frame and implied == "icrs" else implied)
    lonlat = sky_positions(sheet, columns)
    wcs = _projection_round(sheet.path, lonlat, frame)
    return to_pixels(wcs, lonlat, frame), wcs, [column.name for column in columns]


def _physical(wcs: WCS, image: WCS, middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the events' X and Y to the pixels of an image, about a place from 0."""
    pixels = between_pixels(wcs, image, middle + np.array([[0, 0], [1, 0], [0, 1]]))
    assert pixels is not None  # The events have been counted on that image.
    matrix = (pixels[1:] - pixels[0]).T
    return matrix, pixels[0] + 1 - matrix @ (middle + 1)


def _legal(values: np.ndarray, header: fits.Header, number: int) -> np.ndarray:
    """The column of this number, with NaN outside its legal range."""
    low = float(header.get(f"TLMIN{number}", -np.inf))
    high = float(header.get(f"TLMAX{number}", np.inf))
    # Whole limits name pixels, which reach half a unit further.
    is_legal = (values >= low - low.is_integer() / 2) & (values <= high + high.is_integer() / 2)
    return np.where(is_legal, values, np.nan)


def _image_header(header: fits.Header, numbers: list[int]) -> fits.Header:
    """The columns' WCS cards under an image's names."""
    names = {key: key for key in ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")}
    for i, n in enumerate(numbers, 1):
        names |= {f"{old}{n}": f"{new}{i}" for old, new in AXIS_CARDS.items()}
        names |= {f"RADE{n}": "RADESYS", f"EQUI{n}": "EQUINOX"}
        for j, k in enumerate(numbers, 1):
            names |= {f"{old}{n}_{k}": f"{new}{i}_{j}" for old, new in MATRIX_CARDS.items()}
    return fits.Header({new: header[old] for old, new in names.items() if old in header})


def _projection_round(path: str, lonlat: np.ndarray, frame: Frame) -> WCS:
    """An equal-area projection that holds the events in about DEFAULT_SIDE pixels a side."""
    seen = lonlat[np.isfinite(lonlat).all(axis=1)]
    if not len(seen):
        raise ValueError(f"{path} has no events with a position.")
    is_galactic = frame is not None and frame.name == "galactic"
    seen = moved(seen, frame, frame if is_galactic else frame_of("icrs"))
    middle = middle_of(seen)
    chord = np.linalg.norm(unit_vectors(*seen.T) - unit_vectors(*middle[:, None]), axis=1).max()
    size = max(np.degrees(chord), 1e-3) / (DEFAULT_SIDE / 2 - 1)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["GLON-ZEA", "GLAT-ZEA"] if is_galactic else ["RA---ZEA", "DEC--ZEA"]
    wcs.wcs.cdelt, wcs.wcs.crval = (-size, size), middle
    wcs.wcs.set()
    return wcs


def _in_own_cells(
    path: str,
    pixels: np.ndarray,
    placed: np.ndarray,
    chosen: np.ndarray,
    wcs: WCS,
    request: Request,
) -> Contents:
    # The box holds the events of every energy, so that all bands share one grid.
    pixels = np.floor(pixels[:, ::-1] + 0.5)
    low = pixels[placed].min(axis=0)
    sides = (pixels[placed].max(axis=0) - low + 1).astype(int)
    cell = request.rebin or int(ceil_div(sides.max(), DEFAULT_SIDE))
    shape = tuple(ceil_div(int(side), cell) for side in sides)
    require_size(path, shape)
    if min(shape) < 2:
        raise ValueError(f"The events of {path} span too few cells; give an exposure map.")
    if wcs is not None:
        wcs.wcs.crpix = (wcs.wcs.crpix - low[::-1] - 0.5) / cell + 0.5
        name = "cd" if wcs.wcs.has_cd() else "cdelt"
        setattr(wcs.wcs, name, getattr(wcs.wcs, name) * cell)
    binned = grid_contents(path, _counts((pixels[chosen] - low) // cell, shape), request, wcs)
    widths = [np.minimum(cell, side - np.arange(0, side, cell)) for side in sides]
    binned.sampling = binned.sampling.in_unit(cell if wcs is None or request.pixels else 1)
    binned.physical = np.eye(2) / cell, 0.5 - (low[::-1] + 0.5) / cell
    binned.area, binned.cell = np.outer(*widths).astype(float), cell
    return binned


def _counts(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    index = np.ravel_multi_index(tuple(cells.T.astype(int)), shape)
    return np.bincount(index, minlength=int(np.prod(shape))).reshape(shape).astype(float)


def _in_band(sheet: Sheet, named: dict[str, Column], request: Request) -> np.ndarray | bool:
    if request.energy is None:
        return True
    if request.energy_column is not None:
        factors = {sheet.find(request.energy_column): 1.0}
    else:
        columns = [named[name] for name in ("ENERGY", "PI") if name in named]
        factors = {x: factor for x in columns if (factor := factor_between("keV", x.unit))}
    if not factors:
        raise ValueError(
            f"{sheet.path} has no ENERGY or PI column with a unit of energy; name a column with "
            "--energy-column, and give the range in that column's own units."
        )
    column, factor = next(iter(factors.items()))
    low, high = (float(f"{x * factor:.12g}") for x in request.energy)
    energy = sheet.floats(column)
    return (energy >= low) & (energy < high)


def _onto_map(path: str, pixels: np.ndarray, wcs: WCS, onto: Contents) -> np.ndarray:
    if onto.healpix is not None and on_the_sky(wcs):
        from astropy import units
        from astropy_healpix import lonlat_to_healpix

        lonlat = moved(to_world(wcs, pixels), frame_of(wcs), frame_of(onto.frame)) * units.deg
        found = lonlat_to_healpix(*lonlat.T, onto.healpix.nside, order="nested")
        entries, inside = entries_of(onto.healpix, found)
        cells = entries[:, None]
    else:
        is_placed = wcs is not None and onto.wcs is not None and onto.values.ndim == 2
        if not is_placed or (places := between_pixels(wcs, onto.wcs, pixels)) is None:
            raise ValueError(f"To bin {path} onto an image, both need a WCS of the same kind.")
        cells = np.floor(places[:, ::-1] + 0.5)
        inside = ((cells >= 0) & (cells < onto.values.shape)).all(axis=1)
    if not inside.any():
        raise ValueError(f"No event of {path} falls on the map; check that they are one field.")
    return _counts(cells[inside], onto.values.shape)
