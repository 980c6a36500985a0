"""Limits on a model's parameters, from the profile of a likelihood."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.errors.modes import Modes, mode_covariance
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.fitting.parameters import RANGES, Vector, entry_names, from_vector, select_parameters
from jaxcorr.models.base import parameters
from jaxcorr.support.arithmetic import epsilon
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, PyTree, Scalar

# The likelihood is that of this many modes, which hold nearly all that a small field says.
MODES = 64
# The search keeps within this distance of its start, in the logarithm or in the start's size.
REACH = 12.0
# Round-off is drowned in white noise of this many units in the last place of the total variance.
RIDGE_ULPS = 64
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
    vector: Vector, model: PyTree, measurement: Measurement, modes: Modes
) -> tuple[Scalar, Vector]:
    """−2 ln L of the modes, and its gradient."""

    def deviance(vector: Array) -> Array:
        signal = mode_covariance(measurement, modes.filters, from_vector(model, vector))
        sigma = signal + modes.noise
        ridge = RIDGE_ULPS * epsilon(sigma) * jnp.trace(sigma)
        lower = jnp.linalg.cholesky(sigma + ridge * jnp.eye(len(sigma), dtype=sigma.dtype))
        amplitudes = modes.amplitudes.astype(lower.dtype)
        whitened = jax.scipy.linalg.solve_triangular(lower, amplitudes, lower=True)
        return 2 * jnp.log(jnp.diagonal(lower)).sum() + jnp.sum(whitened**2)

    return jax.value_and_grad(deviance)(vector)


def parameter_limits(
    measurement: Measurement, modes: Modes, model: PyTree, fixed: str | Sequence[str], level: float
) -> tuple[PyTree, PyTree, PyTree]:
    """The model of greatest restricted likelihood, and the models of lower and upper limits."""
    from scipy.optimize import minimize
    from scipy.stats import chi2

    free = ~select_parameters(model, fixed)
    names = entry_names(model)
    given = np.concatenate([np.ravel(x.value) for x in parameters(model)]).astype(float)
    positive = np.isin(names, list(RANGES))
    sizes = np.where((given == 0) | (names == "angle"), 1, np.abs(given))
    # An amplitude of zero has no logarithm, so it starts well under the others.
    faint = 1e-3 * np.abs(given[names == "amplitude"]).max(initial=1e-9)
    start = np.where(positive & (given <= 0), faint, given)
    low = np.full(len(start), -REACH)
    high = np.full(len(start), REACH)
    bounded = names == "smoothness"
    low[bounded], high[bounded] = np.log(np.array(RANGES["smoothness"])[:, None] / start[bounded])

    def values(x: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(positive, start * np.exp(x), start + sizes * x)

    def deviance(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _deviance(values(x).astype(measurement.dtype), model, measurement, modes)
        slope = np.asarray(slope, float) * np.where(positive, values(x), sizes)
        sound = np.isfinite(value) and np.isfinite(slope).all()
        return (float(value), slope) if sound else (1e30, 0 * x)

    def lowest(x: np.ndarray, moving: np.ndarray) -> tuple[float, np.ndarray]:
        if not moving.any():
            return deviance(x)[0], x
        bounds = np.c_[np.where(moving, low, x), np.where(moving, high, x)]
        tolerances = {"ftol": 1e-7, "gtol": 1e-2}
        found = minimize(
            deviance, x, jac=True, bounds=bounds, method="L-BFGS-B", options=tolerances
        )
        return found.fun, found.x

    floor, best = lowest(0 * start, free)

    def limit(k: int, direction: int) -> float:
        place = best.copy()  # Each step starts from where the last one ended.

        def rise(step: float) -> float:
            place[k] = np.clip(best[k] + step, low[k], high[k]) if bounded[k] else best[k] + step
            value, place[:] = lowest(place, free & (np.arange(len(free)) != k))
            return value - floor

        return best[k] + crossing(rise, direction, chi2.ppf(level, 1))

    def limits(direction: int) -> PyTree:
        ends = [limit(k, direction) if moves else best[k] for k, moves in enumerate(free)]
        return from_vector(model, values(np.array(ends)))

    return from_vector(model, values(best)), limits(-1), limits(1)
