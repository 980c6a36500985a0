"""The search for weights on a coarse copy of a large field, where the objective is exact."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import Assumptions, Noise, Scaled, to_order_one
from jaxcorr.errors.cells import MergedSamples, clustered
from jaxcorr.errors.covariances import scaled_covariance
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.support.arithmetic import ceil_div, divide, magnitude, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Map, Scalar
from jaxcorr.weights.clusters import CLUSTERS, Clusters, DelegateMatrix, Delegates
from jaxcorr.weights.descent import History, descend
from jaxcorr.weights.objective import Search

# The search runs in passes, each of which moves the weights by up to e^±PASS_RANGE.
PASSES, PASS_RANGE = 3, 2.0
# Clusters follow the weights and the leverage; this much of an even share keeps some everywhere.
EVEN_SHARE = 0.2
# A bin's pairs count as 1/n^SPARSENESS in the leverage. Over one, the sparsest bins count for most.
SPARSENESS = 1.25
# Weights are smoothed over these shares of the clusters' spacing, for a field that is rough or
# smooth on that scale. Sharper ones would fit the choice of delegates.
ROUGH_WIDTH, SMOOTH_WIDTH = 0.38, 0.8
# With more groups than this, too few clusters would lie in each.
MOST_GROUPS = CLUSTERS // 8


@compiled(static="search")
def search_a_copy(
    measurement: Measurement, assumed: Assumptions, search: Search
) -> tuple[Map, History]:
    """The weights found, and the objective on the copy at each step."""
    coupling = measurement.coupling
    space = coupling.engine.space
    if coupling.sides[0].leading > MOST_GROUPS:
        raise ValueError(
            f"The weights of a large field are optimised for {MOST_GROUPS} groups or fewer."
        )
    scaled = to_order_one(measurement, assumed)
    offsets = space.offsets(coupling.weights)
    unit = magnitude(offsets)
    places = offsets.T / unit
    seen = coupling.weights > 0
    importance = EVEN_SHARE * seen / seen.sum() + _leverage(coupling)

    def improve(base: Array, _: None) -> tuple[Array, Array]:
        # Each pass makes a new copy, whose clusters are small where the weight has gathered.
        base /= base.sum()
        centres, labels = clustered(places, base + importance, CLUSTERS)
        cells = MergedSamples.of(labels, base, CLUSTERS)
        value, factors = _copy(
            measurement, assumed.model, scaled, search, cells, centres, base, unit
        )
        start = jnp.zeros(CLUSTERS, base.dtype)
        best, history = descend(value, start, search.optimizer, ceil_div(search.steps, PASSES))
        return base * factors(best, places), history

    # What neighbouring samples do not share of the signal acts as noise. Inverse variances then
    # suit the finest scales, which a copy cannot see.
    ndim = len(offsets) - coupling.engine.bins.curved
    spacing = space.extent * seen.sum().astype(measurement.dtype) ** (-1 / ndim) / 2
    variance, shared = scaled.kernels[0][0](jnp.stack([0 * spacing, spacing]))
    start: Array = divide(1, scaled.noises[0].variance + jnp.maximum(variance - shared, 1e-9), seen)
    weights, history = lax.scan(improve, start, length=PASSES)
    reached = jnp.cumprod(jnp.append(1, history[:-1, -1]))[:, None]
    return weights, jnp.append(history[0, 0], reached * history[:, 1:])[: search.steps + 1]


def _leverage(coupling: Coupling) -> Map:
    """Each sample's share of the bins' pairs."""
    shares = divide(1, coupling.response.pair_weight**SPARSENESS, coupling.response.populated)
    near = matmul(shares, coupling.engine.neighbour_sums(coupling.weights))
    leverage = coupling.weights * jnp.abs(near)
    return lax.stop_gradient(leverage / leverage.sum())


def _copy(
    measurement: Measurement,
    model: Kernel,
    scaled: Scaled,
    search: Search,
    cells: MergedSamples,
    centres: Float[Array, "clusters axes"],
    base: Map,
    unit: Scalar,
) -> tuple[Callable[[Array], Array], Callable[[Array, Array], Array]]:
    """The objective, and the weights' factors at some places, from one number for each cluster.

    `base` is the weights so far, and `unit` that of the cells' `centres`.
    """
    engine = measurement.coupling.engine
    side = measurement.coupling.sides[0]
    kernel = scaled.kernels[0][0]
    clusters = Clusters.of(Delegates.of(engine.space, cells, base), engine.bins)
    geometry = Geometry(clusters)
    templates = cells.mean(side.columns[1:]) if side.count > 1 else None

    variance = kernel(jnp.zeros((), base.dtype))
    signal = DelegateMatrix(clusters.space.matrix(kernel))
    white = cells.noise(scaled.noises[0].variance)
    averaged = scaled._replace(kernels=[[cast(Kernel, signal)]], noises=[Noise(white)])
    within = jnp.diagonal(signal.matrix)
    uneven = white + within * (1 - divide(within, variance, variance > 0))

    # Each centre's distance from its four nearest neighbours.
    squares = jnp.sum((centres[:, None] - centres) ** 2, axis=-1)
    gaps = jnp.sqrt(jnp.sort(jnp.where(squares > 0, squares, 4), axis=1)[:, :4].mean(axis=1))
    smoothness = divide(kernel(gaps * unit), variance, variance > 0).clip(0, 1) ** 4
    widths = (ROUGH_WIDTH + (SMOOTH_WIDTH - ROUGH_WIDTH) * smoothness) * gaps
    widths = jnp.maximum(search.smoothing / unit, widths)

    def factors(theta: Array, places: Array) -> Array:
        def smoothed(x: Array) -> Array:
            closeness = -jnp.sum((x - centres) ** 2, axis=1) / (2 * widths**2)
            return matmul(jax.nn.softmax(closeness, where=cells.weights > 0), theta)

        spread = lax.map(smoothed, places, batch_size=CLUSTERS)
        return jnp.exp(PASS_RANGE * jnp.tanh(spread / PASS_RANGE))

    def value(theta: Array) -> Array:
        detector = Detector(cells.weights * factors(theta, centres), templates=templates)
        coupling = couple(clusters, (replace(detector.projection(geometry), spans=side.spans),))
        trial = Measurement(geometry, (detector,), coupling)
        found = scaled_covariance(trial, averaged, None)
        shape = coupling.solver.shape
        unresolved = clusters.unresolved(coupling.weights**2 * uneven)
        covariance = found.covariance + 2 * matmul(matmul(shape, unresolved), shape.T)
        return search.goal(trial, model, found._replace(covariance=covariance), measurement.blurred)

    return value, factors
