"""Limits on a model's parameters, from the profile of a likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr._support.compiling import compiled
from jaxcorr._support.types import Array
from jaxcorr.errors.modes import Modes, mode_covariance
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.fitting.parameters import RANGES, from_vector, select_parameters
from jaxcorr.models.base import parameters

MODES = 64
# Steps along a profile, in the logarithm of a positive parameter. They end at a factor of 1,000.
STRIDES = np.cumsum([0.1, 0.15, 0.25, 0.4, 0.6, 0.9, 1.2, 1.5, 1.8])


def crossing(rise: Callable[[float], float], direction: int, threshold: float) -> float:
    """Where a profile that is 0 at 0 first reaches `threshold`, or ±inf. It is walked outwards."""
    before = 0.0
    below = 0.0
    for step in direction * STRIDES:
        height = np.sqrt(np.maximum(np.nan_to_num(rise(step), nan=1e6), 0))
        if height >= threshold**0.5:
            # The root of the rise is nearly linear.
            return before + (step - before) * (threshold**0.5 - below) / (min(height, 1e3) - below)
        before = step
        below = height
    return direction * np.inf


@compiled()
def _deviance(
    vector: Array, model: Any, measurement: Measurement, modes: Modes
) -> tuple[Array, Array]:
    """−2 ln L of the modes, and its gradient."""

    def deviance(vector: Array) -> Array:
        sigma = modes.noise + mode_covariance(
            measurement, modes.filters, from_vector(model, vector)
        )
        sigma += (
            64
            * jnp.finfo(sigma.dtype).eps
            * jnp.trace(sigma)
            * jnp.eye(len(sigma), dtype=sigma.dtype)
        )
        lower = jnp.linalg.cholesky(sigma)
        whitened = jax.scipy.linalg.solve_triangular(
            lower, modes.amplitudes.astype(lower.dtype), lower=True
        )
        return 2 * jnp.log(jnp.diagonal(lower)).sum() + jnp.sum(whitened**2)

    return jax.value_and_grad(deviance)(vector)


def parameter_limits(
    measurement: Measurement,
    modes: Modes,
    model: Any,
    fixed: str | Sequence[str],
    level: float,
) -> tuple[Any, Any, Any]:
    """The model of greatest restricted likelihood, and the models of lower and upper limits."""
    from scipy.optimize import minimize
    from scipy.stats import chi2

    listed = parameters(model)
    free = ~select_parameters(model, fixed)
    names = np.repeat(
        [x.name if x.owner else "" for x in listed], [np.size(x.value) for x in listed]
    )
    start = np.concatenate([np.ravel(x.value) for x in listed]).astype(float)
    positive = np.isin(names, list(RANGES))
    sizes = np.where((start == 0) | (names == "angle"), 1, np.abs(start))
    start = np.where(
        positive & (start <= 0), 1e-3 * np.abs(start[names == "amplitude"]).max(initial=1e-9), start
    )

    def values(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(positive, start * np.exp(x), start + sizes * x)

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _deviance(values(x).astype(measurement.dtype), model, measurement, modes)
        slope = np.asarray(slope, float) * np.where(positive, values(x), sizes)
        return (
            (float(value), slope)
            if np.isfinite(value) and np.isfinite(slope).all()
            else (1e30, 0 * x)
        )

    low = np.full(len(start), -12.0)
    high = np.full(len(start), 12.0)
    shaped = names == "smoothness"
    low[shaped], high[shaped] = np.log(np.array(RANGES["smoothness"])[:, None] / start[shaped])

    def lowest(x: np.ndarray, moving: np.ndarray) -> Any:
        bounds = np.c_[np.where(moving, low, x), np.where(moving, high, x)]
        if not moving.any():
            return deviance(x)[0], x
        found = minimize(
            deviance,
            x,
            jac=True,
            bounds=bounds,
            method="L-BFGS-B",
            options={"ftol": 1e-7, "gtol": 1e-2},
        )
        return found.fun, found.x

    floor, best = lowest(0 * start, free)
    limits = np.array([best, best])
    for k in np.flatnonzero(free).tolist():
        for side, direction in enumerate((-1, 1)):
            place = best.copy()

            def rise(step: float, k: int = k, place: np.ndarray = place) -> float:
                place[k] = np.clip(best[k] + step, low[k], high[k]) if shaped[k] else best[k] + step
                value, place[:] = lowest(place, free & (np.arange(len(free)) != k))
                return value - floor

            limits[side, k] += crossing(rise, direction, chi2.ppf(level, 1))
    return tuple(from_vector(model, values(x)) for x in (best, *limits))  # type: ignore[return-value]
