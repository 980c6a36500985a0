"""Delimited text. Its first lines show the layout, and a long table is then read by columns."""

import csv
import dataclasses
import functools
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.grids import grid_contents
from jaxcorr.io.reading.formats.planes import Stored, read_part
from jaxcorr.io.reading.formats.streams import MAX_TEXT_BYTES, TooLargeError, open_text
from jaxcorr.io.reading.tables import layout
from jaxcorr.io.reading.tables.cells import MISSING, NUMBER, decimal_mark, is_word, tidy
from jaxcorr.io.reading.tables.layout import Heading, Rows, heading_of, is_blank, sheet_under
from jaxcorr.io.reading.tables.sheets import Sheet, own_type
from jaxcorr.io.units import parse_unit
from jaxcorr.support.extras import require
from jaxcorr.support.limits import require_memory

# The layout is taken from so many characters besides comments, but from no fewer lines than this.
HEAD_CHARACTERS, HEAD_LINES = 2**16, 30
# With its comments, that start may have so many.
MAX_HEAD = 2**24
# The starts of so many lines have a vote on the delimiter.
VOTERS, LINE_START = 50, 1000
# Without a header, this many columns are a map's and not a table's.
MATRIX_COLUMNS = 8
# Spreadsheets' errors, such as #DIV/0!, are cells and not comments.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|sep=|```)')


def text_sheet(path: Path) -> Sheet:
    """A table that commas, semicolons, tabs, bars or spaces divide."""
    with open_text(path, np.inf) as text:
        head = list(_head(path, text))
        is_long = bool(text.read(1))
    stated = _gslib(head) or _sextractor(head)
    start = stated.start if stated else 1
    delimiter = _delimiter(head[start - 1 :])
    rows = _rows(path, head, delimiter, start, is_whole=not is_long)
    heading = stated or _heading(path, head, rows, delimiter)
    sheet = _sheet(path, heading, rows, delimiter)
    if not is_long:
        return sheet
    long = _LongTable(path, heading, delimiter, sheet, sum(map(len, head)) / len(rows))
    return dataclasses.replace(sheet, read=long.read, lines=None, notes=long.notes)


def _head(path: Path, text: TextIO) -> Iterator[str]:
    size = count = total = 0
    while (size < HEAD_CHARACTERS or count < HEAD_LINES) and (line := text.readline(MAX_HEAD)):
        if "\0" in line:
            raise ValueError(f"{path} is not FITS, a raster or a table in a format that is read.")
        if (total := total + len(line)) >= MAX_HEAD:
            raise ValueError(f"{path} is too large in its comments or its lines to be a table.")
        yield line
        if not COMMENT.match(line):
            size, count = size + len(line), count + 1


def _gslib(lines: list[str]) -> Heading | None:
    """A GSLIB or GeoEAS heading: a title, a count, and a name on each line."""
    found = re.fullmatch(r"\s*(\d\d?)(\s+\d+){0,3}\s*", lines[1]) if len(lines) > 3 else None
    names = lines[2 : 2 + int(found[1])] if found else []
    if not names or not all(re.match(r"\s*[A-Za-z]", name) for name in names):
        return None
    # A name may be followed by its unit, or by a description.
    parts = [[*re.split(r"\s\s+|\t", name.strip().replace('"', "")), ""] for name in names]
    units = [x[1] if parse_unit(x[1]) is not None else "" for x in parts]
    return Heading([x[0] for x in parts], units, 3 + len(names))


def _sextractor(lines: list[str]) -> Heading | None:
    """The heading of SExtractor's numbered comments. astropy needs a row to see the vectors."""
    comments = list(itertools.takewhile(re.compile(r"#\s*\d+\s+[A-Z]").match, lines))
    if len(comments) < 2:
        return None
    from astropy.io import ascii

    table = ascii.read(lines[: len(comments) + 1], format="sextractor", guess=False)
    return Heading(table.colnames, [str(x.unit or "") for x in table.itercols()], len(comments) + 1)


def _delimiter(lines: list[str]) -> str:
    """The first that parts numbers on most lines. `csv.Sniffer` is misled by decimal commas."""
    body = [x[:LINE_START] for x in lines if re.search(r"\d", x) and not COMMENT.match(x)][-VOTERS:]

    def votes(delimiter: str) -> tuple[int, int]:
        """How many lines it parts into some data, and how many into a full row of nothing else."""
        rows = [next(csv.reader([_bare(x, delimiter)], delimiter=delimiter), []) for x in body]
        words = [[is_word(cell) for cell in row] for row in rows if len(row) > 1]
        widths = Counter(len(row) for row in words if not any(row))
        return sum(not all(row) for row in words), max(widths.values(), default=0)

    for delimiter in "\t;|,":
        some, full = votes(delimiter)
        if 2 * some > len(body) and (delimiter in ";|" or full >= votes(" ")[1]):
            return delimiter
    return " "


