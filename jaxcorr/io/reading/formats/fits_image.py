"""FITS images and cubes."""

import functools

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.fits_table import read_columns
from jaxcorr.io.reading.formats.grids import grid_contents
from jaxcorr.io.reading.formats.planes import Index, Stored, read_part, run_of
from jaxcorr.io.reading.formats.streams import Hdu, hdus_in
from jaxcorr.io.reading.formats.wcs_header import matrix_of, optional_wcs
from jaxcorr.io.units import factor_between, plain
from jaxcorr.support.types import ArrayLike

# The columns that a table of bands may have for their ends.
BAND_ENDS = (("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERGY", "ENERGY"))


def read_image(path: str, hdu: Hdu, request: Request) -> Contents:
    """An image, or the part of a cube that is asked for."""
    header, values = hdu.header, read_part(path, stored_image(path, hdu), request)
    wcs = optional_wcs(path, header, values.shape, request, hdus_in(hdu.path))
    found = grid_contents(path, values, request, wcs)
    found.value_unit, found.title = plain(header.get("BUNIT")), plain(header.get("OBJECT"))
    found.physical = _physical(header)
    return found


def stored_image(path: str, hdu: Hdu) -> Stored:
    """The image of this HDU. Its axes are named by their CTYPE, and another HDU may list bands."""
    numbers = range(len(hdu.shape), 0, -1)

    def energies(axis: int) -> np.ndarray:
        listed = listed_energies(hdu, hdu.shape[axis])
        return _axis_energies(path, hdu, numbers[axis]) if listed is None else listed

    names = tuple(plain(hdu.header.get(f"CTYPE{k}")).partition("-")[0].lower() for k in numbers)
    return Stored(hdu.shape, functools.partial(_unpacked, hdu), names, energies)


def _unpacked(hdu: Hdu, index: Index) -> np.ndarray:
    header = hdu.header
    start, shape = run_of(hdu.shape, index)
    is_tiled = header.get("ZIMAGE") is True
    stored = hdu.load().section[index] if is_tiled else hdu.stored(start, int(np.prod(shape)))
    values = stored.astype(float).reshape(shape)
    values *= header.get("BSCALE", 1)
    values += header.get("BZERO", 0)
    blank = header.get("BLANK", header.get("ZBLANK"))
    if stored.dtype.kind in "iu" and isinstance(blank, int):
        # BLANK is a stored value. One that cannot be stored is meant as an unsigned one.
        is_stored = np.iinfo(stored.dtype).min <= blank <= np.iinfo(stored.dtype).max
        values[(stored.reshape(shape) if is_stored else values) == blank] = np.nan
    return values


def listed_energies(cube: Hdu, count: int) -> np.ndarray | None:
    """The middles in keV of so many bands, if one of the tables in the cube's file lists them."""
    for hdu in (x for x in hdus_in(cube.path) if x.shape[:1] == (count,)):
        for names in BAND_ENDS:
            if {*names} <= {*hdu.units} and (factor := factor_between(hdu.units[names[0]], "keV")):
                return factor * np.mean(read_columns(hdu, list(names)), axis=0, dtype=float)
    return None


def _axis_energies(path: str, hdu: Hdu, k: int) -> np.ndarray:
    """The middles in keV of the planes along the WCS's axis k, from 1."""
    header = hdu.header
    factor = factor_between(plain(header.get(f"CUNIT{k}")), "keV")
    step = header.get(f"CD{k}_{k}", header.get(f"CDELT{k}"))
    kind = plain(header.get(f"CTYPE{k}")).upper()
    if factor is None or step is None or "LOG" in kind.replace("-LOG", "") or "-TAB" in kind:
        raise ValueError(
            f"{path} states no energies for its planes, in an EBOUNDS table or in CUNIT{k} and "
            f"CDELT{k}; choose one with --plane."
        )
    start = float(header.get(f"CRVAL{k}", 0))
    steps = float(step) * (np.arange(1, hdu.shape[-k] + 1) - float(header.get(f"CRPIX{k}", 0)))
    steps *= float(header.get(f"PC{k}_{k}", 1))
    return factor * (start * np.exp(steps / start) if kind.endswith("-LOG") else start + steps)


def _physical(header: fits.Header) -> tuple[ArrayLike, ArrayLike] | None:
    """From the detector's pixels to the image's, by IRAF's cards or by the alternate WCS P."""
    if "LTM1_1" in header or "LTV1" in header:
        return matrix_of(header, "LTM", 1).T, [header.get(f"LTV{k}", 0.0) for k in (1, 2)]
    for key in "PL":  # Chandra's and XMM-Newton's.
        if f"CDELT1{key}" in header and "PHYSICAL" in str(header.get(f"WCSNAME{key}", "PHYSICAL")):
            step, value, pixel = (
                np.array([header.get(f"{card}{k}{key}", float(card == "CDELT")) for k in (1, 2)])
                for card in ("CDELT", "CRVAL", "CRPIX")
            )
            return np.diag(1 / step), pixel - value / step
    return None
