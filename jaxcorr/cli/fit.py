"""`jaxcorr fit`."""

import argparse
import warnings
from typing import NamedTuple

import jax
import numpy as np
from astropy.table import Table

from jaxcorr import io, models
from jaxcorr.cli.figures import draw
from jaxcorr.cli.report import check_outputs
from jaxcorr.cli.terminal import printable, working
from jaxcorr.fitting.fit import Solution
from jaxcorr.fitting.parameters import LENGTHS, free_parameters, from_vector
from jaxcorr.fitting.profiles import STRIDES, crossing
from jaxcorr.fitting.result import Fit
from jaxcorr.io.saving.files import write_table
from jaxcorr.io.saving.result import Settings
from jaxcorr.models.base import parameters
from jaxcorr.models.text import parse_model
from jaxcorr.plans.base import fit_plans

# The rise in χ² at a one-sided 95% limit.
LIMIT = 2.706


class Row(NamedTuple):
    """One parameter. The limits are given for a length that is poorly constrained."""

    parameter: str
    value: float
    error: float
    low: float = np.nan
    high: float = np.nan


def run(options: argparse.Namespace) -> None:
    """Load, fit, and report."""
    model = parse_model(options.model)
    model = models.Anisotropic(model) if options.anisotropic else model
    check_outputs(options, [options.result])
    result = io.load(options.result)
    if options.anisotropic and result.estimate.bins.sectors < 3:
        raise ValueError(
            "An anisotropic fit needs three directions or more; estimate with --sectors 4."
        )
    with working("fitting"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")  # Said below, in more detail.
        plans = result.plans()
        fixed = options.fix or ()
        found, refit, own = fit_plans(
            result.variogram or result.estimate,
            model,
            plans,
            fixed=fixed,
            field_weights=result.field_weights,
            strict=False,
        )
        solution = Solution(jax.device_get(found), refit, own)
        extent = float(plans[0].domain.extent)
        rows = _rows(solution, free_parameters(model, fixed), extent, result.settings)
    if options.output:
        _save(options, result, solution.fit, rows)
    if options.plot:
        draw(options.plot, result, solution.fit)
    _print(result, solution.fit, rows, own)


def _rows(solution: Solution, free: np.ndarray, extent: float, settings: Settings) -> list[Row]:
    fit = solution.fit
    listed = parameters(fit.model)
    several = len({parameter.owner for parameter in listed} - {"anisotropic"}) > 1
    rows = []
    for k, (name, owner, value) in enumerate(listed):
        label = name.replace("core", "core_length")
        if several and owner != "anisotropic":
            label = f"{owner}.{label}"
        row = Row(label, float(value), float(jax.tree.leaves(fit.errors)[k]))
        well_known = fit.converged and row.error < row.value / 2 and row.value < extent
        if name == "angle":
            rows += _angle_rows(row, settings.get("position_angle"))
        elif name in LENGTHS and free[k] and not well_known:
            low, high = (_limit(solution, free, k, direction) for direction in (-1, 1))
            rows.append(row._replace(low=low, high=high))
        else:
            rows.append(row)
    return rows


def _angle_rows(radians: Row, compass: list[float] | None) -> list[Row]:
    """The angle in degrees and, on the sky, as a position angle."""
    row = Row("angle_deg", np.degrees(radians.value) % 180, np.degrees(radians.error))
    if not compass:
        return [row]
    return [row, Row("position_angle_deg", (compass[0] + compass[1] * row.value) % 180, row.error)]


def _limit(solution: Solution, free: np.ndarray, k: int, direction: int) -> float:
    """One length's 95% limit on one side, with the others free."""
    fit, refit, _ = solution
    best = np.array(jax.tree.leaves(fit.model), float)
    vector = best.copy()  # Each step starts from where the last one ended.

    def rise(step: float) -> float:
        vector[k] = best[k] * np.exp(step)
        trial = refit(from_vector(fit.model, vector.copy()), free & (np.arange(len(free)) != k))
        vector[:] = jax.tree.leaves(trial.model)
        return float(trial.chi2 - fit.chi2)

    return best[k] * np.exp(crossing(rise, direction * STRIDES, LIMIT))


def _save(options: argparse.Namespace, result: io.Result, fit: Fit, rows: list[Row]) -> None:
    meta = {
        "model": options.model,
        "chi2": float(fit.chi2),
        "dof": int(fit.dof),
        "converged": bool(fit.converged),
        "offset": np.asarray(fit.offset).tolist(),
        "unit": result.unit,
        "value_unit": result.value_unit,
    }
    write_table(options.output, Table(rows=rows, names=Row._fields, meta=meta))


def _print(result: io.Result, found: Fit, rows: list[Row], own: bool) -> None:
    width = max(len(row.parameter) for row in rows) + 2
    print(f"{'parameter':<{width}}{'value':>13}{'error':>13}")
    for row in rows:
        print(f"{row.parameter:<{width}}{row.value:>13.5g}{row.error:>13.3g}")
    print(f"chi2 {found.chi2:.4g} for {found.dof} degrees of freedom.")
    counted = result.settings.get("catalogue")
    offset = np.ravel(found.offset) / (np.prod(found.predicted.means) if counted else 1)
    print(
        f"Implied offset, to add to {'w' if counted else 'the correlation'}: "
        f"{', '.join(f'{x:.4g}' for x in offset)}."
    )
    print(f"Lengths in {result.unit or 'the units of the positions'}.")
    source = (
        f"the result's own ({printable(result.settings.get('errors', 'as saved'))})"
        if own
        else "the model's, for a Gaussian field"
    )
    print(f"Covariance: {source}.")
    if not found.converged:
        print("The fit did not converge, or the data do not determine every parameter.")
    for row in rows:
        if not np.isnan(row.low):
            sides = [
                f"{sign} {x:.4g}" for sign, x in ((">", row.low), ("<", row.high)) if 0 < x < np.inf
            ]
            bound = (
                f"it is {' and '.join(sides)}, each at 95%" if sides else "no value is ruled out"
            )
            verb = "constrains poorly" if len(sides) == 2 else "cannot constrain"
            print(f"The field {verb} {row.parameter}: {bound}.")
