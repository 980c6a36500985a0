"""Pixel weights that minimise the estimate's variance.

A small field is searched exactly. A large one is searched on a coarse copy, where the objective is
exact too, and the weights found are then judged on the field itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, matmul
from jaxcorr._support.arrays import checked_key, is_traced, whole_number
from jaxcorr._support.compiling import compiled
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array, ArrayLike, Map
from jaxcorr.errors.assumptions import Assumptions, Noise, to_order_one
from jaxcorr.errors.covariances import ScaledCovariance, require_probed, scaled_covariance
from jaxcorr.errors.traces import draw_probes
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.estimator.solve import hidden_modes
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.fitting.least_squares import parameter_covariance
from jaxcorr.fitting.likelihood import whitener
from jaxcorr.fitting.parameters import Coordinates, from_vector, select_parameters
from jaxcorr.geometry.base import Geometry
from jaxcorr.weights.clusters import Averaged, Clustering, Clusters, Delegates
from jaxcorr.weights.descent import descend

# Up to this many samples the objective is exact and every weight is free.
EXACT_SAMPLES = 1024
# Weights stay within e^±LOG_RANGE of their start.
LOG_RANGE = 8.0
# The gain on a large field is measured with this many modes, and this range of random fields.
MODES = 14
FIELDS = (12, 64)
# A large field is searched in passes, each of which moves the weights by up to e^±PASS_RANGE.
PASSES = 3
PASS_RANGE = 2.0


class OptimizedWeights(NamedTuple):
    """The result of `optimize_weights`.

    Attributes:
        weights: The best weights, with a largest value of one and zero where nothing is observed.
        gain: The fraction by which the objective fell; never negative.
        history: The objective at each step of the search, over its size at the first.
    """

    weights: Array
    gain: Array
    history: Array


class Search(NamedTuple):
    """The options that shape the compiled program."""

    chosen: tuple[bool, ...]  # The bins, or the parameters, whose variances are summed.
    of_parameters: bool
    objective: Callable[[Array], Array] | None
    optimizer: Any
    steps: int
    smoothing: float

    def goal(
        self, measurement: Measurement, model: Any, scaled: ScaledCovariance, psf: Any
    ) -> Array:
        """The objective, for a measurement with this covariance."""
        if self.objective is not None:
            return self.objective(scaled.covariance * scaled.unit * scaled.unit)
        covariance = scaled.covariance
        bins = measurement.geometry.bins
        if self.of_parameters:
            place = Coordinates.about(model, measurement.geometry.extent)
            predict = forward(measurement)

            def shape(step: Array) -> Array:
                return predict(
                    psf(from_vector(model, place.values(step))), 0 * scaled.unit
                ).correlation

            modes = hidden_modes(measurement.coupling.response, bins)[:, bins.visible]
            whiten = whitener(
                *split_covariance(covariance), measurement.coupling.solver.valid, modes
            )
            slopes = jax.vmap(whiten.__call__, 1)(jax.jacfwd(shape)(0 * place.sizes) / scaled.unit)
            covariance = parameter_covariance(matmul(slopes, slopes.T), jnp.ones(len(slopes), bool))
        return jnp.sum(jnp.diagonal(covariance) * np.array(self.chosen))


def optimize(
    measurement: Measurement,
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
    """Improve on the measurement's weights; see `optimize_weights`."""
    if sum(choice is not None for choice in (bins, parameter, objective)) > 1:
        raise ValueError("bins, parameter and objective each set the objective; pass one of them.")
    if smoothing is not None and not 0 <= smoothing < np.inf:
        raise ValueError(f"smoothing must be a length, zero or more, but got {smoothing}.")
    size = measurement.geometry.size
    require_probed(measurement, MODES)
    chosen = (
        _chosen_bins(len(measurement.coupling.solver.valid), bins)
        if parameter is None
        else select_parameters(assumed.model, parameter)
    )
    most = (
        (80 if size <= 512 else 32 if size <= EXACT_SAMPLES else 48)
        if steps is None
        else whole_number("steps", steps)
    )
    # A fresh wrapper, since what the user's function refers to may have changed.
    fresh = objective and (lambda matrix: objective(matrix))
    search = Search(
        tuple(chosen.tolist()), parameter is not None, fresh, optimizer, most, float(smoothing or 0)
    )
    if size <= EXACT_SAMPLES:
        result = _on_the_field(measurement, assumed, search=search)
    else:
        weights, history = _on_a_copy(measurement, assumed, search=search)
        key = jax.random.key(0) if key is None else checked_key(key)
        weights, gain = _judged(measurement, assumed, weights, key, search=search)
        result = OptimizedWeights(weights, gain, history)
    if not is_traced(result) and not np.isfinite(result.gain):
        raise ValueError(
            "The objective is not finite at the starting weights. A parameter's error needs a "
            "covariance that can be inverted: add noise, or use fewer bins or float64."
        )
    return result


