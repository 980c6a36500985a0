"""Excel workbooks. A sheet is then read as a text table is, with its titles, units and totals."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxcorr.io.reading.formats.text_layout import decode
from jaxcorr.io.reading.formats.text_table import untidy_sheet
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

MARK, OLD_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 2**24


def workbook_sheet(path: Path, name: str | None) -> Sheet:
    """The sheet of this name or number from 1, or the only one that holds numbers."""
    _require_size(path)
    require("openpyxl", "Reading a workbook")
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # Of styles.
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            numbered = {str(k): title for k, title in enumerate(sheets, 1)}
            titles = (
                list(sheets) if name is None else [name if name in sheets else numbered.get(name)]
            )
            rows = {title: _rows(path, sheets[title]) for title in titles if title in sheets}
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
    return untidy_sheet(str(path), decode(str(path), text.getvalue().encode()), "\t", note)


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


def _rows(path: Path, sheet: Any) -> list[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(tuple(row))
        if (cells := cells + 1 + len(row)) > MAX_CELLS:
            raise ValueError(f"{path} is too large: a sheet may span {MAX_CELLS:,} cells.")
    # Empty columns before the table are no part of it.
    used = [next((k for k, x in enumerate(row) if x is not None), MAX_CELLS) for row in rows]
    return [row[min(used) :] for row in rows]


def _holds_numbers(rows: Iterable[tuple[object, ...]]) -> bool:
    return sum(any(isinstance(x, int | float) for x in row) for row in rows) > 2


def _cell(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool | float):  # With an exponent, a point cannot mark thousands.
        return f"{value:.17e}"
    return "" if value is None else " ".join(str(value).split())
