"""A fit's parameters as the rows of a table."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.fitting.parameters import to_vector
from jaxcorr.fitting.result import Fit
from jaxcorr.models.base import parameters
from jaxcorr.models.coregional import Coregional


class Row(NamedTuple):
    """One parameter. A fit to several maps gives no limits."""

    parameter: str
    value: float
    error: float
    low: float = np.nan
    high: float = np.nan


def rows_of(fit: Fit, compass: list[float] | None) -> list[Row]:
    """A row for each parameter, and a second for an angle on the sky."""
    listed = parameters(fit.model)
    several = len({parameter.owner for parameter in listed} - {"anisotropic"}) > 1
    columns = [to_vector(x) for x in (fit.model, fit.errors, fit.low, fit.high) if x is not None]
    rows = []
    for (name, owner, _), numbers in zip(listed, np.transpose(columns).tolist(), strict=True):
        label = name.replace("core", "core_length")
        if several and owner != "anisotropic":
            label = f"{owner}.{label}"
        row = Row(label, *numbers)
        rows += _angle_rows(row, compass) if name == "angle" else [row]
    return rows


def fractional_rows(rows: Sequence[Row], squared_mean: float) -> list[Row]:
    """For counts, each amplitude over the square of the measured mean rate."""
    return [
        Row(f"fractional_{row.parameter}", *(x / squared_mean for x in row[1:]))
        for row in rows
        if row.parameter.endswith("amplitude")
    ]


def joint_rows(fit: Fit, names: Sequence[str]) -> list[Row]:
    """Each term's free parameters and its matrix, with the correlation coefficients."""
    fit, rows, term = jax.device_get(fit), [], 0
    for (name, owner, value), error in zip(
        parameters(fit.model), parameters(fit.errors), strict=True
    ):
        if name != "matrix":
            if name != "amplitude":
                rows.append(Row(f"{owner}.{name}", float(value), float(error.value)))
            continue
        for a, b in pairs_of(len(names)):
            label = f"{owner}.matrix[{names[a]},{names[b]}]"
            rows.append(Row(label, float(value[a, b]), float(error.value[a, b])))
        for a, b in itertools.combinations(range(len(names)), 2):
            found = fit.derived(functools.partial(Coregional.coefficient, a=a, b=b, term=term))
            rows.append(Row(f"{owner}.coefficient[{names[a]},{names[b]}]", *map(float, found)))
        term += 1
    return rows


def _angle_rows(radians: Row, compass: list[float] | None) -> list[Row]:
    """The angle in degrees and, on the sky, as a position angle."""
    value, error, low, high = np.degrees(radians[1:])

    def at(name: str, angle: float) -> Row:
        return Row(name, angle, error, angle - (high - low) / 2, angle + (high - low) / 2)

    rows = [at("angle_deg", value % 180)]
    if compass:
        rows.append(at("position_angle_deg", (compass[0] + compass[1] * value) % 180))
    return rows
