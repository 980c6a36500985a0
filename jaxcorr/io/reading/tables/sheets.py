"""A table of any format. Its columns are read only if they are used, and keep their own type."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxcorr.io.reading.contents import blank_missing, is_marked, refuse_fill_values
from jaxcorr.io.reading.tables import expressions
from jaxcorr.io.reading.tables.cells import (
    AS_WINDOWS,
    DATE,
    are_words,
    as_floats,
    as_labels,
    decimal_mark,
)
from jaxcorr.io.units import factor_between, parse_unit, plain

# Reads the columns at some indices of a file, and is told whether they are to be labels.
Reader: TypeAlias = Callable[[list[int], bool], Iterable[np.ndarray]]
Described: TypeAlias = Sequence[tuple[str, object, np.ndarray]]

# So many rows show what a column holds.
SAMPLE_ROWS = 200
BRACKETS = re.compile(r"\s*[(\[]\s*([^)\]]*?)\s*[)\]]?$")
REMARK = re.compile(r"(?i)icrs|[jb]?(2000|1950)(\.0)?|fk[45]|wgs ?84|utc|-*|\d+")
COMMA = re.compile(r"\s*,\s*([^,]+)$")
SUFFIX = re.compile(
    r"(?<=\w)([_ /]+(deg|rad|degrees|arcmin|arcsec|m|km|cm|mm|ft|feet|s|sec|days|hours|pc|kpc|mpc|"
    r"pix)|(?<=..)deg)$",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of a file, one component of a column of vectors, or an expression of others."""

    name: str
    stated_unit: str = dataclasses.field(default="", compare=False)
    index: int = -1  # In the file.
    # Its first rows. For plain numbers the type is enough.
    sample: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0), compare=False)
    component: int | None = None
    inputs: tuple["Column", ...] = ()  # If the name is an expression.

    @functools.cached_property
    def is_text(self) -> bool:
        """Whether it holds names or remarks, and no numbers or dates."""
        return self.sample.dtype == object and are_words(self.sample.ravel())

    def components(self) -> list["Column"]:
        """If each cell is a position, its axes."""
        if self.sample.shape[1:] not in ((2,), (3,)) or self.is_text:
            return []
        axes = enumerate(self.sample.T)
        return [Column(f"{self.name}[{k}]", self.unit, self.index, x, k) for k, x in axes]

    @functools.cached_property
    def _parts(self) -> tuple[str, str]:
        """The name without its unit, and that unit."""
        if (found := COMMA.search(self.name)) and parse_unit(found[1]) is not None:
            return SUFFIX.sub("", self.name[: found.start()]), found[1]
        name = BRACKETS.sub("", self.name)
        if found := BRACKETS.search(self.name):
            return SUFFIX.sub("", name), "" if REMARK.fullmatch(found[1]) else found[1]
        found = SUFFIX.search(name)
        unit = (found[2] or found[1]).lower().replace("mpc", "Mpc") if found else ""
        return SUFFIX.sub("", name), unit

    @functools.cached_property
    def key(self) -> str:
        """The name without case, unit or punctuation."""
        return re.sub(r"[\W_]", "", self._parts[0]).lower()

    @property
    def words(self) -> list[str]:
        """The words of the name, in lower case."""
        return [x.lower() for x in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", self._parts[0])]

    @property
    def unit(self) -> str:
        """The unit that the file states, beside the name or in it."""
        return "" if self.inputs else self.stated_unit or self._parts[1]


@dataclasses.dataclass(eq=False)
class Sheet:
    """Some or all of a table's rows."""

    path: str
    columns: list[Column]
    read: Reader
    frame: str = ""  # Of RA and Dec, if the file states another than the usual one.
    notes: Sequence[str] = ()
    missing: tuple[float, ...] = ()  # The values that mark gaps.
    lines: Sequence[int] | None = None  # Each row's line, if that is known.
    rows: np.ndarray | None = None  # Those that are selected, if not all.
    aliases: Mapping[str, Column] = dataclasses.field(default_factory=dict)
    loaded: dict[tuple[int, bool], np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Each column's name, or else its number."""
        return [c.name or str(k) for k, c in enumerate(self.columns, 1)]

    def where(self, row: int) -> str:
        """A row's place in the file."""
        row = row if self.rows is None else self.rows[row]
        place = f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"
        return f"{place} of {self.path}"

    def label(self, column: Column) -> str:
        """A column's name for the output."""
        return repr(column.name) if column.name else f"column {self.columns.index(column) + 1}"

    def _named(self, name: str) -> Column | None:
        for matches in (
            [c for alias, c in self.aliases.items() if alias == name],
            [c for c in self.columns if c.name == name],
            [c for c in self.columns if name.lower() in (c.name.lower(), c.key)],
            [c for k, c in enumerate(self.columns, 1) if name == str(k)],
        ):
            if len(matches) == 1:
                return matches[0]
        stated = re.fullmatch(r"(.+?)\s*\[([^\[\]]+)\]", name)
        if stated and parse_unit(stated[2]) is not None and (found := self._named(stated[1])):
            if found.unit and factor_between(found.unit, stated[2]) != 1:
                raise ValueError(
                    f"{self.path} says that {found.name!r} is in {found.unit}, not {stated[2]}; "
                    "name this table's column without a unit."
                )
            return dataclasses.replace(found, stated_unit=stated[2])
        return None

    def has(self, name: str) -> bool:
        """Whether a column has this name. Only one with no name answers to its number."""
        return (found := self._named(name)) is not None and not (name.isdigit() and found.name)

    def find(self, name: str) -> Column:
        """The column of a name or number, perhaps with a unit as in "ra[h]"; or an expression."""
        if found := self._named(name):
            return found
        lacking = names = expressions.names_in(name) if expressions.is_expression(name) else []
        if not names or (lacking := [x for x in names if not self._named(x)]):
            raise ValueError(
                f"{self.path} has no single column {[*lacking, name][0]!r}; its columns are "
                f"{self.names}."
            )
        return Column(name, inputs=tuple(map(self.find, names)))

    def find_all(self, names: Sequence[str]) -> list[Column]:
        """The columns of these names, with a vector as its components."""
        return [part for x in map(self.find, names) for part in x.components() or [x]]

    def fetch(self, columns: Iterable[Column | None], as_labels: bool = False) -> None:
        """Read these columns in one pass through the file."""
        own = [x for column in columns if column for x in column.inputs or [column]]
        for x in own:
            if x.sample.ndim != 1 or x.sample.dtype.kind not in "biufMmO":
                raise ValueError(
                    f"{self.label(x)} of {self.path} holds arrays; it needs one number a row."
                )
        if wanted := sorted({x.index for x in own if (x.index, as_labels) not in self.loaded}):
            for index, cells in zip(wanted, self.read(wanted, as_labels), strict=True):
                self.loaded[index, as_labels] = cells

    def cells(self, column: Column, as_labels: bool = False) -> np.ndarray:
        """A column in its own type, perhaps masked. Text is an array of objects."""
        self.fetch([column], as_labels)
        cells = self.loaded[column.index, as_labels]
        cells = cells if column.component is None else cells[:, column.component]
        return cells if self.rows is None else cells[self.rows]

    @functools.cached_property
    def _decimal_mark(self) -> str:
        typed = (x.sample for x in self.columns if x.sample.dtype == object)
        return decimal_mark(x for each in typed for x in each[:SAMPLE_ROWS].flat)

    def parsed(self, column: Column) -> tuple[np.ndarray, bool]:
        """A column as floats with NaN for gaps, and whether they are dates, in days."""
        if column.inputs:
            return self._evaluated(column.name, is_condition=False), False
        cells, is_dated = self.cells(column), False
        if cells.dtype == object:
            values, is_dated = as_floats(cells, self.where, self._decimal_mark, self.missing)
        elif cells.dtype.kind in "Mm":
            zero = np.datetime64(0, "s") if cells.dtype.kind == "M" else np.timedelta64(0, "s")
            values, is_dated = (cells - zero) / np.timedelta64(1, "D"), True
        else:
            values = cells.astype(float, copy=False)
        values = np.ma.filled(values, np.nan)
        return blank_missing(values, () if is_dated else self.missing), is_dated

    def floats(self, column: Column) -> np.ndarray:
        """A column of numbers or dates."""
        return self.parsed(column)[0]

    def numbers(self, column: Column) -> np.ndarray:
        """A column that must not hold dates."""
        values, is_dated = self.parsed(column)
        if is_dated:
            raise ValueError(
                f"{self.label(column)} of {self.path} holds dates; it must hold numbers."
            )
        return values

    def labels(self, name: str) -> np.ndarray:
        """A column of whole numbers or of text, exactly as it is. It is masked if it has gaps."""
        column = self.find(name)
        cells = self.numbers(column) if column.inputs else self.cells(column, True)
        if cells.dtype.kind in "OMm":
            cells = as_labels(cells, self.missing)
        else:
            marked = [is_marked(np.ma.getdata(cells), mark) for mark in self.missing]
            cells = np.ma.masked_where(np.any([cells != cells, *marked], axis=0), cells)
        return cells if np.ma.is_masked(cells) else np.ma.getdata(cells)

    def refuse_fill_values(self, columns: Iterable[Column], rows: Any) -> None:
        """Refuse a mark for gaps that was not declared, in these rows of columns of numbers."""
        for column in (x for each in columns for x in each.inputs or [each] if not x.is_text):
            try:
                values = self.numbers(column)
            except ValueError:  # It holds dates or sexagesimal angles.
                continue
            refuse_fill_values(f"{self.label(column)} of {self.path}", values[rows], self.missing)

    def _evaluated(self, text: str, is_condition: bool) -> np.ndarray:
        def exactly(name: str, literal: int | str) -> tuple[np.ndarray, Any]:
            if isinstance(literal, int):
                return self.labels(name), literal
            column = self.find(name)
            if not column.is_text and DATE.fullmatch(literal) and (found := self.parsed(column))[1]:
                return found[0], as_floats(np.array([literal], object), lambda _: repr(text))[0]
            return self.labels(name).astype(str), literal

        self.fetch([self.find(text)])
        numbers = functools.cache(lambda name: self.numbers(self.find(name)))
        return expressions.evaluate(text, numbers, exactly, is_condition)

    def only(self, chosen: np.ndarray, what: str) -> "Sheet":
        """The chosen rows, with a note that says `what` they are."""
        if not chosen.any():
            raise ValueError(f"No row of {self.path} is {what}.")
        rows = np.flatnonzero(chosen) if self.rows is None else self.rows[chosen]
        note = f"{self.path}: {len(rows):,} of {len(chosen):,} rows are {what}"
        return dataclasses.replace(self, rows=rows, notes=[*self.notes, note])

    def selected(self, conditions: Sequence[str]) -> "Sheet":
        """The rows that are known to meet all the conditions."""
        if not conditions:
            return self
        text = " and ".join(f"({x})" for x in conditions) if conditions[1:] else conditions[0]
        return self.only(self._evaluated(f"({text})", True) == 1, f"such that {text}")


def own_type(cells: np.ndarray) -> np.ndarray:
    """An array as a `Sheet` holds it: text as objects, which are empty where it is masked."""
    if cells.dtype.kind not in "SUO":
        return cells if np.ma.is_masked(cells) else np.asarray(cells)
    each = np.where(np.ma.getmaskarray(cells), "", np.asarray(cells, object)).ravel()
    if len(shapes := {np.shape(x) for x in each[:SAMPLE_ROWS]}) == 1 and shapes != {()}:
        return np.stack(list(each)) if len({*map(np.shape, each)}) == 1 else each
    decoded = (x.decode(errors=AS_WINDOWS) if isinstance(x, bytes) else x for x in each)
    texts = ("" if x is None else x.strip() if isinstance(x, str) else x for x in decoded)
    return np.fromiter(texts, object, len(each)).reshape(cells.shape)


def lazy_sheet(
    path: str,
    described: Described,
    read: Callable[[list[int]], Iterable[np.ndarray]],
    notes: Sequence[str] = (),
    frame: str = "",
) -> Sheet:
    """A table whose format has types, from each column's name, unit and first rows."""
    columns = [
        Column(plain(name), plain(unit), k, own_type(sample[:SAMPLE_ROWS]))
        for k, (name, unit, sample) in enumerate(described)
    ]
    # astropy saves which cells of `v` are missing as a column `v.mask`.
    indices = {x.name: x.index for x in columns}
    masks = {k: indices[f"{x}.mask"] for x, k in indices.items() if f"{x}.mask" in indices}

    def with_masks(wanted: list[int], as_labels: bool) -> Iterable[np.ndarray]:
        needed = wanted + [masks[k] for k in wanted if k in masks]
        found = dict(zip(needed, read(needed), strict=True))
        for k in wanted:
            yield own_type(np.ma.array(found[k], mask=found[masks[k]]) if k in masks else found[k])

    return Sheet(
        path, [x for x in columns if x.index not in masks.values()], with_masks, frame, notes
    )


def sheet_of(path: str, columns: Described, notes: Sequence[str] = (), frame: str = "") -> Sheet:
    """A table that is in memory, from each column's name, unit and cells."""
    return lazy_sheet(path, columns, lambda wanted: [columns[k][2] for k in wanted], notes, frame)


def the_part(path: object, kind: str, parts: Sequence[str], asked: str | None) -> str:
    """The sheet or table that is asked for by name or number from 1; or else the only one."""
    numbered = {str(k): part for k, part in enumerate(parts, 1)}
    if asked is None and len(parts) == 1:
        return parts[0]
    if asked is not None and (asked in parts or asked in numbered):
        return asked if asked in parts else numbered[asked]
    if not (listed := list(map(plain, parts))):
        raise ValueError(f"{path} holds no {kind}.")
    raise ValueError(f"{path} has the {kind}s {listed}; choose one, as in '{path}[{listed[0]}]'.")
