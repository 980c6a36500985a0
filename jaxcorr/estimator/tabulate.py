"""An estimate as columns of numbers, as text and as a table."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from jaxcorr.bins.edges import MAX_BINS
from jaxcorr.estimator.curves import Curves
from jaxcorr.estimator.pair_counts import KINDS
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.extras import require
from jaxcorr.support.types import Array, Bool

if TYPE_CHECKING:
    from astropy.table import Table

# These describe a bin whether or not it is valid.
LABELS = ("direction", "position_angle", "mu", "pi", "separation", "lower", "upper")
PLAIN = (*LABELS, "pairs")
# Room for five digits with their sign, point and exponent.
CELL_WIDTH = 13
# Of more than `MAX_BINS` rows, so many are printed at each end.
END_ROWS = 5
# What is shown of a map, and of a catalogue, whose correlation is in squared densities.
IN_UNITS = ("field_correlation", "field_error", "naive", "correlation", "error")
DIMENSIONLESS = ("field_w", "field_w_error", "naive_w", "w", "w_error")
# A saved result adds these, which are in the units of C.
BESIDE_SHAPES = ("low", "high", "field_low", "field_high", "semivariance")
MATRICES = ("field_w_covariance", "w_covariance")

Columns: TypeAlias = dict[str, np.ndarray]


def named(source: object, names: Iterable[str]) -> Columns:
    """Those of these attributes that are not None, if there is a source."""
    found = {name: getattr(source, name) for name in names if source is not None}
    return {name: np.asarray(x) for name, x in found.items() if x is not None}


def named_pairs(found: Curves) -> list[tuple[str, str]]:
    """The names of the two maps of each pair, if they have any."""
    return [(found.names[a], found.names[b]) for a, b in found.pairs if found.names]


def columns_of(found: Curves) -> Columns:
    """Where each bin is, with directions in degrees, and the shapes there with any errors."""
    if np.ndim(found.valid) != 1:
        raise ValueError("This is a batch of estimates; index it or stack it first.")
    directions = {} if found.direction is None else {"direction": np.degrees(found.direction)}
    names = ("mu", "pi", "separation", "lower", "upper", "naive", *IN_UNITS)
    return directions | named(found, names)


def places_of(found: Curves) -> Columns:
    """The columns that say where each bin is."""
    return {name: x for name, x in columns_of(found).items() if name in LABELS}


def with_counts(found: Curves, columns: Columns) -> Columns:
    """The columns, masked where invalid unless they describe the bins, and the pairs in those."""
    hidden = ~np.asarray(found.valid)
    shapes = {k: x if k in PLAIN else np.ma.masked_array(x, hidden) for k, x in columns.items()}
    return shapes | named(found, ("pair_weight", "valid")) | named(found.pair_counts, KINDS)


def all_columns(found: Curves) -> Columns:
    """Those of a table, with the names of any maps in front."""
    columns = with_counts(
        found, columns_of(found) | named(found, DIMENSIONLESS * found.is_catalogue)
    )
    maps = np.repeat(named_pairs(found), len(found.valid) // len(found.origins), axis=0).T
    return dict(zip(("first", "second"), maps, strict=False)) | columns


def units_of(columns: Columns, length: object, square: object) -> dict[str, object]:
    """The unit of each column that has one, from those of separations and of C."""
    units = dict.fromkeys(("separation", "lower", "upper", "pi"), length)
    units |= dict.fromkeys(("direction", "position_angle"), "deg")
    units |= dict.fromkeys((*IN_UNITS, *BESIDE_SHAPES), square)
    return {name: unit for name, unit in units.items() if name in columns}


def printed_names(estimate: Curves) -> tuple[str, ...]:
    """The shape and its error in the zero that is shown, and the naive estimate.

    Errors that are known only in the default zero follow, with the shape that they belong to.
    """
    names = DIMENSIONLESS if estimate.is_catalogue else IN_UNITS
    if estimate.reference is not None:
        return (*names[3:], names[2])
    return names if estimate.errs_in_shape_alone else names[:3]


def unknown_part(estimate: Curves) -> str:
    """What the estimate leaves open of C, in words."""
    modes = estimate.hidden_modes
    if not modes:
        return "a constant"
    powers = [x for x in modes if x.startswith("r^")]
    terms = [f"{b} {x}" for b, x in zip("bcde", powers, strict=False)]
    terms += [x for x in modes if x not in powers]
    is_directed = estimate.bins.sectors and powers
    directed = ", with coefficients that depend on direction" if is_directed else ""
    return " + ".join(["a", *terms]) + directed


def product_in_words(value_units: Sequence[str]) -> str:
    """The unit of the correlation between values of two units, or "" unless both are known."""
    first, second = value_units
    if not first or not second:
        return ""
    return f"({first})^2" if first == second else f"({first}) ({second})"


def as_table(found: Curves) -> "Table":
    """An astropy table. A column of shapes has a unit if all the pairs have the same."""
    require("astropy", "to_table")
    from astropy.table import Table
    from astropy.units import Unit, UnitsError

    has_matrices = found.is_catalogue and not found.bins.solved_in
    columns = all_columns(found) | named(found, MATRICES * has_matrices)
    square = None
    each = dict(zip(found.pairs, (x.value_units for x in found.origins), strict=True))
    if all(first := each[0, 0]) and set(each.values()) == {first}:
        try:
            square = Unit(first[0]) * Unit(first[1])
        except (ValueError, UnitsError):  # A magnitude, or a name that astropy does not know.
            square = product_in_words(first)
    meta: dict[str, object]
    if found.names:
        own = [each[k, k][0] for k in range(len(found.names))]
        meta = {"means": np.asarray(found.means).tolist(), "value_units": own}
    else:
        meta = {"mean": float(found.mean), "known_up_to": unknown_part(found)}
    return Table(columns, units=units_of(columns, found.bins.unit or None, square), meta=meta)


def as_text(found: Curves) -> str:
    """One pair's estimate as it is printed."""
    columns = places_of(found) | named(found, printed_names(found))
    lines = [tabulate(columns, found.valid), f"mean {float(found.mean):.6g}"]
    if found.hidden_modes:
        lines.append(f"correlation is known up to {unknown_part(found)}")
    return "\n".join(lines)


def is_printable(result: object, curve: Array) -> bool:
    """Whether a result that has this curve is one concrete result, and so makes a table."""
    known = all(isinstance(x, np.ndarray | np.generic | Array) for x in jax.tree.leaves(result))
    return known and not is_traced(result) and np.ndim(curve) == 1


def tabulate(columns: Columns, valid: Bool[Array, " shown"]) -> str:
    """The columns side by side, with dashes for what is not valid."""

    def cells(name: str, values: np.ndarray) -> list[str]:
        known = np.asarray(valid) & ~np.ma.getmaskarray(values) | (name in PLAIN)
        numbers = np.asarray(values, float)
        style = ".12g" if name == "pairs" else ".5g"
        texts = [f"{x:{style}}" if shown else "--" for x, shown in zip(numbers, known, strict=True)]
        return [text.rjust(max(CELL_WIDTH, len(name) + 1)) for text in (name, *texts)]

    lines = list(map("".join, zip(*map(cells, columns, columns.values()), strict=True)))
    if len(valid) > MAX_BINS:
        gap = f"... {len(valid) - 2 * END_ROWS:,} more bins, which a saved table holds ..."
        lines[1 + END_ROWS : -END_ROWS] = [gap.center(len(lines[0])).rstrip()]
    return "\n".join(lines)
