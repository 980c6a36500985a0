"""Excel workbooks. A sheet is then read as a text table is, with its titles, units and totals."""

import csv
import dataclasses
import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.io.reading.formats.text_layout import decode
from jaxcorr.io.reading.formats.text_table import untidy_sheet
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.text_cells import EPOCH
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

MARK, OLD_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 2**24
# This stands for a formula's missing result, so that its column is still one of numbers.
NO_RESULT = 1.2345678912345e-300
# A formula such as =AVERAGE(B2:B90), whose rows are captured.
OVER_ROWS = re.compile(r"\$?([A-Z]+)\$?(\d+):\$?\1\$?(\d+)")


def workbook_sheet(path: Path, name: str | None) -> Sheet:
    """The sheet of this name or number from 1, or the only one that holds numbers."""
    _require_size(path)
    require("openpyxl", "Reading a workbook")
    import openpyxl

    notes: dict[str | None, list[str]] = defaultdict(list)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # Of styles.
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            written = openpyxl.load_workbook(file, read_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            numbered = {str(k): title for k, title in enumerate(sheets, 1)}
            titles = (
                list(sheets) if name is None else [name if name in sheets else numbered.get(name)]
            )
            rows = {x: _rows(path, sheets[x], written[x], notes[x]) for x in titles if x in sheets}
        except (SyntaxError, zipfile.BadZipFile) as error:  # The first is XML's.
            raise EOFError(error) from error
    filled = [title for title in rows if len(rows) == 1 or _holds_numbers(rows[title])]
    if len(filled) != 1:
        listed = list(map(plain, filled or sheets))
        raise ValueError(
            f"{path} has the sheets {listed}; choose one, as in '{path}[{listed[0]}]'."
        )
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(map(_cell, row) for row in rows[filled[0]])
    note = f"{path}: sheet {plain(filled[0])!r}"
    found = untidy_sheet(
        str(path), decode(str(path), text.getvalue().encode()), "\t", note, *notes[filled[0]]
    )
    return dataclasses.replace(found, columns=[_calculated(found, x) for x in found.columns])


def _calculated(sheet: Sheet, column: Column) -> Column:
    """The column, which is refused if it is used and holds a formula that has no result."""

    def parse() -> tuple[np.ndarray, bool]:
        values, dated = column.parse()
        if (lacking := values == NO_RESULT).any():
            raise ValueError(
                f"{sheet.where(int(lacking.argmax()))} holds a formula that was never calculated, "
                f"in {plain(column.name)!r}; open the workbook in a spreadsheet, and save it again."
            )
        return values, dated

    return dataclasses.replace(column, parse=parse)


def _require_size(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except zipfile.BadZipFile as error:
        raise EOFError(error) from error
    if not any(entry.filename == "xl/workbook.xml" for entry in entries):
        raise ValueError(
            f"{path} is a zip archive, but no .xlsx workbook; unpack it, or save it so."
        )
    if (size := sum(entry.file_size for entry in entries)) > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{path} is too large: it unpacks to {size:,} bytes, and the limit is "
            f"{MAX_UNPACKED_BYTES:,}. Save the sheet as CSV."
        )


def _rows(path: Path, sheet: Any, written: Any, notes: list[str]) -> list[tuple[object, ...]]:
    """The values, all as wide, and without the rows that sum up others. `written` has formulas."""
    rows, formulas, cells = [], [], 0
    for each in (sheet, written):
        each.reset_dimensions()  # Some writers state them wrongly.
    for number, (row, sources) in enumerate(zip(sheet.rows, written.rows, strict=True), 1):
        if (cells := cells + 1 + len(row)) > MAX_CELLS:
            raise ValueError(f"{path} is too large: a sheet may span {MAX_CELLS:,} cells.")
        values = [cell.value for cell in row]
        own = [k for k, cell in enumerate(sources) if cell.data_type == "f"]
        numbers = {k for k, x in enumerate(values) if isinstance(x, int | float)} | {*own}
        if own and 2 * sum(_sums_up(sources[k], number) for k in own) > len(numbers):
            notes.append(f"row {number} sums up others, and is left out")
            values, own = [], []
        formulas += [(values, k) for k in own if row[k].data_type != "str"]
        rows.append(values)
    # A writer that does not calculate leaves no result, or zero for every one.
    are_zero = len(formulas) > 1 and all(values[k] == 0 for values, k in formulas)
    for values, k in formulas:
        values[k] = NO_RESULT if values[k] is None or are_zero else values[k]
    # Empty columns before the table are no part of it.
    first = min((k for row in rows for k, x in enumerate(row) if x is not None), default=0)
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise ValueError(f"{path} is too large: a sheet may span {MAX_CELLS:,} cells.")
    return [(*row, *[None] * (width - len(row)))[first:] for row in rows]


def _sums_up(cell: Any, row: int) -> bool:
    """Whether a formula is over other rows of its own column."""
    found = OVER_ROWS.search(str(cell.value))
    return bool(
        found and found[1] == cell.column_letter and not int(found[2]) <= row <= int(found[3])
    )


def _holds_numbers(rows: Iterable[tuple[object, ...]]) -> bool:
    return sum(any(isinstance(x, int | float) for x in row) for row in rows) > 2


def _cell(value: object) -> str:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(EPOCH, value)
    if isinstance(value, datetime.timedelta):
        value = EPOCH + value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool | float):  # With an exponent, a point cannot mark thousands.
        return f"{value:.17e}"
    return "" if value is None else " ".join(str(value).split())
