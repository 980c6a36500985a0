"""The command's error bars, and the statement of what they assume."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcorr import models
from jaxcorr import statistics as covariances
from jaxcorr.estimator.result import Estimate
from jaxcorr.inference.plug_in import plug_in
from jaxcorr.io import Observation
from jaxcorr.plan import prepare

MODELS = {
    "gaussian": models.Gaussian,
    "exponential": models.Exponential,
    "powerlaw": models.PowerLaw,
}
# Beyond this many samples random probes are quicker than the exact covariance.
EXACT_SAMPLES = 1500


def parse_model(text: str) -> Any:
    """The model for `gaussian:1.5,3`."""
    name, _, parameters = text.partition(":")
    try:
        return MODELS[name.lower()](*map(float, parameters.split(",")))
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"Cannot read the model {text!r}; write gaussian:AMP,LENGTH, exponential:AMP,LENGTH "
            "or powerlaw:AMP,CORE,SLOPE, with a positive length."
        ) from None


def error_covariance(data: Observation, estimate: Estimate, model: Any) -> tuple[Array, str]:
    """The covariance under `model`, or under one fitted to the estimate, and its assumptions."""
    noise, counted = data.noise_variance, data.exposure is not None
    source = f"C = {model}"
    noise_text = "Poisson counts" if counted else "no noise" if noise is None else "the given noise"
    if model is None:
        plan = prepare(data.geometry, data.weights)
        white = not counted and noise is None
        model, fitted = plug_in(plan._setup, plan._prepared, estimate, white)
        source = "C fitted to this map (too small if the field is a few correlation lengths wide)"
        if white:
            noise, noise_text = fitted, "fitted white noise of variance proportional to 1/weight"
    assumption = f"1 sigma, assuming a homogeneous Gaussian field with {source}, and {noise_text}"

    exact: Any
    probed: Any
    if counted:
        exact, probed = covariances.covariance_counts, covariances.stochastic_covariance_counts
        arguments = (data.geometry, model, max(float(estimate.mean), 0.0), data.exposure)
        keywords = {"spurious": data.spurious, "weights": data.weights}
    else:
        exact, probed = covariances.covariance, covariances.stochastic_covariance
        arguments, keywords = (data.geometry, model, data.weights), {"noise_variance": noise}  # type: ignore[assignment]
    if data.geometry.size <= EXACT_SAMPLES:
        return exact(*arguments, **keywords), assumption
    covariance, accuracy = probed(jax.random.key(0), *arguments, **keywords)
    return covariance, f"{assumption}; computed to {np.max(accuracy):.1%}"