def _bare(line: str, delimiter: str) -> str:
    """A line without its comment, and with single spaces if those divide it."""
    line = "" if COMMENT.match(line) else re.sub("[\ufeff\u200b\x1a]|\\s#\\s.*", "", line)
    return " ".join(line.split()) if delimiter == " " else line.rstrip(" \n") + "\n"


def _rows(
    path: Path, lines: Iterable[str], delimiter: str, start: int = 1, is_whole: bool = True
) -> Rows:
    """The cells from the line `start` on, without comments and blank rows."""
    lines, again = itertools.tee(
        _bare(x, delimiter) for x in itertools.islice(lines, start - 1, None)
    )
    split = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    rows, number, reader = {}, start, split(lines)
    try:
        for row in reader:
            own = list(itertools.islice(again, start + reader.line_num - number))
            if len(own) > 1:  # A stray quote must not swallow the rows below it.
                next(split(own, strict=True))
            if not is_blank(row):
                rows[number] = [cell.strip() for cell in row]
            number += len(own)
    except csv.Error as error:
        if is_whole or not rows:  # Otherwise a quoted cell may just run beyond these lines.
            raise ValueError(
                f"Line {number} of {path} cannot be split into cells ({error}); check its quotes."
            ) from None
    return rows


def _heading(path: Path, lines: list[str], rows: Rows, delimiter: str) -> Heading:
    """The names may be in a comment, and need not be divided as the data are."""
    width = statistics.mode(map(len, [*rows.values()][::-1] or [[]]))

    def names(line: str) -> list[str]:
        with_units = re.findall(r'(?:"[^"]*"|[^\s,;(\[]+)?(?:\s*[(\[][^)\]]*[)\]])?', line)
        ways = [line.split(), with_units, re.split(r"[,;\t]|\s\s+", line)]
        for way in ways if delimiter == " " else csv.reader([line], delimiter=delimiter):
            if len(found := [x.strip(' ",;\n') for x in way if x.strip(" ,;\n")]) == width:
                return found
        return []

    for n, row in rows.items() if delimiter == " " else ():
        if len(row) != width and is_word(row[0]) and not lines[n - 1].startswith('"'):
            rows = rows | {n: names(lines[n - 1]) or [" ".join(row)]}
    comments = [x.lstrip("# \t") for x in lines[: min(rows, default=0)] if x.lstrip()[:1] == "#"]
    # Most programs put the names in their last comment or two, and some in their first.
    listed = [names(x) for x in [*filter(str.strip, comments[:-3:-1]), *comments[:1]]]
    listed = [row for row in listed if all(is_word(x) and x[-1] not in ":=" for x in row)]
    return heading_of(str(path), rows, listed)


def _sheet(path: Path, heading: Heading, rows: Rows, delimiter: str) -> Sheet:
    sheet, width = sheet_under(str(path), heading, rows), len(heading.names)
    # With spaces between the cells, only a table of two columns shows which one is missing.
    for line in sheet.lines or () if delimiter == " " and width > 2 else ():
        if (count := len(rows[line])) < width:
            raise ValueError(f"Line {line} of {path} has {count} cells, but the table has {width}.")
    return sheet


