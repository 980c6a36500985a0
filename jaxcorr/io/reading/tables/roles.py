"""Which of a table's columns are the positions, and which is the value."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import SKY, sky_pair
from jaxcorr.io.units import factor_between
from jaxcorr.support.messages import warn

# Patterns for whole names, in lower case and without their units and punctuation.
_AXIS = "(loc|location|coord|coordinate|pos|position|image|utm)?"
X = f"(utm|pos)?x{_AXIS}|(utm)?east(ing)?"
Y = f"(utm|pos)?y{_AXIS}|(utm)?north(ing)?"
Z = f"(pos)?z{_AXIS}"
DATE = r"(obs|utc)?(date|datetime|timestamp|day|month|yyyymmdd)(obs|utc)?"
TIME = rf"{DATE}|(obs)?time(utc)?|[mbh]?jd(tdb|utc)?|epoch|year"
LEVEL = r".*(depth|date).*|level|layer|horizon|z|pressure|top|bottom|from|to"
# These also name colours, sizes and parameters.
COMMON = "l|b|alpha|delta"
INDEX = (
    r"(obj|source|site|station|sample|row|f)?(id|no|nr|num|number)|index|idx|row|unnamed0|"
    r"indexlevel0|"
)
FLAG = r".*(flags?|quality)|qual|dq|qc|mask|status|valid|good"
VECTOR = r"pos|positions?|coord(inate)?s?|xyz?"
WEIGHT = r".*weights?.*|wt|wgt|w(fkp|sys|systot|tot|comp|cp|noz|zfail)"
ERROR = r".*(err|error|errors|sigma|uncertainty|stddev)|unc|sd|std|weights?"


def is_named(column: Column, *patterns: str) -> bool:
    """Whether the column's name fits one of the patterns."""
    return any(re.fullmatch(pattern, column.key) for pattern in patterns)


def _first(columns: list[Column], pattern: str) -> Column | None:
    return next((column for column in columns if is_named(column, pattern)), None)


def is_bookkeeping(column: Column) -> bool:
    """Whether the name is that of an index, a flag, an error or a weight."""
    numbered = (
        bool(column.name) and is_named(column, INDEX) or re.search(r"[_ ]id$", column.name.lower())
    )
    return bool(numbered) or is_named(column, FLAG, ERROR)


def is_level(column: Column) -> bool:
    """Whether the name is that of a time or a depth. A capital T is a temperature."""
    return column.sample.ndim == 1 and (column.name == "t" or is_named(column, TIME, LEVEL))


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) > 8 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_empty(sheet: Sheet, column: Column) -> bool:
    """Whether a column is blank. In a long table, that is made sure of only for an axis."""
    is_blank = column.is_text and not any(column.sample.flat)
    return is_blank and not (is_named(column, X, Y, Z) and any(sheet.cells(column)))


def _has_numbers(sheet: Sheet, column: Column) -> bool:
    return not column.is_text or not any(column.sample.flat) and not is_empty(sheet, column)


def named_positions(columns: list[Column], spare: int = 0) -> list[Column]:
    """The columns whose names make them positions, leaving `spare` others."""
    axes = [_first(columns, pattern) for pattern in (X, Y, Z)]
    flat = [column for k, column in enumerate(axes) if column and all(axes[:k])]
    if pair := sky_pair(columns):
        if flat[1:] and all(
            is_named(x, COMMON) and not factor_between(x.unit, "deg") for x in pair[0]
        ):
            names = [",".join(x.name for x in each) for each in (flat, pair[0])]
            raise ValueError(f"The positions may be any of {names}; choose with --positions.")
        return pair[0]
    if (vector := _first(columns, VECTOR)) and vector.components():
        return vector.components()
    flat = flat[: max(len(columns) - spare, 0)]
    time = _first(columns, TIME) or _first(columns, "t")
    return [time] if time and len(flat) < 2 and (not flat or time.key != "t") else flat


def warn_of_unused_weights(
    sheet: Sheet, used: Sequence[Column | None], option: str, *names: str
) -> None:
    """Warn of columns of numbers that are named like weights, or by `names`, and have no role."""
    known = {part for column in used if column for part in (column, *column.inputs)}
    unused = [
        x.name
        for x in sheet.columns
        if x not in known and is_named(x, WEIGHT, *names) and not x.is_text
    ]
    if unused:
        warn(
            f"{sheet.path} has the column(s) {unused}, which are named like weights but are not "
            f"used. To use them, pass {option} with a name, or with an expression such as 'A*B'."
        )


def first_axis(positions: list[Column]) -> str:
    """The axis that directions are counted from."""
    return "y" if is_named(positions[0], Y) else "x"


def choose(
    sheet: Sheet,
    value: Column | None,
    positions: list[Column],
    reserved: list[Column],
    tested: list[Column],
) -> tuple[list[Column], Column]:
    """Fill in the roles that were not given. A `tested` column is the last choice of value."""
    free = [c for c in sheet.columns if c not in (value, *reserved)]
    needed = value is None
    alone = len(free) == 1 + (value is None)
    usable = (
        free if alone else [c for c in free if _has_numbers(sheet, c) and not is_bookkeeping(c)]
    )
    if not positions:
        positions = named_positions(usable, needed)
        if len(usable) == 1 + needed and len(positions) < 2:
            sheet.fetch(usable)
            dated = [c for c in usable if sheet.parsed(c)[1]]
            positions = dated[:1] or [c for c in positions if c.key != "t"] or usable[:1]
    rest = [
        c
        for c in usable
        if c not in positions
        and not (is_named(c, VECTOR, *(re.escape(x.key) for x in positions)) and c.components())
    ]
    rest = [c for c in rest if c not in tested] or rest
    if positions and value is not None:
        return positions, value
    if positions and len(rest) == 1 and _may_be_value(rest[0], positions, free):
        sheet.fetch([*positions, *rest])
        if is_named(rest[0], "v|val|value", X, Y, Z) or not _counts_rows(sheet.floats(rest[0])):
            return positions, rest[0]
    raise ValueError(
        f"{sheet.path} has the columns {sheet.names}, and needs positions and a value; say which "
        "they are with --positions and --column."
    )


def require_one_role(
    sheet: Sheet, positions: list[Column], others: dict[str, Column | None]
) -> None:
    """Refuse a column that is given as two things."""
    seen: dict[Column, str] = {}
    for role, column in [*(("a position", x) for x in positions), *others.items()]:
        if column in seen:
            raise ValueError(
                f"{sheet.label(column)} of {sheet.path} is given as {seen[column]} and as {role}; "
                "a column has one role."
            )
        if column is not None:
            seen[column] = role


def _may_be_value(column: Column, positions: list[Column], free: list[Column]) -> bool:
    """Whether the column that is left over can be the value without anyone saying so."""
    others = [c for c in free if c is not column and c not in positions]
    if (
        is_bookkeeping(column)
        or is_named(column, DATE, *SKY["icrs"], *SKY["earth"])
        and column.key not in ("alpha", "delta")
    ):
        return False
    if is_named(column, X, Y) and is_named(positions[0], X, Y):
        return not others and len(column.key) == 1  # Only in a bare table of x and y.
    if is_named(column, Z):  # A height, unless the value is among the words after it.
        return not any(c.is_text for c in free[free.index(column) :])
    return True
