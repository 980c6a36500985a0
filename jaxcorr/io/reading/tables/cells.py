"""Cells that people typed, as numbers, dates, angles or labels. What is ambiguous is refused."""

import codecs
import contextlib
import datetime
import decimal
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

# Text; or, from a workbook, also a number, a date or a duration.
Cell: TypeAlias = Any
# Describes a row's place in its file.
Where: TypeAlias = Callable[[int], str]

MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--", "–", "—", "?", "."}
NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
# With thousands set apart, for each decimal mark.
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(([, '’]\d{3})+|(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
ANGLE = re.compile(r"[+-]? ?\d+(\.\d*)?(\s*[:hd°]\s*|\s+(?=\d)|(?=[NSEW]))[\d.:ms'′\" ]*[NSEW]?")
DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d\d?[-/. ]+[A-Za-z]{3,9}[-/., ]+\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4})(,?[T ]\s*\d.*)?|\d{4}-\d\d"
)
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# A year of two digits is in the century that starts here, as in POSIX.
FIRST_YEAR = 1969
DAY = datetime.timedelta(days=1)

# How to decode a byte that is not UTF-8: as Windows does, since Excel saves text so.
AS_WINDOWS = "jaxcorr.cp1252"
codecs.register_error(
    AS_WINDOWS,
    lambda x: (x.object[x.start : x.end].decode("cp1252", "replace"), x.end),  # type: ignore[attr-defined, union-attr]
)


def tidy(cell: Cell) -> Cell:
    """A cell in plain characters, and empty if it marks a gap."""
    if not isinstance(cell, str):
        return cell
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\u2212", "-")
    if cell.endswith((")", "-")):  # Accountants' negatives: (1.5) and 1.5-.
        cell = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]*\d)-$", r"-\1\2", cell)
    return "" if cell.lower() in MISSING else cell


def is_word(cell: Cell) -> bool:
    """Whether a cell is neither a gap, nor a number, a date, an angle or a formula."""
    if not isinstance(cell, str) or NUMBER.fullmatch(cell):
        return False
    if not (cell := tidy(cell)) or re.match("=[^=]", cell):
        return False
    is_angle = ANGLE.fullmatch(cell) and not re.fullmatch(r"\d+ -?\d+", cell)
    return not (is_angle or any(x.fullmatch(cell) for x in (NUMBER, *GROUPED.values(), DATE)))


def are_words(cells: np.ndarray) -> bool:
    """Whether a column is of text. One of badly written numbers must be reported, not skipped."""
    if not all(is_word(cell) or tidy(cell) == "" for cell in cells):
        return False
    filled = list(filter(None, map(tidy, cells)))
    return 2 * sum(bool(re.match(r"[-+<>~=($€£ ]*[.,]?\d", x)) for x in filled) <= len(filled)


def decimal_mark(cells: Iterable[Cell]) -> str:
    """The one decimal mark that some of these cells cannot be read without, or ""."""
    shown = set()
    for cell in (tidy(x) for x in cells if isinstance(x, str)):
        for mark, other in (".,", ",."):
            if mark in cell or cell.count(other) > 1:
                is_number = NUMBER.fullmatch(cell) or GROUPED[mark].fullmatch(cell)
                shown |= {mark} if is_number and not GROUPED[other].fullmatch(cell) else set()
    return shown.pop() if len(shown) == 1 else ""


def _filled(cells: np.ndarray, missing: tuple[float, ...]) -> dict[int, Cell]:
    """The cells that are not gaps, by their rows."""
    gaps = {"", *missing, *(f"{x:.17g}" for x in missing), *map(str, missing)}
    return {row: cell for row, cell in enumerate(map(tidy, cells)) if cell not in gaps}


def _column(filled: dict[int, Cell], values: Iterable[float], size: int) -> np.ndarray:
    column = np.full(size, np.nan)
    column[list(filled)] = list(values)
    return column


def as_floats(
    cells: np.ndarray, where: Where, mark: str = "", missing: tuple[float, ...] = ()
) -> tuple[np.ndarray, bool]:
    """The cells with NaN for gaps, and whether they are dates, which are then in days.

    `mark` is the decimal mark of the rest of the table.
    """
    if mark != ",":
        with contextlib.suppress(ValueError, TypeError):
            return cells.astype(float), False
    filled = _filled(cells, missing)
    first = next(iter(filled.values()), 0)
    if DATE.fullmatch(first) if isinstance(first, str) else not isinstance(first, int | float):
        return _column(filled, _dates(filled, where), len(cells)), True
    own = decimal_mark(filled.values())
    numbers = (_number(cell, own, mark, where, row) for row, cell in filled.items())
    return _column(filled, numbers, len(cells)), False


def _number(cell: Cell, own: str, tables: str, where: Where, row: int) -> float:
    """A cell, given the decimal marks that its `own` column and the rest of its table show."""
    if isinstance(cell, int | float):
        return float(cell)
    cell, mark = str(cell), own or tables or "."
    grouped, other = GROUPED[mark].fullmatch(cell), "," if mark == "." else "."
    if cell.startswith("="):
        raise ValueError(
            f"{where(row)} holds a formula that was never calculated, {cell[:40]!r}; open the "
            "file in a spreadsheet, and save it again."
        )
    if not grouped and not NUMBER.fullmatch(cell):
        raise ValueError(
            f"{where(row)} holds {cell[:40]!r}, which is not a number; write it without units, or "
            "leave it empty for a gap."
        )
    # "1,234" needs evidence of the mark, and "1.234" among decimal commas needs it in its column.
    if other in cell and not (grouped and (own or tables == ".")):
        raise ValueError(
            f"{where(row)} holds {cell!r}, where {other!r} may mark decimals or thousands; write "
            "the column with decimal points and no thousands separators."
        )
    return float(re.sub(f"[ '’{other}]", "", cell).replace(",", ".").lower().replace("d", "e"))


