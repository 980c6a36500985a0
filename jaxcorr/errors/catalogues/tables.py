"""What the covariance of catalogues needs of their plans. None of it depends on the model."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.corners import Corners
from jaxcorr.bins.membership import ball_volume
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.selection import Weighted
from jaxcorr.catalogues.tracers import Tracers
from jaxcorr.errors.catalogues.division import (
    ByBin,
    Division,
    Members,
    divided,
    pair_shares,
    some_rows,
)
from jaxcorr.errors.catalogues.modes import Modes, lags_of
from jaxcorr.errors.cells import CellMatrix, PerCell, totals
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.solve import to_the_field
from jaxcorr.geometry.groups import Grouping
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.sums.engine import MapPairs
from jaxcorr.sums.groups import Groups
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, BinMatrix, Bool, Float, Scalar, ShownMatrix

# The cells' densities are smoothed over this many times their mean square radius. Less lets the
# waves that they cannot resolve count twice, and more leaves the edges to the Fourier modes. In
# three dimensions most cells are at an edge.
SMOOTHING, SMOOTHING_IN_SPACE = 2.0, 0.8

# White noise between each two catalogues: Σuu′ for normalised weights, times their patterns.
ShotNoise: TypeAlias = Float[Array, "tracers tracers cells"]


class SetOnCells(NamedTuple):
    """One set of randoms, or a box."""

    members: Members
    side: Weighted  # At the members, as is the `grouping`.
    grouping: Grouping | None
    alpha: Float[Array, " _members"]  # Their weights, which sum to one.
    shares: PerCell  # Of the whole weight.
    shot: Scalar  # Σα² over all the randoms.
    seen: CellMatrix  # From the cells' densities to what is left of them, smoothed.
    blurs: PerCell  # The mean square distance over which each is smoothed.

    def pattern(self, weights: Float[Array, " _members"] | Scalar | float) -> PerCell:
        """Each cell's share of the shot noise over its share of the field, for these weights."""
        noise = jax.ops.segment_sum(self.alpha * weights, self.members.labels, len(self.shares))
        return divide(noise / noise.sum(), self.shares, self.shares > 0)


class PairForms(NamedTuple):
    """The estimator of one pair, as the covariance sees it. It gives the shape in the field's zero.

    Where two pairs meet, each brings the root of what one pair has with itself.
    """

    forms: ByBin  # Q: the shape is δ_aᵀ Q δ_b, for the cells' overdensities.
    waves: Float[Array, "shown modes"]  # What each bin sees of the part of a mode that Q misses.
    response: ShownMatrix  # Its response to C in the shown bins.
    white: ShownMatrix  # Its covariance if each pair of points has a variance of one.
    roots: ByBin  # Of the share of each shown bin's pairs that joins two cells.
    close: PerCell  # Each cell's share of the close pairs.
    volume: Scalar  # That of an even field which has as many close pairs.
    distances: Float[Array, " distances"]  # The share of all pairs at each of `Modes.distances`.


@pytree
class Tables:
    """Those of any number of catalogues, and of the pairs of them that are measured."""

    division: Division
    modes: Modes
    sets: tuple[SetOnCells, ...]
    distinct: tuple[tuple[Forward, PairForms], ...]
    # For each of those, every bin's share of pairs between two cells and at each distance.
    spreads: tuple[tuple[ByBin, Float[Array, "_distances _bins"]], ...]
    overlaps: tuple[Scalar, ...]  # For each pair, the correlation of its two sets' shot noise.
    owners: tuple[int, ...] = static()  # Each catalogue's set.
    pairs: MapPairs = static()
    chosen: tuple[int, ...] = static()  # Which of the distinct plans each pair has.

    @property
    def forwards(self) -> list[Forward]:
        """That of each pair."""
        return [self.distinct[k][0] for k in self.chosen]

    @property
    def tracers(self) -> list[SetOnCells]:
        """The set of each catalogue."""
        return [self.sets[k] for k in self.owners]

    def crossed(self) -> "Tables":
        """The tables of one pair, for two catalogues. They may share their randoms."""
        return replace(self, owners=(self.owners[0], self.owners[-1]), pairs=((0, 1),))

    def shot_noise(
        self, between: Float[Array, "tracers tracers"], is_weighted: Bool[Array, " tracers"]
    ) -> ShotNoise:
        """For objects that have Σuu′ `between` them, and the weights of their randoms or none."""
        each = zip(self.tracers, is_weighted, strict=True)
        return spread(between, [x.pattern(jnp.where(flag, x.alpha, 1)) for x, flag in each])

    def noise_of_randoms(self) -> ShotNoise:
        """Catalogues that share their randoms share this."""
        roots = safe_sqrt(jnp.stack([x.shot for x in self.tracers]))
        ends, overlaps = np.transpose(self.pairs), jnp.stack(self.overlaps)
        between = jnp.eye(len(roots), dtype=roots.dtype).at[*ends].set(overlaps)
        between = roots[:, None] * jnp.maximum(between, between.T) * roots
        return spread(between, [x.pattern(x.alpha) for x in self.tracers])


