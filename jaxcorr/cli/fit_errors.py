"""The error bars in a fit's plot, for a result that has none of its own."""

import dataclasses

from jaxcorr.bins.kernels import Kernel
from jaxcorr.cli.error_bars import with_catalogue_errors
from jaxcorr.io import JointResult, Result
from jaxcorr.models.coregional import Coregional
from jaxcorr.plans.plan import JointPlan, Plan


def with_implied_errors(result: Result, plan: Plan, model: Kernel) -> Result:
    """One field's result, with the errors that the fitted model implies if it has no others."""
    estimate = result.estimate
    if plan.is_catalogue:
        return with_catalogue_errors(plan, result, model) if estimate.error is None else result
    if result.variogram is not None:
        variogram = plan.error_bars(result.variogram, model).estimate
        return dataclasses.replace(result, variogram=variogram)
    if estimate.error is not None or plan.pairs == ((0, 1),):
        return result
    return dataclasses.replace(result, estimate=plan.error_bars(estimate, model).estimate)


def jointly_with_implied_errors(
    result: JointResult, plan: JointPlan, model: Coregional
) -> JointResult:
    """As `with_implied_errors`, for several maps."""
    found = result.estimate
    if found.error is not None or plan.is_catalogue:
        return result
    return dataclasses.replace(result, estimate=plan.error_bars(found, model).estimate)
