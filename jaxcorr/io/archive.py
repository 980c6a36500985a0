"""A result as bytes: an `.npz` archive of plain arrays, with one JSON entry for the rest."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from jaxcorr._limits import require_memory
from jaxcorr.estimator.result import Estimate, Sums
from jaxcorr.estimator.terms import Response
from jaxcorr.geometry.bins import Bins
from jaxcorr.io.results import Result, SavedField
from jaxcorr.io.samples import Sampling, plain

FORMAT_VERSION = 1
# These names are the format. They are spelled out so that renaming a field cannot change it.
COLUMNS = ("separation", "lower", "upper", "correlation", "naive", "mean", "pair_weight", "valid")
RESPONSE = ("normal", "pair_weight", "norm", "round_off")
SUMS = ("naive", "corrected", "means", "level")


def pack(result: Result) -> bytes:
    """Everything in a result."""
    estimate, bins, sums = result.estimate, result.estimate._bins, result.estimate._sums
    arrays: dict[str, Any] = {name: getattr(estimate, name) for name in COLUMNS}
    arrays |= {f"response.{name}": getattr(sums.response, name) for name in RESPONSE}
    arrays |= {f"sums.{name}": getattr(sums, name) for name in SUMS}
    arrays |= {"scale": estimate._scale, "bins.edges": bins.edges, "bins.slack": bins.slack}
    if estimate.error is not None:
        arrays |= {"error": estimate.error, "coefficients": estimate._coefficients}
    for k, field in enumerate(result._fields):
        arrays[f"field{k}.coordinates"] = field.sampling.coordinates
        arrays[f"field{k}.weights"] = field.weights
    description = {
        "format_version": FORMAT_VERSION,
        "unit": result.unit,
        "value_unit": result.value_unit,
        "settings": result.settings,
        "bins": [bins.basis, bins.below, bins.shown],
        "fields": [[f.sampling.kind, f.sampling.scale, f.factor] for f in result._fields],
    }
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    stream = io.BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


class NewerFormat(ValueError):
    """The file comes from a later release."""


def unpack(content: bytes) -> Result:
    """The inverse of `pack`."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    require_memory("The saved result", size, "Check where it came from")
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    description = json.loads(arrays["description"].tobytes())
    if description["format_version"] != FORMAT_VERSION:
        raise NewerFormat(description["format_version"])
    response = Response(*(arrays[f"response.{name}"] for name in RESPONSE), np.zeros(0))
    estimate = Estimate(
        **{name: arrays[name] for name in COLUMNS},
        error=arrays.get("error"),
        _coefficients=arrays.get("coefficients"),
        _bins=Bins(arrays["bins.edges"], arrays["bins.slack"], *description["bins"]),
        _sums=Sums(response, *(arrays[f"sums.{name}"] for name in SUMS)),
        _scale=arrays["scale"],
    )
    fields = tuple(
        SavedField(
            Sampling(kind, arrays[f"field{k}.coordinates"], scale),
            arrays[f"field{k}.weights"],
            factor,
        )
        for k, (kind, scale, factor) in enumerate(description["fields"])
    )
    units = plain(description["unit"]), plain(description["value_unit"])
    return Result(estimate, *units, description["settings"], fields)
