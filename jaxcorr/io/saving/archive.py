"""A result as bytes: an `.npz` archive of plain arrays, with one JSON entry for the rest."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.field import SavedField, SavedRandoms
from jaxcorr.io.saving.result import Result
from jaxcorr.io.units import plain
from jaxcorr.support.limits import require_memory

FORMAT_VERSION = 2
# These names are the format. They are spelled out so that renaming a field cannot change it.
COLUMNS = ("separation", "lower", "upper", "correlation", "naive", "mean", "pair_weight", "valid")
OPTIONAL = {
    "error": "error",
    "coefficients": "coefficients",
    "reference": "reference",
    "samples": "jackknife_parts",
}
RESPONSE = ("normal", "pair_weight", "norm", "round_off", "hidden")
SUMS = ("naive", "corrected", "means", "level", "shot")
BINS = ("basis", "below", "shown", "radius", "unit", "sectors")
SIDE = ("weights", "exposure", "spurious", "noise_variance", "templates")
SUFFIXES = ("", "_b")
VARIOGRAM = ("separation", "semivariance", "correlation", "valid")


def pack(result: Result) -> bytes:
    """Everything in a result."""
    estimate = result.estimate
    bins = result.estimate.bins
    sums = result.estimate.equations
    arrays: dict[str, Any] = {name: getattr(estimate, name) for name in COLUMNS}
    arrays |= {name: getattr(estimate, field) for name, field in OPTIONAL.items()}
    arrays |= {
        f"amplitudes{x}": each[1:] for x, each in zip(SUFFIXES, estimate.fitted, strict=False)
    }
    arrays |= {f"response.{name}": getattr(sums.response, name) for name in RESPONSE}
    arrays["response.hidden"] = sums.response.hidden[1:]  # Files leave out the constant's entries.
    arrays |= {f"sums.{name}": getattr(sums, name) for name in SUMS}
    arrays |= {"scale": estimate.scale, "bins.edges": bins.edges, "bins.slack": bins.slack}
    arrays["intervals"] = result.intervals
    if result.variogram is not None:
        arrays |= {f"variogram.{name}": getattr(result.variogram, name) for name in VARIOGRAM}
    fields = []
    for k, field in enumerate(result._fields):
        sampling = field.sampling
        options = dict(field.options)
        arrays |= {
            f"field{k}.coordinates": sampling.coordinates,
            f"field{k}.psf": options.pop("psf", None),
        }
        for suffix, side in zip(SUFFIXES, field.sides, strict=False):
            arrays |= {f"field{k}.{name}{suffix}": getattr(side, name) for name in SIDE}
        fields.append([sampling.kind, sampling.scale, field.factor, sampling.options, options])
    description = {
        "format_version": FORMAT_VERSION,
        "unit": result.unit,
        "value_unit": result.value_unit,
        "settings": result.settings,
        "bins": [getattr(bins, name) for name in BINS],
        "fields": fields,
    }
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


class NewerFormat(ValueError):
    """The file comes from a later release."""


def unpack(content: bytes) -> Result:
    """The inverse of `pack`, for every version."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    require_memory("The saved result", size, "Check where it came from")
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    description = json.loads(arrays["description"].tobytes())
    if description["format_version"] not in (1, 2):
        raise NewerFormat(description["format_version"])
    if description["format_version"] == 1:
        _migrate(arrays, description)
    arrays["response.hidden"] = np.insert(arrays["response.hidden"], 0, 1)
    for suffix, mean in zip(SUFFIXES, arrays["sums.means"], strict=True):
        if (name := f"amplitudes{suffix}") in arrays:
            arrays[name] = np.insert(arrays[name], 0, mean)
    response = Response(*(arrays[f"response.{name}"] for name in RESPONSE))
    estimate = Estimate(
        **{name: arrays[name] for name in COLUMNS},
        **{field: arrays.get(name) for name, field in OPTIONAL.items()},  # type: ignore[arg-type]
        bins=Bins(arrays["bins.edges"], arrays["bins.slack"], *description["bins"]),
        equations=Equations(response, *(arrays[f"sums.{name}"] for name in SUMS)),
        scale=arrays["scale"],
        fitted=tuple(arrays[f"amplitudes{x}"] for x in SUFFIXES if f"amplitudes{x}" in arrays),
    )

    def field(
        k: int, kind: str, scale: float, factor: float, geometry: Any, options: Any
    ) -> SavedField:
        sides = [
            Maps(**{name: arrays.get(f"field{k}.{name}{x}") for name in SIDE}) for x in SUFFIXES
        ]
        psf = {"psf": arrays[f"field{k}.psf"]} if f"field{k}.psf" in arrays else {}
        sampling = Sampling(kind, arrays[f"field{k}.coordinates"], scale, geometry)
        return (SavedRandoms if options.get("catalogue") else SavedField)(
            sampling, tuple(x for x in sides if x.weights is not None), options | psf, factor
        )

    fields = tuple(field(k, *each) for k, each in enumerate(description["fields"]))
    units = plain(description["unit"]), plain(description["value_unit"])
    intervals = tuple(arrays["intervals"]) if "intervals" in arrays else None
    columns = [arrays[key] for name in VARIOGRAM if (key := f"variogram.{name}") in arrays]
    variogram = Variogram.of(columns, estimate) if columns else None
    return Result(estimate, *units, description["settings"], fields, (), intervals, variogram)


def _migrate(arrays: dict[str, Any], description: dict[str, Any]) -> None:
    """Version 1 is version 2 without templates, and with only the weights of each field."""
    arrays["response.hidden"] = np.zeros(0, arrays["response.normal"].dtype)
    arrays["sums.shot"] = 0 * arrays["sums.level"]
    description["fields"] = [[*each, {}, {}] for each in description["fields"]]
