"""Splitting a text table into cells, as people and spreadsheets write them."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxcorr.io.reading.tables.text_cells import looks_like_data
from jaxcorr.io.units import parse_unit

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SAMPLE_LINES = 200
# A row with one of the first labels is a summary anywhere; with the second, at the table's end;
# and with the third, only below another summary.
TOTAL = re.compile(
    r"(?i)(grand |sub-?)?(totals?|sum|summe|gesamt|mean|average|avg|median):?|.+ total"
)
SUMMARY = re.compile(
    rf"{TOTAL.pattern}|(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?|"
    r"max(imum)?|std|count|st(an)?d(ard)?[. ]*dev(iation)?\.?|variance)( .*)?:?"
)
STATISTIC = re.compile(
    r"(?i)(s\.?[de]\.?m?|n|cv|var|range|mode|skew\w*|kurt\w*|[qp]\d+|\d+ ?%)( .*)?:?"
)
# A block of summaries has at most this many rows.
SUMMARY_ROWS = 20
# Spreadsheets' errors, such as #DIV/0!, are cells and not comments.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|sep=)')
REMARK = re.compile(r":$|^=$")
QUOTED = re.compile(r'(?<![^,;\t\r\n])"(?:[^"]|""){0,2000}+"(?![^,;\t\r\n])')


class TextTable(NamedTuple):
    """Column names and units (empty if there are none), the cells, and each row's line number."""

    names: list[str]
    units: list[str]
    columns: list[list[str]]
    lines: list[int]
    delimiter: str
    notes: tuple[str, ...]


def decode(path: str, content: bytes) -> str:
    """Text in the encoding that it marks; else UTF-8; else Windows', which only affects names."""
    encoding = next((name for mark, name in MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            f"{path} is not FITS, a raster, a table or an array; if it is text, save it again as "
            "UTF-8."
        )
    return re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which the most lines come apart into data."""

    def score(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in lines[:SAMPLE_LINES])
        return sum(len(row) > 1 and all(looks_like_data(c) for c in row if c) for row in rows)

    def numbers(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in lines[:SAMPLE_LINES])
        return sum(looks_like_data(cell) for row in rows if len(row) > 1 for cell in row if cell)

    def presence(delimiter: str) -> int:
        return sum(len(_split(line, delimiter)) > 1 for line in lines[:SAMPLE_LINES])

    # A tab or a semicolon on most lines is a delimiter; a comma there may be a decimal mark.
    for delimiter in "\t;|":
        if presence(delimiter) > min(len(lines), SAMPLE_LINES) / 2 and (
            delimiter != "\t" or score("\t") >= max(score(" "), score(","))
        ):
            return delimiter
    return max(" ,", key=lambda x: (score(x), numbers(x), presence(x) * (x == ",")))


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(map(looks_like_data, cells)) >= len(cells)


def _without_words(rows: list[list[str]]) -> list[list[str]]:
    """The rows without the columns that mostly hold words, unless that leaves one empty."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    numeric = [
        2 * sum(map(looks_like_data, column)) >= len(column)
        for column in zip(*(row for row in rows if len(row) == width), strict=True)
    ]
    cut = [list(itertools.compress(row, numeric)) if len(row) == width else [] for row in rows]
    return [cells if any(cells) else row for cells, row in zip(cut, rows, strict=True)]


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line's number and text. A quoted cell may run over several."""
    joined = QUOTED.sub(lambda cell: re.sub(r"\r\n?|\n", "\0", cell[0]), text)
    number = 1
    for line in _geo_eas(joined.splitlines()):
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _header(candidates: list[list[str]], width: int, delimiter: str) -> list[str]:
    """The first candidate with about as many names as the data have cells."""
    for row in candidates:
        fits = len(row) == width if delimiter == " " else len(row) >= width - 1
        if fits and any(row[1:]):
            return row
    return []


def _is_units(row: list[str]) -> bool:
    """Whether a row under the names gives their units."""
    cells = [cell for cell in row if cell.strip("-")]
    stated = [re.fullmatch(r"[(\[].*[)\]]", cell) or parse_unit(cell) is not None for cell in cells]
    return 2 * sum(map(bool, stated)) >= len(cells)


def _spaced_names(line: str, width: int) -> list[str]:
    """The names over columns that spaces divide, whatever divides the names."""
    words = re.findall(r'(?:"[^"]*"|[^\s,;(\[]+)?(?:\s*[(\[][^)\]]*[)\]])?', line)
    for names in (_split(line, " "), words, re.split(r"[,;\t]|\s\s+", line)):
        names = [name.strip(' ",;') for name in names if name.strip(" ,;")]
        if len(names) == width:
            return names
    return []


