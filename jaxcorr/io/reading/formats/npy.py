"""Bare arrays: grids with separations in pixels."""

import io
from typing import IO

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, require_size
from jaxcorr.io.reading.formats.grids import grid_contents
from jaxcorr.io.reading.formats.planes import Stored, read_part
from jaxcorr.io.reading.tables.sheets import Sheet, sheet_of

# An array of at most this many columns, and this many times as many rows, looks like a table.
FEW_COLUMNS, TALL = 4, 10


def read_npy(path: str, stream: IO[bytes], request: Request | None) -> Contents | Sheet:
    """A `.npy` file. It is a table if its columns have names, or if they are asked for."""
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject or dtype.kind not in "biuf" and not (dtype.names and len(shape) == 1):
        raise ValueError(f"{path} holds dtype {dtype}; save an array of real numbers.")

    def whole() -> np.ndarray:
        """A plain file is mapped into memory, so that only the part that is used is read."""
        is_plain = isinstance(stream, io.BufferedReader)
        require_size(path, () if is_plain else (*shape, -(-dtype.itemsize // 16)))
        stream.seek(0)
        try:
            return np.load(stream.name, "r") if is_plain else npy.read_array(stream)
        except ValueError as error:
            raise EOFError(error) from error

    asked = request is None or request.column is not None or request.positions is not None
    if dtype.names or asked and len(shape) == 2:
        require_size(path, shape[:1])
        table = whole()
        names = dtype.names or [""] * shape[1]
        columns = [table[name] for name in names] if dtype.names else table.T
        return sheet_of(path, [(name, "", x) for name, x in zip(names, columns, strict=True)])
    request = request or Request()
    is_tall = len(shape) == 2 and 1 < shape[1] <= FEW_COLUMNS and shape[0] > TALL * shape[1]
    if is_tall and not request.pixels and request.onto is None:
        raise ValueError(
            f"{path} has shape {shape}, and may be a table or a map; pass --positions for a "
            "table, and --unit pix for a map."
        )
    stored = Stored(shape, lambda index: np.array(whole()[index], float))
    return grid_contents(path, read_part(path, stored, request), request)
