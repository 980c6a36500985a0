"""`jaxcorr fit`."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax

from jaxcorr import Estimate, Fit, io, models
from jaxcorr.cli.commands import FitCommand
from jaxcorr.cli.figures import draw
from jaxcorr.cli.fit_report import print_fit, save_fit
from jaxcorr.cli.measuring import LEVEL, as_given, measured, read, refuse_unused
from jaxcorr.cli.parameters import rows_of
from jaxcorr.cli.report import check_outputs, print_notes, with_merged_bins
from jaxcorr.cli.terminal import working
from jaxcorr.io.reading.dataset import Dataset
from jaxcorr.io.reading.formats.detect import read_sheet
from jaxcorr.io.saving.files import is_result
from jaxcorr.io.units import factor_between
from jaxcorr.models.entries import free_parameters
from jaxcorr.models.text import parse_model
from jaxcorr.options.declaring import listed
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import PyTree

# Where no model gives a catalogue's covariance, it comes from this many patches by default.
PATCHES = 100


class Theory(NamedTuple):
    """A table of C, and any unit that it states for its separations."""

    table: models.Tabulated
    unit: str

    def scaled(self, unit: str) -> models.Scaled:
        """The model for separations in this unit, if they have one."""
        factor = factor_between(self.unit, unit) if self.unit and unit else 1.0
        if factor is None:
            raise ValueError(f"The theory's separations are in {self.unit}, the data's in {unit}.")
        table = replace(self.table, separations=self.table.separations * factor)
        return models.Scaled(table, None, 1.0)


def _theory(path: str) -> Theory:
    sheet = read_sheet(path)
    if len(sheet.columns) != 2:
        raise ValueError(
            f"{path} has {len(sheet.columns)} columns, but a theory has two: separation, and C."
        )
    return Theory(models.Tabulated(*map(sheet.numbers, sheet.columns)), sheet.columns[0].unit)


def run(command: FitCommand) -> int:
    """Read or load, fit, and report."""
    check_outputs(command, filter(None, [command.theory, command.covariance]))
    theory = _theory(command.theory) if command.theory else None
    free_parameters(*_model(command, theory, None))  # Before the work is done.
    if is_result(command.files[0]):
        if len(command.files) > 1:
            raise ValueError("A fit takes one saved result; stack several first.")
        refuse_unused(command, (), "a saved result")
        check_outputs(command, command.files)
        result, data = io.load(command.files[0]), None
    else:
        if command.is_catalogue and len(command.files) > 1 and not command.joint:
            raise ValueError("A fit takes one catalogue or saved result, or several with --joint.")
        command = _with_needed_errors(command)
        result = measured(command, data := read(command))
        print_notes(result)
    if command.merge_bins:
        result, data = with_merged_bins(result, command.merge_bins), None
    with working("fitting"), warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", ".* samples carry")  # Said with the estimate.
        fit, method = _fitted(command, theory, result, data)
    faults = list(dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning))
    rows = rows_of(
        fit, result, data.compass if data else result.parts[0].settings.get("position_angle")
    )
    if command.output:
        named = "+".join(filter(None, [command.theory, command.model]))
        save_fit(command.output, result, fit, rows, model=named, method=method, warnings=faults)
    if command.plot:
        with working("computing the plot's error bars"):
            _draw(command.plot, result, [data.plan] if data else result.plans(), fit)
    print_fit(result, fit, rows, method)
    for fault in faults:
        warn(fault)
    return 0


def _with_needed_errors(command: FitCommand) -> FitCommand:
    """The command with errors of the estimate's own, if the fit cannot go by its model's."""
    given = command.reading
    if "patches" in given or command.errors or command.error_model:
        return command
    if command.is_catalogue and (command.covariance == "estimate" or "cross" in given):
        return command.but(reading=given | {"patches": PATCHES})
    return command.but(errors="cross" in given)


def _model(
    command: FitCommand, theory: Theory | None, result: io.Result | None
) -> tuple[PyTree, list[str]]:
    """The model and its fixed parameters. With several maps, every term gets a matrix."""
    parts: list[PyTree] = [theory.scaled(result.unit if result else "")] if theory else []
    parts += [parse_model(command.model)] if command.model else []
    if not parts:
        raise ValueError("Give the model to fit with --model, or as a table with --theory.")
    plain, fixed = sum(parts[1:], parts[0]), listed(command.fix)
    is_joint = bool(result and result.estimate.names)
    has_sight = bool(result and result.estimate.bins.along)
    # A line of sight is the axis of any anisotropy.
    fixed += ["angle"] * (command.anisotropic and has_sight)

    def stretched(model: PyTree) -> PyTree:
        if not command.anisotropic or is_joint and isinstance(model, models.Nugget):
            return model
        return models.Anisotropic(model, None, 0.0 if has_sight else None)

    if not is_joint:
        return stretched(plain), fixed
    terms = plain.terms if isinstance(plain, models.Sum) else (plain,)
    return models.Coregional((None, stretched(term)) for term in terms), fixed


def _fitted(
    command: FitCommand, theory: Theory | None, result: io.Result, data: Dataset | None
) -> tuple[Fit, str]:
    """The fit, and its method in words. Maps are fitted themselves unless bins are asked for."""
    estimate, first = result.estimate, result.parts[0]
    model, fixed = _model(command, theory, result)
    chosen = {
        "covariance": command.covariance,
        "between": command.between,
        "orders": command.orders and [int(x) if x.is_integer() else x for x in command.orders],
        "projected": command.projected,
    }
    wants_bins = first.variogram or any(chosen.values()) or estimate.error is not None
    if data is not None and data.maps is not None and not wants_bins:
        fit = data.plan.fit_map(as_given(data.maps), model, fixed, level=LEVEL)
        field = "rate with the Poisson variance" if first.settings["counts"] else "field"
        what = "maps by their joint" if estimate.names else "map by its"
        how = "exact" if fit.is_exact else "in blocks"
        method = f"Fitted to the {what} restricted likelihood, {how}, for a Gaussian {field}"
    else:
        if command.anisotropic and estimate.bins.sectors < 3 and not estimate.bins.along:
            raise ValueError(
                "An anisotropic fit needs three directions or more; estimate with --sectors 4."
            )
        keywords: dict[str, Any] = chosen | {"fixed": fixed, "level": LEVEL}
        if command.covariance not in (None, "model", "estimate"):
            keywords["covariance"] = _mocks(command.covariance)
        if data is None:
            fit = result.fit(model, **keywords)
        else:
            fit = data.plan.fit(_shown(result), model, **keywords)
        field = "a log-normal density" if estimate.is_catalogue else "a Gaussian field"
        method = f"Covariance: the model's, for {field}"
        if fit.covariance_source == "estimate":
            method = f"Covariance: the result's own ({result.settings.get('errors', 'as saved')})"
        elif fit.covariance_source == "given":
            method = f"Covariance: that of {command.covariance}"
    return jax.device_get(fit), f"{method}. low and high are {LEVEL:.0%} limits"


def _mocks(path: str) -> Estimate:
    """The stack whose scatter is to weight the bins."""
    if not is_result(path):
        raise ValueError(f"--covariance is model, estimate or a saved stack, but not {path}.")
    return io.load(path).estimate


def _shown(result: io.Result) -> PyTree:
    """What is fitted and plotted: one map's variogram if it has one, or else the estimate."""
    return result.estimate if result.estimate.names else result.variogram or result.estimate


def _draw(path: str, result: io.Result, plans: list, fit: Fit) -> None:
    """Plot the fit. One field's bins get the model's errors if they have none of their own."""
    shown = _shown(result)
    name = "estimate" if shown is result.estimate else "variogram"
    lacks_errors = shown.error is None and not result.estimate.bins.solved_in
    if len(plans) == 1 and (lacks_errors or name == "variogram"):
        result = dataclasses.replace(
            result, **{name: plans[0].error_bars(shown, fit.model).estimate}
        )
    if name == "variogram":  # Its curve is the model itself, as the pixels see it.
        fit = replace(fit, model=plans[0].measurement.blurred(fit.model))
    draw(path, result, fit)
