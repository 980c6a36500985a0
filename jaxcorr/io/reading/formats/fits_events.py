"""Lists of X-ray and gamma-ray events, binned into maps."""

import dataclasses

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents, Request, require_size
from jaxcorr.io.reading.formats.fits_image import optional_wcs, placed_image
from jaxcorr.io.reading.formats.wcs_header import world_coordinates
from jaxcorr.io.reading.sky import frame_of, moved, on_the_sky, to_pixels, to_world
from jaxcorr.io.reading.tables.samples import sky_positions
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.units import factor_between, plain
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.support.arithmetic import ceil_div
from jaxcorr.support.messages import warn

# With no cell size given, events are binned into at most this many cells a side.
DEFAULT_SIDE = 512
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


def is_event_list(hdu: fits.BinTableHDU) -> bool:
    """Whether a table HDU lists photons."""
    names = {name.upper() for name in hdu.columns.names}
    labelled = hdu.name in ("EVENTS", "STDEVT") or hdu.header.get("HDUCLAS1") == "EVENTS"
    detected = {"X", "Y"} <= names and bool(names & {"ENERGY", "PI"})
    return labelled or detected or {"RA", "DEC", "ENERGY", "TIME"} <= names


def read_events(sheet: Sheet, header: fits.Header, request: Request) -> Contents:
    """Count events on the pixels of the map `request.onto`, or else in cells of their own."""
    path = sheet.path
    names = [column.name.upper() for column in sheet.columns]
    if {"X", "Y"} <= set(names):
        numbers = [names.index(name) + 1 for name in "XY"]
        used = "X and Y"
        pixels = np.stack([_legal(sheet, header, number) for number in numbers], axis=1) - 1
        wcs = optional_wcs(path, _image_header(header, numbers), 2, request)
    elif pair := sky_pair(sheet.columns):
        used = " and ".join(column.name for column in pair[0])
        lonlat = sky_positions(sheet, pair[0])
        wcs = _projection_round(path, lonlat, sheet.frame or pair[1])
        pixels = to_pixels(wcs, lonlat)
    else:
        raise ValueError(
            f"The event list {path} has neither X and Y nor RA and DEC; bin it into an image."
        )
    placed = np.isfinite(pixels).all(axis=1)
    chosen = placed & _in_band(sheet, names, request)
    if not chosen.any():
        raise ValueError(f"{path} has no events with a position in the energy range; widen it.")
    notes = [f"{path}: {chosen.sum():,} events placed by {used}"]
    if not placed.all():
        notes.append(f"{(~placed).sum():,} events have no legal position, and are left out")

    if request.onto is None:
        binned = _in_own_cells(path, pixels, placed, chosen, wcs, request)
    else:
        if (pixels[placed] % 1 == 0).all():
            # Otherwise the map's pixels would hold unequal numbers of the detector's.
            pixels = pixels + np.random.default_rng(0).uniform(-0.499, 0.499, pixels.shape)
            notes.append("whole-pixel positions are spread at random within their pixels")
        counts = _onto_map(path, pixels[chosen], wcs, request.onto)
        if lost := chosen.sum() - counts.sum():
            notes.append(f"{lost:,.0f} events fall off the map")
        binned = dataclasses.replace(request.onto, values=counts, columns=None)
    if used != "X and Y":
        binned = binned if request.onto else dataclasses.replace(binned, physical=None)
    elif request.onto is not None and request.onto.healpix is None:
        physical = _physical(wcs, request.onto.wcs, pixels[placed].mean(axis=0))
        binned = dataclasses.replace(binned, physical=physical)
    applied = {"energy"} | ({"energy_column"} if request.energy else set())
    title = plain(header.get("OBJECT"))
    return dataclasses.replace(
        binned,
        value_unit="ct",
        title=title,
        events=True,
        applied=frozenset(applied),
        notes=tuple(notes),
    )


