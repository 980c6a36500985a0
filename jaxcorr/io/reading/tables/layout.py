"""Where the table is among the rows of a text file or a workbook: under titles, above totals."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.io.reading.tables.cells import Cell, is_word, tidy
from jaxcorr.io.reading.tables.sheets import SAMPLE_ROWS, Column, Sheet
from jaxcorr.io.units import parse_unit, plain

# The cells of each line, by its number.
Rows: TypeAlias = dict[int, list[Cell]]

# A row with one of the first labels is a summary anywhere; with the second, at the table's end;
# and with the third, only below another summary.
TOTAL = r"(grand |sub-?)?(totals?|sum|summe|gesamt|mean|average|avg|median):?|.+ total"
SUMMARY = rf"({TOTAL}|min(imum)?|max(imum)?|std|count|st(an)?d(ard)?[. ]*dev(iation)?\.?|variance)"
STATISTIC = rf"({SUMMARY}|s\.?[de]\.?m?|n|cv|var|range|mode|skew\w*|kurt\w*|[qp]\d+|\d+ ?%)"
# A block of summaries has at most this many rows.
SUMMARY_ROWS = 20


class Heading(NamedTuple):
    """The columns' names and units, which may be empty, and the first line of data."""

    names: list[str]
    units: list[str]
    start: int


def is_blank(row: Sequence[Cell]) -> bool:
    """Whether a row is empty, or only a ruled line."""
    return all(isinstance(cell, str) and not cell.strip(" -=_+|:") for cell in row)


def _are_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip("-")]
    stated = [re.fullmatch(r"[(\[].*[)\]]", cell) or parse_unit(cell) is not None for cell in cells]
    return 2 * sum(map(bool, stated)) >= len(cells)


def heading_of(path: str, rows: Rows, comments: Sequence[list[str]] = ()) -> Heading:
    """The names are the last row of words above the numbers; or else one of these comments."""
    top = {n: list(map(tidy, rows[n])) for n in list(rows)[:SAMPLE_ROWS]}
    words = {n: {k for k, x in enumerate(row) if is_word(x)} for n, row in top.items()}
    data = {n: {k for k, x in enumerate(row) if x != ""} - words[n] for n, row in top.items()}
    # A title may hold a number too, but seldom two.
    if not (body := [n for n in top if len(data[n]) > 1] or [n for n in top if data[n]]):
        raise ValueError(f"{path} holds no rows of numbers or dates.")
    counts = Counter(k for n in body for k in data[n])
    numeric = {k for k, count in counts.items() if 2 * count > len(body)}
    anchor = next((n for n in body if not words[n] & numeric), body[0])
    titles = [n for n in top if n < anchor and len(words[n] & numeric) > len(data[n] & numeric)]
    start = min(n for n in top if n > max(titles, default=0) and data[n])
    width = max(
        Counter(len(top[n]) for n in body).most_common(1)[0][0], max(numeric, default=0) + 1
    )

    def names_all(row: list[str]) -> bool:
        return sum(map(bool, row)) >= max(len(numeric) - 1, min(width, 2))

    above = [[str(cell) for cell in rows[n]] for n in titles[::-1]]
    above += [row for row in comments if len(row) == width]
    has_units = len(above) > 1 and _are_units(above[0]) and names_all(above[1])
    units = [x.strip("()[]") if x.strip("-") else "" for x in above.pop(0)] if has_units else []
    names = next(filter(names_all, above), [])
    if len(names) == width - 1 and top[start][0] in ("1", 1) and width - 1 in numeric:
        names = ["", *names]  # R leaves out the name of its row numbers.
    width = max(width, len(names))
    names, units = ([*x, *[""] * width][:width] for x in (names, units))
    return Heading(names, units, start)


def _summaries(rows: Rows) -> dict[int, str]:
    """The label of each line that sums up others."""
    lines = list(rows)
    labels = [next(filter(is_word, row), "") for row in rows.values()]

    def fit(pattern: str, some: list[str]) -> list[bool]:
        return [bool(re.fullmatch(pattern, label, re.IGNORECASE)) for label in some]

    found = {n: x for n, x, fits in zip(lines, labels, fit(TOTAL, labels), strict=True) if fits}
    if 2 * len(found) > len(rows):  # The word is then a value of its column.
        return {}
    for k in range(max(2, len(rows) - SUMMARY_ROWS), len(rows)):
        summaries, statistics = (fit(f"{x}( .*)?:?", labels[k:]) for x in (SUMMARY, STATISTIC))
        is_apart = lines[k] > lines[k - 1] + 1 == lines[k - 2] + 2
        if summaries[0] and all(statistics) or is_apart and any(summaries) and all(labels[k:]):
            return found | dict(zip(lines[k:], labels[k:], strict=True))
    return found


def sheet_under(path: str, heading: Heading, rows: Rows, notes: Sequence[str] = ()) -> Sheet:
    """The table under a heading, without its summaries, and without remarks beside it."""
    width = len(heading.names)
    rows = {n: row for n, row in rows.items() if n >= heading.start and row != heading.names}
    summaries = _summaries(rows)
    notes = [
        *notes,
        *(f"line {n}, {x!r}, is a summary and is left out" for n, x in summaries.items()),
    ]
    rows = {n: row for n, row in rows.items() if n not in summaries}
    cells = np.full((len(rows), width), "", object)
    for k, (line, row) in enumerate(rows.items()):
        if any(cell != "" for cell in row[width:]):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} cells, but the table has {width}."
            )
        cells[k, : len(row)] = row[:width]

    columns = []
    for k, (name, unit) in enumerate(zip(heading.names, heading.units, strict=True)):
        filled = np.sum(cells[:, k] != "")
        # A few cells under no name, beside columns that have names, are remarks.
        if not name and any(heading.names) and 0 < 2 * filled < len(rows):
            notes.append("a few cells beside the table are left out")
        elif name or filled:
            name = unicodedata.normalize("NFKC", name)
            columns.append(Column(plain(name), plain(unit), k, cells[:, k]))
    # The row numbers that pandas and R write have no name.
    if len(columns) > 2 and not columns[0].name and all(x.name for x in columns[1:]):
        del columns[0]
    return Sheet(path, columns, lambda wanted, _: cells.T[wanted], notes=notes, lines=list(rows))
