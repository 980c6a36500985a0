"""A fit's parameters as the rows of a table."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcorr import Fit
from jaxcorr.io import Result
from jaxcorr.io.saving.table import has_mean_rate
from jaxcorr.models.base import parameters
from jaxcorr.models.coregional import Coregional


class Row(NamedTuple):
    """One parameter. A number that is derived from several has no limits."""

    parameter: str
    value: float
    error: float
    low: float = np.nan
    high: float = np.nan


def rows_of(fit: Fit, result: Result, compass: list[float] | None) -> list[Row]:
    """A row for each parameter or entry of a matrix, and those that are derived from them."""
    names, terms = result.estimate.names, itertools.count()
    trees = [x for x in (fit.model, fit.errors, fit.low, fit.high) if x is not None]
    owners = {x.owner for x in parameters(fit.model)} - {"anisotropic"}
    rows: list[Row] = []
    for each in zip(*map(parameters, trees), strict=True):
        (name, owner, _), numbers = each[0], np.array([x.value for x in each], float)
        prefix = f"{owner}." if names or len(owners) > 1 and owner in owners else ""
        if name == "matrix":
            rows += _matrix_rows(fit, result, prefix, numbers, next(terms))
        elif name == "angle":
            rows += _angle_rows(prefix, numbers, compass)
        elif name != "amplitude" or not names:  # A matrix holds its term's amplitude.
            rows.append(Row(prefix + name.replace("core", "core_length"), *numbers))
    if not names and has_mean_rate(result):
        squared_mean = float(result.estimate.means.prod())
        rows += [
            Row(f"fractional_{row.parameter}", *(x / squared_mean for x in row[1:]))
            for row in rows
            if row.parameter.endswith("amplitude")
        ]
    return rows


def _matrix_rows(
    fit: Fit, result: Result, prefix: str, numbers: np.ndarray, term: int
) -> Iterator[Row]:
    """The entries of one term's matrix, and then its correlation coefficients."""
    names = result.estimate.names
    for a, b in result.estimate.pairs:
        yield Row(f"{prefix}matrix[{names[a]},{names[b]}]", *numbers[:, a, b])
    for a, b in itertools.combinations(range(len(names)), 2):
        found = fit.derived(functools.partial(Coregional.coefficient, a=a, b=b, term=term))
        yield Row(f"{prefix}coefficient[{names[a]},{names[b]}]", *map(float, found))


def _angle_rows(prefix: str, radians: np.ndarray, compass: list[float] | None) -> Iterator[Row]:
    """The angle in degrees and, on the sky, as a position angle."""
    value, error, low, high = np.degrees(Row("", *radians)[1:])
    angles = {"angle_deg": value}
    if compass:
        angles["position_angle_deg"] = compass[0] + compass[1] * value
    for name, angle in angles.items():
        middle, half = angle % 180, (high - low) / 2
        yield Row(prefix + name, middle, error, middle - half, middle + half)
