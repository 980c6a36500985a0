"""Landy–Szalay's sums over the objects, and the estimate from them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.density import DensityFit, close_pairs, fitted_pairs
from jaxcorr.catalogues.objects import Objects
from jaxcorr.catalogues.selection import Randoms, Selection, distinct_pairs, gains
from jaxcorr.estimator.assembly import assemble, with_fitted
from jaxcorr.estimator.equations import Tally, make_equations
from jaxcorr.estimator.jackknife import removed, with_patch_errors
from jaxcorr.estimator.pair_counts import PairCounts
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solve import Solver
from jaxcorr.estimator.split_groups import SmoothPatches
from jaxcorr.geometry.labels import Names
from jaxcorr.sums.counter import Counter, Placed
from jaxcorr.support.arithmetic import added, divide, matmul, nan_unless
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, ByPatch, Flag, Float, Int, Scalar

# An estimate fails if more than this share of the objects is far from the randoms of its patch.
TOO_MANY_STRAYS = 0.05

# For DD, DR, RD and RR, each over its total.
ByKind: TypeAlias = Float[Array, "4 patches sides bins"]
Rows: TypeAlias = Float[Array, "_channels _points"]


class Summed(NamedTuple):
    """All that an estimate needs of the points. Each set's weights sum to one."""

    counts: ByKind
    totals: Float[Array, "4 patches sides"]  # Theirs over all bins.
    sums: ByPatch  # Those of the density less its mean and templates.
    u: Sequence[Float[Array, " objects"]]  # Each catalogue's weights.
    amplitudes: tuple[Array, ...]  # Each catalogue's density, and then its templates'.
    sparseness: Float[Array, " patches"]  # The densities' product over that without each patch.
    scale: Scalar
    offsets: Float[Array, "catalogues groups"] | None = None  # In density.


class Faults(NamedTuple):
    """What only the program finds out about a catalogue."""

    strayed: Flag  # Whether too many objects are far from their cells.
    lost: Bool[Array, " _groups"]  # Whether each group has objects, but no randoms of any weight.


class Shares(NamedTuple):
    """The weight in each patch: of each of two sets, and of their points paired with themselves."""

    first: Float[Array, " patches"]
    second: Float[Array, " patches"]
    own: Float[Array, " patches"]

    @classmethod
    def of(
        cls, weights: Sequence[Array], labels: Int[Array, " points"] | None, patches: int
    ) -> "Shares":
        """For one set or two, whose weights sum to one."""
        a, b = weights[0], weights[-1]
        if labels is None or patches == 1:
            return cls(*(x.sum(keepdims=True) for x in (a, b, a * b)))
        return cls(*jax.ops.segment_sum(jnp.stack([a, b, a * b], axis=1), labels, patches).T)


def pair_totals(objects: Shares, randoms: Shares) -> tuple[Array, Array]:
    """`Summed.totals` and `Summed.sparseness`."""

    def pairs(a: Array, b: Array, own: Array) -> Array:
        sides = [a * b - own, (a + b) / 2 - a * b][: len(a)]
        return jnp.stack(sides, axis=1) / (1 - own.sum())

    none = jnp.zeros_like(objects.own)
    kinds = (
        objects,
        (objects.first, randoms.second, none),
        (randoms.first, objects.second, none),
        randoms,
    )
    ratios = [divide(1 - randoms[k], 1 - objects[k], objects[k] < 1) for k in (0, 1)]
    return jnp.stack([pairs(*kind) for kind in kinds]), ratios[0] * ratios[1]


def landy_szalay(counts: Float[Array, "4 ..."]) -> Float[Array, "..."]:
    """DD − DR − RD + RR."""
    return (counts[0] - counts[1]) - (counts[2] - counts[3])