def _chosen_bins(count: int, bins: Any) -> np.ndarray:
    chosen = np.zeros(count, bool)
    try:
        chosen[slice(None) if bins is None else bins] = True
    except IndexError as error:
        raise ValueError(f"bins must select from the {count} bins: {error}") from error
    if not chosen.any():
        raise ValueError("bins selects no bin; choose at least one.")
    return chosen


def _logarithms(geometry: Any, start: Array, theta: Array, smoothing: float) -> Array:
    """ln of the factor on each weight."""
    if smoothing:
        seen = (start > 0).astype(theta.dtype)
        blurred = geometry.engine.convolve(
            jnp.stack([theta * seen, seen]), lambda r: jnp.exp(-0.5 * (r / smoothing) ** 2)
        )
        theta = divide(blurred[0], blurred[1], seen > 0)
    return LOG_RANGE * jnp.tanh(theta / LOG_RANGE)


def _leverage(coupling: Coupling) -> Map:
    """Each sample's share of the bins' pairs, with the sparsest bins counting for most."""
    shares = divide(1, coupling.response.pair_weight**1.25, coupling.response.populated)
    near = matmul(shares, coupling.engine.neighbour_sums(coupling.weights))
    leverage = coupling.weights * jnp.abs(near)
    return lax.stop_gradient(leverage / leverage.sum())


def _unless_emptied(trial: Measurement, start: Measurement, value: Array) -> Array:
    """Emptying a bin would lower the variance too, and must not count."""
    return jnp.where(
        jnp.all(trial.coupling.response.populated == start.coupling.response.populated),
        value,
        jnp.inf,
    )


def _kept(measurement: Measurement, weights: Array, gain: Array) -> tuple[Array, Array]:
    """The weights and their gain, or the measurement's own weights if there is none."""
    weights = jnp.where(gain > 0, weights, measurement.detectors[0].weights)
    gain = jnp.maximum(gain, 0)
    return (weights / weights.max()).reshape(measurement.geometry.shape) + 0 * gain, gain


@compiled(static="search")
def _on_the_field(
    measurement: Measurement, assumed: Assumptions, search: Search
) -> OptimizedWeights:
    geometry = replace(measurement.geometry, engine=measurement.coupling.engine)
    start = measurement.coupling.weights
    scaled = to_order_one(measurement, assumed)

    def weights_at(theta: Array) -> Array:
        return start * jnp.exp(_logarithms(geometry, start, theta, search.smoothing))

    def value(theta: Array) -> Array:
        trial = measurement.with_weights(weights_at(theta))
        covariance = scaled_covariance(trial, scaled, None)
        return _unless_emptied(
            trial, measurement, search.goal(trial, assumed.model, covariance, lambda x: x)
        )

    best, history = descend(value, 0 * start, search.optimizer, search.steps)
    return OptimizedWeights(
        *_kept(measurement, weights_at(best), history[0] - jnp.nanmin(history)), history
    )


