"""A fit to bins, through the plans of an estimate's fields."""

import functools
from collections.abc import Sequence

from jaxcorr.estimator.assembly import showing_self_pairs
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.clustering import UNKNOWN_ERRORS, Clustering
from jaxcorr.fitting.dependence import require_independent_bins
from jaxcorr.fitting.factors import Varied
from jaxcorr.fitting.finishing import finished
from jaxcorr.fitting.fit import Covariance, Solution, Whitening, solve
from jaxcorr.fitting.likelihood import Whitener, carrying, whitener_for, without_field_zero
from jaxcorr.fitting.limits import SKEWED, VERY_SKEWED
from jaxcorr.fitting.problem import Fittable, Problem, require_fitting, singular_terms
from jaxcorr.fitting.profiles import LEVEL, deviations
from jaxcorr.fitting.rebinned import in_bins_of
from jaxcorr.fitting.result import Fit, spoilt_unless
from jaxcorr.fitting.summary import Sums, in_fewer_bins, require_enough, sums_for, within
from jaxcorr.fitting.variograms import solve_variogram
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.models.base import parameters
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import ArrayLike, PyTree, ShownMatrix


@numpy_promotion
def fit_plans(
    estimate: Estimate | Variogram,
    model: PyTree,
    plans: Sequence[Fittable],
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    level: float | None = None,
    between: ArrayLike | None = None,
    orders: Sequence[int] | None = None,
    projected: bool = False,
    field_weights: ArrayLike | None = None,
    leeway: float = 0.0,
) -> Fit:
    """Fit one pair or many, through the plans of the fields that the estimate was stacked from.

    Plans that are not the estimate's are refused. Their responses may differ from its own by a
    `leeway`, as a share of the largest pair weight.
    """
    variogram = estimate if isinstance(estimate, Variogram) else None
    if variogram is not None and variogram.is_cross:
        raise ValueError(
            "A cross-variogram's errors depend on both maps' own; fit them together, with "
            "prepare_joint and a models.Coregional."
        )
    asked = estimate.estimate if isinstance(estimate, Variogram) else estimate
    require_fitting(asked, plans)
    normal = deviations(LEVEL if level is None else level)
    varied = Varied.of(model, fixed, len(asked.names))
    singular = singular_terms(plans[0].domain, varied.model)
    independent = not asked.names or require_independent_bins(asked)
    source = _source(asked, covariance, w_covariance, bool(singular))
    if sums_for(asked.bins, orders, projected) is not None:
        asked = in_fewer_bins(asked, source == "model")
        if isinstance(covariance, Estimate):
            covariance = in_fewer_bins(covariance, False)
    plans = [in_bins_of(asked, plan) for plan in plans]
    fitted, sums = without_field_zero(asked), sums_for(asked.bins, orders, projected)

    # A variogram is fitted as such unless it has a covariance, which is that of its shape.
    has_covariance = source == "given" or source == "estimate" and asked.jackknife_parts is not None
    if has_covariance or len(plans) > 1 or singular or asked.bins.along:
        variogram = None
    has_nugget = any(x.owner == "nugget" for x in parameters(varied.model))
    if has_nugget and asked.bins.hides_self_pairs and source != "given" and variogram is None:
        # Only the hidden bin of self-pairs can show a nugget, and only a model gives its errors.
        fitted, source = showing_self_pairs(asked), "model"
        plans = [plan.showing_self_pairs() for plan in plans]
    fitted = within(fitted, between)
    require_enough(fitted, sums, int(varied.free.sum()))
    problem = Problem.of(fitted, plans, singular, field_weights, leeway)

    if variogram is not None:
        measurement_of = functools.partial(plans[0].measurement_of, asked)
        variogram = within(variogram, between)
        solution = solve_variogram(problem, variogram, measurement_of, varied.model, varied.free)
    elif source == "model":
        solution = _by_the_model(problem, fitted, plans, varied, sums, covariance is None)
    else:
        samples = fitted if source == "estimate" else covariance
        parts = samples.jackknife_parts if isinstance(samples, Estimate) else None
        whiten = _whitening(fitted, sums, covariance, w_covariance)
        solution = solve(problem, varied.model, varied.free, whiten, parts).credited(source)

    fit = finished(solution.fit, problem, asked)
    if is_traced(fit):
        return spoilt_unless(independent, fit)
    if asked.is_catalogue or level is not None:
        # A profile needs a model's covariance at each step. Only one catalogue's is quick.
        is_quick = asked.is_catalogue and len(asked.pairs) == 1
        is_quick |= source == "given" or solution.whitener_of is None
        skewed = 0.0 if is_quick else SKEWED if len(asked.pairs) > 1 else VERY_SKEWED
        fit = solution.with_limits(fit, varied, normal, skewed)
    warn_of_faults(fit, solution.peak.model, varied, problem.extent, "these bins", problem.signed)
    return fit