@compiled()
def measure_objects(
    counter: Counter, randoms: Randoms, selection: Selection, objects: Objects
) -> tuple[Estimate, Faults]:
    """The estimate, which is NaN if there are faults."""
    sides = range(len(objects.sides))
    u, weights = zip(*(side.normalised() for side in objects.sides), strict=True)
    # Two catalogues may share their randoms.
    own = [randoms.sides[-k] for k in sides]
    projections = [selection.sides(randoms)[-k] for k in sides]
    alphas, areas = [x.weights for x in projections], [x.scale for x in projections]
    fits = [DensityFit.of(projections[k], u[k], objects.sides[k], objects.groups) for k in sides]
    amplitudes, offsets = zip(*(fit.in_templates() for fit in fits), strict=True)
    lost = jnp.any(jnp.stack([fit.lost for fit in fits]), axis=0)
    fits = [fit.in_contrast() for fit in fits]
    v, distinct = [fit.u for fit in fits], distinct_pairs(u)

    placed = objects.placed(counter)

    def among(a: Array, b: Array | None = None) -> ByPatch:
        return counter.among(placed, a[None], None if b is None else b[None])

    # The pair counts are of the objects as they were given.
    dd, contrasts = (
        [among(*u)] * 2
        if randoms.grouping is None
        else jax.vmap(among)(*map(jnp.stack, zip(u, v, strict=True)))
    )
    ends = [(u[k][None], alphas[-1 - k][None]) for k in sides]
    projects = any(x.count > 1 or x.groups for x in projections)
    if projects or not objects.is_even:
        ends += [fits[-1 - k].ends(v[k]) for k in sides]
    crossed = _between(counter, placed, ends)
    dr, rd = crossed[0], crossed[sides[-1]]
    mixed = added(crossed[len(u) :] or [distinct * x for x in crossed]) * 2 / len(u)
    sums = contrasts - mixed + fitted_pairs(counter, selection, placed, fits)
    if selection.smoothing is not None and counter.far and counter.randoms.border is None:
        sums = _balanced(sums, selection.pairs.rr, counter)
    if randoms.grouping is not None:
        v = [x / x.sum() for x in v]
        sums *= distinct_pairs(v) / close_pairs(selection, fits, counter.engine.bins)
    # M's bins may not be the cells', under a slop or in a saved plan. Every kind is taken to them.
    rr, ragged = selection.pairs.rr, selection.ragged[0, 0]
    gain = gains(rr.sum(axis=(0, 1)), ragged.sum(axis=(0, 1))) if counter.far else 1
    counts = [rr + gain * (x - ragged) for x in (dd / distinct, dr, rd, ragged)]

    # Both sets of randoms stand for one area, however many each has.
    scales = [
        areas[k] * randoms.unit * (own[0].weights.sum() / own[k].weights.sum()) for k in sides
    ]
    strayed = jnp.sum(added(u) * placed.strays) > TOO_MANY_STRAYS * len(u)
    of_randoms = Shares.of(alphas, randoms.labels, len(rr))
    every, _ = pair_totals(Shares.of(u, objects.labels, len(rr)), of_randoms)
    _, sparseness = pair_totals(Shares.of(v, objects.labels, len(rr)), of_randoms)
    summed = Summed(
        counts=jnp.stack(counts),
        totals=every,
        sums=nan_unless(~strayed & ~lost.any(), gain * sums),
        u=v,
        amplitudes=tuple(weights[k] / scales[k] * amplitudes[k] for k in sides),
        sparseness=sparseness,
        scale=jnp.sqrt(scales[0] * scales[-1]),
        offsets=jnp.stack([weights[k] / scales[k] * offsets[k] for k in sides]),
    )
    names = randoms.grouping.names if randoms.grouping else ()
    smooth = None
    if selection.smoothing is not None:
        smooth = SmoothPatches(selection.smoothing, selection.sides(randoms), randoms.labels)
    result = estimate_from(
        randoms.bins, selection.response, selection.solver, summed, names, smooth
    )
    return result, Faults(strayed, lost)


def _balanced(sums: ByPatch, rr: ByPatch, counter: Counter) -> ByPatch:
    """The sums with their true total of zero, which the smooth correction relies on.

    Where a slop's exact pairs give way to cells, a few are counted twice or not at all.
    """
    border = rr * (counter.engine.bins.rings()[0] == counter.rings)
    return sums - border * divide(sums.sum(), border.sum(), border.sum() > 0)


def _between(counter: Counter, placed: Placed, ends: list[tuple[Rows, Rows]]) -> list[ByPatch]:
    """`Counter.between` for each. Those of one shape share the search for the pairs' bins."""
    if len(ends) > 1 and len({len(a) for a, _ in ends}) == 1:
        stacks = map(jnp.stack, zip(*ends, strict=True))
        return list(jax.vmap(counter.between, (None, 0, 0))(placed, *stacks))
    return [counter.between(placed, *each) for each in ends]


def estimate_from(
    bins: Bins,
    response: Response,
    solved: Solver,
    summed: Summed,
    groups: Names = (),
    smooth: SmoothPatches | None = None,
) -> Estimate:
    """The estimate, with jackknife errors if there are patches.

    With a `smooth` correction, the sums are in its fine bins.
    """
    u, amplitudes = summed.u, summed.amplitudes
    smoothing = None if smooth is None else smooth.smoothing
    densities = [each[0] for each in amplitudes]
    square, shot = densities[0] * densities[-1], matmul(u[0], u[-1])
    sums = summed.sums * square
    equations = make_equations(
        response, sums.sum(axis=(0, 1)), 0.0, *densities, smoothing=smoothing, is_exact=True
    )
    counts = nan_unless(jnp.isfinite(sums).all(), summed.counts)
    counts = counts if smoothing is None else matmul(counts, smoothing.fold.T)
    whole = counts.sum(axis=(1, 2))
    naive = equations.naive
    if not groups and all(len(each) == 1 for each in amplitudes):
        # Landy–Szalay as others compute it weights DR by u, where the u(1 − u) here has no bias.
        naive = landy_szalay(whole) * (1 - shot) * square
    tally = Tally.of(jnp.stack([jnp.sum(u[k] ** 2) * densities[k] ** 2 for k in (0, -1)]))
    equations = replace(equations, naive=naive, shot=shot * square, tally=tally)
    result = assemble(bins, equations, summed.scale, solved)
    pair_counts = PairCounts(*whole[:, bins.visible])
    result = with_fitted(
        replace(result, pair_counts=pair_counts), amplitudes, groups, summed.offsets
    )
    if len(sums) == 1:
        return result
    # The scatter is that of w, so each sum is divided by the densities without its patch.
    result = with_patch_errors(result, solved, sums, summed.counts[3], smooth, summed.sparseness)
    gone, totals = (
        jax.vmap(removed, (0, None))(x, jnp.asarray(result.jackknife_parts))
        for x in (counts, summed.totals)
    )
    left = (whole[:, None] - gone)[..., bins.visible] / (1 - totals[..., None])
    pair_counts = replace(pair_counts, replicas=PairCounts(*left))
    return replace(result, pair_counts=pair_counts, prefers_model=len(u) == 1)
