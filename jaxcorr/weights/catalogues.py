"""The weights of catalogues: a smooth function that objects and randoms share.

It is found from the randoms and a model, and never sees the objects, so it adds no bias.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.survey import Survey
from jaxcorr.catalogues.tracers import RandomSet
from jaxcorr.errors.catalogues.covariance import Expected, object_weights
from jaxcorr.errors.catalogues.tables import Tables
from jaxcorr.errors.cells import clustered, totals
from jaxcorr.support.arithmetic import divide, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.compiling import compiled
from jaxcorr.support.k_means import nearest
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Scalar
from jaxcorr.weights.catalogue_copy import CatalogueCopy
from jaxcorr.weights.descent import History
from jaxcorr.weights.objective import Search
from jaxcorr.weights.search import (
    STEPS,
    OptimizedWeights,
    PerPoint,
    Support,
    Variance,
    best_numbers,
    checked_column,
)
from jaxcorr.weights.smooth import Smooth, Where, spacings

# The search takes the function at this many of each catalogue's randoms.
SAMPLED = 2**14
# The weights stay within e^±LOG_RANGE of the plan's own.
LOG_RANGE = 8.0
# A function of position is smoothed over this share of the cells' spacing.
WIDTH = 0.38
# A function of features has this many centres for each, which are smoothed over this share.
FEATURE_CENTRES, FEATURE_WIDTH = 16, 0.6


@pytree
class WeightFunction:
    """The factor on one catalogue's weights."""

    smooth: Smooth
    origin: Float[Array, " axes"]
    unit: Float[Array, " axes"]
    numbers: Float[Array, " numbers"]
    peak: Scalar  # The factor is divided by this.
    survey: Survey | None = static()  # If it is a function of position.
    has_bias: bool = static()

    def __call__(self, where: ArrayLike, bias: ArrayLike) -> PerPoint:
        if self.survey is not None:
            if is_traced(where):
                raise TypeError("The weights of traced positions need those as features.")
            where = self.survey.places("objects", np.asarray(self.survey.read("objects", where)))
        every = np.ones(np.shape(where)[:1], bool)
        places = _checked_features(where, every, self.peak.dtype)
        if places.shape[1] != len(self.unit):
            raise ValueError(
                f"features has {places.shape[1]} columns, but the search had {len(self.unit)}."
            )
        if (bias is not None) != self.has_bias:
            raise ValueError("Pass the objects' bias if the search had one, and only then.")
        return _evaluated(self, self.columns(places, _checked_bias(bias, every, self.peak.dtype)))

    def columns(self, places: Where, bias: PerPoint) -> Where:
        """What `smooth` takes: places in the space of its centres, and the log of any bias."""
        xp = module_for(places, bias, self.origin)
        columns = [(places - self.origin) / self.unit] + [xp.log(bias)[:, None]] * self.has_bias
        return xp.concatenate(columns, axis=1).astype(self.peak.dtype)


@compiled(light=True)
def _evaluated(function: WeightFunction, columns: Where) -> PerPoint:
    return function.smooth(function.numbers, columns) / function.peak


def _checked_features(given: ArrayLike, live: Array, dtype: np.dtype) -> Where:
    features = real_array("features", given)
    if features.ndim not in (1, 2):
        raise ValueError(
            f"features must have a row for each point, but has shape {features.shape}."
        )
    # On the host they keep float64, until their origin has been taken off.
    precision = dtype if is_traced(features, live) else np.dtype(float)
    features = features if is_traced(features) else np.asarray(features)
    return checked_column("features", features, live.shape, precision, live).reshape(len(live), -1)


def _checked_bias(given: ArrayLike, live: Array, dtype: np.dtype) -> PerPoint:
    if given is None:
        return np.ones(len(live), dtype)
    bias = checked_column("bias", given, live.shape, dtype, live)
    ok = ((bias > 0) == live).all() if bias.ndim == 1 else False
    if is_false(ok):
        raise ValueError("bias must be one positive number for each point.")
    bias = bias + ~live
    return nan_unless(ok, bias) if is_traced(ok) else bias


class _Points(NamedTuple):
    """One catalogue's randoms."""

    places: Where  # Embedded.
    labels: Array  # Their cells.
    weights: PerPoint
    noise: PerPoint  # What each brings of the shot noise of one object in all.
    bias: PerPoint


def _points(expected: Expected, biases: Sequence[ArrayLike]) -> list[_Points]:
    tracers, division = expected.tracers, expected.tables.division
    if not tracers.sets:
        raise ValueError(
            "Every place in a periodic box is like any other, so its best weights are even. To "
            "weight by features or a bias, give the box randoms."
        )
    centres = division.centres.places_of(np.arange(len(division.volumes)))

    def points(randoms: RandomSet, weights: ArrayLike, bias: ArrayLike) -> _Points:
        places = tracers.widest.places("randoms", randoms.survey.given[randoms.rows])
        alpha, each = (
            randoms.side.weights[randoms.rows],
            object_weights(randoms, weights)[randoms.rows],
        )
        if not is_traced(alpha, each):
            alpha, each = np.asarray(alpha), np.asarray(each)
        bias = _checked_bias(bias, alpha > 0, alpha.dtype)
        # The objects' density is the randoms' weight over their own.
        alpha, each = alpha / alpha.sum(), each / each.max()
        noise = alpha * each * (alpha / (each + (each == 0))).sum()
        return _Points(places, nearest(places, centres), alpha, noise, bias)

    sets = [tracers.sets[k] for k in tracers.owners]
    return list(map(points, sets, expected.weights, biases))