@compiled(static="search")
def _on_a_copy(
    measurement: Measurement, assumed: Assumptions, search: Search
) -> tuple[Array, Array]:
    coupling = measurement.coupling
    scaled = to_order_one(measurement, assumed)
    geometry = replace(measurement.geometry, engine=coupling.engine)
    side = coupling.sides[0]
    kernel = scaled.kernels[0][0]
    offsets = geometry.space.offsets(side.weights)
    seen = side.weights > 0
    leverage = _leverage(coupling)
    # What neighbouring samples do not share of the signal acts as noise. Inverse variances then
    # suit the finest scales, which a copy cannot see.
    ndim = len(offsets) - (geometry.bins.radius is not None)
    spacing = geometry.extent * seen.sum().astype(measurement.dtype) ** (-1 / ndim) / 2
    variance, shared = kernel(jnp.stack([0 * spacing, spacing]))
    noise = scaled.noises[0].variance

    def improve(base: Array, _: None) -> tuple[Array, Array]:
        base /= base.sum()
        clustering = Clustering.of(offsets, base + 0.2 * seen / seen.sum() + leverage)
        copy = Clusters.of(Delegates.of(geometry.space, clustering, base), geometry.bins)
        start = clustering.totals(base)
        white = divide(clustering.totals(base**2 * noise), start**2, start > 0)
        templates = None
        if side.basis is not None:
            templates = divide(clustering.totals(base * side.basis), start, start > 0)
        signal = copy.space.matrix(kernel)
        kernels: Any = [[Averaged(signal)]]
        averaged = scaled._replace(kernels=kernels, noises=[Noise(white)])
        uneven = white + jnp.diagonal(signal) * (
            1 - divide(jnp.diagonal(signal), variance, variance > 0)
        )
        # A smooth field needs smooth weights; sharper ones would fit the choice of delegates.
        gaps = clustering.spacings()
        unit = magnitude(offsets)
        smoothness = divide(kernel(gaps * unit), variance, variance > 0).clip(0, 1) ** 4
        widths = jnp.maximum(search.smoothing / unit, (0.38 + 0.42 * smoothness) * gaps)

        def factors(theta: Array, places: Array) -> Array:
            return jnp.exp(
                PASS_RANGE
                * jnp.tanh(clustering.spread(theta, start > 0, widths, places) / PASS_RANGE)
            )

        def value(theta: Array) -> Array:
            detector = Detector(start * factors(theta, clustering.centres), templates=templates)
            trial = couple(copy, (replace(detector.projection(Geometry(copy)), spans=side.spans),))
            measured = Measurement(Geometry(copy), (detector,), trial)
            found = scaled_covariance(measured, averaged, None)
            shape = measured.coupling.solver.shape
            hidden = 2 * matmul(matmul(shape, copy.unresolved(trial.weights**2 * uneven)), shape.T)
            found = found._replace(covariance=found.covariance + hidden)
            return search.goal(measured, assumed.model, found, measurement.blurred)

        best, history = descend(value, 0 * start, search.optimizer, -(-search.steps // PASSES))
        return base * factors(best, clustering.places), history

    # Each pass makes a new copy, whose clusters are small where the weight has gathered.
    weights, history = lax.scan(
        improve, divide(1, noise + jnp.maximum(variance - shared, 1e-9), seen), length=PASSES
    )
    reached = jnp.cumprod(jnp.append(1, history[:-1, -1]))[:, None]
    return weights, jnp.append(history[0, 0], reached * history[:, 1:])[: search.steps + 1]


@compiled(static="search")
def _judged(
    measurement: Measurement,
    assumed: Assumptions,
    weights: Array,
    key: Array,
    search: Search,
) -> tuple[Array, Array]:
    """The weights and their gain on random probes, which must be over twice its standard error."""
    measurement, scaled = (
        replace(
            measurement, geometry=replace(measurement.geometry, engine=measurement.coupling.engine)
        ),
        to_order_one(measurement, assumed),
    )
    fields = int(np.clip(2**20 // measurement.geometry.size, *FIELDS))

    def values(weights: Array) -> Array:
        """The objective as each random field has it, to first order."""
        trial = measurement.with_weights(weights)
        probes = draw_probes(key, trial.coupling, scaled, MODES, (1, fields))
        found = scaled_covariance(trial, scaled, probes)

        def goal(matrix: Array) -> Array:
            each = found._replace(covariance=matrix)
            return search.goal(trial, assumed.model, each, lambda x: x)

        value, slope = jax.value_and_grad(goal)(found.covariance)
        return _unless_emptied(
            trial, measurement, value + jnp.sum(slope * found.departures, (1, 2))
        )

    before, after = lax.map(values, jnp.stack([measurement.coupling.weights, weights]))
    falls = (before - after) / magnitude(before.mean())
    certain = falls.mean() > 2 * falls.std(ddof=1) / fields**0.5
    return _kept(measurement, weights, jnp.where(certain, falls.mean(), 0 * before.mean()))
