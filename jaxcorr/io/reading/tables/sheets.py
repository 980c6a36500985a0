"""A table's columns, whatever its format."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxcorr.io.reading.contents import blank_missing
from jaxcorr.io.reading.tables.text_cells import is_text, parse_column
from jaxcorr.io.units import parse_unit, plain
from jaxcorr.support.foreign import kind_of
from jaxcorr.support.types import ArrayLike

BRACKETS = re.compile(r"\s*[(\[]\s*([^)\]]*?)\s*[)\]]?$")
COMMA = re.compile(r"\s*,\s*([^,]+)$")
SUFFIX = re.compile(
    r"(?<=\w)([_ /]+(deg|rad|degrees|arcmin|arcsec|m|km|cm|mm|ft|feet|s|sec|days|hours|pc|kpc|mpc|"
    r"pix)|(?<=..)deg)$",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells are parsed only if it is used."""

    name: str
    stated_unit: str
    parse: Callable[[], tuple[np.ndarray, bool]]  # The numbers, and whether they are dates in days.
    cells: Callable[[], list[str]] | None = None  # If they are text.
    components: Callable[[], list["Column"]] = list  # If each cell is a vector.
    factors: tuple["Column", ...] = ()  # If it is the product of these.

    @functools.cached_property
    def is_text(self) -> bool:
        """Whether it holds names or remarks, with no number or date in any row."""
        return self.cells is not None and is_text(self.cells())

    @property
    def key(self) -> str:
        """The name without case, unit or punctuation."""
        return re.sub(r"[\W_]", "", self._bare_name).lower()

    @property
    def words(self) -> list[str]:
        """The words of the name, in lower case."""
        return [x.lower() for x in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", self._bare_name)]

    @property
    def _after_comma(self) -> str:
        found = COMMA.search(self.name)
        return found[1] if found and parse_unit(found[1]) is not None else ""

    @property
    def _bare_name(self) -> str:
        name = COMMA.sub("", self.name) if self._after_comma else self.name
        return SUFFIX.sub("", BRACKETS.sub("", name))

    @property
    def unit(self) -> str:
        """The unit that the file states, beside the name or in it."""
        if stated := self.stated_unit or self._after_comma:
            return stated
        if found := BRACKETS.search(self.name):
            remark = re.fullmatch(
                r"(?i)icrs|[jb]?(2000|1950)(\.0)?|fk[45]|wgs ?84|utc|-*|\d+", found[1]
            )
            return "" if remark else found[1]
        found = SUFFIX.search(self.name)
        return (found[2] or found[1]).lower().replace("mpc", "Mpc") if found else ""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table's columns."""

    path: str
    columns: list[Column]
    lines: list[int] | None = None  # Each row's line, in a text file.
    frame: str = ""
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """Each column's name, or else its number."""
        return [c.name or str(k) for k, c in enumerate(self.columns, 1)]

    def where(self, row: int) -> str:
        """A row's place in the file."""
        place = f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"
        return f"{place} of {self.path}"

    def label(self, column: Column) -> str:
        """A column's name for the output."""
        return repr(column.name) if column.name else f"column {self.columns.index(column) + 1}"

    def _named(self, name: str) -> Column | None:
        for matches in (
            [c for c in self.columns if c.name == name],
            [c for c in self.columns if name.lower() in (c.name.lower(), c.key)],
            [c for k, c in enumerate(self.columns, 1) if name == str(k)],
        ):
            if len(matches) == 1:
                return matches[0]
        return None

    def has(self, name: str) -> bool:
        """Whether a column has this name. Only one with no name answers to its number."""
        return (found := self._named(name)) is not None and not (name.isdigit() and found.name)

    def find_all(self, names: Sequence[str]) -> list[Column]:
        """The columns of these names, with a vector as its components."""
        return [part for x in map(self.find, names) for part in x.components() or [x]]

    def find(self, name: str) -> Column:
        """The column of this name or number, or the product of several, as in "a*b"."""
        if self._named(name) is None and len(names := factor_names(name)) > 1:
            factors = tuple(map(self.find, names))
            return Column(
                name,
                "",
                lambda: (math.prod(map(self.numbers, factors), start=np.ones(1)), False),
                factors=factors,
            )
        if (found := self._named(name)) is None:
            raise ValueError(
                f"{self.path} has no single column {name!r}; its columns are {self.names}."
            )
        return found

    def numbers(self, column: Column, missing: tuple[float, ...] = ()) -> np.ndarray:
        """A column that must not hold dates, with NaN for what is missing."""
        values, dated = column.parse()
        if dated:
            raise ValueError(
                f"Column {column.name!r} of {self.path} holds dates; it must hold numbers."
            )
        for factor in column.factors if missing else ():
            values = np.where(np.isfinite(self.numbers(factor, missing)), values, np.nan)
        return blank_missing(f"{self.label(column)} of {self.path}", values, missing)

    def labels(self, name: str, missing: tuple[float, ...] = ()) -> np.ndarray:
        """A column of numbers or of words."""
        column = self.find(name)
        if column.cells is not None and column.is_text:
            return np.array(column.cells())
        return self.numbers(column, missing)


def factor_names(name: str) -> list[str]:
    """The names in a product."""
    return [each.strip() for each in name.split("*")]


def with_masks(columns: list[Column]) -> list[Column]:
    """astropy saves which cells of `v` are missing as a column `v.mask`. Apply those."""
    named = {column.name: column for column in columns}

    def masked(column: Column) -> Column:
        if (mask := named.get(f"{column.name}.mask")) is None:
            return column

        def parse() -> tuple[np.ndarray, bool]:
            values, dated = column.parse()
            return np.where(mask.parse()[0] == 1, np.nan, values), dated

        def cells() -> list[str]:
            assert column.cells is not None
            return np.where(mask.parse()[0] == 1, "", column.cells()).tolist()

        return dataclasses.replace(
            column, parse=functools.cache(parse), cells=column.cells and cells
        )

    return [masked(x) for x in columns if not (x.name.endswith(".mask") and x.name[:-5] in named)]


def array_column(
    path: str, name: str, unit: object, load: Callable[[], ArrayLike], text: bool = False
) -> Column:
    """A column that a binary format or astropy has given a type."""

    def cells() -> list[str]:
        return [cell.strip() for cell in np.ma.filled(load().astype(str), "").ravel().tolist()]

    def parse() -> tuple[np.ndarray, bool]:
        if text:
            return parse_column(cells(), lambda row: f"Row {row + 1} of {path}")
        data = load()
        if hasattr(data, "mjd"):
            return np.ma.filled(data.mjd, np.nan), True
        if data.ndim != 1 or data.dtype.kind not in "biufMm":
            raise ValueError(f"Column {name} of {path} holds arrays; it needs one number a row.")
        if data.dtype.kind in "Mm":
            start = np.datetime64(0, "s") if data.dtype.kind == "M" else np.timedelta64(0, "s")
            return (data - start) / np.timedelta64(1, "D"), True
        masked = np.ma.masked_array(np.asarray(data, float), getattr(data, "mask", False))
        return masked.filled(np.nan), False

    def components() -> list[Column]:
        data: ArrayLike = np.zeros(0) if text else load()
        if kind_of(data) == "O" and len({np.shape(row) for row in data}) == 1:
            data = np.stack(list(data))
        if data.ndim != 2 or data.shape[1] not in (2, 3):
            return []
        parts = (functools.partial(data.__getitem__, np.s_[:, k]) for k in range(data.shape[1]))
        return [array_column(path, f"{name}[{k}]", unit, part) for k, part in enumerate(parts)]

    words = cells if text else None
    return Column(
        plain(name), plain(unit), functools.cache(parse), words, functools.cache(components)
    )
