"""Limits on each parameter, from the profile of χ² or of a likelihood. This runs on the host."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcorr.fitting.parameters import LENGTHS, Free, entry_names, entry_owners, from_vector
from jaxcorr.fitting.peak import Peak
from jaxcorr.fitting.profiles import GROWTH, Axis, crossing
from jaxcorr.fitting.result import Fit
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Float, PyTree

# Where a profile is costly, it is walked only if an error is over one of these shares of its
# value. The second is for the slowest. Other limits are symmetric in the logarithm.
SKEWED, VERY_SKEWED = 0.1, 0.3
# A profile with ripples is walked in these steps, until it is this far above the threshold.
RIPPLE_STEPS = np.cumsum(np.geomspace(0.05, 1.5, 20))
RIPPLE_MARGIN = 4.0
# A parameter has no effect at the peak if its error is this many times its value.
IDLE = 100.0

Bounds: TypeAlias = Float[np.ndarray, "2 parameters"]

_ridge = compiled(light=True)(Peak.ridge)
_errors = compiled(light=True)(Peak.errors)


class Profile(NamedTuple):
    """A fit's peak, and the means to search round it."""

    peak: Peak
    climb: Callable[[np.ndarray, Free], Peak]  # From a start, with only these entries free.
    bounds: Bounds
    skewed: float
    rippled: Free  # The entries whose profiles have many peaks.
    rough_peak: Callable[[], Peak] | None = None  # If `climb` searches a cheaper copy, its peak.

    def limits(self, model: PyTree, free: Free, normal: float | np.ndarray) -> Bounds:
        """Those at so many deviations, for all or for each. A fixed entry has its own value."""
        normal = np.broadcast_to(normal, len(free))
        best, errors = np.asarray(self.peak.values), np.asarray(_errors(self.peak, free))
        if not np.isfinite(normal * float(self.peak.deviance)).all():
            return np.where(free, np.nan, [best, best]).astype(best.dtype)
        limits = _symmetric(best, np.where(free, normal * errors, 0), self.bounds[0] >= 0)
        # The others' errors mean little if they leave out that of a length.
        is_lost = np.any(free & np.isin(entry_names(model), LENGTHS) & (errors > IDLE * best))
        plain = (errors <= np.abs(best) * self.skewed) & ~is_lost | (entry_names(model) == "angle")
        chosen = np.flatnonzero(free & (~plain | self.rippled))
        if not len(chosen):
            return limits.astype(best.dtype)
        peak = jax.device_get(self.peak if self.rough_peak is None else self.rough_peak())
        errors = errors if self.rough_peak is None else np.asarray(_errors(peak, free))
        found = np.array([peak.values] * 2)
        for k in chosen.tolist():
            axis = _axis(model, peak, k, float(errors[k]), self.bounds[:, k])
            for side in (0, 1):
                seen = self._walk(model, peak, free, k, axis, side, float(normal[k]))
                found = np.array([np.fmin(found[0], seen[0]), np.fmax(found[1], seen[1])])
        moved = (best > 0) & (peak.values > 0)
        found *= np.divide(best, peak.values, np.ones_like(best), where=moved)
        limits[:, chosen] = found[:, chosen]
        return np.array([np.minimum(limits[0], best), np.maximum(limits[1], best)], best.dtype)

    def _walk(
        self, model: PyTree, peak: Peak, free: Free, k: int, axis: Axis, side: int, normal: float
    ) -> Bounds:
        """The values that are allowed along one side of entry k's profile."""
        bounds, has_ripples = self.bounds, bool(self.rippled[k])
        others = free & (np.arange(len(free)) != k)
        is_length = np.isin(entry_names(model), LENGTHS)
        # The others' own profiles stay within one ripple, and find no slope along an idle entry.
        leads_others = has_ripples or axis.error > IDLE * axis.unit
        allowed = np.array([peak.values] * 2)
        last = peak

        def rise(step: float) -> float:
            nonlocal last
            start = np.array(last.values)
            if start[k] > 0 and axis.floor == 0:
                start *= (axis.at(step) / start[k]) ** np.asarray(_ridge(peak, free, k))
            start[k] = axis.at(step)
            start = np.where(free, np.clip(start, *bounds), start).astype(start.dtype)
            trial = jax.device_get(self.climb(start, others))
            height = float(trial.deviance - peak.deviance)
            if not height < normal**2:
                return height
            last = trial
            # Only the search's own bound on a length would stop an amplitude that grows with it.
            if side and np.any(others & is_length & (trial.values > bounds[1] / 2)):
                allowed[1, k] = np.inf
            if leads_others:
                reach = np.sqrt(normal**2 - max(height, 0)) * np.asarray(_errors(trial, others))
                low, high = np.clip(trial.values + np.outer([-1, 1], reach), *bounds)
                allowed[:] = np.fmin(allowed[0], low), np.fmax(allowed[1], high)
            return height

        steps = axis.steps(normal, side, RIPPLE_STEPS if has_ripples else None)
        end = crossing(rise, steps, normal**2, RIPPLE_MARGIN * has_ripples)
        if np.isfinite(allowed[side, k]):
            allowed[side, k] = axis.limit(end)
        return allowed


def _axis(model: PyTree, peak: Peak, k: int, error: float, bounds: np.ndarray) -> Axis:
    """The steps that suit entry k, which has this error."""
    value, error = float(peak.values[k]), error if error > 0 else np.inf
    if bounds[0] < 0:
        return Axis(value, error if error < np.inf else abs(value) or 1.0, None, bounds)
    if value == 0 or entry_owners(model)[k] == "nugget":
        # With a floor, a nugget can reach zero and anything can leave it.
        return Axis(value, error, min(error, abs(float(peak.sizes[k])) * GROWTH**4), bounds)
    return Axis(value, error, 0.0, bounds)


def with_limits(fit: Fit, limits: Bounds) -> Fit:
    """The fit with these as its `low` and `high`."""
    return fit._replace(
        low=from_vector(fit.model, limits[0]), high=from_vector(fit.model, limits[1])
    )


def _symmetric(values: np.ndarray, reach: np.ndarray, positive: np.ndarray) -> Bounds:
    """Limits that are symmetric in the logarithm of what is positive, and else in the value."""
    reach = np.array([-reach, reach])
    with np.errstate(all="ignore"):
        limits = np.where(positive & (values > 0), values * np.exp(reach / values), values + reach)
    return np.where(positive, np.maximum(limits, 0), limits)
