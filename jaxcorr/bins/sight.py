"""Bins along a line of sight: of (s, |μ|), or of (r_p, |π|).

A pair's lag is then (π, r_p): its parts along the line and across it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.corners import turn_hats, under_hats
from jaxcorr.bins.edges import MAX_BINS, checked_edges
from jaxcorr.bins.kernels import TOUCHING, Pairs
from jaxcorr.bins.membership import ULPS, Bins, Located, Quadrature, interval_of
from jaxcorr.support.arrays import default_float, is_traced, module_for, whole_number
from jaxcorr.support.foreign import lengths_in
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Index, Int, PerBin

# A model is averaged over this many values of each coordinate in a bin.
NODES = 8
# A node with no width has this weight at each of them.
TINY = 1e-200
# Pairs beyond the cells are in at least so many bins of |μ|, unless the cells have fewer.
HIDDEN_DIVISIONS = 10


@pytree
class SightBins(Bins):
    """The full set is the self-pairs, the cells asked for, and hidden bins for each ring of s.

    Cells run through the rings for one bin of μ or π after another. On the linear basis they are
    nodes, which `Corners` describes.

    Attributes:
        hidden_divisions: Each hidden ring is divided into this many equal bins of |μ|. With bins
            of μ, it divides their number.
    """

    hidden_divisions: int = static(default=1)

    @classmethod
    def of(cls, rings: Bins, along: str, cuts: Sequence[float], hidden: int) -> "SightBins":
        """Those with these rings."""
        return replace(cls(**vars(rings)), along=along, cuts=tuple(cuts), hidden_divisions=hidden)

    def undivided(self) -> tuple[Bins, Float[np.ndarray, "fewer bins"]]:
        """The bins of files before version 4, whose hidden rings are whole; and what each holds."""
        whole = replace(self, hidden_divisions=1)
        owners = self.first_hidden + self._hidden_rings.repeat(self.hidden_divisions)
        owners = np.r_[: self.first_hidden, owners]
        return whole, np.eye(whole.count, dtype=np.float32)[:, owners]

    @property
    def divisions(self) -> int:
        return len(self.cuts) - 1

    @property
    def directed(self) -> bool:
        return True

    @property
    def hides_directions(self) -> bool:
        return self.hidden_divisions > 1

    @property
    def first_hidden(self) -> int:
        """The first bin after the cells."""
        return 1 + self.divisions * self.shown

    @property
    def count(self) -> int:
        return self.first_hidden + len(self._hidden_rings) * self.hidden_divisions

    @property
    def skipped(self) -> int:
        """Rings that the cells fill have no hidden bins, if those would be many."""
        return self.shown * (self.along == "mu" and self.hides_directions)

    @property
    def _hidden_rings(self) -> Int[np.ndarray, " rings"]:
        return np.r_[
            : self.below,
            self.below + self.skipped : self.edges.shape[-1] - (self.basis == "tophat"),
        ]

    @property
    def layout(self) -> tuple[object, ...]:
        return (*super().layout, self.along, np.array(self.cuts, np.float32).tobytes())

    @property
    def visible(self) -> slice:
        return slice(0 if self.shows_self_pairs else 1, self.first_hidden)

    @property
    def middles(self) -> Float[np.ndarray, " cells"]:
        """Of μ or π, in each cell."""
        cuts = np.asarray(self.cuts)
        return np.repeat((cuts[1:] + cuts[:-1]) / 2, self.shown)

    def rings(self) -> tuple[Int[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
        """In place of a direction, each bin has a number that those of like μ or π share."""
        cells = np.tile(np.arange(self.below, self.below + self.shown), self.divisions)
        hidden = np.repeat(self._hidden_rings, self.hidden_divisions)
        return np.r_[-1, cells, hidden], np.r_[-1, self.middles, -np.ones(len(hidden))]

    def divided_rings(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.asarray(self.edges)
        low, high = edges[self.below], edges[self.below + self.shown]
        if self.along == "mu":
            divided = (edges[1:] > low) & (edges[:-1] < high)
            return divided, (edges[1:] + edges[:-1]) / 2 / self.divisions
        finest = min(np.diff(edges[self.asked]).min(), np.diff(self.cuts).min())
        return edges[:-1] < np.hypot(high, self.cuts[-1]), np.full(len(edges) - 1, finest)

    def quadrature(self, dimensions: int, nodes: int = NODES) -> Quadrature:
        if self.basis != "tophat":
            return self._about_nodes()
        steps = (np.arange(nodes) + 0.5) / nodes
        first, second = np.repeat(steps**2, nodes)[:, None], np.tile(steps, nodes)[:, None]
        low, _, high = map(np.asarray, self._all_limits())
        r = np.maximum(low + (high - low) * first, TOUCHING)
        width = np.full(self.count, 1 / self.hidden_divisions)
        start = width * ((np.arange(self.count) - self.first_hidden) % self.hidden_divisions)
        cells = slice(1, self.first_hidden)
        start[cells], width[cells] = (
            np.repeat(x, self.shown) for x in (self.cuts[:-1], np.diff(self.cuts))
        )
        along = start + width * second
        shares = np.sqrt(first) * (r / r[-1]) ** 2
        if self.along == "pi":
            shares[:, cells] = np.sqrt(first) * r[:, cells]
            r[:, cells] = np.hypot(r[:, cells], along[:, cells])
            along[:, cells] /= r[:, cells]
        return Quadrature(r, np.arccos(along), shares / shares.sum(axis=0))

    def _about_nodes(self) -> Quadrature:
        """`quadrature` on the linear basis."""
        r, radial = under_hats(*map(np.asarray, self._all_limits()))
        # A hidden node has every direction.
        along, turns = (
            np.repeat(x, self.count, axis=1) for x in under_hats(*np.c_[[0, 0.5, 1, 1, 1]])
        )
        cells = slice(1, self.first_hidden)
        along[:, cells], turns[:, cells] = (
            np.repeat(x, self.shown, axis=1) for x in turn_hats(self)
        )
        r, along = np.broadcast_arrays(np.maximum(r, TOUCHING)[:, None], along)
        r, along = (x.reshape(-1, self.count).copy() for x in (r, along))
        shares = ((radial + TINY)[:, None] * turns).reshape(r.shape) * (r / r[-1]) ** 2
        if self.along == "pi":
            shares[:, cells] /= r[:, cells]
            r[:, cells] = np.hypot(r[:, cells], along[:, cells])
            along[:, cells] /= r[:, cells]
        return Quadrature(r, np.arccos(along), shares / shares.sum(axis=0))

    def times(self, factor: float) -> "Bins":
        cuts = self.cuts if self.along == "mu" else tuple(factor * x for x in self.cuts)
        return replace(super().times(factor), cuts=cuts)

    def trend_modes(self, degree: int) -> list[PerBin]:
        squares = self._all_limits()[1] ** 2
        if self.along == "pi":
            squares = squares + np.maximum(self.rings()[1], 0).astype(squares.dtype) ** 2
        return [(squares / squares[self.visible][-1]) ** degree]

    def self_bin(self) -> Index:
        return jnp.zeros((), jnp.int32)

    def locate(self, pairs: Pairs) -> Located:
        def ring(separation: Array) -> Array:
            return self.ring_of(lax.stop_gradient(separation))

        along, across = lax.stop_gradient(pairs.lag)
        separation = lax.stop_gradient(pairs.separation)
        index = self.in_sight(ring(separation), ring(across), separation, along)
        return jnp.where(pairs.same, 0, index), None

    def bin_of(self, ring: Int[Array, "..."], division: Int[Array, "..."]) -> Int[Array, "..."]:
        """With bins of π, a ring of r_p has those divisions, and a ring of s the later ones."""
        cell = 1 + division * self.shown + ring - self.below
        inside = (ring >= self.below) & (ring < self.below + self.shown)
        turn = division * self.hidden_divisions // self.divisions
        xp = module_for(ring, division)
        if self.along == "pi":
            inside = inside & (division < self.divisions)
            turn = xp.maximum(division - self.divisions, 0)
        hidden = ring - self.skipped * (ring >= self.below)
        return xp.where(inside, cell, self.first_hidden + hidden * self.hidden_divisions + turn)

    @property
    def all_divisions(self) -> int:
        return self.divisions + self.hidden_divisions * (self.along == "pi")

    def cut_thresholds(self) -> Float[Array, " cuts"]:
        """Where each bin of μ or π begins, and the last ends. A pair on an edge goes above it.

        The `leeway` of μ depends on the separation, so there it is left to be added to |π|.
        """
        cuts = np.asarray(self.cuts, default_float())
        side = np.append(-np.ones(self.divisions, np.int8), np.int8(1))
        allowed = 2 * ULPS * np.finfo(cuts.dtype).eps * cuts
        return cuts + side * (allowed + self.leeway if self.along == "pi" else allowed)

    def in_sight(
        self, ring: Array, across: Array, separation: Array, along: Array
    ) -> Int[Array, "..."]:
        """The bin of distinct samples, from the rings of their s and r_p, and their s and |π|."""
        cuts = self.cut_thresholds()
        length = jnp.where(separation > 0, separation, jnp.inf)
        if self.along == "mu":
            division = interval_of(cuts[1:-1], (along + self.leeway) / length)
            return self.bin_of(ring, division).astype(jnp.int32)
        inside = (along >= cuts[0]) & (along <= cuts[-1])
        inside &= (across >= self.below) & (across < self.below + self.shown)
        turn = interval_of(
            np.arange(1, self.hidden_divisions) / self.hidden_divisions, along / length
        )
        division = jnp.where(inside, interval_of(cuts[1:-1], along), self.divisions + turn)
        return self.bin_of(jnp.where(inside, across, ring), division).astype(jnp.int32)


def checked_cuts(
    mu: int | None, pi: ArrayLike, line_of_sight: int | None, ndim: int, unit: str
) -> tuple[str, tuple[float, ...]] | None:
    """The `along` and `cuts` that a user's options ask for, if any."""
    if mu is None and pi is None:
        if line_of_sight is not None:
            raise ValueError("line_of_sight is for bins of mu or pi; pass one of them.")
        return None
    if mu is not None and pi is not None:
        raise ValueError("Bins are of (s, mu) or of (r_p, pi); pass mu or pi, not both.")
    if ndim != 3:
        raise ValueError(
            f"A line of sight needs positions in three dimensions, but these are in {ndim}; on the "
            "sky, add a redshift or a distance."
        )
    if mu is not None:
        if whole_number("mu", mu) > MAX_BINS:
            raise ValueError(f"mu is {mu:,}, and the limit is {MAX_BINS:,} bins; use fewer.")
        return "mu", tuple(np.linspace(0, 1, mu + 1).tolist())
    if is_traced(pi) or np.ndim(pi) != 1:
        raise ValueError("pi must be the edges of |pi|, as from linear_edges, and not be traced.")
    return "pi", tuple(np.asarray(checked_edges(lengths_in(unit, "pi", pi)), float).tolist())


