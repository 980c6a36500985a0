"""A lattice's sums with a slop: exact pairs, and a correction from blocks of pixels.

The correction is a large-scale effect, so G_pq = Σ_i α_i K_pi K_qi needs no K at single pixels.
With S_pI = Σ_{i∈I} α_i K_pi and A_I = Σ_{i∈I} α_i over blocks I, G_pq ≈ Σ_I S_pI S_qI / A_I.
"""

import functools
import math
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.engine import NeighbourMoments, Rows, each_group
from jaxcorr.sums.fourier.engine import ROUND_OFF_MARGIN, Fourier, LaidOut
from jaxcorr.sums.fourier.torus import Corner, Torus, corner_pairs, torus_for
from jaxcorr.sums.gram import gram
from jaxcorr.sums.groups import GroupMoments, Groups, are_layers
from jaxcorr.support.arithmetic import ceil_div, divide, epsilon, matmul, safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, BinMatrix, Float, Index, Int, Map, PerBin

# The longest axis has this many blocks over the slop, in one dimension, in two, and in more. A slop
# of 0.3 then gives about 1,000, 128² or 64³, for a change of about 1e-3 of the shape's range.
BLOCKS = {1: 300, 2: 38}
BLOCKS_BEYOND = 19
# Even a thin axis has this many blocks, so that its sides differ from its middle.
LEAST_BLOCKS = 16
# Rough weights average out within blocks as one over the root of a bin's pairs. Bins with fewer
# pairs than this, which are the narrowest on a small map, are summed pixel by pixel.
LEAST_PAIRS = 2**22
# So are bins with fewer pairs of blocks than this, which join the far corners of a field.
LEAST_BLOCK_PAIRS = 2**9
# This share of a block's mean square counts as variance, so that even weights have a pattern too.
EVEN_SHARE = 1e-3
# Groups magnify the errors of blocks, so the longest side of a group has at least this many.
GROUP_BLOCKS = 64
# The shortest wave across many layers has this many blocks between its nodes.
WAVE_BLOCKS = 4

PerBlock: TypeAlias = Float[Array, "*blocks"]


def _longest_side(most: int, size: int, wraps: bool) -> int:
    """Up to so many pixels. It must divide an axis that wraps."""
    return max(k for k in range(1, most + 1) if not wraps or size % k == 0)


