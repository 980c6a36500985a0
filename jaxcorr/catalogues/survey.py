"""Placing catalogues on the layout of their randoms. This runs on the host."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.footprint import Footprint, Places, missing_footprint, patches_of
from jaxcorr.catalogues.positions import host_positions
from jaxcorr.catalogues.selection import Randoms, Weighted
from jaxcorr.catalogues.sums import Objects
from jaxcorr.estimator.templates import exponents_up_to, polynomials, spanned_degrees
from jaxcorr.geometry.choice import require_count
from jaxcorr.spaces.angles import angular_edges, unit_vectors
from jaxcorr.spaces.globe import NUDGE
from jaxcorr.sums.discs.binned import checked_slop, layout_for, widest
from jaxcorr.sums.discs.layout import Sorted
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.foreign import is_sky, split_edges, with_gaps
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, ArrayLike, Float, Shaped

# Objects may lie this share of the field beyond the outermost randoms.
MARGIN = 0.03
# Sorting and tiling take about this many bytes for each random.
RANDOM_BYTES = 400
# G sums over triples of distinct randoms, and the jackknife leaves some out.
LEAST_RANDOMS = 4


_spanned = jax.jit(spanned_degrees, static_argnames="curved")


class PointSet(NamedTuple):
    """A set of objects or of randoms as the user gave it, with its arguments' names."""

    name: str
    prefix: str  # Of the names of its weights and templates.
    positions: ArrayLike
    weights: ArrayLike
    templates: ArrayLike


