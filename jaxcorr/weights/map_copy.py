"""A coarse copy of large maps, on which the covariance is exact, and the search on it."""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import Assumptions, Noise, OrderOne, to_order_one
from jaxcorr.errors.cells import MergedSamples, PerCell, clustered, totals
from jaxcorr.errors.covariances import scaled_covariance
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.expectation import forward
from jaxcorr.estimator.measurement import Measured, Measurement
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.support.arithmetic import added, ceil_div, divide, magnitude, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int, Map, Scalar
from jaxcorr.weights.clusters import CLUSTERS, Clusters, DelegateMatrix, Delegates
from jaxcorr.weights.descent import History
from jaxcorr.weights.objective import Search, Trial
from jaxcorr.weights.search import STEPS, Support, best_numbers
from jaxcorr.weights.smooth import Smooth, spacings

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


@pytree
class MapCopy:
    """The maps' samples merged into clusters."""

    measured: Measured
    clusters: Clusters
    detectors: tuple[Detector, ...]  # On the clusters.
    scaled: OrderOne  # Its kernels are matrices between the clusters.
    uneven: tuple[PerCell, ...]  # The variance of each map's signal within a cluster.
    supports: tuple[Support, ...]

    @classmethod
    def of(
        cls,
        measured: Measured,
        scaled: OrderOne,
        weights: Float[Array, "maps samples"],
        labels: Int[Array, " samples"],
    ) -> "MapCopy":
        """The copy that takes a factor on each of these weights, for samples with these labels."""
        engine, whole = measured.engine, weights.mean(axis=0)
        delegates = Delegates.of(engine.space, MergedSamples.of(labels, whole, CLUSTERS), whole)
        cells = [MergedSamples.of(labels, x, CLUSTERS) for x in weights]
        maps = range(len(cells))
        upper = {(a, b): delegates.matrix(scaled.kernels[a][b]) for a in maps for b in maps[a:]}
        detectors, noises, uneven, supports = [], [], [], []
        for k, (own, side) in enumerate(zip(cells, measured.sides, strict=True)):
            templates = own.mean(side.columns[1:]) if side.count > 1 else None
            detectors.append(
                Detector(own.weights, templates=templates, psf=measured.detectors[k].psf)
            )
            variance, within = scaled.kernels[k][k](jnp.zeros(())), jnp.diagonal(upper[k, k])
            noises.append(Noise(own.noise(scaled.noises[k].variance)))
            uneven.append(within * (1 - divide(within, variance, variance > 0)))
            noise = own.shares**2 * scaled.noises[k].variance
            supports.append(Support.of(labels, own.shares, noise, CLUSTERS))
        kernels = [
            [cast(Kernel, DelegateMatrix(upper[min(a, b), max(a, b)])) for b in maps] for a in maps
        ]
        shared = {
            (a, b): totals(cells[a].shares * cells[b].shares * x, labels, CLUSTERS)
            for (a, b), x in scaled.shared.items()
        }
        merged = OrderOne(kernels, noises, scaled.roots, shared)
        clusters = Clusters.of(delegates, engine.bins)
        return cls(measured, clusters, tuple(detectors), merged, tuple(uneven), tuple(supports))

    def __call__(self, factors: Sequence[Array]) -> Trial:
        geometry, measured = Geometry(self.clusters), self.measured
        detectors, sides, noises, excesses = [], [], [], []
        for k, (support, factor) in enumerate(zip(self.supports, factors, strict=True)):
            signal, noise = support.factors(factor, CLUSTERS)
            detectors.append(replace(self.detectors[k], weights=self.detectors[k].weights * signal))
            sides.append(replace(detectors[k].projection(geometry), spans=measured.sides[k].spans))
            white = self.scaled.noises[k].variance * divide(noise, signal**2, signal > 0)
            noises.append(Noise(white))
            excesses.append(sides[k].weights ** 2 * (white + self.uneven[k]))

        parts, unresolved = [], []
        for a, b in measured.pairs:
            ends = sorted({a, b})
            coupling = couple(self.clusters, tuple(sides[k] for k in ends))
            parts.append(Measurement(geometry, tuple(detectors[k] for k in ends), coupling))
            shape = coupling.solver.shape
            lost = (1 + (a == b)) * self.clusters.unresolved(excesses[a], excesses[b])
            unresolved.append(matmul(matmul(shape, lost), shape.T))
        trial = measured.with_parts(parts)
        found = scaled_covariance(trial, self.scaled._replace(noises=noises), None)
        found = found._replace(covariance=found.covariance + block_diag(*unresolved))
        return Trial(found, list(map(forward, parts)), measured.pairs, geometry.extent)


