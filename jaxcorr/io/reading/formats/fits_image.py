"""FITS images."""

import dataclasses
import warnings
from collections.abc import Iterable

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents, Request, blank_missing
from jaxcorr.io.reading.formats.cubes import take_band, take_plane
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.reading.formats.wcs_header import world_coordinates
from jaxcorr.io.reading.sky import flat_spacing
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import plain
from jaxcorr.support.types import ArrayLike


def scaled_image(hdu: fits.ImageHDU) -> np.ndarray:
    """The values of an image that was opened without scaling."""
    header = hdu.header
    stored = np.asarray(hdu.data)
    values = stored.astype(float)
    values *= header.get("BSCALE", 1)
    values += header.get("BZERO", 0)
    if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
        values[stored == header["BLANK"]] = np.nan
    return values


def read_image(path: str, hdu: fits.ImageHDU, request: Request, others: Iterable[Hdu]) -> Contents:
    """An image; `others` are the file's HDUs, where a cube's energies may be."""
    header = hdu.header
    notes = []
    values, applied = take_plane(path, scaled_image(hdu), request.plane_number)
    values = blank_missing(path, values, request.missing)
    if request.energy is not None and values.squeeze().ndim > 2:
        values, note = take_band(path, values, header, others, request)
        applied = frozenset({"energy"})
        notes = [note]
    return dataclasses.replace(
        placed_image(path, values, optional_wcs(path, header, values.ndim, request), request),
        value_unit=plain(header.get("BUNIT")),
        title=plain(header.get("OBJECT")),
        physical=_physical(header),
        applied=applied,
        notes=tuple(notes),
    )


def _physical(header: fits.Header) -> tuple[ArrayLike, ArrayLike] | None:
    """From the detector's pixels to the image's, by IRAF's cards or by the alternate WCS P."""
    if "LTM1_1" in header or "LTV1" in header:
        matrix = [[header.get(f"LTM{j}_{i}", float(i == j)) for j in (1, 2)] for i in (1, 2)]
        return matrix, [header.get(f"LTV{k}", 0.0) for k in (1, 2)]
    for key in "PL":  # Chandra's and XMM-Newton's.
        if f"CDELT1{key}" in header and "PHYSICAL" in str(header.get(f"WCSNAME{key}", "PHYSICAL")):
            step, value, pixel = (
                np.array([header.get(f"{card}{k}{key}", float(card == "CDELT")) for k in (1, 2)])
                for card in ("CDELT", "CRVAL", "CRPIX")
            )
            return np.diag(1 / step), pixel - value / step
    return None


def optional_wcs(path: str, header: fits.Header, ndim: int, request: Request) -> WCS | None:
    """The WCS. Someone who works in pixels need not mend a broken one."""
    try:
        return world_coordinates(path, header, ndim)
    except ValueError:
        if request.pixels:
            return None
        raise


def placed_image(path: str, values: np.ndarray, wcs: WCS, request: Request) -> Contents:
    """An array on the pixels of a WCS, without its axes of length one."""
    sizes = values.shape[::-1]
    ndim = values.squeeze().ndim
    if wcs is not None:
        kept = [k for k, size in enumerate(sizes) if size > 1 or k in (wcs.wcs.lng, wcs.wcs.lat)]
        wcs = wcs if len(kept) == wcs.naxis else wcs.sub([k + 1 for k in kept])
        wcs.pixel_shape = [sizes[k] for k in kept]
    if wcs is None or request.pixels:
        return Contents(values.squeeze(), Sampling("grid", np.ones(ndim)), "pix", wcs=wcs)
    long = np.array(wcs.pixel_shape) > 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = wcs.pixel_scale_matrix
    names = {str(wcs.wcs.cunit[row]) for row in np.flatnonzero(np.any(steps[:, long] != 0, axis=1))}
    if len(names) > 1 or (wcs.has_celestial and wcs.naxis > 2):
        raise ValueError(
            f"The axes of {path} have different units, {sorted(names)}, so it has no separations; "
            "choose a plane (--plane) or a band (--energy), or work in pixels (--unit pix)."
        )
    nominal = np.linalg.norm(steps, axis=0)
    spacing = flat_spacing(path, wcs, nominal)
    sampling = Sampling("grid", (nominal if spacing is None else spacing)[long][::-1])
    unit = names.pop() or ("pix" if (nominal == 1).all() else "")
    return Contents(values.squeeze(), sampling, unit, wcs=wcs, curved=spacing is None)
