"""Columns of numbers, as text and as a table."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from jaxcorr.support.arrays import is_traced
from jaxcorr.support.extras import require
from jaxcorr.support.types import Array, Bool

if TYPE_CHECKING:
    from astropy.table import Table

# These describe a bin whether or not it is valid.
LABELS = ("direction", "position_angle", "mu", "pi", "separation", "lower", "upper")
# Room for five digits with their sign, point and exponent.
CELL_WIDTH = 13
# What is shown of a map, and of a catalogue, whose correlation is in squared densities.
IN_UNITS = ("field_correlation", "field_error", "naive", "correlation", "error")
DIMENSIONLESS = ("field_w", "field_w_error", "naive_w", "w", "w_error")
MATRICES = ("field_w_covariance", "w_covariance")

Columns: TypeAlias = dict[str, np.ndarray]


def named(source: object, names: Iterable[str]) -> Columns:
    """Those of these attributes that are not None, if there is a source."""
    found = {name: getattr(source, name) for name in names if source is not None}
    return {name: np.asarray(x) for name, x in found.items() if x is not None}


def masked(columns: Columns, valid: Bool[Array, " rows"]) -> Columns:
    """The columns, masked where they are not valid unless they only describe the bins."""
    hidden = ~np.asarray(valid)
    return {k: x if k in LABELS else np.ma.masked_array(x, hidden) for k, x in columns.items()}


def product_in_words(value_units: Sequence[str]) -> str:
    """The unit of the correlation between values of two units, or "" unless both are known."""
    first, second = value_units
    if not first or not second:
        return ""
    return f"({first})^2" if first == second else f"({first}) ({second})"


def as_table(
    columns: Columns, unit: str, value_units: tuple[str, str], meta: dict[str, object]
) -> "Table":
    """An astropy table, with separations in this unit, of maps whose values have those."""
    require("astropy", "to_table")
    from astropy.table import Table
    from astropy.units import Unit, UnitsError

    units = dict.fromkeys(("separation", "lower", "upper", "pi"), unit or None)
    if all(value_units):
        try:
            square = Unit(value_units[0]) * Unit(value_units[1])
        except (ValueError, UnitsError):  # A magnitude, or a name that astropy does not know.
            square = product_in_words(value_units)
        units |= dict.fromkeys(IN_UNITS, square)
    units["direction"] = "deg"
    return Table(columns, units={k: x for k, x in units.items() if k in columns}, meta=meta)


def is_printable(result: object, curve: Array) -> bool:
    """Whether a result that has this curve is one concrete result, and so makes a table."""
    known = all(isinstance(x, np.ndarray | np.generic | Array) for x in jax.tree.leaves(result))
    return known and not is_traced(result) and np.ndim(curve) == 1


def tabulate(columns: Columns, valid: Bool[Array, " shown"]) -> str:
    """The columns side by side, with dashes for what is not valid."""

    def cells(name: str, values: np.ndarray) -> list[str]:
        known = np.asarray(valid) & ~np.ma.getmaskarray(values) | (name in (*LABELS, "pairs"))
        numbers = np.asarray(values, float)
        style = ".12g" if name == "pairs" else ".5g"
        texts = [f"{x:{style}}" if shown else "--" for x, shown in zip(numbers, known, strict=True)]
        return [text.rjust(max(CELL_WIDTH, len(name) + 1)) for text in (name, *texts)]

    return "\n".join(map("".join, zip(*map(cells, columns, columns.values()), strict=True)))
