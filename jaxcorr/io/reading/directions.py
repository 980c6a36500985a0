"""Sectors for a file's samples, and the position angles that they stand for."""

import dataclasses

import numpy as np
from astropy.coordinates import position_angle

from jaxcorr.io.reading.sky import WCS, on_the_sky, to_world
from jaxcorr.io.sampling import Sampling
from jaxcorr.spaces.angles import FLAT_RADIUS, flatten_sky, unit_vectors


def with_sectors(wcs: WCS, sampling: Sampling, sectors: int) -> tuple[Sampling, list[float] | None]:
    """The sampling with sectors, and (a, b): the position angle is a° + b · direction."""
    compass: list[float] | None
    if sampling.kind == "sphere":
        vectors = unit_vectors(*sampling.coordinates.T)
        middle = vectors.mean(axis=0)
        if (vectors @ middle).min() < np.cos(np.radians(FLAT_RADIUS)) * np.linalg.norm(middle):
            raise ValueError(
                f"Sectors need a flat field, but this one reaches over {FLAT_RADIUS:g} degrees "
                f"from its centre; crop it."
            )
        sampling = Sampling("points", flatten_sky(*sampling.coordinates.T) * sampling.scale)
        compass = [90.0, -1.0]  # The axes are east and north.
    else:
        compass = compass_of(wcs)
    return dataclasses.replace(sampling, sectors=sectors), compass


def compass_of(wcs: WCS) -> list[float] | None:
    """That (a, b) for an image, or None if it is not on the sky."""
    if not on_the_sky(wcs):
        return None
    middle = (np.array(wcs.pixel_shape) - 1) / 2
    # An array's first axis is FITS's second.
    lon, lat = np.radians(to_world(wcs, middle + [[0, 0], [0, 0.01], [0.01, 0]])).T
    first, second = position_angle(lon[0], lat[0], lon[1:], lat[1:]).deg
    return [round(float(first), 3) % 180, float(np.sign(np.sin(np.radians(second - first))))]
