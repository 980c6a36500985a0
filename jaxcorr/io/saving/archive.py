"""A result as the arrays of an archive."""

from typing import Any

import jax
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.sight import SightBins
from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.equations import Equations, Tally
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.origin import Origin
from jaxcorr.estimator.pair_counts import PairCounts
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.geometry.psf import sharp
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.arrays import Arrays, Settings, zipped
from jaxcorr.io.saving.field import SavedField, SavedMaps, SavedRandoms
from jaxcorr.io.saving.result import Result
from jaxcorr.io.units import plain
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import replace

# These names are the format. They are spelled out so that renaming an attribute cannot change it.
COLUMNS = ("separation", "lower", "upper", "correlation", "naive", "mean", "pair_weight", "valid")
OPTIONAL = {
    "error": "error",
    "coefficients": "coefficients",
    "reference": "reference",
}
ABOUT_FIELD = ("correlation", "error", "coefficients", "replicas")
PAIR_COUNTS = ("dd", "dr", "rd", "rr")
RESPONSE = ("normal", "pair_weight", "norm", "round_off", "hidden", "layers")
SUMS = ("naive", "corrected", "means", "level", "shot")
STACKED = ("depths", "objects", "share")
TALLY = ("shot", "share")
BINS = ("basis", "below", "shown", "radius", "unit", "sectors")
SIDE = ("weights", "exposure", "spurious", "noise_variance", "templates")
GEOMETRY = ("slop", "sectors", "mu", "pi", "line_of_sight", "periodic")
SUFFIXES = ("", "_b")
VARIOGRAM = ("separation", "semivariance", "correlation", "valid")

_assemble = compiled(light=True)(numpy_promotion(assemble))


def pack(result: Result) -> bytes:
    """Everything in a result."""
    arrays = _estimate_arrays(result.estimate)
    arrays |= {"intervals": result.intervals, "about_field.intervals": result.field_intervals}
    if result.variogram is not None:
        arrays |= {f"variogram.{name}": getattr(result.variogram, name) for name in VARIOGRAM}
        arrays["variogram.pairs"] = result.variogram.pairs
    for k, field in enumerate(result.fields):
        arrays |= {f"field{k}.{name}": array for name, array in _field_arrays(field).items()}
    description = {
        "unit": result.unit,
        "value_unit": result.value_unit,
        "settings": result.settings,
        "bins": [getattr(result.estimate.bins, name) for name in BINS],
        "sight": [result.estimate.bins.along, result.estimate.bins.cuts],
        "hidden_divisions": getattr(result.estimate.bins, "hidden_divisions", 1),
        "in_field_zero": result.estimate.in_field_zero,
        "prefers_model": result.estimate.prefers_model,
        "groups": result.estimate.group_labels,
        "value_units": result.estimate.value_units,
        "is_of_cells": result.estimate.equations.is_of_cells,
        "is_cross": getattr(result.variogram, "is_cross", False),
        "fields": list(map(_field_description, result.fields)),
    }
    return zipped(arrays, description)


def unpack(arrays: Arrays, description: Settings) -> Result:
    """The inverse of `pack` for every version, once that is unzipped."""
    if description["format_version"] == 1:
        _from_version_1(arrays, description)
    if description["format_version"] < 5:
        _from_version_4(arrays, description)
    bins = Bins(arrays["bins.edges"], arrays["bins.slack"], *description["bins"])
    along, cuts = description.get("sight", ["", []])
    if along:
        bins = SightBins.of(bins, along, cuts, description.get("hidden_divisions", 1))
    estimate = _estimate_from(arrays, bins, description.get("in_field_zero", False))
    estimate = _tallied(estimate, _under(arrays, "tally."), description)
    stacked = {name: arrays.get(name) for name in STACKED}
    estimate = estimate.with_origin(
        equations=replace(estimate.equations, **stacked, is_of_cells=description["is_of_cells"]),
        group_labels=tuple(description.get("groups", ())),
        value_units=tuple(description["value_units"]),
    )
    limits = [arrays.get(name) for name in ("intervals", "about_field.intervals")]
    intervals, field_intervals = (None if x is None else (x[0], x[1]) for x in limits)
    variogram = _under(arrays, "variogram.")
    return Result(
        estimate=estimate,
        unit=plain(description["unit"]),
        value_unit=plain(description["value_unit"]),
        settings=description["settings"],
        intervals=intervals,
        field_intervals=field_intervals,
        variogram=Variogram(
            **variogram, estimate=estimate, is_cross=description.get("is_cross", False)
        )
        if variogram
        else None,
        fields=tuple(
            _field_from(_under(arrays, f"field{k}."), *field)
            for k, field in enumerate(description["fields"])
        ),
    )


