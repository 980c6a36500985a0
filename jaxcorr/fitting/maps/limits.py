"""Limits on each parameter, from the profile of a map's likelihood. This runs on the host."""

from typing import TypeAlias

import jax
import numpy as np

from jaxcorr.fitting.maps.descent import Peak, descend
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.fitting.maps.search import rippled
from jaxcorr.fitting.parameters import LENGTHS, Free, entry_names, entry_owners, ranges
from jaxcorr.fitting.profiles import GROWTH, Axis, crossing, deviations
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Float, PyTree

# Limits come from the profile if an error is over this share of its value, and are otherwise
# symmetric in the logarithm. A large map's profile is slow, so it waits for the second share.
SKEWED, VERY_SKEWED = 0.1, 0.3
LARGE = 2**14
# Each point of a profile is found to this multiple of the usual tolerance.
EASE = 30.0
# A profile with ripples is walked in these steps, until it is this far above the threshold.
RIPPLE_STEPS = np.cumsum(np.geomspace(0.05, 1.5, 20))
RIPPLE_MARGIN = 4.0

Bounds: TypeAlias = Float[np.ndarray, "2 parameters"]

_ridge = compiled(light=True)(Peak.ridge)
_errors = compiled(light=True)(Peak.errors)


def parameter_limits(
    data: Restricted, rough: list[Restricted], model: PyTree, peak: Peak, free: Free, level: float
) -> Bounds:
    """The limits about a peak of `data`. Their distances come from its last rough copy, if any."""
    normal = deviations(level)
    best = np.asarray(peak.values)
    errors = np.asarray(_errors(peak, free))
    bounds = np.asarray(ranges(model, np.asarray(data.extents, float), signed=False))
    positive = bounds[0] >= 0
    limits = _symmetric(best, normal * errors, positive)
    plain = errors <= best * (SKEWED if data.freedom <= LARGE else VERY_SKEWED)
    chosen = np.flatnonzero(free & positive & (~plain | rippled(model)))
    if not len(chosen):
        return limits
    if rough:
        data = rough[-1]
        peak = descend(data, model, best, free, 1.0)
    peak = jax.device_get(peak)
    found = np.array([peak.values] * 2)
    for k in chosen.tolist():
        for side in (0, 1):
            seen = _walk(data, model, peak, free, bounds, k, side, normal)
            found = np.array([np.fmin(found[0], seen[0]), np.fmax(found[1], seen[1])])
    moved = (best > 0) & (peak.values > 0)
    limits[:, chosen] = (found * np.divide(best, peak.values, 1 + 0 * best, where=moved))[:, chosen]
    return np.array([np.minimum(limits[0], best), np.maximum(limits[1], best)])


def _symmetric(values: np.ndarray, reach: np.ndarray, positive: np.ndarray) -> Bounds:
    """Limits that are symmetric in the logarithm of what is positive, and else in the value."""
    reach = np.array([-reach, reach])
    with np.errstate(all="ignore"):
        limits = np.where(positive & (values > 0), values * np.exp(reach / values), values + reach)
    return np.where(positive, np.maximum(limits, 0), limits)


def _walk(
    data: Restricted,
    model: PyTree,
    peak: Peak,
    free: Free,
    bounds: Bounds,
    k: int,
    side: int,
    normal: float,
) -> Bounds:
    """The values that are allowed along one side of entry k's profile."""
    value = peak.values[k]
    error = np.asarray(_errors(peak, free))[k]
    others = free & (np.arange(len(free)) != k)
    is_length = np.isin(entry_names(model), LENGTHS)
    has_ripples = bool(rippled(model)[k])
    # Steps are in ln(value + floor), so that a nugget can reach zero, and anything can leave it.
    floor = 0.0
    if value == 0 or entry_owners(model)[k] == "nugget":
        floor = np.fmin(error, np.abs(peak.sizes[k]) * GROWTH**4)
    axis = Axis(float(value), float(error), float(floor), bounds[:, k])
    allowed = np.array([peak.values] * 2)
    last = peak

    def rise(step: float) -> float:
        nonlocal last
        start = np.array(last.values)
        if start[k] > 0 and not floor:
            start *= (axis.at(step) / start[k]) ** np.asarray(_ridge(peak, free, k))
        start[k] = axis.at(step)
        start = np.clip(start, *bounds).astype(start.dtype)
        trial = jax.device_get(descend(data, model, start, others, EASE))
        height = float(trial.deviance - peak.deviance)
        if not height < normal**2:
            return height
        last = trial
        # Only the search's own bound on a length would stop an amplitude that grows with it.
        if side and np.any(others & is_length & (trial.values > bounds[1] / 2)):
            allowed[1, k] = np.inf
        if has_ripples:  # The others' own profiles stay within one ripple.
            reach = np.sqrt(normal**2 - max(height, 0)) * np.asarray(_errors(trial, others))
            low, high = np.clip(trial.values + np.outer([-1, 1], reach), *bounds)
            allowed[:] = np.fmin(allowed[0], low), np.fmax(allowed[1], high)
        return height

    steps = axis.steps(normal, side, RIPPLE_STEPS if has_ripples else None)
    end = crossing(rise, steps, normal**2, RIPPLE_MARGIN * has_ripples)
    if np.isfinite(allowed[side, k]):
        allowed[side, k] = axis.limit(end)
    return allowed
