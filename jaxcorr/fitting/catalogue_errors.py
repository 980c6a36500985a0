"""The error bars of catalogues, from a model that is given or fitted. This runs on the host."""

import jax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.clustering import Clustering, power_law
from jaxcorr.fitting.patches import is_narrow, may_be_narrow
from jaxcorr.fitting.problem import Problem, is_singular
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import PyTree


def catalogue_errors(
    estimate: Estimate, plan: PyTree, model: Kernel | None
) -> tuple[Estimate, str]:
    """The estimate with a model's errors, and what they assume, in words."""
    has_patches = model is None and estimate.jackknife_parts is not None
    ndim = plan.region.space.dimensions
    if has_patches and not (estimate.prefers_model and may_be_narrow(estimate, ndim)):
        return estimate, ""
    singular = model is None or is_singular(plan.domain, model)
    plain = Problem(estimate, [plan.forward()], None, plan.domain.extent, singular)
    problem, source = Clustering.of(plain, [plan.tables()]), "given"
    if model is None:
        model, source = jax.tree.map(lambda x: float(f"{x:.4g}"), power_law(problem)), "fitted"
    if has_patches:
        if not is_narrow(problem, model):
            return estimate, ""
        warn(
            "The patches are not much wider than the correlation, and a jackknife would miss what "
            "is larger than they are. The errors are therefore a fitted model's, as with --errors."
        )
    found = estimate.with_w_covariance(
        problem.covariance(model), reference="field", check_units=False
    )
    assumption = f"1 sigma, assuming a log-normal density with the {source} w = {model}"
    return jax.device_get(replace(found, prefers_model=True)), assumption