def _moment(cell: Cell, day_first: bool) -> datetime.datetime:
    """A date. A time of day or a duration is counted from the epoch."""
    from dateutil import parser

    if isinstance(cell, datetime.timedelta):
        return EPOCH + cell
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(str(cell))
    if not (DATE.fullmatch(str(cell)) or isinstance(cell, datetime.time)):
        raise ValueError(cell)
    # A year is always followed by its month, and dates with points start with the day.
    day_first = bool(re.match(r"\d\d?\." + r"|\d\d?\D" * day_first, str(cell)))
    with warnings.catch_warnings(action="error"):  # Of a time zone that is only a name.
        found = parser.parse(str(cell), dayfirst=day_first, default=EPOCH)
    # dateutil's century for a year of two digits depends on today's date.
    year = (
        found.year if str(found.year) in str(cell) else FIRST_YEAR + (found.year - FIRST_YEAR) % 100
    )
    return found.replace(year=year)


def _dates(cells: dict[int, Cell], where: Where) -> list[float]:
    """Dates in days. One such as 14/01/2024 settles the order of the day and the month for all."""
    readings: dict[Cell, list[datetime.datetime]] = {}
    orders, doubtful = set(), []
    for row, cell in cells.items():
        if cell in readings:
            continue
        try:
            one, other = readings[cell] = [_moment(cell, first) for first in (False, True)]
        except (ValueError, OverflowError, Warning):
            raise ValueError(
                f"{where(row)} holds {str(cell)[:40]!r}, which is not a date; use YYYY-MM-DD."
            ) from None
        if one != other:
            doubtful.append(row)
        elif one.day != one.month and (start := re.match(r"(\d\d?)[-/]\d", str(cell))):
            orders.add(int(start[1]) == one.day)
    if doubtful and len(orders) != 1:
        raise ValueError(
            f"{where(doubtful[0])} holds {cells[doubtful[0]]!r}, which may have the day or the "
            "month first; use YYYY-MM-DD."
        )
    moments = (readings[cell][True in orders] for cell in cells.values())
    return [(x.replace(tzinfo=x.tzinfo or datetime.UTC) - EPOCH) / DAY for x in moments]


def compact_dates(values: np.ndarray, named: bool) -> np.ndarray | None:
    """In days, numbers that all spell dates as YYYYMMDD[hhmm[ss]]; or as YYYYMM, if `named` so."""
    filled = np.flatnonzero(np.isfinite(values))
    form = r"(1[5-9]|2[0-2])\d\d(\d{4}|\d{8}|\d{10}" + r"|\d\d" * named + ")"
    if not len(filled) or not all(re.fullmatch(form, f"{values[k]:.17g}") for k in filled):
        return None
    spelt = {k: f"{values[k]:.0f}" for k in filled.tolist()}
    cells = {k: f"{x[:6]}{x[6:8] or '01'}T{x[8:] or '00'}" for k, x in spelt.items()}
    try:
        return _column(cells, _dates(cells, str), len(values))
    except ValueError:
        if named and len(spelt[filled[0]]) > len("YYYYMM"):
            raise ValueError("A column of dates as YYYYMMDD holds one that is no date.") from None
        return None


def as_angles(
    cells: np.ndarray, where: Where, hours: bool, missing: tuple[float, ...] = ()
) -> np.ndarray | None:
    """Sexagesimal text in degrees, or None if the cells are plain numbers."""
    from astropy.coordinates import Angle

    def degrees(row: int, cell: str) -> float:
        unit = None if re.search("[hd°]", cell) else "hourangle" if hours else "deg"
        try:
            if NUMBER.fullmatch(cell):
                raise ValueError("it is a plain number among sexagesimal ones")
            return Angle(re.sub("′′|''", '"', cell.replace(",", ".")), unit).deg
        except ValueError as error:
            raise ValueError(
                f"{where(row)} holds {cell[:40]!r}, which is not an angle ({error})."
            ) from None

    filled = {row: str(cell) for row, cell in _filled(cells, missing).items()}
    if not any(ANGLE.fullmatch(cell) and not NUMBER.fullmatch(cell) for cell in filled.values()):
        return None
    with warnings.catch_warnings(action="ignore"):  # Of 60 seconds, which rounding gives.
        return _column(filled, map(degrees, filled, filled.values()), len(cells))


def as_labels(cells: np.ndarray, missing: tuple[float, ...] = ()) -> np.ma.MaskedArray:
    """The cells as whole numbers if that loses nothing, as it would for 007; otherwise as text."""
    names, rows = np.unique([str(cell).strip() for cell in cells], return_inverse=True)
    known = np.isin(np.arange(len(names)), list(_filled(names, missing)))
    # Among words, "NA" or "None" may be a name.
    gaps = (names == "") | ~known & np.array([not x.isalpha() for x in names], bool)
    if all(re.fullmatch(r"[+-]?(0|[1-9]\d*)(\.\d*)?([eE]\+?\d\d?)?", x) for x in names[known]):
        numbers = [decimal.Decimal(x) for x in np.where(known, names, "0")]
        is_whole = all(abs(x) < 2**63 and x == int(x) for x in numbers)
        if is_whole and len({*np.array(numbers)[known]}) == known.sum():
            names, gaps = np.array([int(x) for x in numbers]), ~known
    return np.ma.array(names[rows], mask=gaps[rows])
