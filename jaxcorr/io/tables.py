"""Tables of positions or dates with values."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from jaxcorr.io.cells import is_text, parse_column
from jaxcorr.io.samples import Samples, Sampling, Selection, parse_unit, plain
from jaxcorr.io.text import decode, split_table

SKY: list[tuple[str, ...]] = [
    ("ra", "dec"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("glon", "glat"),
    ("long", "lat"),
]
FLAT = [("x", "y", "z"), ("x", "y"), ("x",), *((t,) for t in ("time", "date", "t", "mjd", "jd"))]


class Column(NamedTuple):
    """A column whose cells are parsed only if it is used."""

    name: str
    unit: str
    parse: Callable[[], tuple[np.ndarray, bool]]
    is_text: bool = False  # Names or remarks, with no number or date in any row.

    @property
    def key(self) -> str:
        """The name without case, or a unit in brackets."""
        return re.sub(r"\s*[(\[].*", "", self.name).lower()


def read_text_table(path: str, content: bytes, selection: Selection, extra: set[str]) -> Samples:
    """A CSV, whitespace or ECSV table. `extra` names columns that have another use."""
    text = decode(path, content)
    if text.lstrip().startswith("# %ECSV"):
        from astropy.table import Table

        try:
            table = Table.read(text.strip().splitlines(), format="ascii.ecsv")
        except Exception as error:  # YAML, CSV and conversion errors have no common type.
            raise ValueError(f"{path} is not valid ECSV: {error}") from error
        return read_table(path, table, selection, extra)
    names, cells, lines = split_table(path, text)

    def where(row: int) -> str:
        return f"Line {lines[row]} of {path}"

    columns = [
        Column(plain(name), "", lambda each=each: parse_column(each, where), is_text(each))  # type: ignore[misc]
        for name, each in zip(names, cells, strict=True)
        if name or any(each)
    ]
    # The row numbers that pandas and R write have no name.
    if len(columns) > 2 and not columns[0].name and all(c.name for c in columns[1:]):
        columns = columns[1:]
    return _samples(path, columns, selection, extra, where)


def read_table(path: str, table: Any, selection: Selection, extra: set[str]) -> Samples:
    """An astropy table."""

    def where(row: int) -> str:
        return f"Row {row + 1} of {path}"

    def column(name: str) -> Column:
        data = table[name]

        def parse() -> tuple[np.ndarray, bool]:
            if hasattr(data, "mjd"):
                return np.ma.filled(data.mjd, np.nan), True
            if data.ndim != 1:
                raise ValueError(
                    f"Column {name} of {path} holds arrays; it needs one number a row."
                )
            cells: Any = np.ma.masked_array(np.asarray(data), getattr(data, "mask", False))
            if cells.dtype.kind in "biuf":
                return cells.astype(float).filled(np.nan), False
            return parse_column(cells.astype(str).filled("").tolist(), where)

        unit = getattr(data, "unit", None)
        wordy = np.asarray(data).dtype.kind in "SU" and is_text(np.ravel(data).astype(str).tolist())
        return Column(plain(name), "" if unit is None else plain(unit.to_string()), parse, wordy)

    return _samples(path, [column(name) for name in table.colnames], selection, extra, where)


def _find(path: str, columns: list[Column], name: str) -> Column:
    for matches in (
        [c for c in columns if c.name == name],
        [c for c in columns if name.lower() in (c.name.lower(), c.key)],
        [c for k, c in enumerate(columns, 1) if name == str(k)],
    ):
        if len(matches) == 1:
            return matches[0]
    names = [c.name or str(k) for k, c in enumerate(columns, 1)]
    raise ValueError(f"{path} has no single column {name!r}; its columns are {names}.")


def _roles(path: str, columns: list[Column], selection: Selection, extra: set[str]) -> Any:
    """The columns of positions, and the column of values."""
    value = None if selection.column is None else _find(path, columns, selection.column)
    taken = [value, *(_find(path, columns, name) for name in extra)]
    free = [c for c in columns if not any(c is other for other in taken)]
    if len(free) > 2:
        free = [c for c in free if not c.is_text]
    by_key = {c.key: c for c in free}
    needed = value is None
    if selection.positions is not None:
        positions = [_find(path, columns, name) for name in selection.positions]
    elif known := [keys for keys in SKY if set(keys) <= set(by_key)]:
        positions = [by_key[key] for key in known[0]]
    elif len(free) == 1 + needed:
        timelike = [c for c in free if (c.key,) in FLAT[2:] and c.key != "t" or c.parse()[1]]
        positions = timelike[:1] or free[:1]
    else:
        known = [k for k in FLAT if set(k) <= set(by_key) and len(k) <= len(free) - needed]
        positions = [by_key[key] for key in known[0]] if known else []
    rest = [c for c in free if not any(c is other for other in positions)]
    if not positions or (needed and len(rest) != 1):
        names = [c.name or str(k) for k, c in enumerate(columns, 1)]
        raise ValueError(
            f"{path} has the columns {names}, and needs positions and a value; say which they are "
            "with --positions and --column."
        )
    return positions, value or rest[0]


def _samples(
    path: str, columns: list[Column], selection: Selection, extra: set[str], where: Any
) -> Samples:
    positions, value = _roles(path, columns, selection, extra)

    def numbers(column: Column) -> np.ndarray:
        parsed, dated = column.parse()
        if dated:
            raise ValueError(f"Column {column.name!r} of {path} holds dates; it must hold numbers.")
        return parsed

    values, parsed = numbers(value), [column.parse() for column in positions]
    x = np.stack([each for each, _ in parsed], axis=1)
    placed = np.isfinite(x).all(axis=1)
    if (lost := ~placed & ~np.isnan(values)).any():
        raise ValueError(f"{where(int(np.argmax(lost)))} has a value but no position; mend it.")
    keys = tuple(column.key for column in positions)
    on_sky = keys in SKY or keys[::-1] in SKY
    names = ["d" if dated else c.unit for c, (_, dated) in zip(positions, parsed, strict=True)]
    unit = "deg" if on_sky else names[0]
    for k, name in enumerate(names):
        if name != unit and (name or not on_sky):
            try:
                x[:, k] *= parse_unit(name).to(parse_unit(unit))
            except (AttributeError, TypeError, units.UnitsError) as error:
                raise ValueError(f"The positions in {path} mix the units {names}.") from error
    x = x[:, ::-1] if on_sky and keys not in SKY else x
    return Samples(
        values[placed],
        Sampling("sphere" if on_sky else "points", x[placed]),
        unit,
        value.unit,
        columns=lambda name: numbers(_find(path, columns, name))[placed],
    )
