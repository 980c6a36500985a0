"""A fit's parameters as the rows of a table."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcorr.fitting.fit import Solution
from jaxcorr.fitting.parameters import LENGTHS, Free, from_vector, to_vector
from jaxcorr.fitting.profiles import STRIDES, crossing
from jaxcorr.fitting.result import Fit
from jaxcorr.models.base import parameters

# The rise in χ² at a one-sided 95% limit.
LIMIT = 2.706


class Row(NamedTuple):
    """One parameter. A fit to bins gives limits only for a length that is poorly constrained."""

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


def _angle_rows(radians: Row, compass: list[float] | None) -> list[Row]:
    """The angle in degrees and, on the sky, as a position angle."""
    value, error, low, high = np.degrees(radians[1:])

    def at(name: str, angle: float) -> Row:
        return Row(name, angle, error, angle - (high - low) / 2, angle + (high - low) / 2)

    rows = [at("angle_deg", value % 180)]
    if compass:
        rows.append(at("position_angle_deg", (compass[0] + compass[1] * value) % 180))
    return rows


def with_limits(solution: Solution, free: Free, extent: float) -> Fit:
    """A fit to bins with limits for each length that is poorly constrained, and otherwise NaN."""
    fit = jax.device_get(solution.fit)
    limits = np.full((2, len(free)), np.nan)
    for k, (name, _, value) in enumerate(parameters(fit.model)):
        well_known = fit.converged and to_vector(fit.errors)[k] < value / 2 and value < extent
        if name in LENGTHS and free[k] and not well_known:
            limits[:, k] = [_limit(solution, free, k, direction) for direction in (-1, 1)]
    fit.low, fit.high = (from_vector(fit.model, x) for x in limits)
    return fit


def _limit(solution: Solution, free: Free, k: int, direction: int) -> float:
    """One length's 95% limit on one side, with the others free."""
    fit, refit, _ = solution
    best = np.array(jax.tree.leaves(fit.model), float)
    vector = best.copy()  # Each step starts from where the last one ended.

    def rise(step: float) -> float:
        vector[k] = best[k] * np.exp(step)
        trial = refit(from_vector(fit.model, vector.copy()), free & (np.arange(len(free)) != k))
        vector[:] = jax.tree.leaves(trial.model)
        return float(trial.chi2 - fit.chi2)

    return best[k] * np.exp(crossing(rise, direction * STRIDES, LIMIT))
