"""An estimate with its units and settings, and how such results stack."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Self, cast

import numpy as np

from jaxcorr.errors.intervals import Limits
from jaxcorr.estimator.comparable import rescaled
from jaxcorr.estimator.joint_result import with_pairs
from jaxcorr.estimator.result import Estimate, number_of
from jaxcorr.estimator.stacking import method_for, stack
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.fit_plans import fit_plans
from jaxcorr.fitting.result import Fit
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.as_measured import BLOCKS, RAGGED, as_staircase, undivided
from jaxcorr.io.saving.field import SavedField
from jaxcorr.io.saving.plans import BESIDE_RESULTS, load_in_bins, note_of
from jaxcorr.io.saving.settings import conversion_of, ratio_of, require_comparable, stacked_settings
from jaxcorr.plans.joining import prepare_joint
from jaxcorr.plans.plan import Plan
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike, Float, PyTree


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
    # Of a joint result, each pair's own units, settings and variogram, and each map's fields.
    labels: tuple["Result", ...] = dataclasses.field(default=(), repr=False, kw_only=True)

    @staticmethod
    def of(found: Estimate | Variogram) -> "Result":
        """The result for a bare estimate or variogram."""
        if isinstance(found, Variogram):
            return dataclasses.replace(Result.of(found.estimate), variogram=found)
        if found.names:
            return JointResult.of_pairs(found, list(map(Result.of, found.estimates)), {})
        first, second = found.value_units
        settings = {} if first == second else {"cross_unit": second}
        return Result(found, found.bins.unit, first, settings)

    @classmethod
    def of_pairs(
        cls,
        estimate: Estimate,
        parts: Sequence["Result"],
        settings: Settings,
        inputs: tuple[Path, ...] = (),
    ) -> Self:
        """The result for a joint estimate, with the units, settings and fields of its pairs."""
        return cls(estimate, parts[0].unit, "", settings, inputs=inputs, labels=tuple(parts))

    @property
    def value_units(self) -> tuple[str, str]:
        """The units of one pair's two maps."""
        return self.value_unit, self.settings.get("cross_unit", self.value_unit)

    @property
    def parts(self) -> list["Result"]:
        """The result of each pair."""
        if not self.labels:
            return [self]
        each = zip(self.labels, self.estimate.estimates, strict=True)
        return [dataclasses.replace(result, estimate=estimate) for result, estimate in each]

    def __getitem__(self, pair: tuple[int | str, int | str]) -> "Result":
        if not self.labels:
            raise TypeError("Only a joint result has the results of its pairs.")
        a, b = sorted(number_of(key, self.estimate.names) for key in pair)
        labelled = self.labels[self.estimate.pairs.index((a, b))]
        return dataclasses.replace(labelled, estimate=self.estimate[a, b])

    @property
    def field_weights(self) -> Float[np.ndarray, " fields"]:
        """Each field's weight in the stack."""
        return np.array([field.factor for field in self._own_fields] or [1.0])

    @property
    def _own_fields(self) -> tuple[SavedField, ...]:
        """Those of a joint result are its first map's."""
        return self.labels[0].fields if self.labels else self.fields

    def rebin(self, factor: int = 1, *, mu: int | None = None, pi: int | None = None) -> Self:
        """The result with `Estimate.rebin` applied. Its plans have the wider bins.

        A variogram and intervals need the map itself, and so are left out.
        """
        estimate = self.estimate.rebin(factor, mu=mu, pi=pi)
        if estimate is self.estimate:
            return self

        def relabelled(result: Result) -> Result:
            edges = {key: x[::factor] for key, x in result.settings.items() if key == "edges"}
            return dataclasses.replace(
                result,
                settings=result.settings | edges,
                fields=tuple(field.rebinned(mu or pi or 1) for field in result.fields),
                labels=tuple(map(relabelled, result.labels)),
                intervals=None,
                field_intervals=None,
                variogram=None,
            )

        return cast(Self, dataclasses.replace(relabelled(self), estimate=estimate))

    def plans(self) -> list[Plan]:
        """The plan of each field."""
        if names := self.estimate.names:
            own = zip(*(self[name, name].plans() for name in names), strict=True)
            return [prepare_joint(dict(zip(names, plans, strict=True))) for plans in own]
        if not self.fields and "plan" in self.settings:
            path = (self.inputs[0].parent if self.inputs else Path()) / BESIDE_RESULTS
            if note_of(path) != self.settings["plan"]:
                raise ValueError(
                    f"This result's randoms are in the {BESIDE_RESULTS} that was written with it; "
                    "keep both in one folder."
                )
            plan = load_in_bins(path, self.estimate.bins)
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

    def fit(
        self,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
        level: float | None = None,
        between: ArrayLike | None = None,
        orders: Sequence[int] | None = None,
        projected: bool = False,
    ) -> Fit:
        """`Plan.fit` with the saved plans."""
        plans, fields = self.plans(), self._own_fields
        is_ragged = self.estimate.is_catalogue or any(
            x.sampling.slop and x.sampling.kind != "grid" for x in fields
        )
        return fit_plans(
            self.variogram or self.estimate,
            model,
            plans,
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            level=level,
            between=between,
            orders=orders,
            projected=projected,
            field_weights=self.field_weights if len(plans) > 1 else None,
            leeway=RAGGED if is_ragged else BLOCKS,
        )

    @classmethod
    def stack_of(
        cls, results: Sequence["Result"], weights: ArrayLike | None, errors: str | None
    ) -> "Result":
        """What `stack` does with results. Maps are matched by their order."""
        first = results[0]
        is_divided = all(x.estimate.bins.hides_directions for x in results)
        fields = [_converted(k, each, first, is_divided) for k, each in enumerate(results, 1)]
        estimates = [
            with_pairs(replace(x.estimate, names=first.estimate.names), [y.estimate for y in parts])
            for x, parts in zip(results, fields, strict=True)
        ]
        errors = method_for(estimates, errors)
        found = stack(estimates, weights, errors=errors)
        errors = None if found.error is None else errors
        factors = np.ones(len(results)) if weights is None else np.ravel(weights)
        each = zip(found.estimates, zip(*fields, strict=True), strict=True)
        parts = [_stacked(estimate, pair, factors.tolist(), errors) for estimate, pair in each]
        inputs = tuple(path for result in results for path in result.inputs)
        if not found.names:
            return dataclasses.replace(parts[0], inputs=inputs)
        settings = {key: x for key, x in parts[0].settings.items() if key in ("errors", "weights")}
        if len(names := {x.estimate.names for x in results}) > 1:
            settings["notes"] = [f"maps are matched by their order: {sorted(names)}"]
        return cls.of_pairs(found, parts, settings, inputs)


