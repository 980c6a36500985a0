"""Least-squares fits of a model's parameters."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.factors import Varied, multiplied
from jaxcorr.fitting.implicit import with_derivative
from jaxcorr.fitting.least_squares import least_squares, parameter_covariance
from jaxcorr.fitting.likelihood import Whitener
from jaxcorr.fitting.limits import Profile
from jaxcorr.fitting.parameters import Coordinates
from jaxcorr.fitting.peak import Peak
from jaxcorr.fitting.problem import Problem
from jaxcorr.fitting.result import Fit
from jaxcorr.fitting.starts import starting_point
from jaxcorr.models.entries import Free, Vector, from_vector, to_vector
from jaxcorr.support.arithmetic import divide, matmul, nan_unless, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, PyTree, Scalar

# A covariance that depends on the model is brought up to date this many times. That of several
# pairs is costly, and a start from all of them is close, so it is found less often.
ROUNDS, JOINT_ROUNDS = 4, 2
# The rise in its χ² is then a geometric mean of that with the trial's covariance and that with the
# best fit's. With this share of the first, it is the likelihood ratio of a variable whose scatter
# is a power of its mean, to third order.
TRIAL_SHARE = 2 / 3
TINY = 1e-12
# The other parameters of a trial are fitted with its own covariance this many times. Only after
# the second does that covariance describe the data: with one, 95% limits cover as little as 85%.
TRIAL_ROUNDS = 2
# The first damping and the tolerance in χ², for a fit and for a point of its profile. That starts
# near its minimum, and need not be exact.
THOROUGH, ROUGH = (0.05, 1e-10), (1e-3, 1e-2)

# A matrix, a function from a model to one, a stack of mocks, "model", "estimate" or None.
Covariance: TypeAlias = ArrayLike | Callable[[PyTree], ArrayLike] | str | None
Whitening: TypeAlias = Whitener | Callable[[PyTree], Whitener]  # One, or that of each model.


class Solution(NamedTuple):
    """A fit, and what its limits need."""

    fit: Fit
    peak: Peak
    inflation: Scalar  # Of all the parameters' variances, for the noise of a jackknife.
    problem: Problem
    parts: Scalar | None
    whiten: Whitener
    whitener_of: Callable[[PyTree], Whitener] | None  # If the covariance depends on the model.

    def credited(self, source: str) -> "Solution":
        """With this as the fit's `covariance_source`, which is otherwise the model."""
        return self._replace(fit=replace(self.fit, covariance_source=source))

    def widened(self, found: Estimate, free: Free) -> "Solution":
        """With each error raised to what the estimate's own errors imply, if that is more.

        A jackknife misses what is larger than its patches, and a model what is not Gaussian.
        """
        assert found.error is not None and found.coefficients is not None
        own = found.error, found.coefficients
        return self._replace(
            fit=_widened(self.problem, self.whiten, self.fit, self.peak, free, *own)
        )

    def with_limits(self, fit: Fit, varied: Varied, normal: float, skewed: float) -> Fit:
        """Its finished fit with those at so many standard deviations. This runs on the host."""
        problem, (best, least, *_) = self.problem, jax.device_get(self.peak)
        signal = 0.0 if self.whitener_of is None else float(_blank(problem, self.whiten)) - least

        def refit(whiten: Whitener, start: PyTree, free: Free) -> Peak:
            return jax.device_get(_whitened_fit(problem, self.parts, whiten, start, free, ROUGH)[1])

        def climb(start: PyTree, others: Free) -> Peak:
            trial = again = refit(self.whiten, start, others)
            if self.whitener_of is None:
                return trial
            try:
                for _ in range(TRIAL_ROUNDS if others.any() else 1):
                    whiten = self.whitener_of(multiplied(again.model))
                    again = refit(whiten, again.model, others)
            except ValueError:  # So far from the fit, a model may have no usable covariance.
                return trial
            held = max(float(trial.deviance - least), 0.0)
            renewed = float(again.deviance - refit(whiten, best, varied.free).deviance)
            # A variance that grows faster than the signal's square is that of ever rarer fields.
            renewed = max(renewed, held / (1 + np.sqrt(held / max(signal, TINY))) ** 2)
            rise = held ** (1 - TRIAL_SHARE) * renewed**TRIAL_SHARE
            return trial._replace(deviance=float(least) + rise)

        profile = Profile(self.peak, varied, climb, float(problem.extent), skewed, problem.signed)
        return profile.in_proportion(fit, normal, float(np.sqrt(self.inflation)))


