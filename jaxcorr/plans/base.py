"""What the plans for maps and for catalogues share. Fits, saving and the command use only this."""

import abc
import functools
from collections.abc import Sequence
from typing import Self

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.expectation import Forward, mean_estimate
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate, showing_self_pairs
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance, Solution, solve
from jaxcorr.fitting.likelihood import require_one
from jaxcorr.fitting.matching import require_match
from jaxcorr.fitting.parameters import as_model, free_parameters
from jaxcorr.fitting.problem import Problem, is_singular, starting_point
from jaxcorr.fitting.result import Fit
from jaxcorr.fitting.variograms import solve_variogram
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.models.base import parameters
from jaxcorr.models.checks import Domain
from jaxcorr.support.compiling import lenient
from jaxcorr.support.types import ArrayLike, PyTree, ShownMatrix


class BasePlan(abc.ABC):
    """A measurement that a model can be pushed through. A plan is a pytree."""

    @property
    @abc.abstractmethod
    def domain(self) -> Domain:
        """Where models will be evaluated."""

    @abc.abstractmethod
    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""

    @abc.abstractmethod
    def showing_self_pairs(self) -> Self:
        """The plan with its hidden bin of self-pairs shown, as a nugget needs."""

    @abc.abstractmethod
    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        """The covariance that a model implies for an estimate from this plan."""

    @abc.abstractmethod
    def expected(self, model: Kernel, *, mean: ArrayLike) -> Estimate:
        """The ensemble mean of the estimate."""

    def behind(self, estimate: Estimate) -> Measurement:
        """The measurement of maps that gave this estimate, with the noise that was removed."""
        raise TypeError("A variogram is fitted through the plan of its map, not a catalogue's.")

    def fit(
        self,
        estimate: Estimate | Variogram,
        model: PyTree,
        *,
        covariance: Covariance = None,
        fixed: str | Sequence[str] = (),
    ) -> Fit:
        """Fit a model to an estimate from this plan, or to a stack of them.

        Args:
            estimate: The measurement. One from another geometry, or other weights or templates,
                is refused. Of a variogram the semivariances are fitted, unless it has a
                jackknife's errors or `covariance` is given.
            model: The starting point: a pytree such as `models.Gaussian(1.0, 3.0)`. With
                parameters left out, as in `models.Gaussian()` or "spherical+nugget", one is found.
                For a catalogue it is dimensionless.
            covariance: The covariance of `estimate.correlation`, or a function from a model to
                it, which is then updated as the fit proceeds. By default, the estimate's own
                or, if it has none, the model's.
            fixed: Names of parameters to hold.
        """
        return fit_plans(estimate, model, [self], covariance=covariance, fixed=fixed).fit


@lenient
def fit_plans(
    estimate: Estimate | Variogram,
    model: PyTree,
    plans: Sequence[BasePlan],
    *,
    covariance: Covariance = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> Solution:
    """Fit through the plans of the fields that the estimate was stacked from.

    Plans that are not the estimate's are refused or, unless `strict`, draw a warning.
    """
    asked = require_one(estimate.estimate if isinstance(estimate, Variogram) else estimate)
    model = as_model(model)
    free = free_parameters(model, fixed)
    domain = plans[0].domain
    singular = is_singular(domain, model)
    # A jackknife's errors, and any that are given, are those of the shape.
    differenced = isinstance(estimate, Variogram) and len(plans) == 1 and not singular
    differenced &= not asked.bins.along
    differenced &= covariance is None and asked.jackknife_parts is None
    fitted = asked
    if covariance is None and not differenced and _needs_self_pairs(asked, model):
        fitted = showing_self_pairs(asked)
        plans = [plan.showing_self_pairs() for plan in plans]
    forwards = [plan.forward() for plan in plans]
    fitted = require_match(fitted, forwards, field_weights, strict)
    problem = Problem(fitted, forwards, field_weights, domain.extent, singular)
    if differenced and isinstance(estimate, Variogram):
        solution = solve_variogram(problem, estimate, plans[0].behind(asked), model, free)
    else:
        if covariance is None and fitted.error is None:
            covariance = functools.partial(_implied_covariance, fitted, plans, field_weights)
        solution = solve(problem, starting_point(problem, model), free, covariance, asked)
    warn_of_faults(solution.fit, free, domain, "these bins", forwards[0].signed)
    return solution


def _needs_self_pairs(estimate: Estimate, model: PyTree) -> bool:
    """Whether the model has a nugget, which only the hidden bin of self-pairs can show."""
    return estimate.bins.hides_self_pairs and any(x.owner == "nugget" for x in parameters(model))


def _implied_covariance(
    estimate: Estimate, plans: Sequence[BasePlan], field_weights: ArrayLike | None, model: Kernel
) -> ShownMatrix | None:
    matrices = [plan.covariance_for(estimate, model) for plan in plans]
    if len(plans) == 1:
        return matrices[0]
    means = [mean_estimate(plan.forward(), model, estimate.means) for plan in plans]
    fields = map(Estimate.with_covariance, means, matrices)
    return stack(fields, field_weights, errors="propagate").covariance