def _places(measured: Measured) -> tuple[Float[Array, "samples axes"], Scalar, Map]:
    """The samples' places, the unit that those are in, and where clusters should be small."""
    if max(side.leading for side in measured.sides) > MOST_GROUPS:
        raise ValueError(
            f"The weights of a large field are optimised for {MOST_GROUPS} groups or fewer."
        )
    weights = added(side.weights for side in measured.sides) / len(measured.sides)
    offsets, seen = measured.engine.space.offsets(weights), weights > 0
    importance = EVEN_SHARE * seen / seen.sum() + _leverage(measured.parts[0].coupling, weights)
    return offsets.T / magnitude(offsets), magnitude(offsets), importance


def _leverage(coupling: Coupling, weights: Map) -> Map:
    """Each sample's share of the bins' pairs."""
    shares = divide(1, coupling.response.pair_weight**SPARSENESS, coupling.response.populated)
    leverage = weights * jnp.abs(matmul(shares, coupling.engine.neighbour_sums(weights)))
    return lax.stop_gradient(leverage / leverage.sum())


@compiled()
def copy_of(measured: Measured, assumed: Assumptions) -> MapCopy:
    """The copy for the measurement's own weights."""
    places, _, importance = _places(measured)
    weights = jnp.stack([side.weights for side in measured.sides])
    labels = clustered(places, weights.mean(axis=0) + importance, CLUSTERS)[1]
    return MapCopy.of(measured, to_order_one(measured, assumed), weights, labels)


@compiled(static="search")
def search_a_copy(
    measured: Measured, assumed: Assumptions, model: Kernel, search: Search
) -> tuple[Float[Array, "maps samples"], History]:
    """The weights found, and the objective on the copy at each step."""
    scaled, space, steps = (
        to_order_one(measured, assumed),
        measured.engine.space,
        search.steps or STEPS,
    )
    places, unit, importance = _places(measured)
    kernels = [row[k] for k, row in enumerate(scaled.kernels)]

    def function(kernel: Kernel, centres: Array, detector: Detector) -> Smooth:
        gaps, variance = spacings(centres), kernel(jnp.zeros((), centres.dtype))
        smoothness = divide(kernel(gaps * unit), variance, variance > 0).clip(0, 1) ** 4
        widths = (ROUGH_WIDTH + (SMOOTH_WIDTH - ROUGH_WIDTH) * smoothness) * gaps
        widths = jnp.maximum(search.smoothing / unit, widths)
        return Smooth(centres, widths, detector.weights > 0, PASS_RANGE)

    def improve(base: Array, _: None) -> tuple[Array, Array]:
        # Each pass makes a new copy, whose clusters are small where the weight has gathered.
        base /= base.sum(axis=1, keepdims=True)
        centres, labels = clustered(places, base.mean(axis=0) + importance, CLUSTERS)
        copy = MapCopy.of(measured, scaled, base, labels)
        ones = np.ones(CLUSTERS, base.dtype)  # The factor is taken at each cluster's centre.
        copy = replace(copy, supports=(Support(np.arange(CLUSTERS), ones, ones),) * len(base))
        functions = [function(x, centres, y) for x, y in zip(kernels, copy.detectors, strict=True)]
        best, history = best_numbers(
            copy, model, search, functions, [centres] * len(base), ceil_div(steps, PASSES)
        )
        factors = [each(x, places) for each, x in zip(functions, best, strict=True)]
        return base * jnp.stack(factors), history

    def start(k: int) -> Map:
        """Inverse variances suit the finest scales, which a copy cannot see."""
        seen = measured.sides[k].weights > 0
        spacing = space.extent * seen.sum().astype(measured.dtype) ** (-1 / space.dimensions) / 2
        variance, shared = kernels[k](jnp.stack([0 * spacing, spacing]))
        # What neighbouring samples do not share of the signal acts as noise.
        return divide(1, scaled.noises[k].variance + jnp.maximum(variance - shared, 1e-9), seen)

    starts: Array = jnp.stack(list(map(start, range(len(kernels)))))
    weights, history = lax.scan(improve, starts, length=PASSES)
    reached = jnp.cumprod(jnp.append(1, history[:-1, -1]))[:, None]
    return weights, jnp.append(history[0, 0], reached * history[:, 1:])[: steps + 1]
