"""Reading a column of text as numbers or dates. What is ambiguous is refused."""

import datetime
import re
from collections.abc import Callable

import numpy as np

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?", "."}
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
DATE = re.compile(
    r"\d{1,4}[-/. ]+(\d{1,2}|[A-Za-z]{3,9})[-/., ]+\d{1,4}.*"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4}.*|\d{4}-\d\d"
)
DAYS = ["%Y/%m/%d", "%Y-%m-%d", "%Y.%m.%d", "%Y-%m", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y"]
DAYS += ["%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"]
DAYS += [f"%{a}{s}%{b}{s}%{year}" for a, b in ("dm", "md") for s in "/-" for year in "Yy"]
TIMES = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
EPOCH = datetime.datetime(1970, 1, 1)


def _tidy(cell: str) -> str:
    return cell.strip().strip("'").replace("\u2212", "-")


def looks_like_data(cell: str) -> bool:
    """Whether a cell is a number, a date or a mark for a gap."""
    cell = _tidy(cell)
    spaced = len(cell.split()) > 2 and not re.search("[A-Za-z:]", cell)
    is_date = DATE.fullmatch(cell) and not spaced and not re.fullmatch(r"\S+ [-+.\d]+", cell)
    return bool(cell.lower() in MISSING or NUMBER.fullmatch(cell) or is_date)


def is_text(cells: list[str]) -> bool:
    """Whether no cell holds a number or a date."""
    return not any(cell and cell.lower() not in MISSING and looks_like_data(cell) for cell in cells)


def parse_column(cells: list[str], where: Callable[[int], str]) -> tuple[np.ndarray, bool]:
    """The column as floats with NaN for gaps, and whether they are dates, in days.

    `where` describes a row's place in the file.
    """
    filled = {k: cell for k, raw in enumerate(cells) if (cell := _tidy(raw)).lower() not in MISSING}
    first = next(iter(filled.values()), "0")
    dated = not NUMBER.fullmatch(first) and bool(DATE.fullmatch(first))
    values = np.full(len(cells), np.nan)
    values[list(filled)] = (_dates if dated else _numbers)(filled, where)
    return values, dated


def _numbers(cells: dict[int, str], where: Callable[[int], str]) -> list[float]:
    for row, cell in cells.items():
        if not NUMBER.fullmatch(cell):
            raise ValueError(
                f"{where(row)} holds {cell[:40]!r}, which is not a number; write it without units "
                "or thousands separators, or leave it empty for a gap."
            )
    commas = {row: cell for row, cell in cells.items() if "," in cell}
    if commas and (
        any("." in cell for cell in cells.values()) or all(map(GROUPED.fullmatch, commas.values()))
    ):
        row, cell = next(iter(commas.items()))
        raise ValueError(
            f"{where(row)} holds {cell!r}, where the comma may mark decimals or thousands; write "
            "the column with decimal points and no thousands separators."
        )
    return [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells.values()]


def _days(moment: datetime.datetime) -> float:
    epoch = EPOCH if moment.tzinfo is None else EPOCH.replace(tzinfo=datetime.UTC)
    return (moment - epoch) / datetime.timedelta(days=1)


def _parse_date(cell: str, day: str | None) -> float:
    if day is None:
        return _days(datetime.datetime.fromisoformat(cell))
    for time in TIMES:
        try:
            return _days(datetime.datetime.strptime(cell, day + time))
        except ValueError:
            continue
    raise ValueError(cell)


def _dates(cells: dict[int, str], where: Callable[[int], str]) -> list[float]:
    """Dates in whichever one format reads the whole column."""
    readings, furthest = [], 0
    for day in (None, *DAYS):
        days: list[float] = []
        try:
            days.extend(_parse_date(cell, day) for cell in cells.values())
        except ValueError:
            furthest = max(furthest, len(days))
            continue
        if day is None:
            return days
        readings.append(days)
    rows = list(cells)
    if not readings:
        row, problem = rows[furthest], "is not a date in the column's format"
    elif differ := np.flatnonzero(np.ptp(readings, axis=0)).tolist():
        row, problem = rows[differ[0]], "may have the day or the month first"
    else:
        return readings[0]
    raise ValueError(f"{where(row)} holds {cells[row][:40]!r}, which {problem}; use YYYY-MM-DD.")