@dataclasses.dataclass(frozen=True)
class JointResult(Result):
    """A joint estimate as it is saved. `result[a, b]` is the `Result` of one pair.

    The units of the values and any variograms are those of the pairs, which `parts` lists.
    """


def _maps(result: Result) -> list[tuple[str, Settings]]:
    """The unit and the settings of each map. One pair has two, even if they are the same."""
    if result.labels:
        each = zip(result.labels, result.estimate.pairs, strict=True)
        return [(x.value_unit, x.settings) for x, (a, b) in each if a == b]
    return [(unit, result.settings) for unit in result.value_units]


def _kind(result: Result) -> str:
    kind = "cross-correlation" if "cross_unit" in result.settings else "auto-correlation"
    kind = f"joint result for {len(result.estimate.names)}" if result.labels else kind
    return kind + " of catalogues" * result.estimate.is_catalogue


def _converted(number: int, result: Result, first: Result, is_divided: bool) -> list[Result]:
    """A result's pairs in the first one's units, with rates per pixel of that one's size."""
    is_catalogue = result.estimate.is_catalogue
    which = f"{number} ({result.inputs[0].name})" if result.inputs else str(number)
    ratio_of(which, _kind(result), _kind(first))
    length = ratio_of(which, result.unit, first.unit)
    each = zip(_maps(result), _maps(first), strict=True)
    maps = [conversion_of(which, *ours, *theirs, length, is_catalogue) for ours, theirs in each]
    pairs = result.estimate.pairs if result.labels else [(0, 1)]
    found = []
    for part, like, (a, b) in zip(result.parts, first.parts, pairs, strict=True):
        axes = _first_axis(part), _first_axis(like)
        if part.estimate.bins.sectors > 1 and part.fields and like.fields and axes[0] != axes[1]:
            raise ValueError(
                f"The directions of result {which} are counted from {axes[0]}, and the first's "
                f"from {axes[1]}. An array's first axis is y; read a table with --positions y,x to "
                "match."
            )
        require_comparable(which, part.settings, like.settings)
        estimate = rescaled(part.estimate, maps[a], maps[b]).with_origin(
            bins=part.estimate.bins.times(length), value_units=like.estimate.value_units
        )
        estimate = estimate if is_divided else undivided(estimate)
        fields = tuple(field.rescaled(length, (maps[a], maps[b])) for field in part.fields)
        found.append(dataclasses.replace(part, estimate=estimate, fields=fields))
    return found


def _first_axis(result: Result) -> str:
    """The axis that directions are counted from, or "north" if they are known on the compass."""
    if result.settings.get("position_angle"):
        return "north"
    is_array = bool(result.fields) and result.fields[0].sampling.kind == "grid"
    return result.settings.get("first_axis", "y" if is_array else "x")


def _stacked(
    estimate: Estimate, results: Sequence[Result], weights: list[float], errors: str | None
) -> Result:
    """The result for the stack of one pair, whose fields are in one set of units."""
    fields = tuple(
        dataclasses.replace(field, factor=field.factor * weight)
        for result, weight in zip(results, weights, strict=True)
        for field in result.fields
    )
    settings = stacked_settings([result.settings for result in results], weights, errors)
    fields = fields if all(result.fields for result in results) else ()
    return Result(estimate, results[0].unit, results[0].value_unit, settings, fields=fields)
