"""An estimate with its units and settings."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcorr.errors.intervals import Limits
from jaxcorr.estimator.comparable import rescaled
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import method_for, stack
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.result import Fit
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.field import SavedField, as_staircase
from jaxcorr.io.saving.plans import BESIDE_RESULTS, load_plan, note_of
from jaxcorr.io.units import factor_between
from jaxcorr.plans.plan import Plan
from jaxcorr.plans.statistics import fit
from jaxcorr.support.types import ArrayLike, Float, PyTree

# A stack has the first result's values of these settings.
SHARED = (
    "edges",
    "basis",
    "log",
    "counts",
    "pixel_size",
    "pixel_axes",
    "cross_unit",
    "catalogue",
    "area",
    "position_angle",
    "first_axis",
    "cosmology",
)
# Sectors stack if they point the same way to within this many degrees.
SAME_ANGLE = 1


@dataclasses.dataclass(frozen=True)
class Result:
    """An estimate as it is saved.

    Attributes:
        estimate: The estimate.
        unit: The unit of separations.
        value_unit: The unit of the values, or of the rate.
        settings: How it was made, as plain JSON data.
        intervals: The limits (low, high) of `Plan.intervals`, or None.
        variogram: The variogram of the same map, or None.
        field_intervals: The limits in the field's zero, or None.
    """

    estimate: Estimate
    unit: str = ""
    value_unit: str = ""
    settings: Settings = dataclasses.field(default_factory=dict)
    intervals: Limits | None = None
    variogram: Variogram | None = None
    field_intervals: Limits | None = dataclasses.field(default=None, kw_only=True)
    # For the library's own use: what the plans are made from, and the files not to overwrite.
    fields: tuple[SavedField, ...] = dataclasses.field(default=(), repr=False, kw_only=True)
    inputs: tuple[Path, ...] = dataclasses.field(default=(), repr=False, kw_only=True)

    @classmethod
    def of(cls, found: Estimate | Variogram) -> "Result":
        """For a bare estimate or variogram."""
        estimate, variogram = (
            (found, None) if isinstance(found, Estimate) else (found.estimate, found)
        )
        first, second = estimate.value_units
        settings = {} if first == second else {"cross_unit": second}
        return cls(estimate, estimate.bins.unit, first, settings, variogram=variogram)

    @property
    def field_weights(self) -> Float[np.ndarray, " fields"]:
        """Each field's weight in the stack."""
        return np.array([field.factor for field in self.fields] or [1.0])

    def fit(
        self,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
        level: float | None = None,
    ) -> Fit:
        """`jaxcorr.fit` with the saved plans."""
        return fit(
            self.variogram or self.estimate,
            model,
            self.plans(),
            field_weights=self.field_weights,
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            level=level,
        )

    @classmethod
    def stack_of(
        cls, results: Sequence["Result"], weights: ArrayLike | None, errors: str | None
    ) -> "Result":
        """What `stack` does with results."""
        converted = in_first_units(results)
        estimates = [each.estimate for each in converted]
        errors = method_for(estimates, errors)
        return labelled_stack(stack(estimates, weights, errors=errors), converted, weights, errors)

    def plans(self) -> list[Plan]:
        """The plan of each field."""
        if not self.fields and "plan" in self.settings:
            path = (self.inputs[0].parent if self.inputs else Path()) / BESIDE_RESULTS
            if note_of(path) != self.settings["plan"]:
                raise ValueError(
                    f"This result's randoms are in the {BESIDE_RESULTS} that was written with it; "
                    "keep both in one folder."
                )
            plan = load_plan(path)
            return [as_staircase(plan) if self.settings.get("staircase") else plan]
        if not self.fields:
            raise ValueError(
                "This result holds no geometry: it was saved from a bare Estimate, or is a "
                "cross-correlation in format version 1. Fit result.estimate with its plan."
            )
        edges = np.array(self.settings["edges"])
        basis = self.estimate.bins.basis
        each = ((field.plan(edges, basis), field.staircase) for field in self.fields)
        return [as_staircase(plan) if staircase else plan for plan, staircase in each]


def _factors(number: int, result: Result, first: Result) -> tuple[float, tuple[float, float]]:
    """What puts a result's separations, and each of its maps' values, in the first one's units."""

    def labels(each: Result) -> tuple[str, ...]:
        kind = "cross-correlation" if "cross_unit" in each.settings else "auto-correlation"
        if each.estimate.is_catalogue:
            kind += " of catalogues"
        return kind, each.unit, each.value_unit, each.settings.get("cross_unit", each.value_unit)

    factors = []
    for k, (theirs, ours) in enumerate(zip(labels(result), labels(first), strict=True)):
        factor = factor_between(theirs, ours)
        if factor is None and k > 1 and result.estimate.is_catalogue:
            factor = 1.0  # Only the contrast of a density is stacked, so any unit will do.
        if factor is None:
            raise ValueError(
                f"Result {number} has {theirs!r} where the first has {ours!r}; results must be of "
                "one kind, and in the same units or in ones that convert, to be stacked."
            )
        factors.append(factor)
    return factors[1], (factors[2], factors[3])