def _physical(wcs: WCS, image: WCS, middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the events' X and Y to the pixels of an image, about a place from 0."""
    world = to_world(wcs, middle + np.array([[0, 0], [1, 0], [0, 1]]))
    for k, pair in enumerate(zip(wcs.wcs.cunit, image.wcs.cunit, strict=True)):
        world[:, k] *= factor_between(*map(str, pair)) or 1
    pixels = to_pixels(image, world, frame_of(wcs) if on_the_sky(wcs) else None)
    matrix = (pixels[1:] - pixels[0]).T
    return matrix, pixels[0] + 1 - matrix @ (middle + 1)


def _legal(sheet: Sheet, header: fits.Header, number: int) -> np.ndarray:
    """A column, with NaN outside its legal range."""
    values = sheet.columns[number - 1].parse()[0]
    low, high = (
        float(header.get(f"{key}{number}", default))
        for key, default in (("TLMIN", -np.inf), ("TLMAX", np.inf))
    )
    # Whole limits name pixels, which reach half a unit further.
    low = low - 0.5 * low.is_integer()
    high = high + 0.5 * high.is_integer()
    return np.where((values >= low) & (values <= high), values, np.nan)


def _image_header(header: fits.Header, numbers: list[int]) -> fits.Header:
    """The columns' WCS cards under an image's names."""
    names = {key: key for key in ("RADESYS", "RADECSYS", "EQUINOX")}
    for i, n in enumerate(numbers, 1):
        names |= {f"{old}{n}": f"{new}{i}" for old, new in AXIS_CARDS.items()}
        names |= {f"RADE{n}": "RADESYS", f"EQUI{n}": "EQUINOX"}
        for j, k in enumerate(numbers, 1):
            names |= {f"{old}{n}_{k}": f"{new}{i}_{j}" for old, new in MATRIX_CARDS.items()}
    return fits.Header({new: header[old] for old, new in names.items() if old in header})


def _projection_round(path: str, lonlat: np.ndarray, frame: str) -> WCS:
    """An equal-area projection that holds the events in about DEFAULT_SIDE pixels a side."""
    seen = lonlat[np.isfinite(lonlat).all(axis=1)]
    if not len(seen):
        raise ValueError(f"{path} has no events with a position.")
    vectors = unit_vectors(*seen.T)
    centre = vectors.mean(axis=0) + np.array([1e-12, 0, 0])
    centre /= np.linalg.norm(centre)
    size = max(np.degrees(np.linalg.norm(vectors - centre, axis=1).max()), 1e-3) / (
        DEFAULT_SIDE / 2 - 1
    )
    lon, lat = ("GLON", "GLAT") if frame == "galactic" else ("RA--", "DEC-")
    cards = {"CTYPE1": f"{lon}-ZEA", "CTYPE2": f"{lat}-ZEA", "CDELT1": -size, "CDELT2": size}
    cards |= {
        "CRVAL1": np.degrees(np.arctan2(centre[1], centre[0])),
        "CRVAL2": np.degrees(np.arcsin(centre[2])),
    }
    return world_coordinates(
        path, fits.Header(cards | {"RADESYS": "FK4" if frame == "fk4" else "ICRS"}), 2
    )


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
    warn(
        f"With no exposure map, {path} is taken as evenly exposed over the box round its events, "
        f"in cells of {cell} pixel(s). Chip gaps and empty corners will show as correlation."
    )
    if wcs is not None:
        wcs = wcs.deepcopy()
        wcs.wcs.crpix = (wcs.wcs.crpix - low[::-1] - 0.5) / cell + 0.5
        name = "cd" if wcs.wcs.has_cd() else "cdelt"
        setattr(wcs.wcs, name, getattr(wcs.wcs, name) * cell)
    binned = placed_image(path, _histogram((pixels[chosen] - low) // cell, shape), wcs, request)
    assert binned.sampling is not None
    widths = [
        np.minimum(cell, side - cell * np.arange(n)) for side, n in zip(sides, shape, strict=True)
    ]
    return dataclasses.replace(
        binned,
        sampling=binned.sampling.in_unit(cell if wcs is None or request.pixels else 1),
        physical=(np.eye(2) / cell, 0.5 - (low[::-1] + 0.5) / cell),
        area=np.outer(*widths).astype(float),
        cell=cell,
    )


def _histogram(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    index = np.ravel_multi_index(tuple(cells.T.astype(int)), shape)
    return np.bincount(index, minlength=int(np.prod(shape))).reshape(shape).astype(float)


def _in_band(sheet: Sheet, names: list[str], request: Request) -> np.ndarray | bool:
    if request.energy is None:
        return True
    if request.energy_column is not None:
        energy = sheet.find(request.energy_column).parse()[0]
        return (energy >= request.energy[0]) & (energy < request.energy[1])
    for column in [sheet.columns[names.index(name)] for name in ("ENERGY", "PI") if name in names]:
        if factor := factor_between("keV", column.unit):
            energy = column.parse()[0]
            low, high = (float(f"{x * factor:.12g}") for x in request.energy)
            return (energy >= low) & (energy < high)
    raise ValueError(
        f"{sheet.path} has no ENERGY or PI column with a unit of energy; name a column with "
        "--energy-column, and give the range in that column's own units."
    )


def _onto_map(path: str, pixels: np.ndarray, wcs: WCS, onto: Contents) -> np.ndarray:
    if onto.healpix is not None and on_the_sky(wcs):
        from astropy import units
        from astropy_healpix import lonlat_to_healpix

        lonlat = moved(to_world(wcs, pixels), frame_of(wcs), frame_of(onto.frame)) * units.deg
        found = lonlat_to_healpix(*lonlat.T, onto.healpix.nside, order="nested")
        listed = onto.healpix.pixels
        cells = np.minimum(np.searchsorted(listed, found), len(listed) - 1)[:, None]
        inside = listed[cells[:, 0]] == found
    else:
        if (
            wcs is None
            or onto.wcs is None
            or on_the_sky(wcs) != on_the_sky(onto.wcs)
            or onto.values.ndim != 2
        ):
            raise ValueError(f"To bin {path} onto an image, both need a WCS of the same kind.")
        world = to_world(wcs, pixels)
        frame = frame_of(wcs) if on_the_sky(wcs) else None
        for k, units_here in enumerate(zip(wcs.wcs.cunit, onto.wcs.wcs.cunit, strict=True)):
            if (factor := factor_between(*map(str, units_here))) is None:
                raise ValueError(
                    f"The axes of {path} and of the image have the units {units_here}."
                )
            world[:, k] *= factor
        cells = np.floor(to_pixels(onto.wcs, world, frame)[:, ::-1] + 0.5)
        inside = ((cells >= 0) & (cells < onto.values.shape)).all(axis=1)
    if not inside.any():
        raise ValueError(f"No event of {path} falls on the map; check that they are one field.")
    return _histogram(cells[inside], onto.values.shape)
