"""`jaxcorr fit`."""

import argparse
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from astropy.table import Table

from jaxcorr import io, models
from jaxcorr.cli.figures import draw
from jaxcorr.cli.report import check_outputs
from jaxcorr.cli.terminal import printable, working
from jaxcorr.fitting.fit import Fit
from jaxcorr.fitting.parameters import LENGTHS, from_vector, select_parameters
from jaxcorr.fitting.profiles import crossing
from jaxcorr.io.saving.files import write_table
from jaxcorr.models.base import parameters
from jaxcorr.models.text import parse_model
from jaxcorr.plans.base import fit_plans, needs_self_pairs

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
        factors = np.array([field.factor for field in result._fields])
        found, refit = fit_plans(
            result.estimate,
            model,
            plans,
            fixed=options.fix or (),
            field_weights=factors,
            strict=False,
        )
        found = jax.device_get(found)
        rows = _rows(
            found,
            refit,
            ~select_parameters(model, options.fix or ()),
            plans[0].domain.extent,
            result.settings,
        )
    if options.output:
        meta = {
            "model": options.model,
            "chi2": float(found.chi2),
            "dof": int(found.dof),
            "converged": bool(found.converged),
        }
        meta |= {
            "offset": np.asarray(found.offset).tolist(),
            "unit": result.unit,
            "value_unit": result.value_unit,
        }
        write_table(options.output, Table(rows=rows, names=Row._fields, meta=meta))
    if options.plot:
        draw(options.plot, result, found)
    _print(result, found, rows)


def _rows(
    found: Fit, refit: Any, free: np.ndarray, extent: float, settings: dict[str, Any]
) -> list[Row]:
    listed = parameters(found.model)
    rows = []
    vector = np.array([each.value for each in listed], float)
    several = len({each.owner for each in listed} - {"anisotropic"}) > 1
    for k, (each, error) in enumerate(zip(listed, jax.tree.leaves(found.errors), strict=True)):
        name = each.name.replace("core", "core_length")
        row = Row(
            f"{each.owner}.{name}" if several and each.owner != "anisotropic" else name,
            vector[k],
            float(error),
        )
        if (
            each.name in LENGTHS
            and free[k]
            and not (found.converged and row.error < row.value / 2 and row.value < extent)
        ):
            row = row._replace(**_limits(found, refit, free, k, extent))
        if each.name == "angle":
            row = Row("angle_deg", np.degrees(row.value) % 180, np.degrees(row.error))
            if compass := settings.get("position_angle"):
                rows.append(row)
                row = Row(
                    "position_angle_deg", (compass[0] + compass[1] * row.value) % 180, row.error
                )
        rows.append(row)
    return rows


def _limits(found: Fit, refit: Any, free: np.ndarray, k: int, extent: float) -> dict[str, Any]:
    """One length's 95% limits, with the others free."""
    best = np.array(jax.tree.leaves(found.model), float)
    limits = {}
    for name, direction in (("low", -1), ("high", 1)):
        vector = best.copy()

        def rise(step: float, vector: np.ndarray = vector) -> float:
            vector[k] = best[k] * np.exp(step)
            trial = refit(
                from_vector(found.model, vector.copy()), free & (np.arange(len(free)) != k)
            )
            vector[:] = jax.tree.leaves(trial.model)
            return float(trial.chi2 - found.chi2)

        limits[name] = best[k] * np.exp(crossing(rise, direction, LIMIT))
    return limits


def _print(result: io.Result, found: Fit, rows: list[Row]) -> None:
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
    own = result.estimate.error is not None and not needs_self_pairs(result.estimate, found.model)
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
