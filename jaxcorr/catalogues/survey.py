"""Checking the randoms, and giving them bins, patches and an engine. This runs on the host."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcorr.bins.membership import checked_sectors
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.catalogues.footprint import LARGE_SAMPLE, Footprint, some_of
from jaxcorr.catalogues.groups import PointSet, checked_shells, groups_of_randoms
from jaxcorr.catalogues.objects import Region, checked_templates, checked_weights, with_columns
from jaxcorr.catalogues.options import Options
from jaxcorr.catalogues.positions import host_positions, jitter_of, space_of, wrapped
from jaxcorr.catalogues.selection import Randoms, Weighted
from jaxcorr.estimator.templates import (
    Offsets,
    Spans,
    checked_trend,
    exponents_up_to,
    polynomials,
    spanned_degrees,
)
from jaxcorr.geometry.groups import Grouping
from jaxcorr.geometry.patches import divide_field
from jaxcorr.geometry.points import checked_periods
from jaxcorr.geometry.samples import checked_slop, require_count
from jaxcorr.spaces.angles import angular_edges
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import NUDGE
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.choice import catalogue_engine, checked_engine
from jaxcorr.sums.counter import Counter
from jaxcorr.support.arrays import default_float, far_zeros, is_traced, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import is_sky, split_edges, unit_of
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Float, Int

# Sorting and tiling take about this many bytes for each random.
RANDOM_BYTES = 400
# G sums over triples of distinct randoms, and the jackknife leaves some out.
LEAST_RANDOMS = 4


@compiled(static="curved", light=True)
def _spanned(offsets: Offsets, side: Weighted, curved: bool) -> Spans:
    return spanned_degrees(offsets, side.projection(None), curved)


def _zeros_of_templates(randoms: PointSet, count: int) -> np.ndarray:
    """A template such as a date is taken about its middle, and not about a zero that is far off."""
    templates = checked_templates(randoms, np.ones(count, bool))
    return (
        np.zeros(len(templates))
        if is_traced(templates)
        else np.asarray(far_zeros(templates, True), float)
    )


class Survey(Region):
    """The randoms' positions, bins and patches."""

    def __init__(self, randoms: Sequence[PointSet], edges: ArrayLike, options: Options) -> None:
        view, units_per_degree = options.view, options.units_per_degree
        positions = {catalogue.name: catalogue.positions for catalogue in randoms}
        self.frame = next((x[:1] for x in positions.values() if is_sky(x)), options.frame)
        self.sky = options.sky or self.frame is not None
        self.trend = trend = checked_trend(options.trend)
        self.slop = slop = checked_slop(options.slop)
        checked_engine(options.engine)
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
        self.label = self.label or options.unit
        if self.periods is not None and (self.sky or trend):
            raise ValueError("A periodic box takes flat positions, and no trend.")
        jitter = jitter_of(parts, units_per_degree if self.sky else None)
        self.given = np.concatenate(parts)  # A saved plan is made again from these.
        shells = options.shells
        if shells is not None:
            if self.sky or self.periods is not None:
                raise ValueError(
                    "shells needs positions in open space, with the observer at the origin."
                )
            shells = checked_shells(shells, self.label)
        found = groups_of_randoms(randoms, parts, shells)
        self.groups = None if found is None else found[0]
        self.group_names = () if found is None else found[1]
        parts = [wrapped(name, x, self.periods) for name, x in zip(positions, parts, strict=True)]
        self.counts = tuple(map(len, parts))
        require_count(sum(self.counts), slop, "randoms")
        if min(self.counts) < LEAST_RANDOMS:
            raise ValueError(
                f"There are only {min(self.counts)} randoms; use ten or more for each object."
            )
        x = self.given if self.periods is None else np.concatenate(parts)
        require_memory(f"A catalogue of {len(x):,} randoms", RANDOM_BYTES * len(x), "Use fewer")

        self.axes = x.shape[1]
        directions = checked_sectors(options.sectors, self.axes)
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
            self.sight.refuse_at_observer("randoms", self.x)
            self.space = replace(self.space, sight=self.sight)
        self.extent = float(self.space.extent)
        radius = float(self.space.scale) if self.sky else None
        shared: dict[str, Any] = {
            "jitter": jitter,
            "radius": radius,
            "unit": self.label,
            "sectors": directions,
        }
        self.bins = covering(cuts, edges, options.basis, self.extent, True, **shared)
        patches = options.patches
        self.patches = None if patches is None else divide_field(self.space, patches, self.label)

        self.edges = np.asarray(edges)
        self.options = options.plain(self.label, cuts, self.periods)._replace(
            sky=self.sky, units_per_degree=units_per_degree, shells=shells
        )

        is_open = self.axes == 3 and self.periods is None
        origin = self.space.embedded(np.zeros((1, 3)))[0] if is_open else None
        starts = np.cumsum(self.counts)[:-1]
        sets = np.split(self.x, starts)
        labels = [None] * len(sets) if self.groups is None else np.split(self.groups, starts)
        scale = float(self.space.scale)
        self.stated = tuple(each.weights is not None for each in randoms)
        self.footprints = [
            Footprint(x, checked_weights(each, len(x), default_float()), origin, own, scale)
            for x, each, own in zip(sets, randoms, labels, strict=True)
        ]
        self.template_zeros = list(map(_zeros_of_templates, randoms, self.counts))
        self.middle = self.x.mean(axis=0) + NUDGE * self.sky * np.eye(self.x.shape[1])[0]
        # With zero mean, a trend leaves the density as it is.
        self.levels = [self._polynomials(some_of(x, LARGE_SAMPLE)).mean(axis=1) for x in sets]
        chosen = repr(self.frame), self.sky, trend, self.slop, self.bins.layout, self.label, radius
        seen = cuts, view.line_of_sight, repr(self.periods), options.engine, options.mesh
        groups = self.group_names, repr(shells)
        self.identity = (
            *chosen,
            *seen,
            *groups,
            self.counts,
            np.concatenate(self.template_zeros).tobytes(),
            x[0].tobytes(),
            self.bins.edges.tobytes(),
        )

    # A plan's copy must have the plan's structure, so surveys are compared by what they hold.
    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Survey) or self.identity != other.identity:
            return False
        if self.stated != other.stated:
            return False
        ours, theirs = (
            jax.tree.leaves((each.x, each.patches, each.groups)) for each in (self, other)
        )
        return self is other or len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    def randoms(self, given: Sequence[PointSet], dtype: np.dtype, counter: Counter) -> Randoms:
        """The sets that the survey was made from, as one in which each weights its own."""
        sides = []
        spans: list[Spans] = []
        grouping = None
        if self.groups is not None:
            grouping = Grouping.of(counter.engine, self.groups, self.group_names)
        limits = itertools.pairwise(np.cumsum([0, *self.counts]).tolist())
        for k, (catalogue, (start, stop)) in enumerate(zip(given, limits, strict=True)):
            weights = checked_weights(catalogue, stop - start, dtype)
            templates = checked_templates(catalogue, np.ones(stop - start, bool))
            templates = templates - self.template_zeros[k][:, None]
            side = with_columns(weights, templates, self.trend_at(k, self.x[start:stop]))
            padding = start, len(self.x) - stop
            side = Weighted(
                *(module_for(x).pad(x, [(0, 0)] * (x.ndim - 1) + [padding]) for x in side)
            )
            sides.append(side)
            if catalogue.templates is None:
                spans.append(np.ones(1 + self.trend, bool))
            else:
                offsets = (self._offsets(self.x) / self.extent).astype(dtype)
                spans.append(_spanned(offsets, side, curved=self.sky))
        area = self.options.area
        unit = np.ones((), dtype) if area is None else (area / sides[0].weights.sum()).astype(dtype)
        labels = None if self.patches is None else self.patches.labels
        return Randoms(self.bins, tuple(sides), tuple(spans), unit, labels, grouping)

    def counter(self) -> Counter:
        """That for objects among these randoms."""
        labels = None if self.patches is None else np.asarray(self.patches.labels)
        chosen = self.slop, self.options.engine, labels, self.options.mesh
        return Counter.of(catalogue_engine(self.space, self.x, self.bins, *chosen))

    @property
    def has_axes(self) -> str:
        return f"the randoms have {self.axes}"

    def footprint(self, side: int) -> Footprint:
        return self.footprints[-side]

    def check(self, side: int, name: str, x: Places, groups: Int[np.ndarray, " points"]) -> None:
        self.footprint(side).check(name, x, groups, from_zero=not self.bins.below)

    def suits(
        self, side: int, x: Float[Array, "points axes"], live: Bool[Array, " points"]
    ) -> Flag:
        return self.footprint(side).suits(x, live)

    def trend_at(self, side: int, x: Float[Array, "points axes"]) -> Float[Array, "terms points"]:
        return (
            self._polynomials(x) - self.levels[-side][:, None]
            if self.trend
            else super().trend_at(side, x)
        )

    def _offsets(self, x: Float[Array, "points axes"]) -> Float[Array, "axes points"]:
        """About the randoms' centre, in units of separation, as a space gives them."""
        if not self.sky:
            return (x - self.middle).T * float(self.space.scale)
        up = self.middle / np.linalg.norm(self.middle)
        phi = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(phi), np.cos(phi), 0])
        rows = [((x - up) * axis).sum(axis=1) for axis in (east, np.cross(up, east), (up - x) / 2)]
        return float(self.space.scale) * module_for(x).stack(rows)

    def _polynomials(self, x: Float[Array, "points axes"]) -> Float[Array, "terms points"]:
        offsets = self._offsets(x) if self.trend else x.T
        return polynomials(offsets, exponents_up_to(len(offsets), self.trend, self.sky))
