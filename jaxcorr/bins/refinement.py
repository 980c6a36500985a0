"""Bins cut finely enough that a smooth C can be told from the staircase of its averages.

There are three sets of bins, each made of the next. The user's are cut into *fine* ones, in which
the data are summed. Each fine ring has two *ramps*, one falling and one rising, so that sums over
the ramps say how the fine sums respond to a C that slopes within a ring.

How many parts a ring has depends on no value, so the edges may be traced.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpy.polynomial.legendre import leggauss

from jaxcorr.bins.kernels import TOUCHING, Kernel, along_angle
from jaxcorr.bins.membership import Bins, Quadrature
from jaxcorr.bins.steps import ANGLES, Steps
from jaxcorr.support.arithmetic import divide
from jaxcorr.support.arrays import module_for
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Int, Shaped

# The bins asked for hold this many fine rings for each group that fits across the field, within
# these limits. With 16 chips, half as many rings would leave ten times the bias.
RINGS_PER_GROUP = 8
FEWEST_RINGS, MOST_RINGS = 32, 64
# A spline has a knot at every second fine edge, so that the data fix it twice over.
RINGS_PER_KNOT = 2
# The first bins hold a cusp, or all of a short C. They are cut at these shares of their width.
NEAR_ZERO = np.array([2, 4, 6, 8, 11, 14, 19, 24]) / 24
# The next bin has at least so many parts.
SECOND_PARTS = 4
# Groups magnify the errors of a slop, so a fine ring has this share of its bin's. With all of it, a
# long C on 16 chips would be 3% off.
FINE_SLOP = 2 / 3
# A kernel is taken to be level in this many steps of a fine ring.
KERNEL_STEPS = 4
# A model is projected on a ring's ramps from its values at so many separations.
RAMP_NODES = 6


class Cut(NamedTuple):
    """Bins whose rings are parts of those of other bins."""

    bins: Bins
    rings: Int[np.ndarray, " rings"]  # The ring that each is part of.
    slops: Float[np.ndarray, " rings"]  # The share of that ring's slop that suits it.


@pytree
class Ramps(Bins):
    """The linear basis with each inner node given twice, so that C may jump at it."""

    @property
    def closing(self) -> slice:
        return slice(self.below + self.shown - 1, self.below + self.shown + 1)


def _cut(bins: Bins, tops: Sequence[np.ndarray]) -> Cut:
    """Each ring of some width is cut at these shares of it. Self-pairs get a ring of their own."""
    own = int(bins.below > 0)
    counts = list(map(len, tops))
    rings = np.append(0, own + np.repeat(np.arange(len(tops)), counts))
    shares = np.concatenate([[0], *tops])

    def between(x: Array) -> Array:
        inner = x[rings] * (1 - shares.astype(x.dtype)) + x[rings + 1] * shares.astype(x.dtype)
        return module_for(x).concatenate([x[:1], inner])

    is_linear = bins.basis != "tophat"
    starts = np.cumsum([1, *counts])
    # The first edge asked for must lie above zero, or self-pairs would join the next ring.
    below = int(starts[bins.below - own]) + 1
    shown = int(starts[bins.below - own + bins.shown - is_linear]) + is_linear - below
    edges, slack = between(bins.edges), between(bins.slack)
    fine = replace(bins, edges=edges, slack=slack, below=below, shown=shown, shows_self_pairs=False)
    # Near zero a ring is no wider than its own separation, and its errors must be smaller still.
    is_first = (rings == own) | (rings == bins.below)
    return Cut(fine, rings, FINE_SLOP * np.where(is_first, shares, 1))


def _evenly(parts: int) -> np.ndarray:
    return np.arange(1, parts + 1) / parts


def ramps_of(fine: Bins) -> Cut:
    """Fine ring j has the ramps 2j − 1 and 2j. Between two rings lies one of no width."""
    count = fine.edges.shape[-1]
    nodes = np.r_[0, 1, np.repeat(np.arange(2, count), 2)[:-1]]
    last = fine.below + fine.shown - (fine.basis != "tophat")
    ramps = replace(
        Ramps(**vars(fine)),
        edges=fine.edges[nodes],
        slack=fine.slack[nodes],
        basis="linear",
        below=2,
        shown=2 * last - 3,
    )
    return Cut(ramps, nodes[:-1], np.ones(len(nodes) - 1))


def _in_every_direction(
    bins: Bins, radial: Shaped[Array, "a b"]
) -> Float[jax.Array, "rows columns"]:
    """A matrix between the rings or nodes of distinct samples, as one between all bins."""
    radial = jnp.kron(radial, jnp.eye(bins.stride, dtype=radial.dtype))
    return block_diag(jnp.eye(2 if bins.sectors else 1, dtype=radial.dtype), radial)


def _angles(bins: Bins) -> Float[np.ndarray, "angles bins"]:
    """A few in each bin's sector."""
    count = ANGLES if bins.sectors else 1
    return bins.rings()[1] + ((np.arange(count)[:, None] + 0.5) / count - 0.5) * np.pi / bins.stride


