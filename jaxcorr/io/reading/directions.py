"""Sectors for a file's samples, and the position angles that they stand for."""

import dataclasses

import numpy as np
from astropy.coordinates import position_angle

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.sky import middle_of, on_the_sky, to_world
from jaxcorr.io.sampling import Sampling
from jaxcorr.spaces.angles import FLAT_RADIUS, flatten_sky, unit_vectors

# A compass (a, b) says that the position angle is a° + b · direction. This is that of axes that
# point east and north.
EAST_NORTH = [90.0, -1.0]


def with_sectors(
    sampling: Sampling, sectors: int | None, centre: np.ndarray | None = None
) -> Sampling:
    """The sampling with any sectors. The sky is then projected about a centre, or its own."""
    if sampling.kind == "sphere" and sectors is not None:
        middle = middle_of(sampling.coordinates) if centre is None else centre
        centre = np.asarray(unit_vectors(*middle[:, None]))[0]
        lon, lat = sampling.coordinates.T
        if np.min(unit_vectors(lon, lat) @ centre) < np.cos(np.radians(FLAT_RADIUS)):
            raise ValueError(
                f"Sectors need a flat field, but this one reaches over {FLAT_RADIUS:g} degrees "
                f"from its centre; crop it."
            )
        sampling = Sampling("points", flatten_sky(lon, lat, centre) * sampling.scale)
    return dataclasses.replace(sampling, sectors=sectors)


def compass_of(main: Contents | None, sampling: Sampling) -> list[float] | None:
    """The compass of samples from this file, or None if nothing says where north is."""
    if sampling.kind == "sphere":
        return list(EAST_NORTH)
    if main is None or (wcs := main.wcs) is None or not (on_the_sky(wcs) or main.is_raster):
        return None
    middle = (np.array(wcs.pixel_shape) - 1) / 2
    # An array's first axis is FITS's second.
    x, y = to_world(wcs, middle + [[0, 0], [0, 0.01], [0.01, 0]]).T
    if on_the_sky(wcs):
        first, second = position_angle(*map(np.radians, (x[0], y[0], x[1:], y[1:]))).deg
    elif main.curved:  # Its cells are then points, at their x and y.
        return list(EAST_NORTH)
    else:
        first, second = np.degrees(np.arctan2(x[1:] - x[0], y[1:] - y[0]))
    return [round(float(first), 3) % 180, float(np.sign(np.sin(np.radians(second - first))))]
