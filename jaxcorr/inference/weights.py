"""Pixel weights that minimise the estimate's variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import (
    ArrayLike,
    divide,
    is_traced,
    magnitude,
    matmul,
    real_array,
    safe_sqrt,
    whole_number,
)
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry, Kernel, require_geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.inference.covariances import Scaled, probes_for, require_probed, scaled_covariance
from jaxcorr.inference.expectation import expectation
from jaxcorr.inference.fitting import parameter_covariance, relative_parameters, select_parameters
from jaxcorr.inference.likelihood import whitener
from jaxcorr.inference.moments import Assumptions, assume_counts, assume_diffuse
from jaxcorr.inference.traces import Probes

# Up to this many samples the objective is exact and every weight is free.
EXACT_SAMPLES = 1024
# Weights stay within e^±LOG_RANGE of their start.
LOG_RANGE = 8.0
MODES = 8
# A long search fits its own probes, so its stages are judged on this many fresh sets.
CHECKS = 6
STAGES = np.array([0, 0.1, 0.25, 1])

Objective = Callable[[Coupling, Scaled], Array]


class OptimizedWeights(NamedTuple):
    """The result of `optimize_weights`.

    Attributes:
        weights: The best weights, with a largest value of one and zero where nothing is observed.
        gain: The fraction by which the objective fell; never negative.
        history: The objective at each step, over its size at the start.
    """

    weights: Array
    gain: Array
    history: Array


def optimize_weights(
    geometry: Geometry,
    model: Kernel,
    *,
    noise_variance: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    spurious: ArrayLike | None = None,
    start: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    parameter: str | None = None,
    objective: Callable[[Array], Array] | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    smoothing: float | None = None,
    key: Array | None = None,
) -> OptimizedWeights:
    """Find the weights that minimise the summed variance of the shape, or another objective.

    Take `model` from theory or from other data: weights tuned on a map bias its estimate.

    Args:
        geometry: Where the samples are, and the bins.
        model: The assumed C.
        noise_variance: The white noise of a diffuse field.
        mean: The mean rate, for counts.
        exposure: The exposure; giving it means that the map holds counts.
        spurious: The expected spurious counts.
        start: The weights to improve on, zero where unobserved. By default the exposure, or the
            inverse of `noise_variance`, or one.
        bins: Sum the variance over these bins only (indices or flags).
        parameter: Instead minimise the variance of this parameter of `model`, the rest being free.
        objective: Instead minimise this function of the covariance matrix.
        optimizer: Any optax optimiser; L-BFGS by default.
        steps: The most steps to take; by default 80 up to 512 samples, and 32 beyond.
        smoothing: The weights change by a factor that is smooth on this scale. By default 0 up
            to 1,024 samples, and 1/40 of the field's extent beyond.
        key: Seeds the probes that stand in for the exact covariance beyond 1,024 samples. The
            `gain` is then measured on fresh probes, and must exceed twice its standard error.
    """
    import optax  # Slow to import, and needed only here.

    require_geometry(geometry)
    if exposure is None and (mean is not None or spurious is not None):
        raise ValueError("mean and spurious describe counts; pass exposure too.")
    if exposure is not None and (mean is None or noise_variance is not None):
        raise ValueError("With exposure the map holds counts: pass mean, and no noise_variance.")
    if exposure is None:
        start = _inverse_variance(noise_variance) if start is None else start
        assumed = assume_diffuse(geometry, model, start, noise_variance)
    else:
        assumed = assume_counts(geometry, model, mean, exposure, spurious, start)
    goal = _goal(geometry, assumed, bins, parameter, objective)
    exact = geometry.size <= EXACT_SAMPLES
    require_probed(geometry, assumed, 2 * MODES)
    if smoothing is not None and not 0 <= smoothing < np.inf:
        raise ValueError(f"smoothing must be a length, zero or more, but got {smoothing}.")
    smooth = not exact if smoothing is None else smoothing > 0
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    most = (80 if geometry.size <= 512 else 32) if steps is None else whole_number("steps", steps)

    @jax.jit
    def run(geometry: Geometry, assumed: Assumptions, key: Array) -> OptimizedWeights:
        geometry = geometry.cached(assumed.field.weights.dtype)
        scale = (smoothing or geometry.extent / 40) if smooth else None
        keys = None if exact else jax.random.split(key, 1 + CHECKS)
        return _optimize(geometry, assumed, goal, scale, keys, optimizer, most)

    result = run(geometry, assumed, jax.random.key(0) if key is None else key)
    if not is_traced(result) and not np.isfinite(result.gain):
        raise ValueError(
            "The objective is not finite at the starting weights. A parameter's error needs a "
            "covariance that can be inverted: add noise, or use fewer bins or float64."
        )
    return result


def _inverse_variance(noise_variance: ArrayLike | None) -> Any:
    """Inverse-variance weights if the noise is positive everywhere, and otherwise ones."""
    if noise_variance is None:
        return None
    noise = real_array("noise_variance", noise_variance) * 1.0
    xp: Any = jnp if is_traced(noise) else np
    usable = noise > 0  # Whatever else stands there is for the usual checks to judge.
    least = xp.min(xp.where(usable, noise, np.inf))
    inverse = xp.where(usable, least / xp.where(usable, noise, 1), 1)
    return xp.where(usable.any() & (noise != 0).all(), inverse, noise != np.inf)


def _goal(
    geometry: Geometry, assumed: Assumptions, bins: Any, parameter: str | None, objective: Any
) -> Objective:
    if sum(choice is not None for choice in (bins, parameter, objective)) > 1:
        raise ValueError("bins, parameter and objective each set the objective; pass one of them.")
    if objective is not None:
        return lambda _, scaled: objective(scaled.covariance * scaled.unit * scaled.unit)
    if parameter is not None:
        return _parameter_variance(assumed.model, select_parameters(assumed.model, parameter))
    chosen = np.zeros(geometry.bins.shown, bool)
    try:
        chosen[slice(None) if bins is None else bins] = True
    except IndexError as error:
        raise ValueError(f"bins must select from the {len(chosen)} bins: {error}") from error
    if not chosen.any():
        raise ValueError("bins selects no bin; choose at least one.")
    return lambda _, scaled: jnp.sum(jnp.diagonal(scaled.covariance) * chosen)


def _parameter_variance(model: Any, chosen: np.ndarray) -> Objective:
    def variance(coupling: Coupling, scaled: Scaled) -> Array:
        sizes, moved = relative_parameters(model)
        slopes = jax.jacfwd(lambda x: expectation(coupling, moved(x)).correlation)(0 * sizes)
        error = safe_sqrt(jnp.diagonal(scaled.covariance))
        inverse = divide(1, error, error > 0)
        whiten = whitener(error, inverse[:, None] * scaled.covariance * inverse, scaled.valid)
        slopes = jax.vmap(whiten, 1)(slopes / scaled.unit)
        covariance = parameter_covariance(matmul(slopes, slopes.T), jnp.ones(len(sizes), bool))
        return jnp.sum(jnp.diagonal(covariance) * chosen)

    return variance


def _optimize(
    geometry: Geometry,
    assumed: Assumptions,
    goal: Objective,
    smoothing: Any,
    keys: Array | None,
    optimizer: Any,
    steps: int,
) -> OptimizedWeights:
    start = assumed.field.weights
    start = jnp.broadcast_to(start / magnitude(start), (geometry.size,))
    observed = (start > 0).astype(start.dtype)
    populated = couple(geometry, start).response.populated

    def blur(x: Array) -> Array:
        return geometry.convolve(x[None], lambda r: jnp.exp(-0.5 * (r / smoothing) ** 2))[0]

    def weights_at(theta: Array) -> Array:
        if smoothing is not None:
            theta = divide(blur(theta * observed), blur(observed), observed > 0)
        return start * jnp.exp(LOG_RANGE * jnp.tanh(theta / LOG_RANGE))

    def value(theta: Array, probes: Probes | None) -> Array:
        coupling = couple(geometry, weights_at(theta))
        result = goal(coupling, scaled_covariance(coupling, assumed, probes))
        # Emptying a bin would lower the variance too, and must not count.
        return jnp.where(jnp.all(coupling.response.populated == populated), result, jnp.inf)

    # Samples are cheap on a small grid.
    samples = min(max(2**16 // geometry.size, 4), 16) if isinstance(geometry, Grid) else 4
    origin = jnp.zeros_like(start)
    probes = None if keys is None else probes_for(keys[0], geometry, assumed, MODES, samples)
    stages, history = _descend(lambda theta: value(theta, probes), origin, optimizer, steps)
    best, before, after = stages[-1], history[0], jnp.nanmin(history)
    if keys is not None:

        def judged(key: Array) -> Array:
            fresh = probes_for(key, geometry, assumed, MODES, samples)
            return lax.map(lambda theta: value(theta, fresh), stages)

        values = lax.map(judged, keys[1:])
        changes = values - values[:, :1]
        chosen = jnp.nanargmin(changes.mean(0) + 2 * changes.std(0, ddof=1) / CHECKS**0.5)
        best, before, after = stages[chosen], values[:, 0].mean(), values[:, chosen].mean()
    weights = jnp.where(after < before, weights_at(best), start)
    gain = (before - jnp.where(after < before, after, before)) / magnitude(before)
    weights = (weights / weights.max()).reshape(geometry.shape)
    return OptimizedWeights(weights + 0 * gain, gain, history / magnitude(history[0]))


def _descend(
    function: Callable[[Array], Array], start: Array, optimizer: Any, steps: int
) -> tuple[Array, Array]:
    """The best point that `optimizer` has visited at each stage, and the value at each step."""
    import optax

    unit = magnitude(function(start))

    def loss(theta: Array) -> Array:
        return function(theta) / unit

    state = optimizer.init(start)
    ends = np.ceil(steps * STAGES).astype(int)[:, None]
    # A line search has already evaluated the next point.
    remembers = all(optax.tree.get(state, name) is not None for name in ("value", "grad"))

    def step(carry: Any) -> Any:
        count, theta, state, best, history = carry
        if remembers:
            value, grad = optax.value_and_grad_from_state(loss)(theta, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(theta)
        better = value < jnp.nanmin(history, initial=jnp.inf)
        best = jnp.where(better & (count <= ends), theta, best)
        history = jnp.where(jnp.arange(steps + 1) >= count, value, history)
        change, state = optimizer.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
        return count + 1, optax.apply_updates(theta, change), state, best, history

    def moving(carry: Any) -> Array:
        count, history = carry[0], carry[-1]
        recent = lax.dynamic_slice_in_dim(history, jnp.maximum(count - 4, 0), min(4, steps))
        return (count <= steps) & ((count < 8) | (jnp.ptp(recent) > 1e-4 * jnp.abs(recent[-1])))

    history = jnp.full(steps + 1, jnp.nan, start.dtype)
    best = jnp.tile(start, (len(ends), 1))
    *_, best, history = lax.while_loop(moving, step, (0, start, state, best, history))
    return best, history * unit