@compiled(light=True)
def _copy(
    tables: Tables, kernels: Sequence[Kernel], counts: Array, points: Sequence[_Points]
) -> CatalogueCopy:
    """The copy that takes the factor at these randoms."""
    cells = len(tables.division.volumes)
    biases, noises = [], []
    for x, own in zip(points, tables.tracers, strict=True):
        amounts = jnp.stack([x.weights, x.weights * x.bias, x.noise])
        weight, signal, noise = totals(amounts, x.labels, cells)
        biases.append(divide(signal, weight, weight > 0))
        noises.append(divide(noise, weight, weight > 0) * own.shares)
    supports = tuple(Support.of(x.labels, x.weights * x.bias, x.noise, cells) for x in points)
    return CatalogueCopy(tables, kernels, counts, tuple(biases), tuple(noises), supports)


class CatalogueWeights(NamedTuple):
    """The `Weighing` of catalogues."""

    expected: Expected
    features: Sequence[ArrayLike]
    biases: Sequence[ArrayLike]

    @classmethod
    def of(cls, expected: Expected, features: ArrayLike, bias: ArrayLike) -> "CatalogueWeights":
        """For a user's features and bias, which for several catalogues are lists."""
        count = len(expected.counts)

        def listed(name: str, given: ArrayLike) -> list[ArrayLike]:
            if count > 1 and given is not None and len(given) != count:
                raise ValueError(f"{name} must be a list with an entry for each catalogue.")
            return [given] * count if count == 1 or given is None else list(given)

        return cls(expected, listed("features", features), listed("bias", bias))

    @property
    def shown(self) -> int:
        return len(self.expected.tables.forwards[0].solver.valid)

    def variance(self, model: Kernel, search: Search) -> Variance:
        _, tables, kernels, counts, _ = self.expected
        points = _points(self.expected, self.biases)
        copy = _copy(tables, kernels, counts, points)
        return Variance.of(copy, model, [x.weights for x in points], search, len(points) > 1)

    def optimize(self, model: Kernel, search: Search) -> OptimizedWeights:
        _, tables, kernels, counts, _ = self.expected
        points = _points(self.expected, self.biases)
        functions, columns, sampled = [], [], []
        for k, own in enumerate(points):
            function, places = _unit_function(self.expected, k, own, self.features[k], search)
            functions.append(replace(function, has_bias=self.biases[k] is not None))
            columns.append(functions[k].columns(places, own.bias))
            rows = np.random.default_rng(0).permutation(len(places))[:SAMPLED]
            sampled.append(
                (_Points(*(x[rows] for x in own)), functions[k].smooth, columns[k][rows])
            )
        best, history = _searched(tables, kernels, counts, sampled, model, search=search)
        weights = []
        for k, numbers in enumerate(best):
            found, peak = _weighted(functions[k].smooth, numbers, columns[k], points[k].weights)
            functions[k] = replace(functions[k], numbers=numbers, peak=peak)
            weights.append(found)
        gain = history[0] - (jnp if is_traced(history) else np).nanmin(history)
        return OptimizedWeights(
            weights if best[1:] else weights[0], gain, history, tuple(functions)
        )


def _unit_function(
    expected: Expected, tracer: int, points: _Points, features: ArrayLike, search: Search
) -> tuple[WeightFunction, Where]:
    """The function that is one everywhere, and the randoms' positions or features."""
    tracers, division, dtype = expected.tracers, expected.tables.division, points.weights.dtype
    survey, live = None, points.weights > 0
    if features is None:
        survey, places = tracers.sets[tracers.owners[tracer]].survey, points.places
        origin, unit = (
            places[0],
            np.full(places.shape[1], float(survey.extent / survey.space.scale)),
        )
        centres = (division.centres.places_of(np.arange(len(division.volumes))) - origin) / unit
        used, share = expected.tables.tracers[tracer].shares > 0, WIDTH
    else:
        if search.smoothing:
            raise ValueError("smoothing is a length, and does not apply to features; drop it.")
        places = _checked_features(features, live, dtype)
        xp = module_for(places, live)
        origin, spread = (f(places, axis=0, where=live[:, None]) for f in (xp.mean, xp.std))
        unit = xp.where(spread > 0, 4 * spread, 1)
        count = min(FEATURE_CENTRES * len(unit), len(division.volumes))
        centres = clustered((places - origin) / unit, live * 1.0, count)[0]
        used, share = np.ones(count, bool), FEATURE_WIDTH
    least = search.smoothing / float(tracers.widest.extent)
    smooth, one = _smooth(centres.astype(dtype), used, share, least), np.ones((), dtype)
    return WeightFunction(smooth, origin, unit, one[None], one, survey, False), places


@compiled(light=True)
def _smooth(centres: Array, used: Array, share: float, least: float) -> Smooth:
    return Smooth(centres, jnp.maximum(share * spacings(centres), least), used, LOG_RANGE)


@compiled(static="search")
def _searched(
    tables: Tables,
    kernels: Sequence[Kernel],
    counts: Array,
    sampled: Sequence[tuple[_Points, Smooth, Where]],
    model: Kernel,
    search: Search,
) -> tuple[list[Array], History]:
    """The search, on some of each catalogue's randoms with its function and their columns."""
    points, functions, columns = zip(*sampled, strict=True)
    copy = _copy(tables, kernels, counts, points)
    return best_numbers(copy, model, search, functions, columns, search.steps or STEPS)


@compiled()
def _weighted(
    function: Smooth, numbers: Array, columns: Where, own: PerPoint
) -> tuple[PerPoint, Scalar]:
    """The randoms' new weights, and the largest factor on their `own`."""
    factor = function(numbers, columns)
    peak = jnp.max(factor, where=own > 0, initial=0)
    return own / own.max() * factor / peak, peak
