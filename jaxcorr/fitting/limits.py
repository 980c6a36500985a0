"""Limits on the parameters of a fit to bins, from the profile of χ². This runs on the host."""

import jax
import numpy as np

from jaxcorr.fitting.fit import Solution
from jaxcorr.fitting.parameters import Free, from_vector, ranges, to_vector
from jaxcorr.fitting.profiles import Axis, crossing
from jaxcorr.fitting.result import Fit

# Where the covariance depends on the model, the rise in χ² is a geometric mean of that with the
# trial's covariance and that with the best fit's. With this share of the first, it is the
# likelihood ratio of a variable whose scatter is a power of its mean, to third order.
TRIAL_SHARE = 2 / 3
TINY = 1e-12


def with_limits(
    solution: Solution, free: Free, chosen: Free, normal: float, extent: float, signed: bool
) -> Fit:
    """The fit with limits for the `chosen` entries, at so many standard deviations.

    An entry that is fixed has its value for both, and any other has NaN.
    """
    fit = jax.device_get(solution.fit)
    best = to_vector(fit.model)
    bounds = np.asarray(ranges(fit.model, extent, signed))
    limits = np.where(free, np.nan, [best, best])
    for k in np.flatnonzero(free & chosen).tolist():
        axis = Axis.about(float(best[k]), float(to_vector(fit.errors)[k]), bounds[:, k])
        limits[:, k] = [_limit(solution, fit, free, k, axis, side, normal) for side in (0, 1)]
    low, high = (from_vector(fit.model, x.astype(best.dtype)) for x in limits)
    return fit._replace(low=low, high=high)


def _limit(
    solution: Solution, fit: Fit, free: Free, k: int, axis: Axis, side: int, normal: float
) -> float:
    """One entry's limit on one side, with the others free."""
    vector = np.array(to_vector(fit.model))  # Each step starts from where the last one ended.
    others = free & (np.arange(len(free)) != k)

    def rise(step: float) -> float:
        vector[k] = axis.at(step)
        trial = jax.device_get(solution.refit(from_vector(fit.model, vector.copy()), others))
        vector[:] = to_vector(trial.model)
        held = max(float(trial.chi2 - fit.chi2), 0.0)
        if solution.reweighed is None:
            return held * float(solution.caution)
        refit = solution.reweighed(trial.model)
        renewed = float(refit(trial.model, others).chi2 - refit(fit.model, free).chi2)
        # A variance that grows faster than the signal's square is that of ever rarer fields.
        growth = 1 + np.sqrt(held / max(float(solution.blank - fit.chi2), TINY))
        return held ** (1 - TRIAL_SHARE) * max(renewed, held / growth**2) ** TRIAL_SHARE

    return axis.limit(crossing(rise, axis.steps(normal, side), normal**2))
