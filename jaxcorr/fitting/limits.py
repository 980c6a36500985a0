"""Limits on each parameter, from the profile of χ² or of a likelihood. This runs on the host.

They are for the entries of the fitted model, which for several maps are not those of the search.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxcorr.fitting.factors import FLOOR, Varied, holding
from jaxcorr.fitting.least_squares import parameter_covariance
from jaxcorr.fitting.parameters import LENGTHS, Extent, ranges
from jaxcorr.fitting.peak import Peak
from jaxcorr.fitting.profiles import GROWTH, Axis, crossing
from jaxcorr.fitting.result import Fit
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.entries import (
    Free,
    diagonal_entries,
    entry_names,
    entry_owners,
    from_vector,
    to_vector,
)
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Float, PyTree

# Where a profile is costly, it is walked only if an error is over one of these shares of its
# value. The second is for the slowest. Other limits are symmetric in the logarithm.
SKEWED, VERY_SKEWED = 0.1, 0.3
# A profile with ripples is walked in these steps, until it is this far above the threshold.
RIPPLE_STEPS = np.cumsum(np.geomspace(0.05, 1.5, 20))
RIPPLE_MARGIN = 4.0
# A parameter has no effect at the peak if its error is this many times its value.
IDLE = 100.0
SIDES = np.array([[-1], [1]])

Bounds: TypeAlias = Float[np.ndarray, "2 parameters"]

_ridge = compiled(light=True)(Peak.ridge)


@compiled(light=True)
def _plain_fit(peak: Peak, free: Free) -> Fit:
    return peak.as_fit(parameter_covariance(peak.fisher, free), peak.deviance, 0)


def _entries(peak: Peak, free: Free) -> tuple[np.ndarray, np.ndarray]:
    """Those of the fitted model, and the errors that the curvature alone gives them."""
    fit = jax.device_get(_plain_fit(peak, free))
    return np.asarray(to_vector(fit.model)), np.asarray(to_vector(fit.errors))


class Profile(NamedTuple):
    """A fit's peak, and the means to search round it."""

    peak: Peak
    varied: Varied
    climb: Callable[[PyTree, Free], Peak]  # From a start, with only these entries free.
    extent: Extent
    skewed: float
    signed: bool = False
    rippled: Callable[[PyTree], Free] | None = None  # The entries whose profiles have many peaks.
    rough_peak: Callable[[], Peak] | None = None  # If `climb` searches a cheaper copy, its peak.

    def in_proportion(self, fit: Fit, normal: float, least: float) -> Fit:
        """The fit with limits at so many deviations, and more if its errors exceed the peak's.

        The factor is their ratio, and at `least` this.
        """
        with np.errstate(all="ignore"):
            ratios = to_vector(fit.errors) / _entries(self.peak, self.varied.free)[1]
        factors = np.maximum(least, np.nan_to_num(ratios, nan=1, posinf=1))
        return _with_limits(fit, self._limits(fit.model, normal * factors))

    def in_quadrature(self, fit: Fit, normal: float) -> Fit:
        """The fit with limits at so many deviations, and what its errors have beyond the peak's.

        What must be positive is taken in its logarithm, unless it is within an error of zero.
        """
        values, plain = _entries(self.peak, self.varied.free)
        limits = self._limits(fit.model, np.full(len(values), normal))
        with np.errstate(all="ignore"):
            further = normal * np.sqrt(np.maximum(to_vector(fit.errors) ** 2 - plain**2, 0))
            unit = np.maximum(values, plain)
            reach = np.hypot(np.log1p((limits - values) / unit), further / unit)
            in_logs = np.maximum(values + unit * np.expm1(SIDES * reach), 0)
            linear = values + SIDES * np.hypot(limits - values, further)
        found = np.where(self._bounds(fit.model)[0] >= 0, in_logs, linear)
        return _with_limits(fit, np.where(np.isnan(found) | ~self.varied.reported, limits, found))

    def _bounds(self, model: PyTree) -> Bounds:
        bounds = np.array(ranges(model, self.extent, self.signed))
        bounds[0, (entry_names(model) == "matrix") & np.equal(*diagonal_entries(model))] = 0
        return bounds

    def _limits(self, model: PyTree, normal: np.ndarray) -> Bounds:
        """Those at so many deviations for each entry. A fixed one has its own value."""
        free, names, bounds = self.varied.reported, entry_names(model), self._bounds(model)
        best, errors = (x.astype(float) for x in _entries(self.peak, self.varied.free))
        if not np.isfinite(normal * float(self.peak.deviance)).all():
            return np.where(free, np.nan, [best, best])
        rows, columns = diagonal_entries(model)
        sizes = np.sqrt(np.abs(best[rows] * best[columns]))
        is_bent = (bounds[0] >= 0) | (names == "matrix")
        limits = _symmetric(best, np.where(free, normal * errors, 0), sizes * is_bent)
        limits = np.where(bounds[0] >= 0, np.maximum(limits, 0), limits)
        # The others' errors mean little if they leave out that of a length.
        is_lost = np.any(free & np.isin(names, LENGTHS) & (errors > IDLE * best))
        plain = (errors < sizes * self.skewed) & ~is_lost | (names == "angle")
        rippled = self.rippled(model) if self.rippled else np.zeros(len(free), bool)
        chosen = np.flatnonzero(free & (~plain | rippled) & (rows <= columns))
        if not len(chosen):
            return limits
        peak = jax.device_get(self.peak if self.rough_peak is None else self.rough_peak())
        values = _entries(peak, self.varied.free)[0]
        found = np.array([values] * 2, float)
        for k in chosen.tolist():
            for side in (0, 1):
                seen = self._walk(model, peak, k, side, float(normal[k]), bool(rippled[k]))
                found = np.array([np.fmin(found[0], seen[0]), np.fmax(found[1], seen[1])])
        # A cheaper copy has its peak elsewhere.
        ratios = np.divide(best, values, np.ones_like(best), where=(best > 0) & (values > 0))
        found = np.where(bounds[0] < 0, found + (best - values), found * ratios)
        limits[:, chosen] = limits[:, (rows + columns)[chosen] - chosen] = found[:, chosen]
        return np.array([np.minimum(limits[0], best), np.maximum(limits[1], best)])

    def _walk(
        self, model: PyTree, peak: Peak, k: int, side: int, normal: float, has_ripples: bool
    ) -> Bounds:
        """The values that are allowed along one side of entry k's profile."""
        bounds, (values, errors) = self._bounds(model), _entries(peak, self.varied.free)
        axis = _axis(model, peak, k, values, float(errors[k]), bounds[:, k])
        last, is_length = peak.model, np.isin(entry_names(peak.model), LENGTHS)
        longest = ranges(last, self.extent, self.signed)[1]
        # The others' own profiles stay within one ripple, and find no slope along an idle entry.
        leads_others = has_ripples or axis.error > IDLE * axis.unit
        allowed = np.array([values] * 2, float)

        def rise(step: float) -> float:
            nonlocal last
            value = axis.at(step)
            start, others = self._start(last, peak, k, value, axis.floor == 0)
            trial = jax.device_get(self.climb(start, others))
            height = float(trial.deviance - peak.deviance)
            if not height < normal**2:
                return height
            last = trial.model
            # Only the search's own bound on a length would stop an amplitude that grows with it.
            if value * SIDES[side] > 0 and np.any(
                others & is_length & (trial.values > longest / 2)
            ):
                allowed[side, k] = np.copysign(np.inf, value)
            if leads_others:
                centres, widths = _entries(trial, others)
                reach = np.sqrt(normal**2 - max(height, 0)) * widths
                ends = np.clip(centres + SIDES * reach, *bounds)
                allowed[:] = np.fmin(allowed[0], ends[0]), np.fmax(allowed[1], ends[1])
            return height

        steps = axis.steps(normal, side, RIPPLE_STEPS if has_ripples else None)
        end = crossing(rise, steps, normal**2, RIPPLE_MARGIN * has_ripples)
        if np.isfinite(allowed[side, k]):
            allowed[side, k] = axis.limit(end)
        return allowed

    def _start(
        self, last: PyTree, peak: Peak, k: int, value: float, follows_ridge: bool
    ) -> tuple[PyTree, Free]:
        """One near the last trial that has this value for entry k, and flags for the others."""
        if isinstance(last, Coregional):
            return holding(last, k, value, self.varied)
        start, free = to_vector(last), self.varied.free
        if follows_ridge and start[k] > 0:
            start *= (value / start[k]) ** np.asarray(_ridge(peak, free, k))
        start[k] = value
        start = np.where(free, np.clip(start, *self._bounds(last)), start).astype(start.dtype)
        return from_vector(last, start), free & (np.arange(len(free)) != k)


