"""From a header to a WCS. wcslib fills what is malformed with ones, so that is checked first."""

import math
import re
import warnings
from collections.abc import Iterable

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Request
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.units import canonical, plain

NUMERIC = re.compile(r"(CDELT|CRVAL|CRPIX|CROTA)\d|(CD|PC|PV)\d+_\d+|EQUINOX|L(ON|AT)POLE")
LOOKUP_CARDS = re.compile(r"CPDIS|D2IM|DP\d|CPERR")
LOOKUP_TABLES = ("WCSDVARR", "D2IMARR")


def _as_numbers(path: str, header: fits.Header) -> None:
    for key in [key for key in header if NUMERIC.fullmatch(key)]:
        text = str(header[key]).strip().upper()
        try:
            header[key] = float((text.lstrip("JB") if key == "EQUINOX" else text).replace("D", "E"))
        except ValueError:
            raise ValueError(
                f"The WCS of {path} has {key} = {plain(text)!r}, which is not a number; mend it, "
                f"or use --unit pix."
            ) from None


def matrix_of(header: fits.Header, name: str, diagonal: float) -> np.ndarray:
    """The first two axes of a matrix such as CD, with this diagonal where it has no cards."""
    axes = (1, 2)
    return np.array(
        [[header.get(f"{name}{i}_{j}", diagonal * (i == j)) for j in axes] for i in axes]
    )


def _settle_scale(path: str, header: fits.Header, ndim: int) -> None:
    """Leave one complete statement of the pixel size, or refuse."""
    stated = {key[:2] for key in header if re.fullmatch("(CD|PC)[12]_[12]", key)}
    cd, pc = matrix_of(header, "CD", 0), matrix_of(header, "PC", 1)
    mend = "mend it, or use --unit pix"
    steps = np.array([header.get(f"CDELT{k}", np.nan) for k in (1, 2)])
    scaled = pc * np.nan_to_num(steps, nan=1)[:, None]
    unscaled = np.isclose(np.linalg.norm(scaled, axis=1), 1, rtol=1e-3)[:ndim]
    if "CD" in stated:
        if not np.any(cd, axis=1)[:ndim].all():
            raise ValueError(f"The WCS of {path} has only part of a CD matrix; {mend}.")
        agree = "PC" not in stated or np.allclose(scaled, cd, rtol=0, atol=1e-3 * np.abs(cd).max())
        if not agree and not unscaled.all():  # A PC with no scale says nothing against the CD.
            raise ValueError(f"The WCS of {path} has CD and PC matrices that disagree; {mend}.")
        del header["PC?_?"]
        for k in range(3, ndim + 1):
            header.setdefault(f"CD{k}_{k}", header.get(f"CDELT{k}", 1.0))
    elif (lacking := np.isnan(steps[:ndim]) & unscaled).any():
        celestial = "-" in str(header.get("CTYPE1", ""))
        if celestial or not lacking.all():
            raise ValueError(
                f"The WCS of {path} has no CDELT{np.argmax(lacking) + 1}, so no pixel size; {mend}."
            )
    elif (steps == 0).any():
        raise ValueError(f"The WCS of {path} has a pixel size of zero; {mend}.")


def optional_wcs(
    path: str,
    header: fits.Header,
    shape: tuple[int, ...],
    request: Request,
    hdus: Iterable[Hdu] = (),
) -> WCS | None:
    """The WCS of an image of this shape, or None if the header states no pixel size.

    Someone who works in pixels need not mend a broken one.
    """
    if not any(re.fullmatch(r"CDELT\d|(CD|PC)\d+_\d+", key) for key in header):
        return None
    try:
        return _world_coordinates(path, header.copy(), shape, hdus)
    except ValueError:
        if request.pixels:
            return None
        raise


def _world_coordinates(
    path: str, header: fits.Header, shape: tuple[int, ...], hdus: Iterable[Hdu]
) -> WCS:
    _as_numbers(path, header)
    _settle_scale(path, header, len(shape))
    for key in header["CUNIT?"]:
        header[key] = canonical(plain(header[key]))
    # A drizzled image keeps the cards of distortions that have been removed, and a cutout those of
    # tables that it lacks.
    if not str(header.get("CTYPE1", "")).endswith("-SIP"):
        del header["A_ORDER*"], header["B_ORDER*"], header["AP_ORDER*"], header["BP_ORDER*"]
    cards = [key for key in header if LOOKUP_CARDS.match(key)]
    tables = [hdu.load() for hdu in hdus if hdu.name in LOOKUP_TABLES] if cards else []
    for key in () if tables else cards:
        header.remove(key, remove_all=True, ignore_missing=True)
    # Distortions are for two axes, so those of a cube's single plane are left out.
    ndim = 2 if math.prod(shape[:-2]) == 1 < len(shape) else len(shape)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of dates and keywords that were mended.
            wcs = WCS(header, fits.HDUList([fits.PrimaryHDU(), *tables]), naxis=ndim)
            wcs.wcs.set()
    except Exception as error:  # wcslib has many exception types of its own.
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"The WCS of {path} is broken ({reason}); mend its header.") from error
    return wcs
