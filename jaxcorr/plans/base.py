"""What the plans for maps and for catalogues share. Fits, saving and the command use only this."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Self

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.catalogues.covariance import Tables
from jaxcorr.estimator.assembly import showing_self_pairs
from jaxcorr.estimator.expectation import Forward, forwards_for
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.clustering import Clustering
from jaxcorr.fitting.fit import Covariance, solve
from jaxcorr.fitting.likelihood import (
    UNKNOWN_ERRORS,
    Whitener,
    carrying,
    require_one,
    whitener_for,
    without_field_zero,
)
from jaxcorr.fitting.limits import VERY_SKEWED, with_limits
from jaxcorr.fitting.matching import require_match
from jaxcorr.fitting.parameters import as_model, free_parameters
from jaxcorr.fitting.problem import Problem, is_singular, starting_point
from jaxcorr.fitting.profiles import LEVEL, deviations
from jaxcorr.fitting.result import Fit, finished
from jaxcorr.fitting.variograms import solve_variogram
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.models.base import parameters
from jaxcorr.models.checks import Domain
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import is_false, is_traced
from jaxcorr.support.compiling import numpy_promotion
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

    def tables(self) -> Tables | None:
        """What a catalogue's covariance needs of its plan. Maps have none."""
        return None

    def measurement_of(self, estimate: Estimate, model: Kernel) -> Measurement:
        """The measurement of a map, with any noise that its estimate holds beyond this model."""
        raise TypeError("A variogram is fitted through the plan of its map, not a catalogue's.")

    def fit(
        self,
        estimate: Estimate | Variogram,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
        level: float | None = None,
    ) -> Fit:
        """Fit a model to an estimate from this plan, or to a stack of them.

        Args:
            estimate: The measurement. One from another geometry, or other weights or templates,
                is refused. Of a variogram the semivariances are fitted, unless it has a
                stack's errors or `covariance` is given.
            model: The starting point: a pytree such as `models.Gaussian(1.0, 3.0)`. With
                parameters left out, as in `models.Gaussian()` or "spherical+nugget", one is found.
                For a catalogue it is dimensionless.
            covariance: The covariance of `estimate.correlation`, or a function from a model to
                it, which is then updated as the fit proceeds. "estimate" asks for the estimate's
                own, and "model" for the model's. The default is the estimate's, unless it has
                none or they come from one field's patches. The model's is then taken, with any
                white noise that the hidden self-pairs show, and a map's errors are at least
                what its patches imply.
            w_covariance: Or, the covariance of the dimensionless `estimate.w`.
            fixed: Names of parameters to hold.
            level: The probability between the fit's `low` and `high`. By default it is 0.95 for a
                catalogue. A map has them only if it is given, as they take several times as long.
        """
        return fit_plans(
            estimate,
            model,
            [self],
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            level=level,
        )


