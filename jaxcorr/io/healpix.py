"""HEALPix maps in FITS tables."""

from typing import Any

import numpy as np

from jaxcorr._extras import require
from jaxcorr.io.samples import Healpix, Samples, Sampling, Selection, plain, require_size

UNSEEN = -1.6375e30


def is_healpix(hdu: Any) -> bool:
    """Whether a table HDU holds a HEALPix map."""
    return plain(hdu.header.get("PIXTYPE")).upper() == "HEALPIX" or "NSIDE" in hdu.header


def read_healpix(path: str, hdu: Any, selection: Selection) -> Samples:
    """One column of a whole-sky or partial map, in NESTED order."""
    require("astropy_healpix", "Reading HEALPix maps")
    from astropy_healpix import HEALPix

    header, names = hdu.header, [name.upper() for name in hdu.columns.names]
    ordering, nside = plain(header.get("ORDERING")).upper(), header.get("NSIDE")
    if ordering not in ("RING", "NESTED", "NEST"):
        raise ValueError(f"{path} has ORDERING {ordering!r}; set it to RING or NESTED.")
    if not isinstance(nside, int) or not 0 < nside <= 2**29 or nside & (nside - 1):
        raise ValueError(f"{path} has NSIDE {nside!r}; it must be a power of two.")
    explicit = plain(header.get("INDXSCHM")).upper() == "EXPLICIT" or names[0] == "PIXEL"
    maps = names[explicit:]
    name = (selection.column or (maps[0] if maps else "")).upper()
    if name not in maps:
        raise ValueError(f"{path} has no map in a column {name!r}; it has {maps}.")
    column = hdu.columns[names.index(name)]
    require_size(path, (header["NAXIS2"], getattr(column.format, "repeat", 1)))

    values = np.asarray(hdu.data[name], float).ravel()
    for missing in (UNSEEN, header.get("BAD_DATA"), column.null):
        if isinstance(missing, int | float):
            values[np.isclose(values, missing, rtol=1e-6, atol=0)] = np.nan
    total = 12 * nside**2
    if explicit:
        pixels = np.asarray(hdu.data[names[0]], np.int64).ravel()
    elif len(values) == header.get("LASTPIX", total - 1) - header.get("FIRSTPIX", 0) + 1:
        pixels = header.get("FIRSTPIX", 0) + np.arange(len(values))
    else:
        pixels = np.arange(total if len(values) == total else 0)
    fits_nside = len(pixels) == len(values) > 0 and 0 <= pixels.min() <= pixels.max() < total
    if not fits_nside or len(np.unique(pixels)) != len(pixels):
        raise ValueError(f"The {len(values):,} pixels of {path} do not fit NSIDE {nside}.")
    if ordering == "RING":
        pixels = HEALPix(nside).ring_to_nested(pixels)
    order = np.argsort(pixels)
    frame = plain(header.get("COORDSYS")).upper().replace("EQ", "C")[:1].replace("Q", "C")
    return Samples(
        values[order], None, "deg", plain(column.unit), healpix=Healpix(nside, pixels[order], frame)
    )


def on_pixels(path: str, other: Samples, target: Healpix) -> np.ndarray:
    """Another map's values at the target's pixels, NaN where it has none."""
    source = other.healpix
    if source is None or source.nside != target.nside:
        raise ValueError(f"{path} must be a HEALPix map of NSIDE {target.nside}, like the first.")
    if source.frame and target.frame and source.frame != target.frame:
        raise ValueError(f"{path} has another COORDSYS than the first map; rotate one of them.")
    at = np.minimum(np.searchsorted(source.pixels, target.pixels), len(source.pixels) - 1)
    return np.where(source.pixels[at] == target.pixels, other.values[at], np.nan)


def centres(nside: int, pixels: np.ndarray) -> Sampling:
    """The centres of NESTED pixels."""
    from astropy_healpix import healpix_to_lonlat

    lon, lat = healpix_to_lonlat(pixels, nside, order="nested")
    return Sampling("sphere", np.stack([lon.deg, lat.deg], axis=1))
