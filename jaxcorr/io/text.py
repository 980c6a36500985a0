"""Splitting a text table into cells, as people and spreadsheets write them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from jaxcorr.io.cells import looks_like_data

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SAMPLE_LINES = 200
# Spreadsheets' errors, such as #DIV/0!, are cells and not comments.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|sep=)')


class TextTable(NamedTuple):
    """Column names (empty if unnamed), the columns' cells, and each row's line number."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int]


def decode(path: str, content: bytes) -> str:
    """Text in the encoding that it marks; else UTF-8; else Windows', which only affects names."""
    encoding = next((name for mark, name in MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(
            f"{path} is not FITS, .npy or a text table; if it is text, save it again as UTF-8."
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

    def presence(delimiter: str) -> int:
        return sum(len(_split(line, delimiter)) > 1 for line in lines[:SAMPLE_LINES])

    # A tab or a semicolon on most lines is a delimiter; a comma there may be a decimal mark.
    for delimiter in "\t;|":
        if presence(delimiter) > min(len(lines), SAMPLE_LINES) / 2 and (
            delimiter != "\t" or score("\t") >= max(score(" "), score(","))
        ):
            return delimiter
    return max(
        ", ", key=lambda delimiter: (score(delimiter), presence(delimiter) * (delimiter == ","))
    )


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(map(looks_like_data, cells)) >= len(cells)


def _header(candidates: list[list[str]], width: int, delimiter: str) -> list[str]:
    """The first candidate with about as many names as the data have cells."""
    for row in candidates:
        fits = len(row) == width if delimiter == " " else len(row) >= width - 1
        if fits and any(row[1:]):
            return row
    return []


def split_table(path: str, text: str) -> TextTable:
    """Find the delimiter, skip titles and comments, and find the header if there is one."""
    numbered = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    comments = {n: line for n, line in numbered if COMMENT.match(line)}
    body = [(n, re.sub(r"\s#\s.*", "", line)) for n, line in numbered if n not in comments]
    try:
        delimiter = _delimiter([line for _, line in body])
        rows = [(n, row) for n, line in body if any(row := _split(line, delimiter))]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}.") from error

    # A title can look like data ("Run,7"); the data start after the last header near the top.
    top = [_is_data(row) for _, row in rows[:SAMPLE_LINES]]
    if not any(top):
        raise ValueError(f"{path} holds no rows of numbers or dates.")
    plain = [all(looks_like_data(cell) for cell in row if cell) for _, row in rows[:SAMPLE_LINES]]
    anchor = plain.index(True) if any(plain) else top.index(True)
    start = max((k + 1 for k in range(anchor) if not top[k]), default=0)
    widths = Counter(len(row) for _, row in rows[start:])
    width = max(widths.most_common(1)[0][0], 2 if 2 in widths else 1)
    above = [line.lstrip("# \t") for n, line in comments.items() if n < rows[start][0]]
    candidates = [row for _, row in rows[:start]][::-1]
    candidates += [_split(line, delimiter) for line in above[-1:] if line]
    names = _header(candidates, width, delimiter)
    width = max(width, len(names))

    data = [(n, row) for n, row in rows[start:] if row != names]
    for n, row in data:
        # With spaces between cells, only a two-column table shows which cell is missing.
        short = len(row) < width and delimiter == " " and width > 2
        if any(row[width:]) or short:
            raise ValueError(f"Line {n} of {path} has {len(row)} cells, but the table has {width}.")
    columns = [[row[k] if k < len(row) else "" for _, row in data] for k in range(width)]
    return TextTable(names + [""] * (width - len(names)), columns, [n for n, _ in data])