def spread(between: Float[Array, "tracers tracers"], patterns: Sequence[PerCell]) -> ShotNoise:
    """White noise over the cells, from its totals and each catalogue's pattern."""
    roots = safe_sqrt(jnp.stack(patterns))
    return between[..., None] * roots[:, None] * roots


def tables_of(tracers: Tracers) -> Tables:
    """For plans whose randoms may have traced weights."""
    plans, chosen, pairs = tracers
    widest, owners, forwards = tracers.widest, tracers.owners, [plan.forward() for plan in plans]
    ndim, extent, dtype = widest.space.dimensions, widest.extent, forwards[0].scale.dtype
    modes = Modes.of(widest.bins, ndim, extent, dtype, isinstance(widest, Periodic))
    if isinstance(widest, Periodic):
        division, sample = _one_cell(widest), None
        sets = [_whole_box(dtype)] * len(set(owners))
    else:
        some = [(each.survey, some_rows(each.rows)) for each in tracers.sets]
        places = [(rows, widest.places("randoms", survey.given[rows])) for survey, rows in some]
        division, sample, members = divided(widest.space, places, widest.bins, len(pairs))
        sets = [
            _at_members(division, own, each.side, each.grouping, modes.extent)
            for each, own in zip(tracers.sets, members, strict=True)
        ]

    def forms(k: int) -> tuple[PairForms, tuple[ByBin, Array]]:
        region, forward = plans[k].region, forwards[k]
        ends = tuple(sets[owners[x]] for x in pairs[chosen.index(k)])
        lags = jax.tree.map(lambda x: x.astype(dtype), lags_of(region.bins, ndim, extent))
        if isinstance(region, Periodic):
            return _pair_forms(division, modes, forward, ends, lags, region.white_noise())
        is_cornered = region.bins.along and region.bins.basis != "tophat"
        corners = Corners.of(region.bins) if is_cornered else None
        return _pair_forms(division, modes, forward, ends, lags, None, sample, corners)

    each_forms, spreads = zip(*map(forms, range(len(plans))), strict=True)
    distinct = tuple(zip(forwards, each_forms, strict=True))
    each = [
        _overlap(x.randoms.sides) if x.randoms and x.crossed else np.ones((), dtype) for x in plans
    ]
    overlaps = tuple(each[k] for k in chosen)
    return Tables(division, modes, tuple(sets), distinct, spreads, overlaps, owners, pairs, chosen)


@compiled(light=True)
def _overlap(sides: tuple[Weighted, ...]) -> Scalar:
    first, second = (side.normalised()[0] for side in sides)
    return matmul(first, second) / jnp.linalg.norm(first) / jnp.linalg.norm(second)


def _one_cell(box: Periodic) -> Division:
    return Division(box.space, np.full(1, np.prod(box.periods / box.extent)), np.zeros(1))


def _whole_box(dtype: np.dtype) -> SetOnCells:
    """Its mean is all that its one cell has, and that is taken off."""
    only, one = np.zeros(1, np.int32), np.ones(1, dtype)
    zero = np.zeros((), dtype)
    side = Weighted(one, one[None])
    return SetOnCells(Members(only, only, only), side, None, one, one, zero, 0 * one[None], 0 * one)


@compiled(light=True)
def _at_members(
    division: Division, members: Members, side: Weighted, grouping: Grouping | None, extent: Scalar
) -> SetOnCells:
    if grouping is not None:
        labels = jnp.asarray(grouping.groups.labels)[members.rows]
        grouping = replace(grouping, groups=Groups(labels, grouping.groups.count))
    there, shot = (
        Weighted(*(x[..., members.rows] for x in side)),
        jnp.sum(side.normalised()[0] ** 2),
    )
    return on_cells(division, members, there, grouping, shot, extent)


