"""HEALPix maps in FITS tables and images: whole, partial or of several orders."""

import math

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import (
    Contents,
    HealpixPixels,
    Request,
    blank_missing,
    require_size,
)
from jaxcorr.io.reading.formats.fits_image import scaled_image
from jaxcorr.io.reading.formats.fits_table import scaled_column
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

FRAMES = {
    "icrs": ("C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "galactic": ("G", "GAL", "GALACTIC"),
    "barycentricmeanecliptic": ("E", "ECL", "ECLIPTIC"),
}


def is_healpix(header: fits.Header) -> bool:
    """Whether a header is that of a HEALPix map. A projected image may just recall its source."""
    labelled = plain(header.get("PIXTYPE")).upper() == "HEALPIX" or "NSIDE" in header
    return labelled and "-" not in str(header.get("CTYPE1", ""))


def read_healpix(path: str, found: Hdu, request: Request) -> Contents:
    """One map, in NESTED order. A table's other columns can serve as weights and masks."""
    require("astropy_healpix", "Reading HEALPix maps")
    header = found.header
    ordering = plain(header.get("ORDERING")).upper()
    if ordering not in ("RING", "NESTED", "NEST", "NUNIQ"):
        raise ValueError(f"{path} has ORDERING {ordering!r}; set it to RING, NESTED or NUNIQ.")
    require_size(path, found.shape if found.is_image else (found.size // 8,))
    hdu = found.load()
    names = [] if found.is_image else [name.upper() for name in hdu.columns.names]
    partial = (
        "EXPLICIT" in plain(header.get("INDXSCHM")).upper()
        or plain(header.get("OBJECT")).upper() == "PARTIAL"
    )
    index = next((name for name in names if name == "UNIQ"), None) if ordering == "NUNIQ" else None
    if (
        index is None
        and names
        and (partial or ordering == "NUNIQ" or names[0] in ("PIXEL", "PIX", "HPXPIX"))
    ):
        index = names[0]
    maps = [name for name in names if name != index]

    def stored(name: str) -> tuple[np.ndarray, str]:
        if found.is_image:
            values = _image_row(path, hdu, request.plane_number)
            label = header.get("BUNIT")
        elif name.upper() in maps:
            column = hdu.columns[names.index(name.upper())]
            values = scaled_column(hdu, column.name).ravel()
            label = column.unit
        else:
            raise ValueError(f"{path} has no map in a column {name!r}; it has {maps}.")
        bad = [header["BAD_DATA"]] if isinstance(header.get("BAD_DATA"), int | float) else []
        return blank_missing(path, values, (*request.missing, *bad)), plain(label)

    free = [name for name in maps if name not in {each.upper() for each in request.reserved}]
    chosen = request.column or (free[0] if free else "")
    values, value_unit = stored(chosen)
    listed = None if index is None else np.asarray(hdu.data[index], np.int64).ravel()
    pixels, rows = (
        _several_orders(path, listed)
        if ordering == "NUNIQ"
        else _one_order(path, header, listed, len(values))
    )

    def column(name: str) -> tuple[np.ndarray, str]:
        values, label = stored(name)
        return values[rows], label

    system = plain(header.get("COORDSYS")).upper()
    source = "its image" if found.is_image else f"column {chosen}"
    return Contents(
        values[rows],
        None,
        "deg",
        value_unit,
        healpix=pixels,
        frame=next((frame for frame, spellings in FRAMES.items() if system in spellings), system),
        columns=None if found.is_image else column,
        applied=frozenset({"plane" if found.is_image else "column"}),
        notes=(f"{path}: HEALPix {ordering} at NSIDE {pixels.nside}, values from {source}",),
    )


def _image_row(path: str, hdu: fits.ImageHDU, plane: int | None) -> np.ndarray:
    values = scaled_image(hdu).squeeze()
    nside = hdu.header.get("NSIDE")
    if values.ndim != 2 or not isinstance(nside, int) or values.shape[1] != 12 * nside**2:
        return values.ravel()
    if plane is None or not 0 <= plane < len(values):
        raise ValueError(f"{path} holds {len(values)} maps; choose one with --plane, from 0.")
    return values[plane]


def _one_order(
    path: str, header: fits.Header, listed: np.ndarray | None, count: int
) -> tuple[HealpixPixels, np.ndarray]:
    """The pixels, and the entry that holds each."""
    from astropy_healpix import HEALPix

    nside = header.get("NSIDE", math.isqrt(count // 12) if listed is None else None)
    if not isinstance(nside, int) or not 0 < nside <= 2**29 or nside & (nside - 1):
        raise ValueError(f"{path} has NSIDE {nside!r}; it must be a power of two.")
    total = 12 * nside**2
    first = header.get("FIRSTPIX", 0)
    if listed is not None:
        pixels = listed
    elif count != total and count == header.get("LASTPIX", total - 1) - first + 1:
        pixels = first + np.arange(count)
    else:
        pixels = np.arange(total if count == total else 0)
    rows = np.flatnonzero(pixels >= 0)  # Negative indices pad the last row.
    fits_nside = len(pixels) == count and len(rows) > 0 and pixels.max() < total
    if fits_nside:
        pixels = pixels[rows]
        pixels = (
            HEALPix(nside).ring_to_nested(pixels)
            if "RING" in header["ORDERING"].upper()
            else pixels
        )
        order = np.argsort(pixels)
        if np.diff(pixels[order]).all():
            return HealpixPixels(nside, pixels[order]), rows[order]
    raise ValueError(f"The {count:,} pixels of {path} do not fit NSIDE {nside}.")


def _several_orders(path: str, listed: np.ndarray | None) -> tuple[HealpixPixels, np.ndarray]:
    """The same for NUNIQ indices, with every pixel divided down to the finest order."""
    from astropy_healpix import uniq_to_level_ipix

    if listed is None or listed.min() < 4:
        raise ValueError(f"{path} is NUNIQ, so it needs a column UNIQ of indices from 4 up.")
    levels, indices = uniq_to_level_ipix(listed)
    sizes = 4 ** (levels.max() - levels).astype(np.int64)
    require_size(path, (int(sizes.sum(dtype=float)),))
    order = np.argsort(indices * sizes)
    starts = (indices * sizes)[order]
    sizes = sizes[order]
    if (starts[1:] < (starts + sizes)[:-1]).any():
        raise ValueError(f"The NUNIQ pixels of {path} overlap.")
    pixels = np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
    return HealpixPixels(2 ** int(levels.max()), pixels, bool(sizes.max() > 1)), np.repeat(
        order, sizes
    )


def on_pixels(path: str, other: Contents, main: Contents) -> np.ndarray:
    """Another map's values at the main map's pixels, NaN where it has none."""
    source = other.healpix
    target = main.healpix
    assert target is not None
    if source is None or source.nside != target.nside:
        raise ValueError(f"{path} must be a HEALPix map of NSIDE {target.nside}, like the first.")
    if other.frame and main.frame and other.frame != main.frame:
        raise ValueError(f"{path} has another COORDSYS than the first map; rotate one of them.")
    if source is target:
        return other.values
    at = np.minimum(np.searchsorted(source.pixels, target.pixels), len(source.pixels) - 1)
    return np.where(source.pixels[at] == target.pixels, other.values[at], np.nan)


def centres(nside: int, pixels: np.ndarray) -> Sampling:
    """The centres of NESTED pixels."""
    from astropy_healpix import healpix_to_lonlat

    lon, lat = healpix_to_lonlat(pixels, nside, order="nested")
    return Sampling("sphere", np.stack([lon.deg, lat.deg], axis=1))
