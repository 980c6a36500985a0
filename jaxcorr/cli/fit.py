"""`jaxcorr fit`."""

import argparse
import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from astropy.table import Table

from jaxcorr import io, models
from jaxcorr.cli import joint
from jaxcorr.cli.arguments import is_joint
from jaxcorr.cli.estimate import measured, refuse_unused
from jaxcorr.cli.figures import draw, draw_jointly
from jaxcorr.cli.fit_errors import jointly_with_implied_errors, with_implied_errors
from jaxcorr.cli.fit_meaning import field_offset, offset_in_words, units_in_words
from jaxcorr.cli.parameters import Row, fractional_rows, joint_rows, rows_of
from jaxcorr.cli.report import check_outputs, print_notes
from jaxcorr.cli.terminal import printable, working
from jaxcorr.fitting.fit_plans import fit_plans
from jaxcorr.fitting.maps.fit import EXACT_SAMPLES
from jaxcorr.fitting.parameters import free_parameters
from jaxcorr.fitting.profiles import LEVEL
from jaxcorr.fitting.result import Fit
from jaxcorr.io.reading.directions import compass_of
from jaxcorr.io.reading.several import Several
from jaxcorr.io.saving.files import is_result, write_table
from jaxcorr.io.saving.table import has_mean_rate
from jaxcorr.models.text import parse_model
from jaxcorr.plans.plan import Plan
from jaxcorr.support.messages import warn
from jaxcorr.support.types import PyTree

# Where no model gives a catalogue's covariance, it comes from this many patches by default.
PATCHES = 100


class Outcome(NamedTuple):
    """A fit, its parameters, and how it was made, in words."""

    fit: Fit
    rows: list[Row]
    method: str


def run(options: argparse.Namespace) -> None:
    """Read or load, fit, and report."""
    plain = parse_model(options.model)
    model = models.Anisotropic(plain) if options.anisotropic else plain
    free_parameters(model, options.fix or ())  # Refuses unknown names before the work is done.
    check_outputs(options, [options.path, *options.others])
    if options.others and not is_joint(options):
        raise ValueError("A fit takes one catalogue or saved result, or several with --joint.")
    result, data = _loaded(options) if is_result(options.path) else _read(options)
    first = result.parts[0] if isinstance(result, io.JointResult) else result
    if options.anisotropic and first.estimate.bins.along:  # The axis is the line of sight.
        model, options.fix = (
            models.Anisotropic(plain, None, 0.0),
            [*(options.fix or ()), "angle"],
        )
    plans = functools.cache(lambda: [data.plan] if data else result.plans())
    with working("fitting"), warnings.catch_warnings(record=True, action="always") as caught:
        if isinstance(result, io.JointResult):
            found = _of_several(options, result, data, plain)
        elif isinstance(data, io.Observation) and not _wants_bins(options, result):
            found = _of_map(options, data, model)
        else:
            found = _of_bins(options, result, plans(), model)
    if result is first and has_mean_rate(result):
        found.rows.extend(fractional_rows(found.rows, float(result.estimate.means.prod())))
    faults = list(dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning))
    if options.output:
        _save(options, first, found, faults)
    if options.plot:
        with working("computing the plot's error bars"):
            _draw(options.plot, result, plans(), found.fit)
    _print(result, found)
    for fault in faults:
        warn(fault)


def _loaded(options: argparse.Namespace) -> tuple[Any, None]:
    if options.others:
        raise ValueError("A fit takes one saved result; stack several first.")
    refuse_unused(options, (), "a saved result")
    return io.load(options.path), None


def _read(options: argparse.Namespace) -> tuple[Any, Any]:
    """The estimate, and what was read."""
    if is_joint(options):
        if options.patches is None and options.joint:
            raise ValueError("Several catalogues are fitted with their jackknife; pass --patches.")
        several, maps = joint.measured(options)
        print_notes(several.settings)
        return several, maps
    if options.patches is None and not (options.errors or options.error_model):
        is_catalogue = options.randoms is not None or options.periodic is not None
        if is_catalogue and (options.basis == "linear" or options.covariance == "estimate"):
            options.patches = str(PATCHES)
        elif options.randoms is None:
            options.errors = options.cross is not None
        elif options.cross is not None:
            options.patches = str(PATCHES)
    result, data = measured(options)
    print_notes(result.settings)
    return result, data


def _wants_bins(options: argparse.Namespace, result: io.Result | io.JointResult) -> bool:
    """Whether the options ask for a fit to the bins, and not to the maps themselves."""
    return bool(options.variogram or options.covariance or result.estimate.error is not None)


def _draw(path: str, result: Any, plans: list[Any], fit: Fit) -> None:
    """Plot the fit. One field's bins get the model's errors if they have none of their own."""
    is_joint_result, is_one = isinstance(result, io.JointResult), len(plans) == 1
    if is_joint_result:
        implied = jointly_with_implied_errors(result, plans[0], fit.model) if is_one else result
        draw_jointly(path, implied, fit)
        return
    if is_one:
        result = with_implied_errors(result, plans[0], fit.model)
    if result.variogram is not None:  # Its curve is the model itself, as the pixels see it.
        fit = fit._replace(model=plans[0].measurement.blurred(fit.model))
    draw(path, result, fit)