def covering(
    cuts: tuple[str, tuple[float, ...]] | None,
    edges: ArrayLike,
    basis: str,
    extent: float | None,
    of_objects: bool = False,
    is_even: bool = False,
    **options: Any,
) -> Bins:
    """`Bins.covering`, along the line of sight if there are `cuts`.

    A field that `is_even` has the same pairs about every point, so far pairs need no direction.
    """
    bins = Bins.covering(edges, basis, extent, **options)
    if cuts is None:
        return bins
    if basis != "tophat" and not of_objects or is_traced(edges) or bins.sectors:
        raise ValueError(
            "mu and pi need edges that are not traced, no sectors, and for a map top-hat bins."
        )
    along, values = cuts
    if bins.shown * (len(values) - 1) > MAX_BINS:
        raise ValueError(
            f"{bins.shown} bins of separation by {len(values) - 1} of {along} is over the limit "
            f"of {MAX_BINS:,} cells; use fewer."
        )
    if basis != "tophat":  # The last node fades over a ring, and another must lie beyond that.
        asked = checked_edges(edges)
        least = asked[-1] + 2 * (asked[-1] - asked[-2])
        bins = Bins.covering(edges, basis, extent and max(extent, float(least)), **options)
    elif along == "pi":  # A ring ends just past the cells, so that farther pairs need no r_p.
        asked = checked_edges(edges)
        reach = 1.001 * np.hypot(asked[-1], values[-1])
        wider = Bins.covering(np.append(asked, reach).astype(asked.dtype), basis, extent, **options)
        bins = replace(wider, shown=bins.shown)
    count = len(values) - 1
    divisors = (k for k in range(HIDDEN_DIVISIONS, count) if count % k == 0)
    hidden = HIDDEN_DIVISIONS if along == "pi" else next(divisors, count)
    return SightBins.of(bins, along, values, 1 if is_even or basis != "tophat" else hidden)