def kernel_steps(fine: Bins) -> Steps:
    """`Steps.of`, for fine top-hat bins whose edges may be traced."""
    bins, rings, _ = _cut(fine, [_evenly(KERNEL_STEPS)] * (fine.edges.shape[-1] - 2))
    owners = np.zeros(bins.count, np.int32)
    parts = np.arange(1, len(rings))[:, None], np.arange(fine.all_divisions)
    owners[bins.bin_of(*parts)] = fine.bin_of(rings[parts[0]], parts[1])
    ring, angles = bins.rings()[0].clip(0), _angles(bins)
    middles = (bins.edges[ring] + bins.edges[ring + 1]) / 2 + TOUCHING
    middles = middles * (np.arange(bins.count) > 0) + 0 * angles
    lags = Quadrature(middles, angles, np.full_like(angles, 1 / len(angles)))
    return Steps(bins, lags, rings, owners, fine.count)


@pytree
class OnRamps:
    """Takes a model at the ramps, as `Steps` takes it in steps."""

    ramps: Bins
    dimensions: int = static()

    def values(self, model: Kernel) -> Float[Array, " ramps"]:
        """The ends of the straight line that fits the model best in each ring."""
        ramps, edges = self.ramps, jnp.asarray(self.ramps.edges)
        nodes, angles = ramps.rings()[0].clip(0), _angles(ramps)
        roots, shares = (x[:, None].astype(edges.dtype) for x in leggauss(RAMP_NODES))
        t = ((roots + 1) / 2) ** 2  # Denser near zero, where a power law is infinite.
        first = nodes - (nodes > 0) * (1 - nodes % 2)
        low, high = edges[first], edges[first + (nodes > 0)]
        r = jnp.maximum(low + (high - low) * t, TOUCHING)
        shares = shares * (roots + 1) * (r / r[-1]) ** (self.dimensions - 1)
        shares /= shares.sum(axis=0)
        t = t - (middle := jnp.sum(shares * t, axis=0))
        shares *= 1 + t * (nodes - first - middle) / jnp.sum(shares * t**2, axis=0)
        r = r * (np.arange(ramps.count) > 0) + 0 * angles[:, None]
        return jnp.sum(shares * along_angle(model, r, angles[:, None]).mean(axis=0), axis=0)


@pytree
class Refinement:
    """A user's bins, and how finely they are cut."""

    bins: Bins
    parts: int = static()  # Of most of the rings that were asked for.

    @classmethod
    def of(cls, bins: Bins, across: float) -> "Refinement":
        """For a field that is so many groups across."""
        wanted = np.clip(RINGS_PER_GROUP * across, FEWEST_RINGS, MOST_RINGS)
        return cls(bins, math.ceil(wanted / bins.shown))

    @property
    def _tops(self) -> list[np.ndarray]:
        bins = self.bins
        asked = bins.shown - (bins.basis != "tophat")
        first = NEAR_ZERO if self.parts < len(NEAR_ZERO) else _evenly(self.parts + 8) ** 1.5
        parts = [max(self.parts, SECOND_PARTS), *[self.parts] * asked][: asked - 1]
        parts += [RINGS_PER_KNOT] * (bins.edges.shape[-1] - 1 - bins.below - asked)
        below = [NEAR_ZERO[1::2], *[_evenly(RINGS_PER_KNOT)] * bins.below][: max(bins.below - 1, 0)]
        return [*below, first, *map(_evenly, parts)]

    @property
    def fine(self) -> Cut:
        """The bins in which the data are summed. They have the user's basis."""
        return _cut(self.bins, self._tops)

    def to_bins(self, dtype: np.dtype) -> Float[Array, "bins fine"]:
        """How much of each fine bin is part of each of the user's."""
        bins, tops = self.bins, self._tops
        rings = np.repeat(np.arange(len(tops)), list(map(len, tops)))
        radial = np.eye(len(tops))[:, rings]
        if bins.basis != "tophat":
            shares, each = np.concatenate([[0], *tops]), np.eye(len(tops) + 1)
            rings = np.append(0, rings)
            radial = each[:, rings] * (1 - shares) + each[:, rings + 1] * shares
        whole = _in_every_direction(bins, radial.astype(dtype))[-bins.count :]
        return whole.at[:, 0].set(bins.self_pairs(dtype))

    def to_fine(self, dtype: np.dtype) -> Float[Array, "fine ramps"]:
        """The fine bin that each ramp is part of."""
        ramps = np.arange(2 * sum(map(len, self._tops)))
        owners = (ramps + (self.bins.basis != "tophat")) // 2
        return _in_every_direction(self.bins, np.eye(owners[-1] + 1, dtype=dtype)[:, owners])

    def splines(self, dtype: np.dtype) -> Float[Array, "splines ramps"]:
        """Quadratic B-splines in each direction, which add up to one. Self-pairs have their own."""
        edges = jnp.asarray(self.fine.bins.edges)[1:]
        knots = jnp.append(edges[:-1:RINGS_PER_KNOT], edges[-1])
        ramps = np.arange(2 * len(edges) - 2)
        span = ramps // (2 * RINGS_PER_KNOT)
        widths = jnp.pad(jnp.diff(knots), 1)
        before, width, after = (widths[span + k] for k in range(3))
        t = divide(edges[(ramps + 1) // 2] - knots[span], width, width > 0)
        falling = (1 - t) ** 2 * divide(width, before + width, width > 0)
        rising = t**2 * divide(width, width + after, width > 0)
        radial = jnp.zeros((len(knots) + 1, len(ramps)), dtype)
        values = jnp.stack([falling, 1 - falling - rising, rising]).astype(dtype)
        return _in_every_direction(self.bins, radial.at[span + np.c_[:3], ramps].set(values))
