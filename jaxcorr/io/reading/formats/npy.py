"""Bare arrays: grids with separations in pixels."""

from typing import IO

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, blank_missing, require_size
from jaxcorr.io.reading.formats.cubes import take_plane
from jaxcorr.io.reading.tables.sheets import Sheet, array_column
from jaxcorr.io.sampling import Sampling
from jaxcorr.support.messages import warn

# An array of at most this many columns, and this many times as many rows, looks like a table.
FEW_COLUMNS, TALL = 4, 10


def read_npy(path: str, stream: IO[bytes], request: Request | None) -> Contents | Sheet:
    """A `.npy` file. It is a table if its columns have names, or if they are asked for."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject or dtype.kind not in "biuf" and not (dtype.names and len(shape) == 1):
        raise ValueError(f"{path} holds dtype {dtype}; save an array of real numbers.")
    asked = request is None or request.column is not None or request.positions is not None
    is_table = bool(dtype.names) or asked and len(shape) == 2
    require_size(path, shape, None if is_table else request)
    require_size(path, (*shape, -(-dtype.itemsize // 16)))
    stream.seek(0)
    try:
        values = npy.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise EOFError(error) from error
    if is_table:
        named = [(name, values[name]) for name in dtype.names or ()] or [("", x) for x in values.T]
        return Sheet(
            path, [array_column(path, name, "", x.view, x.dtype.kind in "SU") for name, x in named]
        )
    if len(shape) == 2 and 1 < shape[1] <= FEW_COLUMNS and shape[0] > TALL * shape[1]:
        warn(f"{path} is read as a map of shape {shape}. If it is a table, pass --positions.")
    return bare_array(path, values.astype(float), request or Request())


def bare_array(path: str, values: np.ndarray, request: Request, *notes: str) -> Contents:
    """An array that has no coordinates."""
    plane, applied = take_plane(path, values, request.plane_number)
    plane = blank_missing(path, plane.squeeze(), request.missing)
    return Contents(
        plane, Sampling("grid", np.ones(plane.ndim)), "pix", applied=applied, notes=notes
    )