def solve(
    problem: Problem,
    model: PyTree,
    free: Free,
    whiten: Whitening,
    parts: Scalar | None = None,
    rounds: int | None = None,
) -> Solution:
    """Fit from a user's start. The covariance may be a jackknife's of so many `parts`."""
    model = starting_point(problem, model)
    whitener_of = None if isinstance(whiten, Whitener) else whiten
    rounds = rounds or (ROUNDS if len(problem.pairs) == 1 else JOINT_ROUNDS)
    for _ in range(1 if whitener_of is None else rounds):
        last = whiten if isinstance(whiten, Whitener) else whiten(multiplied(model))
        fit, peak, inflation = _whitened_fit(problem, parts, last, model, free, THOROUGH)
        model = peak.model
    return Solution(fit, peak, inflation, problem, parts, last, whitener_of)


@compiled(light=True)
def _blank(problem: Problem, whiten: Whitener) -> Scalar:
    """The χ² of no correlation at all."""
    return jnp.sum(whiten(problem.observed.values) ** 2)


@compiled(light=True)
def _whitened_fit(
    problem: Problem,
    parts: Scalar | None,
    whiten: Whitener,
    model: PyTree,
    free: Free,
    search: tuple[Scalar | float, Scalar | float],
) -> tuple[Fit, Peak, Scalar]:
    peak, inside = _search(*lax.stop_gradient((problem, whiten, model)), free, search)
    peak = with_derivative(_residuals, (problem, whiten), to_vector(model), peak, free, inside)
    chi2, dof, inflation = peak.deviance, whiten.freedom - free.sum(), jnp.ones_like(peak.deviance)
    if parts is not None:
        # A covariance from few samples inflates χ², and both the parameters' scatter and how far
        # the Fisher matrix understates it.
        spare = nan_unless(parts - 2 > dof, parts - 2 - dof)
        inflation *= (parts - 1) * (parts - 2) / (spare * (spare + 1))
        chi2 *= spare / (parts - 1)
    fit = peak.as_fit(inflation * parameter_covariance(peak.fisher, free), chi2, dof)
    return fit, peak, inflation


def _residuals(given: tuple[Problem, Whitener], model: PyTree) -> Array:
    problem, whiten = given
    data = problem.observed.values
    return whiten(problem.expected(model) - data).astype(data.dtype)


def _search(
    problem: Problem,
    whiten: Whitener,
    model: PyTree,
    free: Free,
    search: tuple[Scalar | float, Scalar | float],
) -> tuple[Peak, Free]:
    """The minimum, and which free entries are inside their ranges there."""
    data = problem.observed.values
    place = Coordinates.about(model, problem.extent, problem.signed)

    def residuals(step: Array) -> Array:
        expected = problem.searched(from_vector(model, place.values(step * free)))
        return whiten(expected - data).astype(data.dtype)

    point, settled = least_squares(
        residuals, place.low.astype(data.dtype), place.high.astype(data.dtype), *search
    )
    inside = free & (point.x > place.low) & (point.x < place.high)
    settled &= ~jnp.any(place.logarithmic & free & ~inside)
    found = from_vector(model, jnp.where(free, place.settled(point.x), place.start))
    return Peak(found, point.chi2, point.fisher, place.slopes(point.x * free), settled), inside


@compiled(light=True)
def _widened(
    problem: Problem,
    whiten: Whitener,
    fit: Fit,
    peak: Peak,
    free: Free,
    error: Array,
    coefficients: Array,
) -> Fit:
    """The fit is linear in the bins to first order, so their errors propagate to it."""

    def residuals(step: Vector) -> Array:
        return _residuals((problem, whiten), peak.moved(step))

    relative = parameter_covariance(peak.fisher, free)
    known = jnp.where(jnp.isfinite(relative), relative, 0)
    gain = matmul(known, jax.jacfwd(residuals)(jnp.zeros_like(peak.sizes)).T)
    gain = matmul(gain, whiten.matrix * jnp.where(jnp.isinf(error), 0, error))
    variances = jnp.sum(matmul(gain, coefficients) * gain, axis=1)
    roots = safe_sqrt(jnp.maximum(divide(variances, known.diagonal(), known.diagonal() > 0), 1))
    return peak.as_fit(roots[:, None] * relative * roots, fit.chi2, fit.dof)
