"""The command's error bars, and the statement of what they assume."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcorr import models
from jaxcorr.estimator.result import Estimate
from jaxcorr.inference.plug_in import plug_in
from jaxcorr.io import Observation

MODELS = {
    "gaussian": models.Gaussian,
    "exponential": models.Exponential,
    "powerlaw": models.PowerLaw,
}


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
    plan = data.plan
    if model is None:
        white = not counted and noise is None
        model, fitted = plug_in(plan._setup, plan._prepared, estimate, white)
        source = "C fitted to this map (too small if the field is a few correlation lengths wide)"
        if white:
            plan = dataclasses.replace(data, noise_variance=fitted).plan
            noise_text = "fitted white noise of variance proportional to 1/weight"
    assumption = f"1 sigma, assuming a homogeneous Gaussian field with {source}, and {noise_text}"
    covariance, accuracy = plan._covariance(
        model, max(float(estimate.mean), 0.0) if counted else None
    )
    return covariance, assumption + f"; computed to {np.max(accuracy):.1%}" * bool(np.any(accuracy))
