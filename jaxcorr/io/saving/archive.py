"""A result as a state of plain arrays, in the newest format alone."""

from collections.abc import Iterable
from typing import Any

from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.joint_result import side_by_side
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.arrays import (
    SUFFIXES,
    Arrays,
    Settings,
    State,
    entries_for,
    prefixed,
    read,
    under,
    written,
)
from jaxcorr.io.saving.estimates import estimate_from, estimate_state
from jaxcorr.io.saving.field import SavedField, SavedMaps, SavedRandoms
from jaxcorr.io.saving.result import JointResult, Result
from jaxcorr.io.units import plain
from jaxcorr.support.pytree import replace

# These names are the format.
VARIOGRAM = entries_for("separation semivariance correlation valid pairs", "variogram.")
LIMITS = {"intervals": "intervals", "about_field.intervals": "field_intervals"}
JOINT = entries_for("coefficients field_coefficients")
SIDE = entries_for("weights exposure spurious noise_variance templates")
GEOMETRY = entries_for("slop sectors mu pi line_of_sight periodic")
# A field's arrays and options. Each kind of field has only some of them.
FIELD_ARRAYS = entries_for("groups psf shells")
FIELD_OPTIONS = entries_for("trend staircase free_background merged area")


def _numbered(kind: str, states: Iterable[tuple[Arrays, Any]]) -> tuple[Arrays, list[Any]]:
    """The arrays of several pairs or fields under their numbers, and their descriptions."""
    arrays: Arrays = {}
    descriptions = []
    for k, (own, description) in enumerate(states):
        arrays |= prefixed(f"{kind}{k}.", own)
        descriptions.append(description)
    return arrays, descriptions


def state_of(result: Result) -> State:
    """Everything in a result."""
    estimate = result.estimate
    if estimate.names:
        arrays, pairs = _numbered("pair", map(state_of, result.parts))
        joint = {"joint": estimate.names, "pairs": pairs, "settings": result.settings}
        return State(arrays | written(estimate, JOINT), joint)
    own, description = estimate_state(estimate)
    arrays, fields = _numbered("field", map(_field_state, result.fields))
    arrays |= own | written(result.variogram, VARIOGRAM) | written(result, LIMITS)
    description |= {
        "unit": result.unit,
        "value_unit": result.value_unit,
        "settings": result.settings,
        "is_cross": getattr(result.variogram, "is_cross", False),
        "fields": fields,
    }
    return State(arrays, description)


def result_from(arrays: Arrays, description: Settings) -> Result:
    """The inverse of `state_of`."""
    if "joint" in description:
        pairs = enumerate(description["pairs"])
        parts = [result_from(under(f"pair{k}.", arrays), pair) for k, pair in pairs]
        estimate = side_by_side([x.estimate for x in parts], tuple(description["joint"]))
        estimate = replace(estimate, **read(arrays, JOINT))
        return JointResult.of_pairs(estimate, parts, description["settings"])
    estimate = estimate_from(arrays, description)
    variogram = None
    if columns := read(arrays, VARIOGRAM):
        variogram = Variogram(**columns, estimate=estimate, is_cross=description["is_cross"])
    fields = enumerate(description["fields"])
    limits: dict[str, Any] = {name: tuple(x) for name, x in read(arrays, LIMITS).items()}
    return Result(
        estimate,
        plain(description["unit"]),
        plain(description["value_unit"]),
        description["settings"],
        variogram=variogram,
        fields=tuple(_field_from(under(f"field{k}.", arrays), *field) for k, field in fields),
        **limits,
    )


def _field_state(field: SavedField) -> tuple[Arrays, list[object]]:
    sampling = field.sampling
    arrays = {"coordinates": sampling.coordinates} | written(field, FIELD_ARRAYS)
    for suffix, side in zip(SUFFIXES, field.sides, strict=False):
        arrays |= {name + suffix: x for name, x in written(side, SIDE).items()}
    options = written(field, FIELD_OPTIONS) | {"catalogue": isinstance(field, SavedRandoms)}
    geometry = written(sampling, GEOMETRY)
    return arrays, [sampling.kind, sampling.scale, field.factor, geometry, options]


def _field_from(
    arrays: Arrays, kind: str, scale: float, factor: float, geometry: Settings, options: Settings
) -> SavedField:
    sides = (read(arrays, {x + suffix: name for x, name in SIDE.items()}) for suffix in SUFFIXES)
    return (SavedRandoms if options.get("catalogue") else SavedMaps)(
        Sampling(kind, arrays["coordinates"], scale, **geometry),
        tuple(Maps(**side) for side in sides if "weights" in side),
        factor=factor,
        **read(arrays, FIELD_ARRAYS),
        **read(options, FIELD_OPTIONS),
    )
