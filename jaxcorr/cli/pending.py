"""What plans and fits are about to provide themselves."""

import importlib.util
from typing import Any

import jax
import numpy as np

from jaxcorr import Fit
from jaxcorr.errors.error_bars import ErrorBars
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import replace

_HOME = (
    "models.entries" if importlib.util.find_spec("jaxcorr.models.entries") else "fitting.parameters"
)
free_parameters = importlib.import_module(f"jaxcorr.{_HOME}").free_parameters


def field_offset(fit: Fit) -> np.ndarray:
    """What the model implies must be added to `field_correlation` to give C."""
    predicted = fit.predicted
    each = np.asarray(fit.offset + predicted.correlation - predicted.field_correlation)
    return each * predicted.valid if np.ndim(fit.offset) else each[np.argmax(predicted.valid)]


def error_bars(plan: Any, estimate: Any, model: Any, maps: Any = None) -> ErrorBars:
    """Those of the plan, or else of one catalogue."""
    try:
        return plan.error_bars(estimate, model, maps)
    except NotImplementedError:
        from jaxcorr.fitting.clustering import Clustering, power_law
        from jaxcorr.fitting.patches import is_narrow, may_be_narrow
        from jaxcorr.fitting.problem import Problem, is_singular
    has_patches = model is None and estimate.error is not None
    if (
        estimate.names
        or has_patches
        and not (estimate.prefers_model and may_be_narrow(estimate, plan.region.axes))
    ):
        return ErrorBars(estimate, "")
    singular = model is None or is_singular(plan.domain, model)
    problem = Problem(estimate, [plan.forward()], None, plan.domain.extent, singular)
    clustering, source = Clustering.of(problem, [plan.tables()]), "given" if model else "fitted"
    model = model or jax.tree.map(lambda x: float(f"{x:.4g}"), power_law(clustering))
    if has_patches:
        if not is_narrow(clustering, model):
            return ErrorBars(estimate, "")
        warn("The patches are not much wider than the correlation; the errors are a model's.")
    matrix = clustering.covariance(model)
    estimate = estimate.with_w_covariance(matrix, reference="field", check_units=False)
    assumption = f"1 sigma, assuming a log-normal density with the {source} w = {model}"
    return ErrorBars(replace(estimate, prefers_model=not clustering.is_crossed), assumption)
