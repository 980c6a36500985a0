"""Excel workbooks. Their cells keep their types."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxcorr.io.reading.tables.layout import Rows, heading_of, is_blank, sheet_under
from jaxcorr.io.reading.tables.sheets import Sheet, the_part
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

MARK = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 2**24
# A formula such as =AVERAGE(B2:B90), whose column and rows are captured.
OVER_ROWS = re.compile(r"\$?([A-Z]+)\$?(\d+):\$?\1\$?(\d+)")


def workbook_sheet(path: Path, name: str | None) -> Sheet:
    """The sheet of this name or number from 1, or the only one that holds numbers."""
    require("openpyxl", "Reading a workbook")
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # Of styles.
        _require_size(path, zipfile.ZipFile(file).infolist())
        book, written = (openpyxl.load_workbook(file, True, data_only=x) for x in (True, False))
        titles = [sheet.title for sheet in book.worksheets]
        titles = titles if name is None else [the_part(path, "sheet", titles, name)]
        found = {title: _rows(path, book[title], written[title]) for title in titles}
    filled = [title for title, (rows, _) in found.items() if _holds_numbers(rows)]
    title = the_part(path, "sheet", filled or titles, None)
    rows, notes = found[title]
    notes = [f"{path}: sheet {plain(title)!r}", *notes]
    return sheet_under(str(path), heading_of(str(path), rows), rows, notes)


def _require_size(path: Path, entries: list[zipfile.ZipInfo]) -> None:
    if not any(entry.filename == "xl/workbook.xml" for entry in entries):
        raise ValueError(
            f"{path} is a zip archive, but no .xlsx workbook; unpack it, or save it so."
        )
    if (size := sum(entry.file_size for entry in entries)) > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{path} is too large: it unpacks to {size:,} bytes, and the limit is "
            f"{MAX_UNPACKED_BYTES:,}. Save the sheet as CSV."
        )


def _rows(path: Path, sheet: Any, written: Any) -> tuple[Rows, list[str]]:
    """The rows, all as wide, and notes on those that sum up others. `written` has the formulas."""
    rows, notes, formulas, width = {}, [], [], 1
    for each in (sheet, written):
        each.reset_dimensions()  # Some writers state them wrongly.
    for number, (row, sources) in enumerate(zip(sheet.rows, written.rows, strict=True), 1):
        if number * (width := max(width, len(row))) > MAX_CELLS:
            raise ValueError(f"{path} is too large: a sheet may span {MAX_CELLS:,} cells.")
        values = ["" if cell.value is None else cell.value for cell in row]
        own = [k for k, cell in enumerate(sources) if cell.data_type == "f"]
        numbers = {k for k, x in enumerate(values) if isinstance(x, int | float)} | {*own}
        if 2 * sum(_sums_up(sources[k], number) for k in own) > len(numbers):
            notes.append(f"row {number} sums up others, and is left out")
        elif own or not is_blank(values):
            rows[number] = values = [x.strip() if isinstance(x, str) else x for x in values]
            formulas += [(values, k, sources[k].value) for k in own if row[k].data_type != "str"]
    # A writer that does not calculate leaves no result, or zero for every one.
    are_zero = len(formulas) > 1 and all(values[k] == 0 for values, k, _ in formulas)
    for values, k, formula in formulas:
        values[k] = "=" + str(formula).lstrip("=") if values[k] == "" or are_zero else values[k]
    return {n: row + [""] * (width - len(row)) for n, row in rows.items()}, notes


def _sums_up(cell: Any, row: int) -> bool:
    """Whether a formula is over other rows of its own column."""
    found = OVER_ROWS.search(str(cell.value))
    is_own = found is not None and found[1] == cell.column_letter
    return bool(found and is_own and not int(found[2]) <= row <= int(found[3]))


def _holds_numbers(rows: Rows) -> bool:
    return sum(any(isinstance(x, int | float) for x in row) for row in rows.values()) > 2
