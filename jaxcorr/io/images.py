"""FITS images and their world coordinates."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.wcs import WCS

from jaxcorr.geometry.sphere import warn_if_curved
from jaxcorr.io.samples import Samples, Sampling, Selection, plain

# Pixel axes count as perpendicular, and a projection's scale as nominal, to this fraction.
DISTORTION = 0.01
# Two maps' pixels coincide if they are this close, in pixels.
ALIGNMENT = 0.05


def read_image(path: str, hdu: Any, selection: Selection) -> Samples:
    """An image HDU that was opened without scaling."""
    header, stored = hdu.header, np.asarray(hdu.data)
    values = stored.astype(float) * header.get("BSCALE", 1) + header.get("BZERO", 0)
    if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
        values[stored == header["BLANK"]] = np.nan
    values = take_plane(path, values, selection.plane)

    wcs = _world_coordinates(path, header, values.shape)
    axes = [axis for axis, size in enumerate(values.shape) if size > 1]
    if wcs is None or selection.pixels:
        spacing, unit = np.ones(len(axes)), "pix"
    else:
        spacing, unit = _spacing(path, wcs, values.shape, axes)
    kept = None if wcs is None else _without_extra_axes(wcs, values.shape)
    return Samples(
        values.squeeze(),
        Sampling("grid", spacing),
        unit,
        plain(header.get("BUNIT")),
        plain(header.get("OBJECT")),
        kept,
    )


def take_plane(path: str, values: np.ndarray, plane: int | None) -> np.ndarray:
    """One plane of a cube, with its axis kept; any other array as it is."""
    axes = [axis for axis, size in enumerate(values.shape) if size > 1]
    if not axes:
        raise ValueError(f"{path} holds fewer than two samples, so there is nothing to correlate.")
    if plane is None or len(axes) < 3:
        return values
    count = values.shape[axes[0]]
    if not 0 <= plane < count:
        raise ValueError(f"{path} has planes 0 to {count - 1}, so no plane {plane}.")
    return values.take([plane], axes[0])


def _world_coordinates(path: str, header: Any, shape: tuple[int, ...]) -> Any:
    if not any(re.fullmatch(r"CDELT\d|(CD|PC)\d+_\d+", key) for key in header):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Notices of dates and keywords that were mended.
            linear = header.copy()
            for key in [key for key in linear if re.match(r"[AB]P?_|CPDIS|D2IM|DP\d|CPERR", key)]:
                linear.remove(key, remove_all=True, ignore_missing=True)
            wcs = WCS(linear)
            wcs = wcs if wcs.naxis == len(shape) else wcs.sub(len(shape))
            wcs.wcs.set()
    except Exception as error:  # wcslib has many exception types of its own.
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"The WCS of {path} is broken ({reason}); mend its header.") from error
    return wcs


def _without_extra_axes(wcs: Any, shape: tuple[int, ...]) -> Any:
    sky = (wcs.wcs.lng, wcs.wcs.lat)
    kept = wcs.sub([k + 1 for k, size in enumerate(shape[::-1]) if size > 1 or k in sky])
    kept.pixel_shape = [size for k, size in enumerate(shape[::-1]) if size > 1 or k in sky]
    return kept


def _spacing(path: str, wcs: Any, shape: tuple[int, ...], axes: list[int]) -> tuple[Any, str]:
    """The pixel size along each of the array's `axes`, and its unit."""
    columns = [len(shape) - 1 - axis for axis in axes]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = wcs.pixel_scale_matrix[:, columns]
    names = {str(wcs.wcs.cunit[row]) for row in np.flatnonzero(np.any(steps != 0, axis=1))}
    if len(names) > 1:
        raise ValueError(
            f"The axes of {path} have different units, {sorted(names)}, so it has no separations; "
            "choose a plane (--plane), or work in pixels (--unit pix)."
        )
    spacing = np.linalg.norm(steps, axis=0)
    if not (spacing > 0).all():
        raise ValueError(f"The WCS of {path} has a pixel size of zero; mend it, or use --unit pix.")
    if np.abs((steps / spacing).T @ (steps / spacing) - np.eye(len(axes))).max() > DISTORTION:
        raise ValueError(f"The pixel axes of {path} are skewed; reproject it, or use --unit pix.")
    if wcs.has_celestial and set(columns) <= {wcs.wcs.lng, wcs.wcs.lat}:
        spacing = _on_the_sky(path, wcs, shape, columns, spacing)
        warn_if_curved(float(np.linalg.norm(spacing * np.take(shape, axes))) / 2)
    return spacing, names.pop() or ("pix" if (spacing == 1).all() else "")


def _on_the_sky(
    path: str, wcs: Any, shape: tuple[int, ...], columns: list[int], nominal: Any
) -> Any:
    """The nominal pixel size, unless the projection has another at the middle of the image."""
    middle = (np.array(shape[::-1]) - 1) / 2
    world = np.radians(wcs.wcs_pix2world([middle, *(middle + np.eye(len(shape))[columns])], 0))
    lon, lat = world[:, wcs.wcs.lng], world[:, wcs.wcs.lat]
    local = np.degrees(angular_separation(lon[0], lat[0], lon[1:], lat[1:]))
    if not np.abs(local / nominal - 1).max() > DISTORTION:
        return nominal
    warnings.warn(
        f"The projection of {path} is far from its reference point; using the pixel size at the "
        f"middle of the image, {local} deg, not the header's {nominal} deg.",
        stacklevel=2,
    )
    return local


def same_pixels(first: Any, second: Any) -> bool:
    """Whether two WCS of equal shape put their pixels in the same places."""
    if [name[:4] for name in first.wcs.ctype] != [name[:4] for name in second.wcs.ctype]:
        return False
    corners = np.indices((3,) * first.naxis).reshape(first.naxis, -1).T / 2
    corners *= np.array(first.pixel_shape) - 1
    world = first.wcs_pix2world(corners, 0)
    on_sky = np.isfinite(world).all(axis=1)
    return bool(
        (np.abs(second.wcs_world2pix(world[on_sky], 0) - corners[on_sky]) < ALIGNMENT).all()
    )
