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
    whole_number,
)
from jaxcorr._pytree import replace
from jaxcorr.estimator.measurement import Prepared, Setup, coupled
from jaxcorr.estimator.result import split_covariance
from jaxcorr.estimator.solve import hidden_modes
from jaxcorr.geometry.base import Geometry
from jaxcorr.inference.covariances import Scaled, require_probed, scaled_covariance
from jaxcorr.inference.expectation import forward
from jaxcorr.inference.fitting import parameter_covariance, relative_parameters, select_parameters
from jaxcorr.inference.likelihood import whitener
from jaxcorr.inference.moments import Assumptions, moments
from jaxcorr.inference.traces import Probes, draw_probes

# Up to this many samples the objective is exact and every weight is free.
EXACT_SAMPLES = 1024
# Weights stay within e^±LOG_RANGE of their start.
LOG_RANGE = 8.0
MODES = 8
# A long search fits its own probes, so its stages are judged on this many fresh sets.
CHECKS = 6
STAGES = np.array([0, 0.1, 0.25, 1])

Objective = Callable[[Setup, Prepared, Scaled], Array]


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


def optimize(
    setup: Setup,
    prepared: Prepared,
    assumed: Assumptions,
    *,
    bins: ArrayLike | None = None,
    parameter: str | None = None,
    objective: Callable[[Array], Array] | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    smoothing: float | None = None,
    key: Array | None = None,
) -> OptimizedWeights:
    """Improve on the setup's weights; see `optimize_weights`."""
    import optax  # Slow to import, and needed only here.

    geometry = setup.geometry
    goal = _goal(geometry, assumed, bins, parameter, objective)
    exact = geometry.size <= EXACT_SAMPLES
    require_probed(setup, prepared, 2 * MODES)
    if smoothing is not None and not 0 <= smoothing < np.inf:
        raise ValueError(f"smoothing must be a length, zero or more, but got {smoothing}.")
    smooth = not exact if smoothing is None else smoothing > 0
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    most = (80 if geometry.size <= 512 else 32) if steps is None else whole_number("steps", steps)

    @jax.jit
    def run(setup: Setup, prepared: Prepared, assumed: Assumptions, key: Array) -> OptimizedWeights:
        geometry = prepared.coupling.geometry
        setup = replace(setup, geometry=geometry)
        scale = (smoothing or geometry.extent / 40) if smooth else None
        keys = None if exact else jax.random.split(key, 1 + CHECKS)
        return _optimize(setup, prepared, assumed, goal, scale, keys, optimizer, most)

    result = run(setup, prepared, assumed, jax.random.key(0) if key is None else key)
    if not is_traced(result) and not np.isfinite(result.gain):
        raise ValueError(
            "The objective is not finite at the starting weights. A parameter's error needs a "
            "covariance that can be inverted: add noise, or use fewer bins or float64."
        )
    return result


def _goal(
    geometry: Geometry, assumed: Assumptions, bins: Any, parameter: str | None, objective: Any
) -> Objective:
    if sum(choice is not None for choice in (bins, parameter, objective)) > 1:
        raise ValueError("bins, parameter and objective each set the objective; pass one of them.")
    if objective is not None:
        return lambda _, __, scaled: objective(scaled.covariance * scaled.unit * scaled.unit)
    if parameter is not None:
        return _parameter_variance(assumed.model, select_parameters(assumed.model, parameter))
    chosen = np.zeros(geometry.bins.shown, bool)
    try:
        chosen[slice(None) if bins is None else bins] = True
    except IndexError as error:
        raise ValueError(f"bins must select from the {len(chosen)} bins: {error}") from error
    if not chosen.any():
        raise ValueError("bins selects no bin; choose at least one.")
    return lambda _, __, scaled: jnp.sum(jnp.diagonal(scaled.covariance) * chosen)


def _parameter_variance(model: Any, chosen: np.ndarray) -> Objective:
    def variance(setup: Setup, prepared: Prepared, scaled: Scaled) -> Array:
        sizes, moved = relative_parameters(model)
        predict, mean = forward(setup, prepared), jnp.zeros((), setup.dtype)
        slopes = jax.jacfwd(lambda x: predict(moved(x), mean).correlation)(0 * sizes)
        bins = setup.geometry.bins
        modes = hidden_modes(prepared.coupling.response, bins)[:, bins.visible]
        whiten = whitener(*split_covariance(scaled.covariance), prepared.solver.valid, modes)
        slopes = jax.vmap(whiten, 1)(slopes / scaled.unit)
        covariance = parameter_covariance(matmul(slopes, slopes.T), jnp.ones(len(sizes), bool))
        return jnp.sum(jnp.diagonal(covariance) * chosen)

    return variance


def _optimize(
    setup: Setup,
    prepared: Prepared,
    assumed: Assumptions,
    goal: Objective,
    smoothing: Any,
    keys: Array | None,
    optimizer: Any,
    steps: int,
) -> OptimizedWeights:
    geometry, start, scaled = setup.geometry, setup.fields[0].weights, moments(setup, assumed)
    start = jnp.broadcast_to(start / magnitude(start), (geometry.size,))
    observed = (start > 0).astype(start.dtype)
    populated = prepared.coupling.response.populated

    def blur(x: Array) -> Array:
        return geometry.convolve(x[None], lambda r: jnp.exp(-0.5 * (r / smoothing) ** 2))[0]

    def weights_at(theta: Array) -> Array:
        if smoothing is not None:
            theta = divide(blur(theta * observed), blur(observed), observed > 0)
        return start * jnp.exp(LOG_RANGE * jnp.tanh(theta / LOG_RANGE))

    def value(theta: Array, probes: Probes | None) -> Array:
        trial = coupled(setup.with_weights(weights_at(theta)))
        result = goal(setup, trial, scaled_covariance(setup, trial, scaled, probes))
        # Emptying a bin would lower the variance too, and must not count.
        return jnp.where(jnp.all(trial.coupling.response.populated == populated), result, jnp.inf)

    fields = 1, 16
    origin = jnp.zeros_like(start)
    probes = (
        None if keys is None else draw_probes(keys[0], prepared.coupling, scaled, MODES, fields)
    )
    stages, history = _descend(lambda theta: value(theta, probes), origin, optimizer, steps)
    best, before, after = stages[-1], history[0], jnp.nanmin(history)
    if keys is not None:

        def judged(key: Array) -> Array:
            fresh = draw_probes(key, prepared.coupling, scaled, MODES, fields)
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