def _first_axis(result: Result) -> str:
    """The axis that directions are counted from, or "north" if they are known on the compass."""
    if result.settings.get("position_angle"):
        return "north"
    is_array = bool(result.fields) and result.fields[0].sampling.kind == "grid"
    return result.settings.get("first_axis", "y" if is_array else "x")


def _require_comparable(number: int, ours: Settings, first: Settings) -> None:
    if len({each.get("cosmology") for each in (ours, first)} - {None}) > 1:
        raise ValueError(f"Result {number} was made with another cosmology than the first.")
    a = ours.get("position_angle")
    b = first.get("position_angle")
    if a and b and (a[1] != b[1] or abs((a[0] - b[0] + 90) % 180 - 90) > SAME_ANGLE):
        raise ValueError(
            f"The sectors of result {number} point other ways on the sky than the first's; "
            "reproject its map."
        )


def _weighted_by_exposure(settings: Settings) -> bool:
    """A stack's own `weights` are factors on its fields, and it is in the units of the first."""
    if "fields" in settings:
        return _weighted_by_exposure(settings["fields"][0])
    return bool(settings.get("catalogue") or settings.get("counts") and "weights" not in settings)


def _converted(number: int, result: Result, first: Result) -> Result:
    """The result in the first one's units, with rates per pixel of that one's size."""
    length, values = _factors(number, result, first)
    axes = _first_axis(result), _first_axis(first)
    if (
        (result.estimate.bins.sectors or 0) > 1
        and result.fields
        and first.fields
        and axes[0] != axes[1]
    ):
        raise ValueError(
            f"The directions of result {number} are counted from {axes[0]}, and the first's from "
            f"{axes[1]}. An array's first axis is y; read a table with --positions y,x to match."
        )
    _require_comparable(number, result.settings, first.settings)
    estimate, by_exposure = result.estimate, _weighted_by_exposure(result.settings)
    # Weights that are exposures have the rate's unit in them.
    factor = 1 / (values[0] * values[1]) if by_exposure else 1.0
    estimate = rescaled(estimate, *values, by_exposure)
    size, own = (each.settings.get("pixel_size") for each in (first, result))
    if size is not None and own is not None:
        ratio = size / own / length ** result.settings.get("pixel_axes", 2)
        estimate, values = (
            rescaled(estimate, ratio, ratio, False),
            (values[0] * ratio, values[1] * ratio),
        )
    units = first.estimate.value_units
    estimate = estimate.with_origin(bins=estimate.bins.times(length), value_units=units)
    fields = tuple(field.rescaled(length, values, factor) for field in result.fields)
    return dataclasses.replace(result, estimate=estimate, fields=fields)


def in_first_units(results: Sequence[Result]) -> list[Result]:
    """Results that can be stacked."""
    return [_converted(number, each, results[0]) for number, each in enumerate(results, 1)]


def labelled_stack(
    joint: Estimate, results: Sequence[Result], weights: ArrayLike | None, errors: str | None
) -> Result:
    """The result for the stack of these, which are in one set of units."""
    first = results[0]
    factors = np.ones(len(results)) if weights is None else np.ravel(weights)
    fields = tuple(
        dataclasses.replace(field, factor=field.factor * float(factor))
        for result, factor in zip(results, factors, strict=True)
        for field in result.fields
    )
    settings = {key: first.settings[key] for key in SHARED if key in first.settings}
    settings.update(fields=[result.settings for result in results], weights=factors.tolist())
    if len({result.settings.get("plan") for result in results}) == 1 and "plan" in first.settings:
        settings |= {
            key: first.settings[key] for key in ("plan", "staircase") if key in first.settings
        }
    if errors == "scatter":
        settings["errors"] = f"those of one field, from the scatter of {len(results)}"
    elif errors == "propagate":
        settings["errors"] = f"propagated from those of {len(results)} fields, assumed independent"
    elif joint.error is not None:
        settings["errors"] = f"jackknife over {len(results)} fields, assumed independent and alike"
    complete = all(result.fields for result in results)
    inputs = tuple(path for result in results for path in result.inputs)
    return Result(
        joint,
        first.unit,
        first.value_unit,
        settings,
        fields=fields if complete else (),
        inputs=inputs,
    )
