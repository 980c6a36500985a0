"""A fit to bins, through the plans of an estimate's fields."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.assembly import showing_self_pairs
from jaxcorr.estimator.expectation import forwards_for
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.clustering import Clustering
from jaxcorr.fitting.dependence import require_independent_bins
from jaxcorr.fitting.factors import as_joint_model, free_entries, in_matrices, multiplied
from jaxcorr.fitting.fit import Covariance, solve
from jaxcorr.fitting.joint import JointProblem, finished_jointly, joint_start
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
from jaxcorr.fitting.result import Fit, finished, spoilt_unless
from jaxcorr.fitting.variograms import solve_variogram
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.models.base import parameters
from jaxcorr.models.coregional import Coregional
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike, PyTree, ShownMatrix

# The joint covariance is costly, and a start from every pair is close, so it is found twice.
ROUNDS = 2


@numpy_promotion
def fit_plans(
    estimate: Estimate | Variogram | JointEstimate,
    model: PyTree,
    plans: Sequence[Any],
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    level: float | None = None,
    field_weights: ArrayLike | None = None,
    strict: bool = True,
    leeway: float = 0.0,
) -> Fit:
    """Fit through the plans of the fields that the estimate was stacked from.

    Plans that are not the estimate's are refused. Unless `strict`, a slop may differ a little.
    """
    strict = strict and not leeway
    if isinstance(estimate, JointEstimate):
        return fit_joint_plans(
            estimate,
            model,
            plans,
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            field_weights=field_weights,
            strict=strict,
        )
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


def _implied_covariance(problem: Problem, plans: Sequence[Any], model: Kernel) -> ShownMatrix:
    each = [plan.covariance_for(problem.estimate, model) for plan in plans]
    return problem.joint(model, each) / problem.copies


def _blended_whitener(problem: Problem, plans: Sequence[Any], model: Kernel) -> Whitener:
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


@numpy_promotion
def fit_joint_plans(
    asked: JointEstimate,
    model: PyTree,
    plans: Sequence[Any],
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> Fit:
    """As `fit_plans`."""
    if not isinstance(asked, JointEstimate) or asked.valid.ndim != 1:
        raise TypeError("estimate must be one JointEstimate; stack a batch, or use jax.vmap.")
    maps = len(asked.names)
    if not all(len(getattr(plan, "names", ())) == maps for plan in plans):
        raise ValueError(f"The estimate is of {maps} maps; fit it with its own joint plan.")
    first = asked.estimates[0]
    if first.is_catalogue:  # Several have no model covariance.
        first = replace(first, prefers_model=False)
    source = covariance_source(first, covariance, w_covariance)
    if w_covariance is not None:
        units = [x.equations.squared_mean for x in asked.estimates]
        unit = module_for(units).repeat(
            module_for(units).stack(units), len(asked.valid) // len(units)
        )
        covariance = real_array("w_covariance", w_covariance) * unit * unit[:, None]
    model = as_joint_model(model, maps)
    own, free = free_entries(model, maps, fixed)
    independent = require_independent_bins(asked)
    fitted = without_field_zero(asked)
    if source != "given" and needs_self_pairs(asked.estimates[0], model):
        fitted = JointEstimate(tuple(map(showing_self_pairs, asked.estimates)), asked.names)
        plans, source = [plan.showing_self_pairs() for plan in plans], "model"
    problem = joint_problem(fitted, plans, model, field_weights, strict)

    def matrix_of(trial: Coregional) -> ArrayLike:
        trial = multiplied(trial)
        if callable(covariance):
            return covariance(trial)
        return problem.stacked(trial, [plan.covariance_for(fitted, trial) for plan in plans])

    if covariance is None and fitted.error is not None and any(problem.singular):
        source = "estimate"  # The model has no covariance.
    varies = source == "model" or callable(covariance)
    whiten = whitening(fitted, matrix_of if varies else covariance)
    sizes = [x.jackknife_parts for x in fitted.estimates]
    is_noisy = source == "estimate" and sizes[0] is not None
    parts = module_for(sizes).stack(sizes).min() if is_noisy else None
    solution = solve(problem, joint_start(problem, model), free, whiten, parts, ROUNDS)
    if covariance is None and source == "model" and fitted.error is not None:
        solution = solution.widened(fitted, free)
    fit = in_matrices(solution.fit, free)._replace(covariance_source=source)
    relative = problem.problems[0].forwards[0].relative
    fit = finished_jointly(fit, problem.predictions(fit.model), asked, relative)
    warn_of_faults(fit, own, plans[0].plans[0].domain, "these bins")
    return spoilt_unless(independent, fit)


def joint_problem(
    found: JointEstimate,
    plans: Sequence[Any],
    model: Coregional,
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> JointProblem:
    """What a fit of this model compares."""
    kinds = list(zip(*(plan.kinds for plan in plans), strict=True))
    firsts = tuple(map(kinds.index, kinds))
    fields = [plan.plans for plan in plans]
    domain = fields[0][0].domain
    shared = {k: [field[k].forward() for field in fields] for k in set(firsts)}
    problems = []
    for k, estimate in zip(firsts, found.estimates, strict=True):
        forwards = forwards_for(estimate, shared[k])
        estimate = require_match(estimate, forwards, field_weights, strict)
        problems.append(Problem(estimate, forwards, field_weights, domain.extent, False))
    singular = tuple(is_singular(domain, each) for each in model.models)
    return JointProblem(problems, found.pairs, firsts, singular)