@dataclasses.dataclass
class _LongTable:
    """Reads only the columns that are asked for, if each line is a row like those of the `head`."""

    path: Path
    heading: Heading
    delimiter: str
    head: Sheet
    line_bytes: float
    notes: list[str] = dataclasses.field(default_factory=list)
    is_regular: bool = True

    def read(self, wanted: list[int], as_labels: bool) -> Iterable[np.ndarray]:
        """The cells of these columns. Each is held twice while it is read."""
        size = 16 * len(wanted) * self.path.stat().st_size / self.line_bytes
        require_memory(f"The table {self.path}", size, "Save a part of it")
        words = [x.index for x in self.head.columns if x.is_text and any(x.sample)]
        # A comment, a total or a second heading shows in the first column, or the first of words.
        telling = {0, *words[:1]}
        numeric = self._numeric - set(wanted if as_labels else ())
        parse = self._by_numpy if self.delimiter == " " else self._by_arrow
        for floats in (numeric, set()) if self.is_regular else ():
            is_float = {k: k in floats for k in {*telling, *wanted}}
            try:
                return parse(is_float, wanted, telling - floats)
            except TooLargeError:
                raise
            except ValueError:  # Cells that are not plain numbers are then taken as text.
                continue
        self.is_regular = False
        return self._untidy.read(wanted, as_labels)

    @functools.cached_property
    def _numeric(self) -> set[int]:
        """The columns that start with plain numbers."""
        samples = {
            x.index: [*filter(None, map(tidy, x.sample[:VOTERS]))] for x in self.head.columns
        }
        if decimal_mark(x for cells in samples.values() for x in cells) == ",":
            return set()
        plain = {k for k, cells in samples.items() if cells and all(map(NUMBER.fullmatch, cells))}
        return plain | {0} - set(samples)

    def _require_regular(self, columns: Iterable[Any], holds: Callable[[Any, str], bool]) -> None:
        """Raise if one of these columns of text `holds` a cell that betrays an odd line."""
        names = "".join(f"|{re.escape(x)}" for x in self.heading.names if x.isascii() and x)
        anywhere = rf"(?i)^\s*(#.*|[-=]{{3,}}|{layout.TOTAL}{names})\s*$"
        at_the_end = rf"(?i)^\s*{layout.SUMMARY}( .*)?:?\s*$"
        if any(holds(x, anywhere) or holds(x[-layout.SUMMARY_ROWS :], at_the_end) for x in columns):
            raise ValueError("A line is no row of data.")

    def _by_arrow(self, is_float: dict[int, bool], wanted: list[int], telling: set[int]) -> list:
        require("pyarrow", "Reading a long table")
        import pyarrow.csv
        from pyarrow import compute

        def on_odd_line(row: Any) -> str:
            return "skip" if COMMENT.match(row.text) or not row.text.strip() else "error"

        types = {str(k): pyarrow.float64() if x else pyarrow.binary() for k, x in is_float.items()}
        gaps = [*MISSING, *map(str.upper, MISSING), "NaN", "None"]
        names = list(map(str, range(len(self.heading.names))))
        with open_text(self.path, np.inf) as text:
            table = pyarrow.csv.read_csv(
                text.buffer,
                pyarrow.csv.ReadOptions(
                    skip_rows=self.heading.start - 1,
                    column_names=names,
                    encoding=text.encoding.removesuffix("-sig"),
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, invalid_row_handler=on_odd_line),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=gaps
                ),
            )
        self._require_regular(
            (table[str(k)] for k in telling),
            lambda x, odd: compute.any(compute.match_substring_regex(x, odd)).as_py(),
        )

        def cells(k: int) -> np.ndarray:  # `to_numpy` would import pandas, which is slow.
            if not is_float[k]:
                return own_type(np.array(table[str(k)].to_pylist(), object))
            parts = filter(len, table.select([str(k)]).to_batches())
            return np.concatenate([np.asarray(x.to_tensor(null_to_nan=True))[:, 0] for x in parts])

        return list(map(cells, wanted))

    def _by_numpy(self, is_float: dict[int, bool], wanted: list[int], telling: set[int]) -> list:
        """pyarrow cannot take a run of spaces as one delimiter."""
        # A byte is kept of every other cell, so that each row's length is checked.
        types = {k: float if x else object for k, x in is_float.items()}
        dtype = np.dtype([(str(k), types.get(k, "S1")) for k in range(len(self.heading.names))])
        with open_text(self.path, np.inf) as text:
            table = np.loadtxt(text, dtype, skiprows=self.heading.start - 1, quotechar='"', ndmin=1)
        self._require_regular(
            (table[str(k)] for k in telling), lambda x, odd: any(map(re.compile(odd).match, {*x}))
        )
        return [table[str(k)].copy() for k in wanted]

    @functools.cached_property
    def _untidy(self) -> Sheet:
        """The whole table, as a short one is read."""
        with open_text(self.path, MAX_TEXT_BYTES) as text:
            rows = _rows(self.path, text, self.delimiter, self.heading.start)
        sheet = _sheet(self.path, self.heading, rows, self.delimiter)
        self.notes += sheet.notes
        return sheet


def read_matrix(sheet: Sheet, request: Request) -> Contents | None:
    """The sheet as a map, if it has no names and more columns than positions and a value need."""
    width = len(sheet.columns)
    is_asked = request.column or request.positions or request.reserved
    is_narrow = width < (5 if request.pixels else MATRIX_COLUMNS)
    if is_asked or is_narrow or any(column.name for column in sheet.columns):
        return None
    sheet.fetch(sheet.columns)
    values = np.stack(list(map(sheet.floats, sheet.columns)), axis=1)
    note = f"{sheet.path}: a matrix of numbers, read as a map"
    skip = int(np.isnan(values[0, 0]))  # pandas numbers the columns, and perhaps the rows.
    if np.array_equal(values[0, skip:], np.arange(width - skip)):
        values, note = values[1:, skip:], f"{note} without its row and column numbers"
    request.notes.append(note)
    part = read_part(sheet.path, Stored(values.shape, values.__getitem__), request)
    return grid_contents(sheet.path, part, request)