def _under(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _estimate_arrays(estimate: Estimate) -> dict[str, object]:
    equations = estimate.equations
    arrays = {name: getattr(estimate, name) for name in COLUMNS}
    arrays |= {name: getattr(estimate, attribute) for name, attribute in OPTIONAL.items()}
    arrays |= {f"response.{name}": getattr(equations.response, name) for name in RESPONSE}
    arrays |= {f"about_field.{name}": getattr(estimate, f"field_{name}") for name in ABOUT_FIELD}
    arrays |= {f"sums.{name}": getattr(equations, name) for name in SUMS}
    arrays |= {f"tally.{name}": getattr(equations.tally, name, None) for name in TALLY}
    arrays |= {name: getattr(equations, name) for name in STACKED}
    counts = estimate.pair_counts
    for prefix, each in (("pair_counts.", counts), ("pair_replicas.", counts and counts.replicas)):
        arrays |= {prefix + name: getattr(each, name, None) for name in PAIR_COUNTS}
    arrays |= {
        "scale": estimate.scale,
        "samples": estimate.jackknife_parts,
        "offsets": estimate.origin.levels,
        "bins.edges": estimate.bins.edges,
        "bins.slack": estimate.bins.slack,
    }
    # Files leave out the constant's entries.
    arrays["response.hidden"] = equations.response.hidden[1:]
    return arrays | {"amplitudes": estimate.amplitudes, "amplitudes_b": estimate.amplitudes_b}


def _estimate_from(arrays: Arrays, bins: Bins, in_field_zero: bool) -> Estimate:
    response = _under(arrays, "response.")
    response["hidden"] = np.insert(response["hidden"], 0, 1)
    sums: dict[str, Any] = {x: arrays[f"sums.{x}"] for x in SUMS}
    equations = Equations(Response(**response), **sums)
    fitted = tuple(
        np.insert(arrays[name], 0, mean)
        for name, mean in zip(("amplitudes", "amplitudes_b"), equations.means, strict=True)
        if name in arrays
    )
    if "about_field.correlation" not in arrays:  # Before version 3.
        with jax.enable_x64(equations.naive.dtype == np.float64):
            found = _assemble(bins, equations, arrays["scale"])
            arrays["about_field.correlation"] = np.asarray(found.field_correlation)
    more = arrays["scale"], arrays["mean"], fitted, arrays.get("offsets"), arrays.get("samples")
    counts: PairCounts | None = None
    for prefix in ("pair_replicas.", "pair_counts."):
        if found := _under(arrays, prefix):
            counts = PairCounts(**found, replicas=counts)
    return Estimate(
        **{name: arrays[name] for name in COLUMNS if name != "mean"},
        **{attribute: arrays.get(name) for name, attribute in OPTIONAL.items()},  # type: ignore[arg-type]
        **{f"field_{name}": arrays.get(f"about_field.{name}") for name in ABOUT_FIELD},
        origins=(Origin(bins, equations, *more),),
        pair_counts=counts,
        in_field_zero=in_field_zero,
        prefers_model=False,
    )


def _tallied(estimate: Estimate, tally: Arrays, description: Settings) -> Estimate:
    """The estimate with a catalogue's tally. An older file implies that of an auto-correlation."""
    equations, settings = estimate.equations, description["settings"]
    prefers_model = description.get("prefers_model", False)
    if not tally and (settings.get("catalogue") or equations.shot != 0):
        single = equations.means[0] == equations.means[1]
        fields = max(len(description["fields"]), 1)
        tally = {"shot": np.full(2, equations.shot * single), "share": np.asarray(1 / fields)}
        tally = {name: x.astype(equations.shot.dtype) for name, x in tally.items()}
        one_field = settings.get("catalogue") and "fields" not in settings
        prefers_model = bool(single and one_field and estimate.jackknife_parts is not None)
    equations = replace(equations, tally=Tally(**tally) if tally else None)
    return replace(estimate, prefers_model=prefers_model).with_origin(equations=equations)


def _field_arrays(field: SavedField) -> dict[str, object]:
    arrays = {"coordinates": field.sampling.coordinates, "psf": getattr(field, "psf", None)}
    arrays |= {"groups": field.groups, "shells": getattr(field, "shells", None)}
    for suffix, side in zip(SUFFIXES, field.sides, strict=False):
        arrays |= {name + suffix: getattr(side, name) for name in SIDE}
    return arrays


def _field_description(field: SavedField) -> list[object]:
    sampling = field.sampling
    geometry = {
        name: getattr(sampling, name) for name in GEOMETRY if getattr(sampling, name) is not None
    }
    options: Settings = {"trend": field.trend, "staircase": field.staircase}
    if isinstance(field, SavedRandoms):
        options |= {"area": field.area, "catalogue": True}
    if isinstance(field, SavedMaps):
        options |= {"free_background": field.free_background, "merged": field.merged}
    return [sampling.kind, sampling.scale, field.factor, geometry, options]


def _field_from(
    arrays: Arrays, kind: str, scale: float, factor: float, geometry: Settings, options: Settings
) -> SavedField:
    sampling = Sampling(kind, arrays["coordinates"], scale, **geometry)
    sides = tuple(
        Maps(**{name: arrays.get(name + suffix) for name in SIDE})
        for suffix in SUFFIXES
        if "weights" + suffix in arrays
    )
    trend, staircase = options.get("trend", 0), options["staircase"]
    if options.get("catalogue"):
        return SavedRandoms(
            sampling,
            sides,
            trend,
            factor,
            options["area"],
            arrays.get("shells"),
            groups=arrays.get("groups"),
            staircase=staircase,
        )
    free_background = options.get("free_background", False)
    return SavedMaps(
        sampling,
        sides,
        trend,
        factor,
        free_background,
        arrays.get("psf"),
        options.get("merged", 1),
        groups=arrays.get("groups"),
        staircase=staircase,
    )


def _from_version_4(arrays: Arrays, description: Settings) -> None:
    """Up to it there was no smooth correction, and merged pixels had no window without a PSF."""

    def of_fields(settings: Settings) -> list[Settings]:
        parts = settings.get("fields")
        return [x for part in parts for x in of_fields(part)] if parts else [settings]

    description |= {"value_units": ["", ""], "is_of_cells": False}
    settings, fields = description["settings"], description["fields"]
    if "plan" in settings:
        settings["staircase"] = True
    for k, ((*_, options), own) in enumerate(zip(fields, of_fields(settings), strict=False)):
        options["staircase"] = True
        if (own.get("rebin") or 1) > 1 and f"field{k}.psf" not in arrays:
            arrays[f"field{k}.psf"] = sharp(arrays[f"field{k}.weights"].shape)
            options["merged"] = own["rebin"]


def _from_version_1(arrays: Arrays, description: Settings) -> None:
    """Version 1 is version 2 without templates, and with only the weights of each field."""
    arrays["response.hidden"] = np.zeros(0, arrays["response.normal"].dtype)
    arrays["sums.shot"] = 0 * arrays["sums.level"]
    description["fields"] = [[*field, {}, {}] for field in description["fields"]]