@numpy_promotion
def fit_plans(
    estimate: Estimate | Variogram,
    model: PyTree,
    plans: Sequence[BasePlan],
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    level: float | None = None,
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> Fit:
    """Fit through the plans of the fields that the estimate was stacked from.

    Plans that are not the estimate's are refused. Unless `strict`, a slop may differ a little.
    """
    if isinstance(estimate, Variogram) and estimate.is_cross:
        raise ValueError(
            "A cross-variogram's errors depend on both maps' own; fit them together, with "
            "prepare_joint and a models.Coregional."
        )
    asked = require_one(estimate.estimate if isinstance(estimate, Variogram) else estimate)
    normal = deviations(LEVEL if level is None else level)
    source = covariance_source(asked, covariance, w_covariance)
    model = as_model(model)
    free = free_parameters(model, fixed)
    domain = plans[0].domain
    singular = is_singular(domain, model)
    is_default = covariance is None and source == "model" and not asked.is_catalogue
    if is_default and singular and asked.error is not None:  # The model has no covariance.
        source = "estimate"
    # A jackknife's errors, and any that are given, are those of the shape.
    differenced = isinstance(estimate, Variogram) and len(plans) == 1 and not singular
    differenced &= not asked.bins.along and source != "given"
    differenced &= source == "model" or asked.jackknife_parts is None
    fitted = without_field_zero(asked)
    if source != "given" and not differenced and needs_self_pairs(asked, model):
        fitted, source = showing_self_pairs(asked), "model"
        plans = [plan.showing_self_pairs() for plan in plans]
    forwards = forwards_for(fitted, [plan.forward() for plan in plans])
    fitted = require_match(fitted, forwards, field_weights, strict)
    problem = Problem(fitted, forwards, field_weights, domain.extent, singular)
    relative, signed = forwards[0].relative, forwards[0].signed
    if differenced and isinstance(estimate, Variogram):
        source = "model"
        measurement_of = functools.partial(plans[0].measurement_of, asked)
        solution = solve_variogram(problem, estimate, measurement_of, model, free)
    elif source == "model" and _is_counted(fitted):
        clustering = Clustering.of(problem, [plan.tables() for plan in plans])
        solution = solve(clustering, starting_point(problem, model), free, clustering.whitener)
    elif source == "model" and signed and not relative:
        if not is_default or fitted.error is None:
            raise ValueError(UNKNOWN_ERRORS)
        whitener_for(fitted)  # This refuses a jackknife of too few parts.
        source, blended = "estimate", functools.partial(_blended_whitener, problem, plans)
        start = starting_point(problem, model)
        solution = solve(problem, start, free, blended, fitted.jackknife_parts)
    elif source == "model":
        implied = whitening(fitted, functools.partial(_implied_covariance, problem, plans))
        solution = solve(problem, starting_point(problem, model), free, implied)
        if is_default and fitted.error is not None:
            solution = solution.widened(fitted, free)
    else:
        whiten = whitening(carrying(fitted, None, w_covariance), covariance)
        parts = fitted.jackknife_parts if source == "estimate" else None
        solution = solve(problem, starting_point(problem, model), free, whiten, parts)
    fit = finished(solution.fit, asked, relative)._replace(covariance_source=source)
    if is_traced(fit):
        return fit
    if relative or level is not None:
        is_slow = not relative and (is_default or source == "model")  # A covariance at each step.
        fit = with_limits(fit, solution.limits(free, normal, VERY_SKEWED if is_slow else 0.0))
    warn_of_faults(fit, free, domain, "these bins", signed)
    return fit


def covariance_source(
    estimate: Estimate, covariance: Covariance, w_covariance: ArrayLike | None
) -> str:
    """Whose covariance a fit takes."""
    if w_covariance is not None and covariance is not None:
        raise ValueError("Pass covariance or w_covariance, not both.")
    if isinstance(covariance, str):
        if covariance not in ("model", "estimate"):
            raise ValueError(f"covariance may be 'model' or 'estimate', but not {covariance!r}.")
        return covariance
    if covariance is not None or w_covariance is not None:
        return "given"
    return "model" if estimate.error is None or estimate.prefers_model else "estimate"


def _is_counted(estimate: Estimate) -> bool:
    """Whether it is a catalogue's, and knows how many objects it had."""
    tally = estimate.equations.tally
    return tally is not None and not is_false((tally.shot > 0).all())


def needs_self_pairs(estimate: Estimate, model: PyTree) -> bool:
    """Whether the model has a nugget, which only the hidden bin of self-pairs can show."""
    return estimate.bins.hides_self_pairs and any(x.owner == "nugget" for x in parameters(model))


def whitening(
    found: Estimate | JointEstimate, covariance: Covariance
) -> Whitener | Callable[[PyTree], Whitener]:
    """The whitener for a matrix, or else for the estimate's own; or that of each model."""
    if callable(covariance):
        return lambda model: whitener_for(found.with_covariance(covariance(model)))
    is_own = covariance is None or isinstance(covariance, str)
    return whitener_for(found if is_own else found.with_covariance(covariance))


def _implied_covariance(problem: Problem, plans: Sequence[BasePlan], model: Kernel) -> ShownMatrix:
    each = [plan.covariance_for(problem.estimate, model) for plan in plans]
    return problem.joint(model, each) / problem.copies


def _blended_whitener(problem: Problem, plans: Sequence[BasePlan], model: Kernel) -> Whitener:
    """For a cross-correlation, whose own errors and whose model's may both fall short.

    Its own hold each map's noise, and the model's the field's large scales. Their sum, less their
    parallel sum, follows the larger in every direction and is at most 1.5 times as much.
    """
    estimate = problem.estimate
    own = estimate.covariance
    assert own is not None
    both = own + _implied_covariance(problem, plans, model)
    whiten = whitener_for(estimate.carrying(both)).matrix
    common = matmul(matmul(whiten, own).T, matmul(whiten, both - own))
    return whitener_for(estimate.carrying(both - (common + common.T) / 2))
