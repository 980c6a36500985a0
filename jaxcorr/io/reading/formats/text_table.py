"""Tables and matrices as text."""

import functools
import io

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.npy import bare_array
from jaxcorr.io.reading.formats.text_layout import decode, split_table
from jaxcorr.io.reading.tables.sheets import Column, Sheet, array_column
from jaxcorr.io.reading.tables.text_cells import decimal_mark, is_text, parse_column
from jaxcorr.io.units import plain
from jaxcorr.support.types import ArrayLike

# Larger files are first tried as plain numbers, and the largest must be.
QUICK_BYTES = 2**21
MAX_UNTIDY_BYTES = 2**28
# Without a header, this many columns are a map's and not a table's.
MATRIX_COLUMNS = 8


def text_sheet(path: str, content: bytes) -> Sheet:
    """A CSV, whitespace, GeoEAS or ECSV table."""
    if len(content) > QUICK_BYTES and (sheet := _plain_numbers(path, content)):
        return sheet
    if len(content) > MAX_UNTIDY_BYTES:
        raise ValueError(
            f"{path} is too large: beyond {MAX_UNTIDY_BYTES:,} bytes, every row of a text table "
            "must hold plain numbers. Tidy it, or save it as FITS or Parquet."
        )
    text = decode(path, content)
    return _ecsv(path, text) if text.lstrip().startswith("# %ECSV") else untidy_sheet(path, text)


def untidy_sheet(path: str, text: str, delimiter: str | None = None, *notes: str) -> Sheet:
    """A table as people write one."""
    table = split_table(path, text, delimiter)
    # A few cells under no name, beside columns that have names, are remarks.
    is_remark = [
        any(table.names) and not name and 0 < 2 * sum(map(bool, cells)) < len(cells)
        for name, cells in zip(table.names, table.columns, strict=True)
    ]
    notes += ("a few cells beside the table are left out",) * any(is_remark)
    sheet = Sheet(path, [], table.lines, notes=(*notes, *table.notes))
    mark = decimal_mark(table.columns)
    for name, unit, cells, skip in zip(
        table.names, table.units, table.columns, is_remark, strict=True
    ):
        parse = functools.cache(functools.partial(parse_column, cells, sheet.where, mark))
        if not skip and (name or any(cells)):
            sheet.columns.append(Column(plain(name), plain(unit), parse, cells.copy))
    # The row numbers that pandas and R write have no name.
    if (
        len(sheet.columns) > 2
        and not sheet.columns[0].name
        and all(c.name for c in sheet.columns[1:])
    ):
        del sheet.columns[0]
    return sheet


def _plain_numbers(path: str, content: bytes) -> Sheet | None:
    """A large table, by NumPy's parser with the layout of its first lines; None if that fails."""
    start = (
        decode(path, content[: content.rfind(b"\n", 0, 2**16)])
        if b"\0" not in content[: 2**16]
        else ""
    )
    try:
        table = split_table(path, start)
        numeric = [k for k, cells in enumerate(table.columns) if cells[0] and not is_text(cells)]
        if "%ECSV" in start[:20] or decimal_mark(table.columns) == ",":
            return None
        delimiter = None if table.delimiter == " " else table.delimiter
        # Reading every column also checks that no row has too many.
        used = None if len(numeric) == len(table.columns) else numeric
        numbers = np.loadtxt(
            io.BytesIO(content),
            delimiter=delimiter,
            encoding="latin1",
            skiprows=table.lines[0] - 1,
            quotechar='"',
            ndmin=2,
            usecols=used,
        )
    except ValueError:
        return None

    def column(k: int) -> Column:
        if k not in numeric:
            return array_column(
                path, table.names[k], "", lambda: np.array(table.columns[k]), text=True
            )
        return array_column(
            path, table.names[k], table.units[k], lambda: numbers[:, numeric.index(k)]
        )

    columns = [column(k) for k in range(len(table.columns))]
    return Sheet(path, columns[len(columns) > 2 and not table.names[0] and all(table.names[1:]) :])


def _ecsv(path: str, text: str) -> Sheet:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    try:
        table = Table.read(text.strip().splitlines(), format="ascii.ecsv")
    except Exception as error:  # YAML, CSV and conversion errors have no common type.
        raise ValueError(f"{path} is not valid ECSV: {error}") from error
    named: dict[str, ArrayLike] = {}
    for name, data in table.columns.items():
        if isinstance(data, SkyCoord):
            named |= {"ra": data.icrs.ra, "dec": data.icrs.dec}
        else:
            named[name] = data

    def column(name: str, data: ArrayLike) -> Column:
        wordy = not hasattr(data, "mjd") and data.dtype.kind in "SU"
        return array_column(
            path, name, getattr(data, "unit", None) and str(data.unit), lambda: data, wordy
        )

    return Sheet(path, [column(*each) for each in named.items()])


def read_matrix(sheet: Sheet, request: Request) -> Contents | None:
    """The sheet as a map, if it has no names and more columns than positions and a value need."""
    if (
        request.column
        or request.positions
        or request.reserved
        or any(c.name for c in sheet.columns)
    ):
        return None
    width = len(sheet.columns)
    if width < (5 if request.pixels else MATRIX_COLUMNS):
        return None
    values = np.stack([column.parse()[0] for column in sheet.columns], axis=1)
    note = f"{sheet.path}: a matrix of numbers, read as a map"
    # pandas numbers the columns, and perhaps the rows.
    for skip in (0, 1):
        if np.array_equal(values[0, skip:], np.arange(width - skip)) and (
            not skip or np.isnan(values[0, 0])
        ):
            values = values[1:, skip:]
            note = f"{note} without its row and column numbers"
            break
    return bare_array(sheet.path, values, request, note)