def _axis(
    model: PyTree, peak: Peak, k: int, values: np.ndarray, error: float, bounds: np.ndarray
) -> Axis:
    """The steps that suit entry k, which has this error."""
    value, error = float(values[k]), error if error > 0 else np.inf
    size = 1.0 if isinstance(model, Coregional) else abs(float(peak.sizes[k]))
    if (is_matrix := entry_names(model) == "matrix")[k]:
        totals, ends = values.astype(float), diagonal_entries(model)[:, k]
        totals[is_matrix] = np.tile(np.ravel(sum(model.matrices)), len(model.terms))
        size = float(np.sqrt(totals[ends].prod())) or 1.0
        if np.any(values[ends] <= FLOOR * totals[ends]):  # So faint, its curvature says little.
            error = max(error, FLOOR * size)
    if bounds[0] < 0:
        return Axis(value, error if error < np.inf else abs(value) or size, None, bounds)
    if value == 0 or entry_owners(model)[k] == "nugget":
        # With a floor, a nugget can reach zero and anything can leave it.
        return Axis(value, error, min(error, size * GROWTH**4), bounds)
    return Axis(value, error, 0.0, bounds)


def _with_limits(fit: Fit, limits: Bounds) -> Fit:
    low, high = (from_vector(fit.model, x) for x in limits.astype(fit.covariance.dtype))
    return replace(fit, low=low, high=high)


def _symmetric(values: np.ndarray, reach: np.ndarray, sizes: np.ndarray) -> Bounds:
    """Limits that are symmetric in the logarithm of a value that is its own size.

    With a size of zero they are symmetric in the value. Between the two lies a covariance, whose
    size is the root of the two variances, and which is skewed as the product of two normals is.
    """
    with np.errstate(all="ignore"):
        rho = values / sizes
        bend = np.where(sizes > 0, rho * (3 + rho**2) / (1 + rho**2) ** 2 / sizes, 0)
        return values + np.where(bend != 0, np.expm1(bend * SIDES * reach) / bend, SIDES * reach)
