"""A joint estimate with its units and settings, and its table and archive."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from jaxcorr.estimator import stacking
from jaxcorr.estimator.joint_result import JointEstimate, number_of, side_by_side, with_pairs
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.fit_plans import fit_joint_plans
from jaxcorr.fitting.result import Fit
from jaxcorr.io.saving.archive import pack, unpack
from jaxcorr.io.saving.arrays import Arrays, Settings, unzipped, zipped
from jaxcorr.io.saving.result import Result, in_first_units, labelled_stack
from jaxcorr.io.saving.table import result_table
from jaxcorr.plans.joining import prepare_joint
from jaxcorr.plans.plan import JointPlan
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike, PyTree

# These names are the format.
MATRICES = ("coefficients", "field_coefficients")


@dataclasses.dataclass(frozen=True)
class JointResult:
    """A joint estimate as it is saved. `result[a, b]` is the `Result` of one pair.

    Attributes:
        estimate: The `JointEstimate`.
        unit: The unit of separations.
        settings: How it was made, as plain JSON data.
    """

    estimate: JointEstimate
    # For the library's own use: each pair's units and settings, and a map's own fields.
    labels: tuple[Result, ...]
    settings: Settings = dataclasses.field(default_factory=dict)
    inputs: tuple[Path, ...] = dataclasses.field(default=(), repr=False)

    @classmethod
    def of(cls, estimate: JointEstimate) -> "JointResult":
        """For a bare estimate."""
        return cls(estimate, tuple(map(Result.of, estimate.estimates)))

    @classmethod
    def of_pairs(
        cls,
        estimate: JointEstimate,
        parts: Sequence[Result],
        settings: Settings,
        inputs: tuple[Path, ...] = (),
    ) -> "JointResult":
        """For a joint estimate, with the units, settings and fields of each pair's result."""
        return cls(estimate, tuple(parts), settings, inputs)

    @property
    def unit(self) -> str:
        return self.labels[0].unit

    @property
    def parts(self) -> list[Result]:
        """The result of each pair."""
        each = zip(self.labels, self.estimate.estimates, strict=True)
        return [dataclasses.replace(result, estimate=estimate) for result, estimate in each]

    def __getitem__(self, pair: tuple[int | str, int | str]) -> Result:
        a, b = sorted(number_of(key, self.estimate.names) for key in pair)
        return self.parts[self.estimate.pairs.index((a, b))]

    def plans(self) -> list[JointPlan]:
        """The plan of each field."""
        names = self.estimate.names
        own = zip(*(self[k, k].plans() for k in range(len(names))), strict=True)
        return [prepare_joint(dict(zip(names, plans, strict=True))) for plans in own]

    def fit(
        self,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
    ) -> Fit:
        """`JointPlan.fit` with the saved plans."""
        weights = [self[k, k].field_weights for k in range(len(self.estimate.names))]
        if not np.allclose(weights, weights[0], 1e-9, 0):
            raise ValueError("A joint stack is fitted only if its fields have the same units.")
        return fit_joint_plans(
            self.estimate,
            model,
            self.plans(),
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            field_weights=weights[0],
            strict=False,
        )

    @classmethod
    def stack_of(
        cls, results: Sequence["JointResult"], weights: ArrayLike | None, errors: str | None
    ) -> "JointResult":
        """What `stack` does. Maps are matched by their order, and take the first's names."""
        first = results[0].estimate
        if any(len(each.estimate.names) != len(first.names) for each in results):
            raise ValueError("Joint results stack only if they are of the same number of maps.")
        pairs = [in_first_units(fields) for fields in zip(*(x.parts for x in results), strict=True)]
        converted = [
            with_pairs(replace(each.estimate, names=first.names), [x[k].estimate for x in pairs])
            for k, each in enumerate(results)
        ]
        errors = stacking.method_for(converted, errors)
        found = stacking.stack(converted, weights, errors=errors)
        labels = [
            labelled_stack(*each, weights, errors)
            for each in zip(found.estimates, pairs, strict=True)
        ]
        settings = {key: x for key, x in labels[0].settings.items() if key in ("errors", "weights")}
        if len(names := {each.estimate.names for each in results}) > 1:
            settings["notes"] = [f"maps are matched by their order: {sorted(names)}"]
        return JointResult(found, tuple(labels), settings, sum((x.inputs for x in results), ()))


def joint_table(result: JointResult) -> Table:
    """Every pair's table, with the names of its maps. Units that differ become a column."""
    tables, names = list(map(result_table, result.parts)), result.estimate.names
    units = [table["correlation"].unit for table in tables]
    meta = {"names": list(names), "means": np.asarray(result.estimate.means).tolist()}
    for table, unit, (a, b) in zip(tables, units, result.estimate.pairs, strict=True):
        table.meta = {}
        table.add_columns([names[a], names[b]], [0, 0], ["first", "second"])
        if len(set(units)) > 1:
            table["unit"] = str(unit or "")
            for column in table.itercols():
                column.unit = None if hasattr(column, "mask") else column.unit
    table = vstack(tables)
    table.meta = meta | {"settings": result.settings}
    return table


def pack_jointly(result: JointResult) -> bytes:
    """An archive that holds each pair's own."""
    arrays: dict[str, object] = {name: getattr(result.estimate, name) for name in MATRICES}
    for k, part in enumerate(result.parts):
        arrays[f"pair{k}"] = np.frombuffer(pack(part), np.uint8)
    return zipped(arrays, {"joint": result.estimate.names, "settings": result.settings})


def unpack_jointly(arrays: Arrays, description: Settings) -> JointResult:
    """The inverse of `pack_jointly`, once that is unzipped."""
    names = tuple(description["joint"])
    count = len(names) * (len(names) + 1) // 2
    parts = tuple(unpack(*unzipped(arrays[f"pair{k}"].tobytes())) for k in range(count))
    estimate = side_by_side([x.estimate for x in parts], names)
    estimate = replace(estimate, **{name: arrays.get(name) for name in MATRICES})
    return JointResult(estimate, parts, description["settings"])
