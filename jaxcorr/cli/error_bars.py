"""The command's error bars, and the statement of what they assume."""

import dataclasses
from typing import Any

import numpy as np

from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.errors.intervals import shape_intervals
from jaxcorr.errors.plug_in import plug_in
from jaxcorr.estimator.result import Estimate
from jaxcorr.io import Observation, Result
from jaxcorr.plans.maps import plan_for
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array

LEVEL = 0.95


def with_errors(data: Observation, result: Result, model: Any, reference: Any) -> Result:
    """The result with a covariance and, if no model is given for one isotropic map, intervals."""
    estimate = result.estimate
    intervals = None
    covariance, assumption = error_covariance(data, estimate, model)
    estimate = estimate.with_covariance(covariance)
    if model is None and data._other is None and not data.geometry.bins.sectors:
        intervals = shape_intervals(data.plan.measurement, data.values, estimate, LEVEL, reference)
        assumption += f". low and high are {LEVEL:.0%} limits that allow for C being uncertain"
    settings = {**result.settings, "errors": assumption}
    return dataclasses.replace(result, estimate=estimate, settings=settings, intervals=intervals)


def error_covariance(data: Observation, estimate: Estimate, model: Any) -> tuple[Array, str]:
    """The covariance under `model`, or under one fitted to the estimate, and its assumptions."""
    plan = data.plan
    own = (None, None)
    counted = data.exposure is not None
    measurement = plan.measurement
    source = f"C = {model}"
    noise = (
        "Poisson counts"
        if counted
        else "no noise"
        if data.noise_variance is None
        else "the given noise"
    )
    if model is None:
        source = "C fitted to this map (too small if the field is a few correlation lengths wide)"
    if (model is None or data._other is not None) and not counted and data.noise_variance is None:
        noise = "fitted white noise of variance proportional to 1/weight"
    if data._other is not None:
        maps = zip(data._sides, (data.values, data._other.values), strict=True)
        fits = [_fitted_alone(data, side, values) for side, values in maps]
        measurement = replace(
            measurement, detectors=tuple(x.measurement.detectors[0] for x in fits)
        )
        own = tuple(x.model for x in fits)
        largest = np.sqrt(fits[0].model.amplitudes * fits[1].model.amplitudes)
        model = model or plug_in(measurement, estimate, largest).model
        source += ", each map's own C fitted to it"
    elif model is None:
        model, _, measurement = plug_in(measurement, estimate)
    means = np.maximum(estimate.means, 0)
    mean = None if not counted else means if measurement.crossed else means[0]
    covariance, accuracy = quickest_covariance(measurement, assume(measurement, model, mean, own))
    assumption = f"1 sigma, assuming a homogeneous Gaussian field with {source}, and {noise}"
    return covariance, assumption + f"; computed to {np.max(accuracy):.1%}" * bool(np.any(accuracy))


def _fitted_alone(data: Observation, side: Any, values: np.ndarray) -> Any:
    free = data._options["free_background"] and side.spurious is not None
    plan = plan_for(data.geometry, side, **{**data._options, "free_background": free})
    return plug_in(plan.measurement, plan(values))
