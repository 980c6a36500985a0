"""Reading a column of text as numbers, dates or angles. What is ambiguous is refused."""

import datetime
import re
import warnings
from collections.abc import Callable

import numpy as np

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?", "."}
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
# With thousands set apart, for each decimal mark.
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(([, '’]\d{3})+|(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
ANGLE = re.compile(r"[+-]? ?\d+(\.\d*)?(\s*[:hd°]\s*|\s+(?=\d)|(?=[NSEW]))[\d.:ms'′\"″ ]*[NSEW]?")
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
    cell = cell.strip().strip("'").replace("\u2212", "-")
    # Accountants' negatives: (1.5) and 1.5-.
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]*\d)-$", r"-\1\2", cell) if cell[-1:] in ")-" else cell


def looks_like_data(cell: str) -> bool:
    """Whether a cell is a number, a date or a mark for a gap."""
    cell = _tidy(cell)
    spaced = len(cell.split()) > 2 and not re.search("[A-Za-z:]", cell)
    is_date = DATE.fullmatch(cell) and not spaced and not re.fullmatch(r"\S+ [-+.\d]+", cell)
    grouped = (
        any(pattern.fullmatch(cell) for pattern in GROUPED.values())
        and cell.count(",") < 3
        and not spaced
    )
    angle = re.search(r"[:hd°NSEW]|^[+-]?\d\d? \d\d \d\d(\.\d*)?$", cell) and ANGLE.fullmatch(cell)
    return bool(cell.lower() in MISSING or NUMBER.fullmatch(cell) or is_date or grouped or angle)


def is_text(cells: list[str]) -> bool:
    """Whether the cells are words. A number that is badly written must be reported, not skipped."""
    filled = [cell for cell in map(_tidy, cells) if cell.lower() not in MISSING]
    numeric = [cell for cell in filled if re.match(r"[-+<>~=($€£ ]*[.,]?\d", cell)]
    return 2 * len(numeric) <= len(filled) and not any(map(looks_like_data, filled))


def _shows_mark(cell: str, mark: str) -> bool:
    """Whether the cell can be read only with this decimal mark."""
    other = "," if mark == "." else "."
    plain = NUMBER.fullmatch(cell) and mark in cell
    grouped = GROUPED[mark].fullmatch(cell) and (mark in cell or cell.count(other) > 1)
    return bool((plain or grouped) and not GROUPED[other].fullmatch(cell))


def decimal_mark(columns: list[list[str]]) -> str:
    """The one decimal mark that these columns show, or ""."""
    shown = [
        mark
        for mark in ".,"
        if any(
            _shows_mark(_tidy(c), mark)
            for cells in columns
            for c in cells[:2000]
            if mark in c or len(c) > 8
        )
    ]
    return shown[0] if len(shown) == 1 else ""


def parse_column(
    cells: list[str], where: Callable[[int], str], mark: str = ""
) -> tuple[np.ndarray, bool]:
    """The column as floats with NaN for gaps, and whether they are dates, in days.

    `where` describes a row's place in the file, and `mark` is the rest of the table's decimal mark.
    """
    filled = {k: cell for k, raw in enumerate(cells) if (cell := _tidy(raw)).lower() not in MISSING}
    first = next(iter(filled.values()), "0")
    dated = not any(x.fullmatch(first) for x in (NUMBER, *GROUPED.values())) and bool(
        DATE.fullmatch(first)
    )
    values = np.full(len(cells), np.nan)
    values[list(filled)] = _dates(filled, where) if dated else _numbers(filled, where, mark)
    return values, dated


def _numbers(cells: dict[int, str], where: Callable[[int], str], table_mark: str) -> list[float]:
    own = decimal_mark([list(cells.values())])
    mark = own or table_mark or "."
    numbers = []
    for row, cell in cells.items():
        grouped = GROUPED[mark].fullmatch(cell) if not cell.isdigit() else None
        if not grouped and not NUMBER.fullmatch(cell):
            raise ValueError(
                f"{where(row)} holds {cell[:40]!r}, which is not a number; write it without "
                "units, or leave it empty for a gap."
            )
        other = "," if mark == "." else "."
        # "1,234" needs evidence of the mark, and "1.234" among decimal commas needs it in its
        # column.
        if other in cell and not (grouped and (own or table_mark == ".")):
            raise ValueError(
                f"{where(row)} holds {cell!r}, where {other!r} may mark decimals or thousands; "
                "write the column with decimal points and no thousands separators."
            )
        digits = re.sub(f"[ '’{other}]", "", cell).replace(",", ".")
        numbers.append(float(digits.lower().replace("d", "e")))
    return numbers


def compact_dates(values: np.ndarray, named: bool) -> np.ndarray | None:
    """In days, numbers that all spell dates as YYYYMMDD[hhmm[ss]]; or as YYYYMM, if `named` so."""
    known = values[np.isfinite(values)]
    if not len(known) or (known % 1).any() or known.min() < 1e5:
        return None
    digits = len(f"{known.min():.0f}")
    if (
        digits not in (6 * named, 8, 12, 14)
        or not 1500 <= known.min() / 10 ** (digits - 4) <= known.max() / 10 ** (digits - 4) < 2300
    ):
        return None
    days = np.full(len(values), np.nan)
    try:
        spelt = [f"{x:.0f}" + "01" * (digits == 6) for x in known]
        days[np.isfinite(values)] = [_parse_date(f"{x[:8]}T{x[8:] or '00'}", None) for x in spelt]
    except ValueError:
        if named and digits > 6:
            raise ValueError(
                "A column of dates as YYYYMMDD holds one that is no date; mend it."
            ) from None
        return None
    return days


def parse_angles(cells: list[str], hours: bool, where: Callable[[int], str]) -> np.ndarray | None:
    """Sexagesimal text in degrees, or None if the cells are plain numbers."""
    from astropy.coordinates import Angle

    filled = {
        k: cell
        for k, raw in enumerate(cells)
        if (cell := raw.strip().replace("\u2212", "-")).lower() not in MISSING
    }
    if not any(ANGLE.fullmatch(cell) and not NUMBER.fullmatch(cell) for cell in filled.values()):
        return None
    angles = np.full(len(cells), np.nan)
    for row, cell in filled.items():
        try:
            if NUMBER.fullmatch(cell):
                raise ValueError("it is a plain number among sexagesimal ones")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of 60 seconds, which rounding gives.
                spelt = re.sub("′′|''", '"', cell.replace(",", "."))
                unit = None if re.search("[hd°]", cell) else "deg"
                if hours and not re.search("[d°]", cell):
                    unit = "hourangle"
                angles[row] = Angle(spelt, unit).deg
        except ValueError as error:
            raise ValueError(
                f"{where(row)} holds {cell[:40]!r}, which is not an angle ({error})."
            ) from None
    return angles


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
    readings = []
    furthest = 0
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
        row = rows[furthest]
        problem = "is not a date in the column's format"
    elif differ := np.flatnonzero(np.ptp(readings, axis=0)).tolist():
        row = rows[differ[0]]
        problem = "may have the day or the month first"
    else:
        return readings[0]
    raise ValueError(f"{where(row)} holds {cells[row][:40]!r}, which {problem}; use YYYY-MM-DD.")