class Survey:
    """The randoms' positions, bins and layout. It is the static part of a plan."""

    def __init__(
        self,
        randoms: Sequence[PointSet],
        edges: ArrayLike,
        sky: bool,
        slop: float,
        trend: int,
        patches: int,
        units_per_degree: float,
    ) -> None:
        positions = {catalogue.name: catalogue.positions for catalogue in randoms}
        self.frame = next((x[:1] for x in positions.values() if is_sky(x)), None)
        self.sky = sky or self.frame is not None
        self.trend = trend
        slop = checked_slop(slop)
        if is_traced(edges):
            raise ValueError("A catalogue's edges cannot be traced; pass them from outside jit.")
        if self.sky:
            edges, self.label, units_per_degree = angular_edges(edges, units_per_degree)
        else:
            edges, self.label = split_edges(edges)
        parts = host_positions(positions, self.label, self.sky)
        self.counts = tuple(map(len, parts))
        require_count(sum(self.counts), slop, "randoms")
        if min(self.counts) < LEAST_RANDOMS:
            raise ValueError(
                f"There are only {min(self.counts)} randoms; use ten or more for each object."
            )
        x = np.concatenate(parts)
        require_memory(f"A catalogue of {len(x):,} randoms", RANDOM_BYTES * len(x), "Use fewer")

        self.origin = x.min(axis=0)
        if self.sky:
            self.unit = math.degrees(units_per_degree)
        else:  # A power of two scales exactly.
            self.unit = math.ldexp(1.0, math.frexp(np.ptp(x, axis=0).max())[1])
        self.x = self._embedded(x)
        self.sorted = Sorted.of(self.x)
        periods = np.full(self.x.shape[1], np.inf)
        chord = widest(self.sorted, periods)
        self.extent = self.unit * (2 * math.asin(min(chord / 2, 1)) if self.sky else chord)
        radius = self.unit if self.sky else None
        self.bins = Bins.covering(edges, "tophat", self.extent, radius=radius, unit=self.label)
        self.layout, self.steps = layout_for(
            self.sorted, self.bins, self.unit, slop, periods, MARGIN
        )

        self.footprints = list(map(Footprint, np.split(self.x, np.cumsum(self.counts)[:-1])))
        self.centres = self.footprints[0].patch_centres(patches) if patches else None
        self.middle = self.x.mean(axis=0) + NUDGE * self.sky * np.eye(self.x.shape[1])[0]
        # With zero mean, a trend leaves the density as it is.
        self.levels = [self._polynomials(each.sample).mean(axis=1) for each in self.footprints]
        options = repr(self.frame), self.sky, trend, slop, patches, self.label, self.unit
        self.identity = *options, self.counts, self.origin.tobytes(), self.bins.edges.tobytes()

    # A plan's copy must have the plan's structure, so surveys are compared by what they hold.
    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Survey) or self.identity != other.identity:
            return False
        return self is other or np.array_equal(self.x, other.x)

    def randoms(self, given: Sequence[PointSet], dtype: np.dtype, area: float | None) -> Randoms:
        """The sets that the survey was made from, as one in which each weights its own."""
        sides = []
        spans = []
        limits = itertools.pairwise(np.cumsum([0, *self.counts]).tolist())
        for catalogue, levels, (start, stop) in zip(given, self.levels, limits, strict=True):
            padding = start, len(self.x) - stop
            side = self._weighted(catalogue, self.x[start:stop], levels, dtype, padding)
            sides.append(side)
            if catalogue.templates is None:
                spans.append(np.ones(1 + self.trend, bool))
            else:
                offsets = (self._offsets(self.x) / self.extent).astype(dtype)
                alpha = side.weights / side.weights.sum()
                spans.append(_spanned(offsets, alpha, side.templates, curved=self.sky))
        discs = jax.device_put(self.layout.among(self.sorted))
        unit = np.ones((), dtype) if area is None else (area / sides[0].weights.sum()).astype(dtype)
        return Randoms(self.bins, discs, tuple(sides), tuple(spans), unit)

    def objects(self, randoms: Randoms, given: Sequence[PointSet]) -> Objects:
        """One catalogue or two, checked against their randoms and linked to them."""
        layout = self.layout
        sides = []
        orders = []
        clouds = []
        for k, catalogue in enumerate(given):
            x = self._checked_places(catalogue, self.footprints[-k])
            orders.append(Sorted.of(x))
            if (cloud := layout.cloud(orders[-1], rounded=True)) is None:
                raise ValueError(missing_footprint(catalogue.name, "some"))
            clouds.append(cloud)
            padding = 0, len(cloud.slots) - len(x)
            sides.append(self._weighted(catalogue, x, self.levels[-k], randoms.unit.dtype, padding))
            if len(sides[-1].templates) != len(randoms.sides[-k].templates):
                raise ValueError(
                    f"{catalogue.prefix}templates and the randoms' templates must be the same "
                    "maps, at each set's points."
                )
        sources = clouds[1] if len(given) > 1 else None
        between = layout.discs(clouds[0], sources, layout.links(orders[0], orders[-1]))
        from_randoms = tuple(
            layout.discs(cloud, randoms.discs.targets, layout.links(order, self.sorted))
            for order, cloud in zip(orders, clouds, strict=True)
        )
        return Objects(tuple(sides), between, from_randoms)

    def _embedded(self, x: Float[np.ndarray, "points given_axes"]) -> Places:
        return np.asarray(unit_vectors(*x.T)) if self.sky else (x - self.origin) / self.unit

    def _checked_places(self, catalogue: PointSet, footprint: Footprint) -> Places:
        name = catalogue.name
        known = {} if self.frame is None else {"randoms": self.frame}
        x = host_positions(known | {name: catalogue.positions}, self.label, self.sky)[-1]
        if x.shape[1] != len(self.origin):
            raise ValueError(
                f"{name} has {x.shape[1]} columns, but the randoms have {len(self.origin)}."
            )
        x = self._embedded(x)
        footprint.check(name, x)
        return x

    def _offsets(self, x: Places) -> Float[np.ndarray, "axes points"]:
        """About the randoms' centre, in units of separation, as a space gives them."""
        if not self.sky:
            return (x - self.middle).T * self.unit
        up = self.middle / np.linalg.norm(self.middle)
        phi = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(phi), np.cos(phi), 0])
        height = -np.sum((x - up) ** 2, axis=1) / 2
        return self.unit * np.stack([x @ east, x @ np.cross(up, east), height])

    def _polynomials(self, x: Places) -> Float[np.ndarray, "terms points"]:
        offsets = self._offsets(x) if self.trend else x.T
        return np.asarray(polynomials(offsets, exponents_up_to(len(offsets), self.trend, self.sky)))

    def _weighted(
        self,
        catalogue: PointSet,
        x: Places,
        levels: Float[np.ndarray, " terms"],
        dtype: np.dtype,
        padding: tuple[int, int],
    ) -> Weighted:
        """Checked weights and templates, with points of no weight added before and after."""
        count = len(x)
        weights = _checked_weights(catalogue, count, dtype)
        given: Array = np.zeros((0, count))
        if catalogue.templates is not None:
            given = _per_point(catalogue.prefix + "templates", catalogue.templates, count)
        xp = module_for(weights, given)
        polynomials = self._polynomials(x) - levels[:, None]
        rows = [np.ones((1, count)), given.reshape(-1, count), polynomials]
        return Weighted(
            weights=xp.pad(weights, padding),
            templates=xp.pad(xp.concatenate(rows).astype(dtype), ((0, 0), padding)),
            patches=np.pad(patches_of(x, self.centres), padding),
        )


def _checked_weights(catalogue: PointSet, count: int, dtype: np.dtype) -> Float[Array, " points"]:
    name = catalogue.prefix + "weights"
    weights = _per_point(
        name, np.ones(count) if catalogue.weights is None else catalogue.weights, count
    )
    if weights.ndim != 1:
        raise ValueError(f"{name} must have shape ({count},); use jax.vmap for a batch.")
    ok = (weights >= 0).all() & ((weights > 0).sum() > 1)
    if is_false(ok):
        raise ValueError(f"{name} must not be negative, and two or more must be positive.")
    return nan_unless(ok, weights.astype(dtype)) if is_traced(ok) else weights.astype(dtype)


def _per_point(name: str, value: ArrayLike, count: int) -> Shaped[Array, "... points"]:
    array = real_array(name, with_gaps(value))
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count:,} points; its last axis must "
            "match."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; fill them in, or drop those points.")
    return array
