"""Bare arrays: grids with separations in pixels."""

from typing import IO

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, blank_missing, require_size
from jaxcorr.io.reading.formats.cubes import take_plane
from jaxcorr.io.sampling import Sampling


def read_npy(path: str, stream: IO[bytes], request: Request) -> Contents:
    """A `.npy` file."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{path} holds dtype {dtype}; save an array of real numbers.")
    require_size(path, shape, request)
    stream.seek(0)
    try:
        values = npy.read_array(stream, allow_pickle=False).astype(float)
    except ValueError as error:
        raise EOFError(error) from error
    return bare_array(path, values, request)


def bare_array(path: str, values: np.ndarray, request: Request, *notes: str) -> Contents:
    """An array that has no coordinates."""
    plane, applied = take_plane(path, values, request.plane)
    plane = blank_missing(path, plane.squeeze(), request.missing)
    return Contents(
        plane, Sampling("grid", np.ones(plane.ndim)), "pix", applied=applied, notes=notes
    )
