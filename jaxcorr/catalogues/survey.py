"""Checking catalogues, and giving them an engine with their randoms. This runs on the host."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcorr.bins.membership import checked_sectors
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.catalogues.footprint import Footprint
from jaxcorr.catalogues.positions import (
    holding,
    host_positions,
    jitter_of,
    sharing,
    space_of,
    wrapped,
)
from jaxcorr.catalogues.selection import Randoms, Weighted
from jaxcorr.catalogues.sums import Objects
from jaxcorr.estimator.templates import exponents_up_to, polynomials, spanned_degrees
from jaxcorr.geometry.patches import Labels, divide_field, labels_at
from jaxcorr.geometry.points import checked_periods
from jaxcorr.geometry.samples import checked_slop, require_count
from jaxcorr.spaces.angles import angular_edges
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import NUDGE
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.choice import catalogue_engine, checked_engine
from jaxcorr.sums.engine import Engine
from jaxcorr.sums.joined import Joined
from jaxcorr.support.arithmetic import nan_unless, rounded_up
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.foreign import is_sky, split_edges, unit_of, with_gaps
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float, Shaped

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
    labels: ArrayLike = None


class View(NamedTuple):
    """The options of `prepare_catalogue` on the line of sight and the box."""

    mu: int | None = None
    pi: ArrayLike = None
    line_of_sight: int | None = None
    periodic: ArrayLike = None


class Survey:
    """The randoms' positions, bins and patches. It is the static part of a plan."""

    def __init__(
        self,
        randoms: Sequence[PointSet],
        edges: ArrayLike,
        *,
        sky: bool,
        slop: float,
        trend: int,
        patches: ArrayLike,
        sectors: int | None,
        units_per_degree: float,
        view: View,
        engine: str,
    ) -> None:
        positions = {catalogue.name: catalogue.positions for catalogue in randoms}
        self.frame = next((x[:1] for x in positions.values() if is_sky(x)), None)
        self.sky = sky or self.frame is not None
        self.trend = trend
        self.choice = checked_engine(engine)
        self.slop = checked_slop(slop)
        if is_traced(edges):
            raise ValueError("A catalogue's edges cannot be traced; pass them from outside jit.")
        if self.sky:
            edges, self.label, units_per_degree = angular_edges(edges, units_per_degree)
        else:
            edges, self.label = split_edges(edges)
        parts = host_positions(positions, self.label, self.sky)
        cuts = checked_cuts(*view[:3], parts[0].shape[1], self.label)
        self.periods = checked_periods(view.periodic, self.label, parts[0].shape[1])
        if not self.sky:  # Objects are then converted to the randoms' unit, or refused.
            self.label = self.label or unit_of(randoms[0].positions)
        if self.periods is not None and (self.sky or trend):
            raise ValueError("A periodic box takes flat positions, and no trend.")
        jitter = jitter_of(parts, units_per_degree if self.sky else None)
        parts = [wrapped(name, x, self.periods) for name, x in zip(positions, parts, strict=True)]
        self.counts = tuple(map(len, parts))
        require_count(sum(self.counts), slop, "randoms")
        if min(self.counts) < LEAST_RANDOMS:
            raise ValueError(
                f"There are only {min(self.counts)} randoms; use ten or more for each object."
            )
        x = np.concatenate(parts)
        require_memory(f"A catalogue of {len(x):,} randoms", RANDOM_BYTES * len(x), "Use fewer")

        self.axes = x.shape[1]
        directions = checked_sectors(sectors, self.axes)
        if directions and self.sky:
            raise ValueError("Sectors need a flat field; project the sky with flatten_sky first.")
        if directions and any(each.templates is not None for each in randoms):
            raise ValueError(
                "A catalogue takes sectors or templates, not both; a trend is allowed."
            )

        self.space, self.x = space_of(x, units_per_degree if self.sky else None, self.periods)
        self.sight = None
        if cuts is not None:
            observer = self.space.embedded(np.zeros((1, 3)))[0]
            self.sight = Sight.of(view.line_of_sight, self.space.wraps, observer)
            self.sight.require_apart("randoms", self.x)
            self.space = replace(self.space, sight=self.sight)
        self.extent = float(self.space.extent)
        radius = float(self.space.scale) if self.sky else None
        shared = {"jitter": jitter, "radius": radius, "unit": self.label, "sectors": directions}
        self.bins = covering(cuts, edges, "tophat", self.extent, **shared)
        self.patches = None if patches is None else divide_field(self.space, patches, self.label)

        self.footprints = list(map(Footprint, np.split(self.x, np.cumsum(self.counts)[:-1])))
        self.middle = self.x.mean(axis=0) + NUDGE * self.sky * np.eye(self.x.shape[1])[0]
        # With zero mean, a trend leaves the density as it is.
        self.levels = [self._polynomials(each.sample).mean(axis=1) for each in self.footprints]
        options = repr(self.frame), self.sky, trend, self.slop, directions, self.label, radius
        seen = cuts, view.line_of_sight, repr(self.periods), engine
        self.identity = *options, *seen, self.counts, x[0].tobytes(), self.bins.edges.tobytes()

    # A plan's copy must have the plan's structure, so surveys are compared by what they hold.
    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Survey) or self.identity != other.identity:
            return False
        ours, theirs = (jax.tree.leaves((each.x, each.patches)) for each in (self, other))
        return self is other or len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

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
        unit = np.ones((), dtype) if area is None else (area / sides[0].weights.sum()).astype(dtype)
        return Randoms(self.bins, tuple(sides), tuple(spans), unit)

    def engine(self) -> Engine:
        """That of the randoms."""
        labels = None if self.patches is None else np.asarray(self.patches.labels)
        return catalogue_engine(self.space, self.x, self.bins, self.slop, self.choice, labels)

    def _joined(
        self, engine: Engine, objects: Places, labels: Sequence[Labels], room: int
    ) -> tuple[Joined, Labels | None]:
        """The sums and the patches of the randoms, and then of objects padded to fill `room`."""
        x = np.concatenate([self.x, objects])
        space = holding(self.space, x, len(self.x) + room)
        every = None if self.patches is None else np.concatenate([self.patches.labels, *labels])
        joined = Joined.of(engine, space, x, self.bins, every)
        return joined, None if every is None else np.pad(every, (0, space.size - len(x)))

    def objects(self, randoms: Randoms, engine: Engine, given: Sequence[PointSet]) -> Objects:
        """One catalogue or two, checked against their randoms and joined to them."""
        parts = [self.places(each.name, each.positions) for each in given]
        # Points of no weight are added, so that catalogues of like size share a compiled program.
        limits = np.cumsum([0, *map(len, parts)]).tolist()
        room = rounded_up(limits[-1], 3)
        sides = []
        labels = []
        for k, (catalogue, x) in enumerate(zip(given, parts, strict=True)):
            self.footprints[-k].check(catalogue.name, x)
            padding = limits[k], room - limits[k + 1]
            sides.append(self._weighted(catalogue, x, self.levels[-k], randoms.unit.dtype, padding))
            if len(sides[-1].templates) != len(randoms.sides[-k].templates):
                raise ValueError(
                    f"{catalogue.prefix}templates and the randoms' templates must be the same "
                    "maps, at each set's points."
                )
            name = catalogue.prefix + "labels"
            if self.patches is not None:
                labels.append(labels_at(self.patches, self.space, x, catalogue.labels, name))
            elif catalogue.labels is not None:
                raise ValueError(f"{name} was given, but the randoms have none; pass patches too.")
        if len(parts) > 1:
            order = sharing(parts[0], parts[1], room)
            sides[1] = Weighted(*(x[..., order] for x in sides[1]))
        joined = self._joined(engine, np.concatenate(parts), labels, room)
        weights = given[0].weights
        is_plain = len(given) == len(sides[0].templates) == 1 and not self.slop
        is_even = weights is None or not is_traced(weights) and np.ptp(np.asarray(weights)) == 0
        return Objects(tuple(sides), *joined, bool(is_plain and not is_even))

    def places(self, name: str, positions: ArrayLike) -> Places:
        """A user's positions, embedded as the randoms are."""
        known = {} if self.frame is None else {"randoms": self.frame}
        x = host_positions(known | {name: positions}, self.label, self.sky)[-1]
        if x.shape[1] != self.axes:
            raise ValueError(f"{name} has {x.shape[1]} columns, but the randoms have {self.axes}.")
        x = self.space.embedded(wrapped(name, x, self.periods))
        if self.sight is not None:
            self.sight.require_apart(name, x)
        return x

    def _offsets(self, x: Places) -> Float[np.ndarray, "axes points"]:
        """About the randoms' centre, in units of separation, as a space gives them."""
        if not self.sky:
            return (x - self.middle).T * float(self.space.scale)
        up = self.middle / np.linalg.norm(self.middle)
        phi = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(phi), np.cos(phi), 0])
        height = -np.sum((x - up) ** 2, axis=1) / 2
        return float(self.space.scale) * np.stack([x @ east, x @ np.cross(up, east), height])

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
        weights = checked_weights(catalogue, count, dtype)
        given: Array = np.zeros((0, count))
        if catalogue.templates is not None:
            given = _per_point(catalogue.prefix + "templates", catalogue.templates, count)
        xp = module_for(weights, given)
        polynomials = self._polynomials(x) - levels[:, None]
        rows = [np.ones((1, count)), given.reshape(-1, count), polynomials]
        return Weighted(
            weights=xp.pad(weights, padding),
            templates=xp.pad(xp.concatenate(rows).astype(dtype), ((0, 0), padding)),
        )


def checked_weights(catalogue: PointSet, count: int, dtype: np.dtype) -> Float[Array, " points"]:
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
