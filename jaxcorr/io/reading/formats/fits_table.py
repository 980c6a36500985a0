"""FITS tables. astropy describes the columns, and only those that are used are kept."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import require_size
from jaxcorr.io.reading.formats.streams import Hdu
from jaxcorr.io.reading.sky import stated_frame
from jaxcorr.io.reading.tables.sheets import SAMPLE_ROWS, Sheet, lazy_sheet, sheet_of

# Rows are read in runs of about this size, which stay in the processor's cache.
RUN_BYTES = 2**19


def fits_sheet(path: str, hdu: Hdu) -> Sheet:
    """A binary or ASCII table."""
    if hdu.header.get("ZTABLE"):
        raise ValueError(f"{path} is a table that fpack has compressed; unpack it with funpack.")
    names, units = hdu.columns.names, hdu.columns.units
    samples = read_columns(hdu, names, min(SAMPLE_ROWS, hdu.shape[0]))
    described, frame = list(zip(names, units, samples, strict=True)), stated_frame(hdu.header)
    # TOPCAT's colfits and IDL's structures have one row, whose cells are the columns.
    if hdu.shape[0] == 1 and len({x.shape[:2] for x in samples}) == 1 and samples[0].ndim > 1:
        return sheet_of(path, [(name, unit, x[0]) for name, unit, x in described], frame=frame)

    def read(wanted: list[int]) -> list[np.ndarray]:
        return read_columns(hdu, [names[k] for k in wanted])

    return lazy_sheet(path, described, read, frame=frame)


def read_columns(hdu: Hdu, names: Sequence[str], rows: int | None = None) -> list[np.ndarray]:
    """Columns in their own type, scaled, and masked where they are null; or their first `rows`."""
    rows = hdu.shape[0] if rows is None else rows
    columns = [hdu.columns[name] for name in names]
    if hdu.header["XTENSION"] == "TABLE":
        table = hdu.load().data[:rows]
        spelt = [np.char.strip(table.view(np.ndarray)[x.name]).astype(str) for x in columns]
        gaps = [np.isin(x, ["", str(y.null).strip()]) for x, y in zip(spelt, columns, strict=True)]
        return [np.ma.array(table[x.name], mask=y) for x, y in zip(columns, gaps, strict=True)]

    record = hdu.columns.dtype.newbyteorder(">")
    if record.itemsize != hdu.shape[1]:
        raise EOFError("its columns do not add up to its rows")
    for x in columns:
        require_size(hdu.path, (rows, -(-record[x.name].itemsize // 24)))
    stored = [np.empty(rows, record[x.name].newbyteorder("=")) for x in columns]
    step = max(RUN_BYTES // record.itemsize, 1)
    runs = hdu.runs(0, rows * record.itemsize, step * record.itemsize)
    for start, run in zip(range(0, rows, step), runs, strict=True):
        for column, cells in zip(columns, stored, strict=True):
            cells[start : start + step] = np.frombuffer(run, record)[column.name]
    return [_physical(hdu, column, cells) for column, cells in zip(columns, stored, strict=True)]


def _physical(hdu: Hdu, column: fits.Column, stored: np.ndarray) -> np.ndarray:
    """The values that stored cells stand for."""
    if re.search("[PQ]", column.format):  # Arrays of any length, which are kept after the rows.
        is_sample = len(stored) < hdu.shape[0]
        return np.zeros((0, 0)) if is_sample else np.asarray(hdu.load().data[column.name])
    if column.format.endswith("X"):
        bits = np.unpackbits(stored.reshape(len(stored), -1), 1, column.format.repeat)
        return bits[:, 0] if bits.shape[1] == 1 else bits
    if column.format.endswith("L"):
        return np.ma.array(stored.view("u1") == ord("T"), mask=stored.view("u1") == 0)
    scale, zero, values = column.bscale or 1, column.bzero or 0, stored
    is_unsigned = stored.dtype.kind == "i" and (scale, zero) == (1, 2 ** (8 * stored.itemsize - 1))
    if is_unsigned:
        values = stored.view(f"u{stored.itemsize}") ^ int(zero)
    elif (scale, zero) != (1, 0):
        values = stored.astype(float) * scale + zero
    if stored.dtype.kind not in "iu" or not isinstance(column.null, int):
        return values
    # The standard's null is the stored value, but astropy states an unsigned column's own.
    may_be_own = is_unsigned and column.null != zero - 1
    own = may_be_own and values == column.null % 2**64
    return np.ma.array(values, mask=(stored == column.null) | own)
