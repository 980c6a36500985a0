"""The command's error bars, and the statement of what they assume."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.arguments import Reference
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import StochasticCovariance, accuracy_in_words, quickest_covariance
from jaxcorr.errors.intervals import Uncertainty
from jaxcorr.errors.plug_in import PlugIn, plug_in
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.clustering import Clustering, power_law
from jaxcorr.fitting.patches import is_narrow, may_be_narrow
from jaxcorr.fitting.problem import Problem, is_singular
from jaxcorr.fitting.profiles import LEVEL
from jaxcorr.io.reading.catalogue import Catalogue
from jaxcorr.io.reading.observation import Observation
from jaxcorr.io.saving.result import Result
from jaxcorr.plans.base import BasePlan
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace


def with_errors(
    data: Observation, result: Result, model: Kernel | None, reference: Reference
) -> Result:
    """The result with a covariance and, if no model is given for one isotropic map, intervals."""
    if model is None and data.other is None and not data.geometry.bins.directed:
        found = Uncertainty.of(data.plan.measurement, data.values, result.estimate)
        result = dataclasses.replace(
            result,
            intervals=found.limits(LEVEL, reference),
            field_intervals=found.limits(LEVEL, "field"),
        )
        estimate, method = found.estimate, found.method
    else:
        covariance, accuracy = _covariance(data, result.estimate, model)
        estimate = result.estimate.with_covariance(covariance, reference="field")
        method = accuracy_in_words(accuracy)
    assumption = "; ".join(filter(None, [_in_words(data, model), method]))
    if result.intervals is not None:
        assumption += f". low and high are {LEVEL:.0%} limits that allow for C being uncertain"
    settings = {**result.settings, "errors": assumption}
    # A C that follows the map makes its errors follow its scatter, which would bias a fit.
    estimate = replace(estimate, prefers_model=model is None)
    return dataclasses.replace(result, estimate=estimate, settings=settings)


def _clustering(plan: BasePlan, estimate: Estimate, model: Kernel | None) -> Clustering:
    singular = model is None or is_singular(plan.domain, model)
    problem = Problem(estimate, [plan.forward()], None, plan.domain.extent, singular)
    return Clustering.of(problem, [plan.tables()])


def with_catalogue_errors(plan: BasePlan, result: Result, model: Kernel | None) -> Result:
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


def _covariance(
    data: Observation, estimate: Estimate, model: Kernel | None
) -> StochasticCovariance:
    """In the field's zero, under `model` or under one fitted to the estimate."""
    measurement = data.plan.measurement.in_field_zero()
    own: Sequence[Kernel | None] = (None, None)
    if measurement.crossed:
        fits = [_fitted_alone(data, maps) for maps in data.maps]
        detectors = tuple(fit.measurement.detectors[0] for fit in fits)
        measurement = replace(measurement, detectors=detectors)
        own = [fit.model for fit in fits]
        largest = np.sqrt(fits[0].model.amplitudes * fits[1].model.amplitudes)
        model = model or plug_in(measurement, estimate, largest).model
    elif model is None:
        model, measurement = plug_in(measurement, estimate)
    else:
        measurement = data.plan.measurement_of(estimate, model).in_field_zero()
    mean = None
    if measurement.counted:
        mean = np.maximum(estimate.means if measurement.crossed else estimate.mean, 0)
    return quickest_covariance(measurement, assume(measurement, model, mean, own))


def _in_words(data: Observation, model: Kernel | None) -> str:
    source = f"C = {model}"
    if model is None:
        source = "C fitted to this map (too small if the field is a few correlation lengths wide)"
    if data.other is not None:
        source += ", each map's own C fitted to it"
    if data.exposure is not None:
        noise = "Poisson counts"
    elif data.noise_variance is not None:
        noise = "the given noise"
    elif model is None or data.other is not None or data.geometry.bins.hides_self_pairs:
        noise = "fitted white noise of variance proportional to 1/weight"
    else:
        noise = "no noise"
    return f"1 sigma, assuming a homogeneous Gaussian field with {source}, and {noise}"


def _fitted_alone(data: Observation, maps: Maps) -> PlugIn:
    free = data.field.free_background and maps.spurious is not None
    alone = dataclasses.replace(data.field, sides=(maps,), free_background=free)
    plan = alone.plan_on(data.geometry)
    return plug_in(plan.measurement, plan(maps.values))
