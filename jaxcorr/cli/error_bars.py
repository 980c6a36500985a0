"""The command's error bars, and the statement of what they assume."""

import dataclasses

import jax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.arguments import Reference
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.clustering import Clustering, power_law
from jaxcorr.fitting.patches import is_narrow, may_be_narrow
from jaxcorr.fitting.problem import Problem, is_singular
from jaxcorr.fitting.profiles import LEVEL
from jaxcorr.io.reading.catalogue import Catalogue
from jaxcorr.io.reading.observation import Observation
from jaxcorr.io.saving.result import Result
from jaxcorr.plans.plan import Plan
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace


def with_errors(
    data: Observation, result: Result, model: Kernel | None, reference: Reference
) -> Result:
    """The result with a covariance and, if no model is given for one isotropic map, intervals."""
    estimate, assumption, limits = data.plan.error_bars(
        result.estimate, model, [maps.values for maps in data.maps]
    )
    if limits is not None:
        result = dataclasses.replace(
            result, intervals=limits(LEVEL, reference), field_intervals=limits(LEVEL, "field")
        )
        assumption += f". low and high are {LEVEL:.0%} limits that allow for C being uncertain"
    settings = {**result.settings, "errors": assumption}
    return dataclasses.replace(result, estimate=estimate, settings=settings)


def _clustering(plan: Plan, estimate: Estimate, model: Kernel | None) -> Clustering:
    singular = model is None or is_singular(plan.domain, model)
    problem = Problem(estimate, [plan.forward()], None, plan.domain.extent, singular)
    return Clustering.of(problem, [plan.tables()])


def with_catalogue_errors(plan: Plan, result: Result, model: Kernel | None) -> Result:
    """The result with the covariance of a model: by default, of the power law that fits it."""
    problem = _clustering(plan, result.estimate, model)
    if model:
        return _with_errors_of(model, "given", problem, result)
    return _with_errors_of(_rounded(power_law(problem)), "fitted", problem, result)


def _rounded(model: Kernel) -> Kernel:
    return jax.tree.map(lambda x: float(f"{x:.4g}"), model)


def _with_errors_of(model: Kernel, source: str, problem: Clustering, result: Result) -> Result:
    matrix = problem.covariance(model)
    estimate = result.estimate.with_w_covariance(matrix, reference="field", check_units=False)
    estimate = jax.device_get(replace(estimate, prefers_model=not problem.is_crossed))
    assumption = f"1 sigma, assuming a log-normal density with the {source} w = {model}"
    settings = {**result.settings, "errors": assumption}
    return dataclasses.replace(result, estimate=estimate, settings=settings)


def with_checked_patches(catalogue: Catalogue, result: Result) -> Result:
    """The result, with a model's errors if its patches are too narrow for its clustering."""
    estimate, ndim = result.estimate, catalogue.randoms.sampling.coordinates.shape[1]
    if not estimate.prefers_model or not may_be_narrow(estimate, ndim):
        return result
    problem = _clustering(catalogue.plan, estimate, None)
    if not is_narrow(problem, model := power_law(problem)):
        return result
    warn(
        "The patches are not much wider than the correlation, and a jackknife would miss what is "
        "larger than they are. The errors are therefore a fitted model's, as with --errors."
    )
    return _with_errors_of(_rounded(model), "fitted", problem, result)
