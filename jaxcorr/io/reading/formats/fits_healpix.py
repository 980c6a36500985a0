"""HEALPix maps in FITS files: whole, partial, of several orders, HealSparse, and coverage maps."""

import math
import re

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import Contents, HealpixPixels, Request, require_size
from jaxcorr.io.reading.formats.fits_image import listed_energies, stored_image
from jaxcorr.io.reading.formats.fits_table import read_columns
from jaxcorr.io.reading.formats.planes import Stored, read_part
from jaxcorr.io.reading.formats.streams import Hdu, hdus_in
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

FRAMES = {
    "icrs": ("C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "galactic": ("G", "GAL", "GALACTIC"),
    "barycentricmeanecliptic": ("E", "ECL", "ECLIPTIC"),
}
# The names that a column of the pixels' indices goes by.
INDEX = re.compile(r"UNIQ|(I|HPX?|HEAL)?_?PIX(EL)?_?(IDX?|INDEX|\d+)?|HPX\d*|INDEX|IDX?")
# The order of the smallest pixels, in which coverage maps give their ranges.
FINEST = 29

# The pixels that a file holds, and which of its entries each has.
Listing = tuple[HealpixPixels, np.ndarray | slice]


def is_healpix(header: fits.Header) -> bool:
    """Whether a header is that of a HEALPix map. A projected image may just recall its source."""
    labelled = _word(header, "PIXTYPE") == "HEALPIX" or "NSIDE" in header or "MOCVERS" in header
    return labelled and "-" not in _word(header, "CTYPE1")


def read_healpix(path: str, hdu: Hdu, request: Request) -> Contents:
    """One map, in NESTED order. A table's other columns can serve as weights and masks."""
    require("astropy_healpix", "Reading HEALPix maps")
    if _word(hdu.header, "PIXTYPE") == "HEALSPARSE":
        return _healsparse(path, list(hdus_in(hdu.path)), request)
    header, units = hdu.header, hdu.units
    ordering = _word(header, "ORDERING")
    if ordering == "RANGE" or ordering == "NUNIQ" and len(units) == 1:
        return _coverage(path, hdu, request.onto)
    if ordering not in ("RING", "NESTED", "NEST", "NUNIQ"):
        raise ValueError(f"{path} has ORDERING {ordering!r}; set it to RING, NESTED or NUNIQ.")
    index = _index_column(hdu)
    maps = [name for name in units if name != index]
    listed = (
        None if index is None else np.ma.filled(_cells(path, hdu, index), -1).astype(int).ravel()
    )
    count = 12 * _nside(path, header.get("NSIDE", 1)) ** 2 if listed is None else len(listed)

    def part(name: str) -> tuple[np.ndarray, str]:
        if hdu.is_image:
            stored, unit = stored_image(path, hdu), plain(header.get("BUNIT"))
        elif name.upper() in maps:
            stored, unit = _stored_column(path, hdu, name, count), units[name.upper()]
        else:
            raise ValueError(f"{path} has no map in a column {name!r}; it has {maps}.")
        is_stack = stored.shape[-1] == count and "NSIDE" in header or listed is not None
        axes = 1 if is_stack else len(stored.shape)
        stored = stored._replace(plane_axes=axes, null=header.get("BAD_DATA"))
        values = read_part(path, stored, request)
        if is_stack and values.size > stored.shape[-1]:
            raise ValueError(
                f"{path} holds {values.size // stored.shape[-1]} maps; choose one with "
                "--plane, from 0, or a band with --energy."
            )
        return values.ravel(), unit

    free = [name for name in maps if name not in {each.upper() for each in request.reserved}]
    chosen = request.column or next(iter(free), "")
    main, value_unit = part(chosen)
    if ordering == "NUNIQ":
        pixels, rows = _several_orders(path, listed)
    else:
        pixels, rows = _one_order(path, header, listed, len(main))

    def column(name: str) -> tuple[np.ndarray, str]:
        found, unit = part(name)
        return found[rows], unit

    source = "its image" if hdu.is_image else f"column {chosen}"
    request.notes.append(
        f"{path}: HEALPix {ordering} at NSIDE {pixels.nside}, values from {source}"
    )
    found = _contents(main[rows], pixels, header, value_unit)
    if not hdu.is_image:
        found.columns = column
        request.applied.add("column")
    return found


def _word(header: fits.Header, key: str) -> str:
    return plain(header.get(key)).upper()


def _contents(
    values: np.ndarray, pixels: HealpixPixels, header: fits.Header, unit: str = ""
) -> Contents:
    system, nowhere = _word(header, "COORDSYS"), Sampling("sphere", np.zeros((0, 2)))
    frame = next((frame for frame, spellings in FRAMES.items() if system in spellings), system)
    return Contents(values, nowhere, "deg", unit, healpix=pixels, frame=frame)


def _nside(path: str, nside: object) -> int:
    if not isinstance(nside, int) or not 0 < nside <= 2**FINEST or nside & (nside - 1):
        raise ValueError(f"{path} has NSIDE {nside!r}; it must be a power of two.")
    return nside


def _index_column(hdu: Hdu) -> str | None:
    """The column that says which pixel each entry is, by its name or else by the header."""
    header, names = hdu.header, list(hdu.units)
    is_partial = "EXPLICIT" in _word(header, "INDXSCHM") or _word(header, "OBJECT") == "PARTIAL"
    for name in filter(INDEX.fullmatch, names if len(names) > 1 else ()):
        if "PIX" in name or hdu.columns[name].dtype.base.kind == "i":  # Else a spectral index.
            return name
    return names[0] if names and (is_partial or _word(header, "ORDERING") == "NUNIQ") else None


def _cells(path: str, hdu: Hdu, name: str) -> np.ndarray:
    """A column, unless it is too large."""
    require_size(path, (hdu.shape[0], *hdu.columns[name].dtype.shape))
    return read_columns(hdu, [name])[0]


def _stored_column(path: str, hdu: Hdu, name: str, count: int) -> Stored:
    """A row holds a run of pixels or, if there is a row for each of them, a spectrum."""
    cells = _cells(path, hdu, name)
    cells = cells.reshape(count, -1).T if len(cells) == count else cells.ravel()

    def energies(axis: int) -> np.ndarray:
        if (found := listed_energies(hdu, len(cells))) is None:
            raise ValueError(f"{path} has no EBOUNDS table; choose a map with --plane.")
        return found

    return Stored(cells.shape, lambda x: np.ma.filled(cells[x].astype(float), np.nan), (), energies)


def _one_order(path: str, header: fits.Header, listed: np.ndarray | None, count: int) -> Listing:
    """For so many entries, which are the `listed` pixels or else a run of them."""
    from astropy_healpix import HEALPix

    nside = _nside(path, header.get("NSIDE", math.isqrt(count // 12) if listed is None else None))
    total, is_ring = 12 * nside**2, _word(header, "ORDERING") == "RING"
    if listed is None and count == total:
        pixels = np.arange(total)
        rows = HEALPix(nside).nested_to_ring(pixels) if is_ring else slice(None)
        return HealpixPixels(nside, pixels), rows
    first = header.get("FIRSTPIX", 0)
    if listed is None and count == header.get("LASTPIX", total - 1) - first + 1:
        listed = first + np.arange(count)
    if listed is not None and len(listed) == count and 0 <= listed.max() < total:
        rows = np.flatnonzero(listed >= 0)  # Negative indices pad the last row.
        nested = HEALPix(nside).ring_to_nested(listed[rows]) if is_ring else listed[rows]
        pixels, order = np.unique(nested, return_index=True)
        if len(pixels) == len(rows):
            return HealpixPixels(nside, pixels), rows[order]
    raise ValueError(f"The {count:,} pixels of {path} do not fit NSIDE {nside}.")


def _ranges(path: str, uniq: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Where NUNIQ pixels start among those of the finest order, and how many each spans."""
    from astropy_healpix import uniq_to_level_ipix

    if uniq is None or uniq.min() < 4:
        raise ValueError(f"{path} is NUNIQ, so it needs a column UNIQ of indices from 4 up.")
    levels, indices = uniq_to_level_ipix(uniq)
    sizes = 4 ** (FINEST - levels).astype(int)
    return indices * sizes, sizes


def _several_orders(path: str, uniq: np.ndarray | None) -> Listing:
    """For NUNIQ indices, with every pixel divided down to the size of the smallest."""
    starts, sizes = _ranges(path, uniq)
    order, smallest = np.argsort(starts), int(sizes.min())
    starts, sizes = starts[order] // smallest, sizes[order] // smallest
    require_size(path, (int(sizes.sum(dtype=float)),))
    if (starts[1:] < (starts + sizes)[:-1]).any():
        raise ValueError(f"The NUNIQ pixels of {path} overlap.")
    pixels = np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
    nside = 2**FINEST // math.isqrt(smallest)
    return HealpixPixels(nside, pixels, bool(sizes.max() > 1)), np.repeat(order, sizes)


def _coverage(path: str, hdu: Hdu, onto: Contents | None) -> Contents:
    """Whether a multi-order coverage map holds the centre of each of another map's pixels."""
    if onto is None or onto.healpix is None:
        raise ValueError(f"{path} is a MOC, which has no values; it can mask a HEALPix map.")
    listed = np.asarray(_cells(path, hdu, next(iter(hdu.units))), int)
    if _word(hdu.header, "ORDERING") == "RANGE":
        ends = listed.reshape(-1, 2).T
    else:
        ends = np.cumsum(_ranges(path, listed), axis=0)
    # A pixel's centre is the first corner of its last quarter.
    size = (2**FINEST // onto.healpix.nside) ** 2
    middles = onto.healpix.pixels * size + size // 4 * 3
    begun, ended = (np.searchsorted(x, middles, "right") for x in np.sort(ends))
    return _contents(1.0 * (begun > ended), onto.healpix, hdu.header)


def _healsparse(path: str, hdus: list[Hdu], request: Request) -> Contents:
    """An index of coarse pixels, and then a block of NESTED pixels for each that is covered."""
    coarse, fine = hdus[0], hdus[-1]
    if coarse is fine or not fine.is_image or any(map(fine.header.get, ("WIDEMASK", "BITPACK"))):
        raise ValueError(f"{path} is a HealSparse map of records or bits; save one plain map.")
    index, sparse = (stored_image(path, hdu)._replace(plane_axes=1) for hdu in (coarse, fine))
    offsets = read_part(path, index, Request()).ravel()
    sparse = sparse._replace(null=fine.header.get("SENTINEL"))
    values = read_part(path, sparse, Request(missing=request.missing)).ravel()
    nside = _nside(path, fine.header.get("NSIDE"))
    block = 12 * nside**2 // len(offsets)
    # The first block is the empty one, which stands for every pixel that is not covered.
    covered = np.flatnonzero(offsets + block * np.arange(len(offsets)) >= block)
    pixels = (block * covered[:, None] + np.arange(block)).ravel()
    values, unit = values[pixels + offsets[pixels // block].astype(int)], fine.header.get("BUNIT")
    request.notes.append(f"{path}: HealSparse at NSIDE {nside}")
    found = _contents(values, HealpixPixels(nside, pixels), fine.header, plain(unit))
    found.frame = found.frame or "icrs"  # The format's own functions take RA and Dec.
    return found


def entries_of(listed: HealpixPixels, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each pixel is among those listed, and whether it is there at all."""
    at = np.minimum(np.searchsorted(listed.pixels, pixels), len(listed.pixels) - 1)
    return at, listed.pixels[at] == pixels


def on_pixels(path: str, other: Contents, main: Contents) -> np.ndarray:
    """Another map's values at the main map's pixels, NaN where it has none."""
    source, target = other.healpix, main.healpix
    assert target is not None
    if source is None or source.nside != target.nside:
        raise ValueError(f"{path} must be a HEALPix map of NSIDE {target.nside}, like the first.")
    if other.frame and main.frame and other.frame != main.frame:
        raise ValueError(f"{path} has another COORDSYS than the first map; rotate one of them.")
    if source is target:
        return other.values
    at, is_there = entries_of(source, target.pixels)
    return np.where(is_there, other.values[at], np.nan)


def centres(nside: int, pixels: np.ndarray) -> Sampling:
    """The centres of NESTED pixels."""
    from astropy_healpix import healpix_to_lonlat

    lon, lat = healpix_to_lonlat(pixels, nside, order="nested")
    return Sampling("sphere", np.stack([lon.deg, lat.deg], axis=1))