def _geo_eas(lines: list[str]) -> list[str]:
    """The lines with a GeoEAS header (a title, a count, a name on each line) made a plain one."""
    found = re.fullmatch(r"\s*(\d\d?)(\s+\d+){0,3}\s*", lines[1]) if len(lines) > 3 else None
    names = lines[2 : 2 + int(found[1])] if found else []
    if not names or not all(re.match(r"\s*[A-Za-z]", name) for name in names):
        return lines
    # A name may be followed by its unit, or by a description.
    parts = [re.split(r"\s\s+|\t", name.strip().replace('"', "")) for name in names]
    names = [
        f'"{x[0]} [{x[1]}]"' if x[1:] and parse_unit(x[1]) is not None else f'"{x[0]}"'
        for x in parts
    ]
    return [""] * (1 + len(names)) + [" ".join(names), *lines[2 + len(names) :]]


def _summaries(data: list[tuple[int, list[str]]]) -> dict[int, str]:
    """The label of each line that sums up others."""

    def label(row: list[str]) -> str:
        return next((cell for cell in row if cell and not looks_like_data(cell)), "")

    def has(pattern: re.Pattern[str], row: list[str]) -> bool:
        return any(map(pattern.fullmatch, row))

    found = {n: label(row) for n, row in data if has(TOTAL, row)}
    if 2 * len(found) > len(data):  # The word is then a value of its column.
        return {}
    for k in range(max(2, len(data) - SUMMARY_ROWS), len(data)):
        rows = [row for _, row in data[k:]]
        is_apart = data[k][0] > data[k - 1][0] + 1 and data[k - 1][0] == data[k - 2][0] + 1
        follow = has(SUMMARY, rows[0]) and all(has(SUMMARY, x) or has(STATISTIC, x) for x in rows)
        if follow or is_apart and any(has(SUMMARY, x) for x in rows) and all(map(label, rows)):
            return found | {n: label(row) for n, row in data[k:]}
    return found


def split_table(path: str, text: str, delimiter: str | None = None) -> TextTable:
    """Find the delimiter, skip titles and comments, and find the header if there is one."""
    numbered = [
        (n, line)
        for n, line in _numbered_lines(text)
        if line.strip(" \t-=_+|") and not line.startswith("```")
    ]
    comments = {n: line for n, line in numbered if COMMENT.match(line)}
    body = [(n, re.sub(r"\s#\s.*", "", line)) for n, line in numbered if n not in comments]
    try:
        delimiter = delimiter or _delimiter([line for _, line in body])
        rows = [(n, row) for n, line in body if any(row := _split(line, delimiter))]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}.") from error

    # A title can look like data ("Run,7"); the data start after the last header near the top.
    sample = _without_words([row for _, row in rows[:SAMPLE_LINES]])
    top = list(map(_is_data, sample))
    if not any(top):
        raise ValueError(f"{path} holds no rows of numbers or dates.")
    plain = [all(looks_like_data(cell) for cell in row if cell) for row in sample]
    anchor = plain.index(True) if any(plain) else top.index(True)
    start = max((k + 1 for k in range(anchor) if not top[k]), default=0)
    widths = Counter(len(row) for _, row in rows[start:])
    width = max(widths.most_common(1)[0][0], 2 if 2 in widths else 1)
    above = [(n, line.lstrip("# \t")) for n, line in comments.items() if n < rows[start][0]]
    raw = dict(body)
    heads = [raw[n] for n, _ in rows[:start]][::-1] + [line for _, line in above[::-1][:2] if line]
    candidates = [
        _spaced_names(line, width) if delimiter == " " else _split(line, delimiter)
        for line in heads
    ]
    units: list[str] = []
    if (
        len(candidates) > 1
        and _is_units(candidates[0] or ["?"])
        and sum(map(bool, candidates[1])) >= max(width - 1, 2)
    ):
        units = [cell.strip("()[]") if cell.strip("-") else "" for cell in candidates.pop(0)]
    names = _header(candidates[: start + 1], width, delimiter)
    if not start and (not names or any(map(REMARK.search, names))) and above:
        # Some programs put the names in their first comment, and remarks below them.
        first = above[0][1]
        listed = _spaced_names(first, width) if delimiter == " " else _split(first, delimiter)
        if len(listed) == width and not any(map(REMARK.search, listed)):
            names, units = listed, []
    width = max(width, len(names))

    data = [(n, row) for n, row in rows[start:] if row != names]
    summaries = _summaries(data)
    notes = [f"line {n}, {label!r}, is a summary and is left out" for n, label in summaries.items()]
    data = [(n, row) for n, row in data if n not in summaries]
    for n, row in data:
        # With spaces between cells, only a two-column table shows which cell is missing.
        short = len(row) < width and delimiter == " " and width > 2
        if any(row[width:]) or short:
            raise ValueError(f"Line {n} of {path} has {len(row)} cells, but the table has {width}.")
    columns = [[row[k] if k < len(row) else "" for _, row in data] for k in range(width)]
    names, units = ((each + [""] * width)[:width] for each in (names, units))
    return TextTable(names, units, columns, [n for n, _ in data], delimiter, tuple(notes))
