"""The error bars in a fit's plot, for a result that has none of its own."""

import dataclasses

import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.error_bars import with_catalogue_errors
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.errors.unstated import with_unstated_noises
from jaxcorr.estimator.variogram import semivariances
from jaxcorr.io import JointResult, Result
from jaxcorr.models.coregional import Coregional
from jaxcorr.plans.base import BasePlan
from jaxcorr.plans.joint import JointPlan
from jaxcorr.plans.joint_maps import JointMaps
from jaxcorr.plans.maps import Plan
from jaxcorr.support.pytree import replace


def with_implied_errors(result: Result, plan: BasePlan, model: Kernel) -> Result:
    """One field's result, with the errors that the fitted model implies if it has no others."""
    estimate = result.estimate
    if not isinstance(plan, Plan):
        return with_catalogue_errors(plan, result, model) if estimate.error is None else result
    if result.variogram is not None:
        measurement = semivariances(plan.measurement_of(estimate, model)).measurement
        matrix = quickest_covariance(measurement, assume(measurement, model)).covariance
        variogram = result.variogram.with_error(np.sqrt(np.diagonal(matrix)))
        return dataclasses.replace(result, variogram=variogram)
    if estimate.error is not None or plan.measurement.crossed:
        return result
    mean = np.maximum(estimate.mean, 0) if plan.measurement.counted else None
    noisy = Plan(plan.measurement_of(estimate, model))
    matrix = noisy.covariance(model, mean=mean, reference="field")
    return dataclasses.replace(result, estimate=estimate.with_covariance(matrix, reference="field"))


def jointly_with_implied_errors(
    result: JointResult, plan: JointPlan, model: Coregional
) -> JointResult:
    """As `with_implied_errors`, for several maps."""
    found = result.estimate
    if found.error is not None or not isinstance(plan, JointMaps):
        return result
    plan = replace(plan, joint=with_unstated_noises(plan.joint, found, plan.expected(model)))
    mean = np.maximum(found.means, 0) if result.parts[0].settings.get("counts") else None
    matrix = plan.covariance(model, mean=mean, reference="field")
    return dataclasses.replace(result, estimate=found.with_covariance(matrix, reference="field"))
