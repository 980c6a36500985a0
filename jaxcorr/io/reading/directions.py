"""Sectors for a file's samples, and the position angles that they stand for."""

import dataclasses

import numpy as np
from astropy.coordinates import position_angle

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.sky import on_the_sky, to_world
from jaxcorr.io.sampling import Sampling
from jaxcorr.spaces.angles import FLAT_RADIUS, flatten_sky, unit_vectors


def with_sectors(
    main: Contents | None, sampling: Sampling, sectors: int
) -> tuple[Sampling, list[float] | None]:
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
        compass = None if main is None else compass_of(main)
    return dataclasses.replace(sampling, sectors=sectors), compass


def compass_of(main: Contents) -> list[float] | None:
    """That (a, b) for an image or a raster, or None if it does not say where north is."""
    wcs = main.wcs
    if wcs is None or not on_the_sky(wcs) and not main.is_raster:
        return None
    middle = (np.array(wcs.pixel_shape) - 1) / 2
    # An array's first axis is FITS's second.
    x, y = to_world(wcs, middle + [[0, 0], [0, 0.01], [0.01, 0]]).T
    if on_the_sky(wcs):
        first, second = position_angle(*map(np.radians, (x[0], y[0], x[1:], y[1:]))).deg
    elif main.curved:  # Its cells are then points, at their x and y.
        return [90.0, -1.0]
    else:
        first, second = np.degrees(np.arctan2(x[1:] - x[0], y[1:] - y[0]))
    return [round(float(first), 3) % 180, float(np.sign(np.sin(np.radians(second - first))))]


def sight_notes(sampling: Sampling) -> list[str]:
    """What the line of sight is, if there is one."""
    if sampling.mu is None and sampling.pi is None:
        return []
    axis = sampling.line_of_sight
    line = "from the origin to each pair's midpoint" if axis is None else f"axis {axis}, from 0"
    return [f"line of sight: {line}; separations are {'s' if sampling.pi is None else 'r_p'}"]