def _source(
    asked: Estimate, covariance: Covariance, w_covariance: ArrayLike | None, is_singular: bool
) -> str:
    """Whose covariance a fit takes: "given", "estimate" or "model"."""
    if w_covariance is not None and covariance is not None:
        raise ValueError("Pass covariance or w_covariance, not both.")
    if isinstance(covariance, str):
        if covariance not in ("model", "estimate"):
            raise ValueError(f"covariance may be 'model' or 'estimate', but not {covariance!r}.")
        return covariance
    if covariance is not None or w_covariance is not None:
        return "given"
    implies_one = asked.is_catalogue or not is_singular  # A map's needs a finite variance.
    return "model" if asked.error is None or asked.prefers_model and implies_one else "estimate"


def _whitening(
    found: Estimate, sums: Sums, covariance: Covariance, w_covariance: ArrayLike | None = None
) -> Whitening:
    """For the covariance that is given, or else for the estimate's own."""
    if callable(matrix_of := covariance):
        return lambda model: whitener_for(found.with_covariance(matrix_of(model)), sums)
    if isinstance(covariance, Estimate):
        if covariance.error is None or not covariance.bins.asks_for_the_same(found.bins):
            raise ValueError("Mocks need the estimate's bins; stack them with errors='scatter'.")
        # Mocks of a catalogue need not have its density.
        both = (
            (None, covariance.w_covariance) if found.is_catalogue else (covariance.covariance, None)
        )
        covariance, w_covariance = both
    matrix = None if isinstance(covariance, str) else covariance
    return whitener_for(carrying(found, matrix, w_covariance), sums)


def _by_the_model(
    problem: Problem,
    found: Estimate,
    plans: Sequence[Fittable],
    varied: Varied,
    sums: Sums,
    is_default: bool,
) -> Solution:
    """With the model's covariance. By default, any errors that maps have can raise the fit's."""
    model, free = varied.model, varied.free
    if found.is_catalogue:
        clustering = Clustering.through(problem, plans, sums)
        return solve(clustering, model, free, clustering.whitener)

    def implied(trial: PyTree) -> ShownMatrix:
        each = [plan.covariance_for(found, trial) for plan in plans]
        share = problem.pairs[0].estimate.equations.share  # If one plan stands for many fields.
        return problem.stacked(trial, each) * (1 if share is None or len(plans) > 1 else share)

    has_own = is_default and found.error is not None
    if not problem.signed:
        solution = solve(problem, model, free, _whitening(found, sums, implied))
        return solution.widened(found, free) if has_own else solution
    if not has_own:
        raise ValueError(UNKNOWN_ERRORS)
    whitener_for(found, sums)  # This refuses a jackknife of too few parts.
    solution = solve(
        problem, model, free, lambda x: _blend(found, implied(x), sums), found.jackknife_parts
    )
    return solution.credited("estimate")


def _blend(found: Estimate, implied: ShownMatrix, sums: Sums) -> Whitener:
    """For a cross-correlation, whose own errors and whose model's may both fall short.

    Its own hold each map's noise, and the model's the field's large scales. Their sum, less their
    parallel sum, follows the larger in every direction and is at most 1.5 times as much.
    """
    own = found.covariance
    assert own is not None
    whiten = whitener_for(found.carrying(own + implied), sums).matrix
    common = matmul(matmul(whiten, own).T, matmul(whiten, implied))
    return whitener_for(found.carrying(own + implied - (common + common.T) / 2), sums)
