"""Printing and saving a fit: its parameters, their units, and the constant that the data lack."""

import numpy as np
from astropy.table import Table

from jaxcorr import Fit
from jaxcorr.cli.figures import squared_unit
from jaxcorr.cli.parameters import Row
from jaxcorr.cli.terminal import show
from jaxcorr.estimator.tabulate import printed_names
from jaxcorr.io import Result
from jaxcorr.io.saving.files import write_table


def save_fit(path: str, result: Result, fit: Fit, rows: list[Row], **words: object) -> None:
    """Write the parameters as a table, whose metadata hold the rest and these `words`."""
    meta = {
        "chi2": float(fit.chi2),
        "dof": int(fit.dof),
        "converged": bool(fit.converged),
        "offset": np.asarray(fit.offset).tolist(),
        "field_offset": np.asarray(fit.field_offset).tolist(),
        "unit": result.unit,
        "value_unit": result.parts[0].value_unit,
    }
    if fit.integral_constraint is not None:
        meta["integral_constraint"] = np.asarray(fit.integral_constraint).tolist()
        meta["w_offset"] = np.asarray(fit.w_offset).tolist()
    write_table(path, Table(rows=rows, names=Row._fields, meta=words | meta))


def print_fit(result: Result, fit: Fit, rows: list[Row], method: str) -> None:
    """Print the parameters, and what they mean."""
    width = max(len(row.parameter) for row in rows) + 2
    show(f"{'parameter':<{width}}" + "".join(f" {x:>12}" for x in Row._fields[1:]))
    for row in rows:
        limits = "" if np.isnan(row.low) else f" {row.low:>12.4g} {row.high:>12.4g}"
        show(f"{row.parameter:<{width}} {row.value:>12.5g} {row.error:>12.3g}{limits}")
    show(
        f"chi2 {fit.chi2:.4g} for {fit.dof} degrees of freedom.",
        f"{_offset(result, fit)}.",
        f"{_units(result)}.",
        f"{method}.",
    )
    if not fit.converged:
        show("The fit did not converge, or the data do not determine every parameter.")
    for row in (row for row in rows if row.high == np.inf):
        bound = f"it is > {row.low:.4g} (95% limits)" if row.low > 0 else "no upper limit is set"
        show(f"The field cannot constrain {row.parameter}: {bound}.")


def _offset(result: Result, fit: Fit) -> str:
    """What to add to the column that `estimate` prints and plots."""
    shown, predicted = result.estimate, fit.predicted
    offset = fit.field_offset if shown.reference is None else fit.offset
    offset = offset / predicted.squared_means if shown.is_catalogue else offset
    valid = np.reshape(predicted.valid, (len(predicted.pairs), -1))
    rows = np.broadcast_to(offset, valid.size).reshape(valid.shape)
    numbers = [_range(row[used]) for row, used in zip(rows, valid, strict=True)]
    name = printed_names(shown)[0]
    what = "Integral constraint" if name == "field_w" else "Implied offset"
    whose = " of each pair in turn" if shown.names else ""
    return f"{what}, to add to {name}{whose}: {', '.join(numbers)}"


def _range(values: np.ndarray) -> str:
    """One number, or the range of an offset that a hidden mode makes differ between bins."""
    if not len(values):
        return "unknown"
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"from {low} to {high} by bin"


def _units(result: Result) -> str:
    """Those of the parameters."""
    lengths = f"Lengths in {result.unit or 'the units of the positions'}"
    if result.estimate.is_catalogue:
        return f"{lengths}; amplitudes are dimensionless"
    if not result.estimate.names:
        unit = squared_unit(result) or "the square of the values' unit"
        return f"{lengths}; amplitudes in {unit}"
    units = {name: result[name, name].value_unit for name in result.estimate.names}
    each = "".join(f"; {name} is in {unit}" for name, unit in units.items() if unit)
    return f"{lengths}; matrices in the product of their two maps' units{each}"
