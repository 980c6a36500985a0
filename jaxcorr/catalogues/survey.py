"""Checking the randoms, and giving them bins, patches and an engine. This runs on the host."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxcorr.catalogues.footprint import LARGE_SAMPLE, Footprint, some_of
from jaxcorr.catalogues.groups import PointSet, checked_shells, groups_of_randoms
from jaxcorr.catalogues.objects import checked_templates, checked_weights, padded, with_columns
from jaxcorr.catalogues.options import Options
from jaxcorr.catalogues.positions import equal_rows, host_positions, jitter_of, space_of, wrapped
from jaxcorr.catalogues.region import Region
from jaxcorr.catalogues.selection import Randoms, Weighted
from jaxcorr.estimator.templates import (
    ONE_GRADIENT,
    Offsets,
    Spans,
    checked_trend,
    exponents_up_to,
    holds_a_gradient,
    polynomials,
    spanned_degrees,
)
from jaxcorr.geometry.groups import Grouping
from jaxcorr.geometry.labels import Labels
from jaxcorr.geometry.patches import divide_field
from jaxcorr.geometry.samples import require_count
from jaxcorr.spaces.angles import angular_edges
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.globe import NUDGE
from jaxcorr.sums.choice import catalogue_engine
from jaxcorr.sums.counter import Counter
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import far_zeros, is_false, is_traced, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import is_sky, split_edges, unit_of
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Float, Int

# Sorting and tiling take about this many bytes for each random.
RANDOM_BYTES = 400
# G sums over triples of distinct randoms, and the jackknife leaves some out.
LEAST_RANDOMS = 4


@compiled(static=("curved", "has_sectors"), light=True)
def _spanned(
    offsets: Offsets, side: Weighted, curved: bool, has_sectors: bool
) -> tuple[Spans, Flag | bool]:
    """The degrees that the templates span, and whether the bins can take them."""
    fit = side.projection(None)
    spans = spanned_degrees(offsets, fit, curved)
    return spans, spans[1] | ~holds_a_gradient(offsets, fit) if has_sectors else True


class Survey(Region):
    """The randoms' positions, bins and patches. It is whole once they have been `weighted`."""

    groups: Labels | None

    def __init__(self, randoms: Sequence[PointSet], edges: ArrayLike, options: Options) -> None:
        positions = {catalogue.name: catalogue.positions for catalogue in randoms}
        self.frame = next((x[:1] for x in positions.values() if is_sky(x)), options.frame)
        sky, per_degree = options.sky or self.frame is not None, options.units_per_degree
        if is_traced(edges):
            raise ValueError("A catalogue's edges cannot be traced; pass them from outside jit.")
        if sky:
            edges, unit, per_degree = angular_edges(edges, per_degree)
        else:
            edges, unit = split_edges(edges)
        parts = host_positions(positions, unit, sky)
        # Objects are converted to the randoms' unit, or refused.
        label = unit if sky else unit or unit_of(randoms[0].positions)
        shells = options.shells
        shells = None if shells is None else checked_shells(shells, label or options.unit)
        options = options._replace(sky=sky, units_per_degree=per_degree, shells=shells)
        super().__init__(edges, unit, label, parts[0].shape[1], options)
        self.trend, self.has_axes = checked_trend(options.trend), f"the randoms have {self.axes}"
        self.stated = tuple(each.weights is not None for each in randoms)
        self.counts = tuple(map(len, parts))
        self.rows = [slice(*x) for x in itertools.pairwise(np.cumsum([0, *self.counts]).tolist())]
        self._require_possible()

        self.given = x = np.concatenate(parts)  # A saved plan is made again from these.
        found = groups_of_randoms(randoms, parts, shells)
        self.groups, self.group_names = (None, ()) if found is None else found
        if self.periods is not None:
            x = np.concatenate(list(map(wrapped, positions, parts, [self.periods] * 2)))
        space, self.x = space_of(x, per_degree if sky else None, self.periods)
        self.extent, jitter = float(space.extent), jitter_of(parts, per_degree if sky else None)
        self._lay_out(space, self.extent, jitter=jitter, radius=float(space.scale) if sky else None)
        if (sight := self.space.line_of_sight) is not None:
            sight.refuse_at_observer("randoms", self.x)
        patches = options.patches
        self.patches = None if patches is None else divide_field(self.space, patches, self.label)
        self.middle = self.x.mean(axis=0) + NUDGE * sky * np.eye(self.x.shape[1])[0]
        # With zero mean, a trend leaves the density as it is.
        some = (some_of(self.x[rows], LARGE_SAMPLE) for rows in self.rows)
        self.levels = [self._polynomials(x).mean(axis=1) for x in some]

    def _require_possible(self) -> None:
        is_periodic, count = self.periods is not None, sum(self.counts)
        if is_periodic and (self.sky or self.trend):
            raise ValueError("A periodic box takes flat positions, and no trend.")
        if self.options.shells is not None and (self.sky or is_periodic):
            raise ValueError(
                "shells needs positions in open space, with the observer at the origin."
            )
        if self.sectors and self.sky:
            raise ValueError("Sectors need a flat field; project the sky with flatten_sky first.")
        require_count(count, "randoms")
        if min(self.counts) < LEAST_RANDOMS:
            raise ValueError(
                f"There are only {min(self.counts)} randoms; use ten or more for each object."
            )
        require_memory(f"A catalogue of {count:,} randoms", RANDOM_BYTES * count, "Use fewer")

    def weighted(self, given: Sequence[PointSet], dtype: np.dtype) -> list[Weighted]:
        """The sets that the survey was made from, each with no weight at the other's points.

        Their weights and templates may be traced, so it keeps only their footprints and zeros.
        """
        is_open = self.axes == 3 and self.periods is None
        observer = self.space.embedded(np.zeros((1, 3)))[0] if is_open else None
        sides, zeros, self.footprints = [], [], []
        for k, (each, rows) in enumerate(zip(given, self.rows, strict=True)):
            x, groups = self.x[rows], None if self.groups is None else self.groups[rows]
            weights = checked_weights(each, len(x), dtype)
            self.footprints.append(Footprint(x, weights, observer, groups, float(self.space.scale)))
            templates = checked_templates(each, np.ones(len(x), bool))
            # A template such as a date is taken about its middle, and not a zero that is far off.
            zero = np.zeros(len(templates)) if is_traced(templates) else far_zeros(templates, True)
            zeros.append(np.asarray(zero, float))
            side = with_columns(weights, templates - zeros[k][:, None], self.trend_at(k, x))
            sides.append(Weighted(*(padded(a, rows.start, len(self.x)) for a in side)))
        self.template_zeros, self.order = zeros, self._sharing_order()
        grouped = self.group_names, repr(self.options.shells)
        marks = repr(self.frame), self.trend, self.counts, self.given[0].tobytes(), grouped
        self._identify(*marks, arrays=(self.x, self.patches, self.groups, zeros))
        return [self.swapped(k, side) for k, side in enumerate(sides)]

    def _sharing_order(self) -> Int[np.ndarray, " points"] | None:
        """That which moves a random in both sets to its first place, where it is one point.

        Rounded positions meet by chance, within a set too. Those are true pairs.
        """
        first, last = self.footprints[0], self.footprints[-1]
        if first is last or first.repeats or last.repeats:
            return None
        if not len(equal_rows(first.sample, last.sample)[0]):
            return None
        ours, theirs = equal_rows(*(self.x[rows] for rows in self.rows))
        both = np.array([ours, theirs + self.counts[0]])
        for labels in self.groups, None if self.patches is None else self.patches.labels:
            if labels is not None:
                both = both[:, np.equal(*np.asarray(labels)[both])]
        order = np.arange(len(self.x))
        order[both] = both[::-1]
        return order

    def swapped(self, k: int, side: Weighted) -> Weighted:
        """A set with the randoms that it shares moved to the first set's rows, or back again."""
        if not k or self.order is None:
            return side
        return Weighted(*(x[..., self.order] for x in side))

    def randoms(self, sides: Sequence[Weighted], counter: Counter) -> Randoms:
        """The `weighted` sets, with what else the sums need to know of them."""
        dtype, spans = sides[0].weights.dtype, []
        area = self.options.area
        unit = np.ones((), dtype) if area is None else (area / sides[0].weights.sum()).astype(dtype)
        for side, zeros in zip(sides, self.template_zeros, strict=True):
            found: Array = np.ones(1 + self.trend, bool)
            ok: Flag | bool = True
            if len(zeros):
                offsets = (self._offsets(self.x) / self.extent).astype(dtype)
                found, ok = _spanned(offsets, side, curved=self.sky, has_sectors=self.sectors > 0)
            if is_false(ok):
                raise ValueError(ONE_GRADIENT)
            spans.append(found)
            unit = nan_unless(ok, unit) if is_traced(ok) else unit
        grouping = None
        if self.groups is not None:
            grouping = Grouping.of(counter.engine, self.groups, self.group_names)
        labels = None if self.patches is None else self.patches.labels
        return Randoms(self.bins, tuple(sides), tuple(spans), unit, labels, grouping)

    def counter(self) -> Counter:
        """That for objects among these randoms."""
        labels = None if self.patches is None else np.asarray(self.patches.labels)
        chosen = self.slop, self.engine, labels, self.mesh
        return Counter.of(catalogue_engine(self.space, self.x, self.bins, *chosen))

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