def block_sides(lattice: Lattice, slop: float) -> tuple[int, ...]:
    """The pixels along each side of a block. Blocks are about square, and tile a periodic axis."""
    # With a traced spacing, pixels are taken to be square.
    spacing = np.ones(len(lattice.shape)) if is_traced(lattice) else np.asarray(lattice.spacing)
    ndim = sum(size > 1 for size in lattice.shape)
    side = np.max(spacing * lattice.shape) * slop / BLOCKS.get(ndim, BLOCKS_BEYOND)
    sides = []
    for size, step, wraps in zip(lattice.shape, spacing, lattice.periodic, strict=True):
        most = int(np.clip(side / step, 1, max(1, size // LEAST_BLOCKS)))
        sides.append(_longest_side(most, size, wraps))
    return tuple(sides)


@pytree
class BlockFourier(Fourier):
    """Every sum is exact but G, which takes a few small FFTs for each bin."""

    sides: tuple[int, ...] = static(default=())  # Of a block, in pixels.

    @property
    def _coarse(self) -> Torus:
        """The padded map of blocks."""
        shape = tuple(map(ceil_div, self.space.shape, self.sides))
        return torus_for(replace(self.space, shape=shape), self.directed)

    @property
    def _neighbours_held(self) -> int:
        return self.bins.count * self._coarse.volume

    def cached(self, dtype: np.dtype) -> Self:
        return self  # The bins' spectra are the cost that a slop avoids.

    def _totals(self, a: Map) -> PerBlock:
        """The sum over each block. The last along an axis may be part empty."""
        padding = [
            (0, -size % side) for size, side in zip(self.space.shape, self.sides, strict=True)
        ]
        a = jnp.pad(a.reshape(self.space.shape), padding)
        for axis, side in enumerate(self.sides):
            a = a.reshape(*a.shape[:axis], -1, side, *a.shape[axis + 1 :]).sum(axis=axis + 1)
        return a

    def _nearest_block(self, axis: int, upper: Index, dtype: np.dtype) -> tuple[Array, Array]:
        """On one axis, the lower or upper lag of blocks at each lag of pixels, and its share."""
        side = self.sides[axis]
        length = self._coarse.lengths[axis]
        lower, beyond = jnp.divmod(self.torus.lags()[axis].astype(jnp.int32), side)
        lag = lower + upper
        share = jnp.where(upper, beyond, side - beyond).astype(dtype) / side**2
        if not self.space.periodic[axis]:
            share = jnp.where(jnp.abs(lag) < self._coarse.shape[axis], share, 0)
        lag %= length
        return lag if self.directed else jnp.minimum(lag, length - lag), share

    def _bin_shares(self, dtype: np.dtype) -> Float[Array, "bins ..."]:
        """κ_p: at each lag of blocks, the share of their pixels' pairs that is in bin p."""
        coarse = self._coarse
        index, share = self.bins.locate(corner_pairs(self.space, self.torus))
        parts: list[tuple[Array, Array]] = [(index, jnp.ones((), dtype))]
        if share is not None:
            share = share.astype(dtype)
            parts = [(index, 1 - share), (index + self.bins.stride, share)]

        def add(totals: jax.Array, uppers: Array) -> tuple[jax.Array, None]:
            for place, amount in parts:
                amount *= self.torus.multiplicity(dtype) * self.space.occurs(self.torus.lags())
                for axis, size in enumerate(coarse.corner):
                    lag, factor = self._nearest_block(axis, uppers[axis], dtype)
                    place = place * size + lag
                    amount *= factor
                totals = totals.at[place.ravel()].add(amount.ravel(), mode="drop")
            return totals, None

        neighbours = np.array(list(np.ndindex((2,) * len(self.sides))), np.int32)
        totals = jnp.zeros(self.bins.count * math.prod(coarse.corner), dtype)
        totals, _ = lax.scan(add, totals, neighbours)
        return totals.reshape(-1, *coarse.corner) / coarse.multiplicity(dtype)

    def _unevenness(self, a: Map) -> PerBlock:
        """The root of the summed squares of each block's departures from its mean."""
        level = self._totals(a) ** 2 / math.prod(self.sides)
        return safe_sqrt(jnp.maximum(self._totals(a**2) - (1 - EVEN_SHARE) * level, 0))

    def _block_sums(
        self, a: Map, weights: Map, exact: PerBin, bin_shares: Float[Array, "bins ..."]
    ) -> Float[Array, "bins blocks"]:
        """S, whose total in each bin is `exact`."""
        coarse = self._coarse
        targets = self._totals(weights)
        sources = coarse.forward(self._totals(a))
        uneven_targets = self._unevenness(weights)
        unevenness = self._unevenness(a)
        uneven_sources = coarse.forward(unevenness)
        every_pair = unevenness.sum() * uneven_targets.sum()

        def from_pixels(p: Index) -> PerBlock:
            return self._totals(weights * self.neighbours_in_bin(a)(p))

        def one_bin(p: Index, shares: Corner) -> Array:
            ring = coarse.even_forward(shares)
            smooth = targets * coarse.filtered(sources, ring)
            # That takes each block to be even. What it misses of the bin's total comes from the
            # structure within blocks, so it goes to the bin's pairs of uneven blocks.
            pattern = uneven_targets * jnp.abs(coarse.filtered(uneven_sources, ring))
            total = pattern.sum()
            found = smooth + pattern * divide(exact[p] - smooth.sum(), total, total > 0)

            lags = jnp.sum(shares * coarse.multiplicity(a.dtype)) * math.prod(self.sides)
            narrow = lags * float(self.space.size) < LEAST_PAIRS
            sparse = total * float(found.size**2) < LEAST_BLOCK_PAIRS * every_pair
            # A bin with no pair at all holds round-off alone.
            occupied = total > ROUND_OFF_MARGIN * epsilon(a) * every_pair / found.size
            return lax.cond((narrow | sparse) & occupied, from_pixels, lambda _: found, p).ravel()

        return lax.map(lambda x: one_bin(*x), (jnp.arange(self.bins.count), bin_shares))

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        if len(rows) > self.bins.count:  # A sum for each row then costs more than one for each bin.
            return super().neighbour_moments(a, weights, rows)
        if len(rows) == 1:
            dots = self.pair_sums(a, weights)[None]
        else:
            dots = lax.map(functools.partial(self.pair_sums, a), rows)
        sums = self._block_sums(a, weights, dots[0], self._bin_shares(a.dtype))
        return self._gram(sums, a, weights, dots[0]), dots

    def _gram(
        self, sums: Float[Array, "bins blocks"], a: Map, weights: Map, exact: PerBin
    ) -> BinMatrix:
        totals = self._totals(weights).ravel()
        found = gram(sums, divide(1, totals, totals > 0))
        # The bins hold every pair, so each row of G has a known sum. That keeps B · 1 = 0.
        return found + jnp.diag(exact * a.sum() - found.sum(axis=1))

    def lay_out(self, labels: Int[np.ndarray, " samples"], count: int) -> Groups:
        groups = super().lay_out(labels, count)
        boxes = groups.layout.boxes
        most = max(1, max(boxes.shape) // GROUP_BLOCKS)
        limits = zip(self.sides, self.space.shape, self.space.periodic, strict=True)
        sides = tuple(_longest_side(min(side, most), size, wraps) for side, size, wraps in limits)
        waves = _waves(labels.reshape(self.space.shape), count, self.sides)
        return replace(groups, layout=LaidOut(boxes, sides, waves))

    def group_moments(self, groups: Groups, a: Map, weights: Map, rows: Rows) -> GroupMoments:
        """Many thin layers are taken as a few waves across them, which hold the smooth part."""
        sides, waves = groups.layout.sides, groups.layout.waves
        if max(sides) == 1:
            return super().group_moments(groups, a, weights, rows)
        if sides != self.sides:
            return replace(self, sides=sides).group_moments(groups, a, weights, rows)
        heights = groups.heights(a)
        mixes: Array = jnp.eye(groups.count, dtype=a.dtype)
        if waves is not None:
            mixes = orthonormalise(divide(waves.astype(a.dtype), heights, heights > 0)).rows
        shares, totals = self._bin_shares(a.dtype), self._totals(weights).ravel()
        # A row is taken to follow the weights within each block.
        follows = divide(1, totals, totals > 0)
        factors = jax.vmap(self._totals)(rows).reshape(len(rows), len(totals)) * follows
        blocks = jnp.indices(self.space.shape).reshape(len(self.sides), -1)
        blocks = jnp.ravel_multi_index(
            tuple(blocks // np.c_[[*self.sides]]), self._coarse.shape, mode="clip"
        )
        members = jnp.zeros((groups.count, len(totals)), a.dtype)
        members = members.at[groups.labels, blocks].add(weights) * follows

        def one(k: Index) -> tuple[Array, Array, Array]:
            sources = a * groups.spread(mixes[k] * heights)
            exact = self.pair_sums(sources, weights)
            sums = self._block_sums(sources, weights, exact, shares)
            matrix = self._gram(sums, sources, weights, exact)
            return matrix, matmul(members, sums.T), matmul(factors, sums.T)

        matrix, *rest = each_group(one, jnp.ones(len(mixes), a.dtype))
        return GroupMoments(
            matrix, *(jnp.tensordot(mixes, x, (0, 0), precision="highest") for x in rest)
        )


def _waves(
    labels: Int[np.ndarray, "..."], count: int, sides: tuple[int, ...]
) -> Float[np.ndarray, "waves groups"] | None:
    """Cosines across the groups, if they are layers along one axis and there are many."""
    seen = labels >= 0
    for axis, side in enumerate(sides):
        places = np.nonzero(seen)[axis]
        wanted = labels.shape[axis] // (WAVE_BLOCKS * side)
        if wanted < count and are_layers(places, labels[seen]):
            sizes = np.maximum(np.bincount(labels[seen], minlength=count), 1)
            middles = np.bincount(labels[seen], places - places.min() + 0.5, count) / sizes
            return np.cos(np.pi * np.outer(np.arange(wanted), middles / (np.ptp(places) + 1)))
    return None
