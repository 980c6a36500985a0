"""An estimate with its units and settings."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcorr._arrays import ArrayLike
from jaxcorr._pytree import replace
from jaxcorr.estimator import stacking
from jaxcorr.estimator.result import Estimate
from jaxcorr.inference import fitting
from jaxcorr.io.samples import Sampling, parse_unit
from jaxcorr.statistics import fit


class SavedField(NamedTuple):
    """What a model fit needs of one field: its samples, their weights, and its own weight."""

    sampling: Sampling
    weights: np.ndarray
    factor: float


@dataclasses.dataclass(frozen=True)
class Result:
    """An estimate as it is saved.

    Attributes:
        estimate: The estimate.
        unit: The unit of separations.
        value_unit: The unit of the values, or of the rate.
        settings: How it was made, as plain JSON data.
    """

    estimate: Estimate
    unit: str = ""
    value_unit: str = ""
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    _fields: tuple[SavedField, ...] = dataclasses.field(default=(), repr=False)
    _inputs: tuple[Path, ...] = dataclasses.field(default=(), repr=False)

    def fit(self, model: Any, **options: Any) -> fitting.Fit:
        """`jaxcorr.fit` with the saved geometries and weights; takes `covariance` and `fixed`."""
        if not self._fields:
            raise ValueError(
                "This result holds no geometry: it is a cross-correlation, or was saved from a "
                "bare Estimate. Call jaxcorr.fit(result.estimate, model, geometry, weights)."
            )
        edges, basis = np.array(self.settings["edges"]), self.estimate._bins.basis
        geometries = [f.sampling.geometry(f.weights.shape, edges, basis) for f in self._fields]
        weights, factors = [f.weights for f in self._fields], [f.factor for f in self._fields]
        options["field_weights"] = np.array(factors)
        return fit(self.estimate, model, geometries, weights, **options)


def _same_unit(first: str, second: str) -> bool:
    return first == second or (
        parse_unit(first) is not None and parse_unit(first) == parse_unit(second)
    )


def _per_pixel(result: Result, size: float | None) -> Estimate:
    """The estimate for a rate per pixel of the given size."""
    own, sums = result.settings.get("pixel_size"), result.estimate._sums
    if size is None or own is None:
        return result.estimate
    ratio = size / own
    squared = {key: getattr(sums, key) * ratio**2 for key in ("naive", "corrected", "level")}
    return replace(result.estimate, _sums=sums._replace(means=sums.means * ratio, **squared))


def stack(results: Sequence[Result], weights: ArrayLike | None = None) -> Result:
    """`jaxcorr.stack`, after checking the units. Rates are put per pixel of the first result."""
    if not results:
        raise ValueError("results is empty; pass at least one Result.")
    first = results[0]

    def labels(result: Result) -> tuple[str, ...]:
        kind = "cross-correlation" if "cross_unit" in result.settings else "auto-correlation"
        return kind, result.unit, result.value_unit, result.settings.get("cross_unit", "")

    for number, result in enumerate(results, 1):
        for ours, theirs in zip(labels(first), labels(result), strict=True):
            if not _same_unit(ours, theirs):
                raise ValueError(
                    f"Result {number} has {theirs!r} where the first has {ours!r}; results must "
                    "be of one kind and in the same units to be stacked."
                )
    size = first.settings.get("pixel_size")
    joint = stacking.stack([_per_pixel(result, size) for result in results], weights)
    factors = np.ones(len(results)) if weights is None else np.ravel(weights)
    fields = tuple(
        field._replace(factor=field.factor * float(factor))
        for result, factor in zip(results, factors, strict=True)
        for field in result._fields
    )
    shared = ("edges", "basis", "counts", "pixel_size", "cross_unit")
    settings = {key: first.settings[key] for key in shared if key in first.settings}
    settings.update(fields=[result.settings for result in results], weights=factors.tolist())
    if joint.error is not None:
        settings["errors"] = f"jackknife over {len(results)} fields, assumed independent and alike"
    complete = all(result._fields for result in results)
    inputs = tuple(path for result in results for path in result._inputs)
    return Result(joint, first.unit, first.value_unit, settings, fields if complete else (), inputs)