def _of_map(options: argparse.Namespace, data: io.Observation, model: PyTree) -> Outcome:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* samples carry")  # Said with the estimate.
        fit = jax.device_get(data.plan.fit_map(data.values, model, options.fix or ()))
    exact = np.count_nonzero(data.weights) <= EXACT_SAMPLES
    field = "field" if data.exposure is None else "rate with the Poisson variance"
    method = (
        f"Fitted to the map by its restricted likelihood, {'exact' if exact else 'in blocks'}, for "
        f"a Gaussian {field}. low and high are 95% limits"
    )
    compass = compass_of(data.contents) if options.anisotropic else None
    return Outcome(fit, rows_of(fit, compass), method)


def _of_several(
    options: argparse.Namespace, result: io.JointResult, data: Several | None, plain: PyTree
) -> Outcome:
    """Every term gets a matrix. The maps themselves are fitted, unless bins were asked for."""
    terms = plain.terms if isinstance(plain, models.Sum) else (plain,)
    if options.anisotropic:
        raise ValueError("--anisotropic is for one map; in Python, a Coregional may be so too.")
    model, fixed = models.Coregional((None, term) for term in terms), options.fix or ()
    found = result.estimate
    if data is None:
        fit = result.fit(model, covariance=options.covariance, fixed=fixed)
    elif _wants_bins(options, result):
        fit = data.plan.fit(found, model, covariance=options.covariance, fixed=fixed)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* samples carry")  # Said with the estimate.
            fit = data.plan.fit_map(data.values, model, fixed)
        method = "Fitted to the maps by their joint restricted likelihood, for Gaussian fields"
        return Outcome(fit, joint_rows(fit, found.names), method)
    method = _covariance_in_words(result, fit, "Gaussian fields")
    return Outcome(fit, joint_rows(fit, found.names), method)


def _covariance_in_words(result: io.Result | io.JointResult, fit: Fit, field: str) -> str:
    if fit.covariance_source == "estimate":
        return f"Covariance: the result's own ({result.settings.get('errors', 'as saved')})"
    return f"Covariance: the model's, for {field}"


def _of_bins(
    options: argparse.Namespace, result: io.Result, plans: list[Plan], model: PyTree
) -> Outcome:
    if options.anisotropic and result.estimate.bins.sectors < 3 and not result.estimate.bins.along:
        raise ValueError(
            "An anisotropic fit needs three directions or more; estimate with --sectors 4."
        )
    fit = fit_plans(
        result.variogram or result.estimate,
        model,
        plans,
        covariance=options.covariance,
        fixed=options.fix or (),
        level=LEVEL,
        field_weights=result.field_weights,
        strict=False,
    )
    field = "a log-normal density" if result.estimate.is_catalogue else "a Gaussian field"
    rows = rows_of(fit, result.settings.get("position_angle"))
    method = f"{_covariance_in_words(result, fit, field)}. low and high are 95% limits"
    return Outcome(fit, rows, method)


def _save(
    options: argparse.Namespace, result: io.Result, found: Outcome, faults: list[str]
) -> None:
    fit = found.fit
    meta = {
        "model": options.model,
        "chi2": float(fit.chi2),
        "dof": int(fit.dof),
        "converged": bool(fit.converged),
        "offset": np.asarray(fit.offset).tolist(),
        "field_offset": field_offset(fit).tolist(),
        "unit": result.unit,
        "value_unit": result.value_unit,
        "method": found.method,
        "warnings": faults,
    }
    if fit.integral_constraint is not None:
        meta["integral_constraint"] = np.asarray(fit.integral_constraint).tolist()
        meta["w_offset"] = np.asarray(fit.w_offset).tolist()
    write_table(options.output, Table(rows=found.rows, names=Row._fields, meta=meta))


def _print(result: io.Result | io.JointResult, found: Outcome) -> None:
    fit, rows, method = found
    width = max(len(row.parameter) for row in rows) + 2
    columns = Row._fields[1 : 3 if fit.low is None else 5]
    print(f"{'parameter':<{width}}", *(f"{x:>12}" for x in columns))
    for row in rows:
        limits = () if fit.low is None else (f"{row.low:>12.4g}", f"{row.high:>12.4g}")
        print(
            f"{printable(row.parameter):<{width}}",
            f"{row.value:>12.5g}",
            f"{row.error:>12.3g}",
            *limits,
        )
    print(f"chi2 {fit.chi2:.4g} for {fit.dof} degrees of freedom.")
    print(f"{offset_in_words(result, fit)}.")
    print(f"{printable(units_in_words(result))}.")
    print(f"{printable(method)}.")
    if not fit.converged:
        print("The fit did not converge, or the data do not determine every parameter.")
    for row in rows:
        if row.high == np.inf:
            print(_unbounded(row))


def _unbounded(row: Row) -> str:
    bound = f"it is > {row.low:.4g} (95% limits)" if row.low > 0 else "no upper limit is set"
    return f"The field cannot constrain {row.parameter}: {bound}."