def on_cells(
    division: Division,
    members: Members,
    side: Weighted,
    grouping: Grouping | None,
    shot: Scalar,
    extent: Scalar,
) -> SetOnCells:
    """A set of randoms, from the weights, templates and groups of its members."""
    fit = side.projection(grouping)
    count, dtype = len(division.volumes), fit.weights.dtype
    shares, columns = (totals(x, members.labels, count) for x in (fit.weights, fit.weighted))
    residual = jnp.eye(count, dtype=dtype) - matmul(divide(columns, shares, shares > 0).T, columns)

    squares = (division.centres.all_pairs().separation / extent).astype(dtype) ** 2
    factor = SMOOTHING_IN_SPACE if division.centres.dimensions > 2 else SMOOTHING
    widths = factor * (division.squares[:, None] + division.squares).astype(dtype)
    smoothing = jnp.exp(-squares / widths) * shares
    sums = smoothing.sum(axis=1, keepdims=True)
    smoothing = divide(smoothing, sums, sums > 0)
    seen, blurs = matmul(smoothing, residual), jnp.sum(smoothing * squares, axis=1)
    return SetOnCells(members, side, grouping, fit.weights, shares, shot, seen, blurs)


@compiled()
def _pair_forms(
    division: Division,
    modes: Modes,
    forward: Forward,
    ends: tuple[SetOnCells, ...],
    lags: tuple[Float[Array, "2 bins"], Float[Array, "distances bins"]],
    white: BinMatrix | None,
    sample: Scattered | None = None,
    corners: Corners | None = None,
) -> tuple[PairForms, tuple[ByBin, Array]]:
    """A box gives the covariance of its sums for `white` noise, and a survey its `sample`."""
    bins = forward.bins
    joining: Array = jnp.ones((bins.count, 1, 1), forward.scale.dtype)
    if sample is not None:
        members = [(x.members, x.alpha) for x in ends]
        joining = pair_shares(division, sample, members, bins, corners, lags[0], modes.extent)
    return pair_forms(division, modes, forward, ends, joining, lags[1], white), (joining, lags[1])


def pair_forms(
    division: Division,
    modes: Modes,
    forward: Forward,
    ends: tuple[SetOnCells, ...],
    joining: ByBin,
    distances: Float[Array, "distances bins"],
    white: BinMatrix | None = None,
) -> PairForms:
    """The forms of two sets, whose pairs are spread so over the cells and the distances."""
    first, second = ends
    bins, n, normal = forward.bins, forward.response.pair_weight, forward.response.normal
    solution = to_the_field(forward.solver, forward.response, bins)
    forms = jnp.tensordot(solution * n, joining, 1, precision="highest")
    response = matmul(solution, normal[:, bins.visible])

    overlap = first.shares * second.shares / division.volumes.astype(n.dtype)
    volume = divide(1, overlap.sum(), overlap.sum() > 0)  # Two footprints need not meet.
    close, pairs = overlap * volume, n[bins.visible]
    # Near an edge a bin has fewer pairs, and so more noise.
    windows = modes.windows * safe_sqrt(divide(modes.volumes, pairs, pairs > 0))[:, None]
    missed = _missed(division, modes, close, (first.blurs + second.blurs) / 2)
    white = normal if white is None else white.astype(n.dtype)
    return PairForms(
        forms=matmul(first.seen.T, matmul(forms, second.seen)),
        waves=windows * safe_sqrt(modes.measure * missed),
        response=response,
        white=matmul(matmul(solution, white), solution.T),
        roots=safe_sqrt(joining[bins.visible]),
        close=close,
        volume=volume,
        distances=matmul(distances, n),
    )


def _missed(
    division: Division, modes: Modes, close: PerCell, blurs: PerCell
) -> Float[Array, " modes"]:
    """The share of each mode's variance that the cells smooth away."""
    volume = jnp.exp(matmul(close, jnp.log(division.volumes)))
    finest = 2 * np.pi * (ball_volume(modes.ndim) * volume) ** (-1 / modes.ndim)
    kept = jnp.exp(-2 * modes.numbers**2 * matmul(close, blurs) / modes.ndim)
    return (1 - kept * (modes.numbers < finest)).astype(close.dtype)
