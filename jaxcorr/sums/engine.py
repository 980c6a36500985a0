"""The interface of the engines that sum over pairs."""

import abc
from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.spaces.base import Space
from jaxcorr.sums.gram import gram
from jaxcorr.support.arithmetic import groups_of, matmul
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, BinMatrix, Float, Map, Neighbours, PerBin

# A batch of maps shares the cache while it holds about this many samples.
BATCH_SAMPLES = 2**17
# `sums_between` holds about this many neighbour sums at a time.
HELD_NEIGHBOURS = 2**25

Rows: TypeAlias = Float[Array, "rows samples"]
Others: TypeAlias = Float[Array, "others samples"]
# Σ_i weights_i K_pi K_qi, and each row's product with each K_p.
NeighbourMoments: TypeAlias = tuple[BinMatrix, Float[Array, "rows bins"]]


class Engine(abc.ABC):
    """Sums over the pairs of a space, by bin. An engine is a pytree.

    Sums run over ordered pairs, i = j included, and over all bins, hidden ones included. Maps are
    flat and finite, and nothing is checked. An engine must give three sums. The rest follow from
    them, and are overridden only where an engine knows better.
    """

    space: Space
    bins: Bins

    @abc.abstractmethod
    def neighbour_sums(self, a: Map) -> Neighbours:
        """K_pi = Σ_j d_ij(p) a_j."""

    @abc.abstractmethod
    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        """Σ_j kernel(r_ij) a_j for each row a."""

    @abc.abstractmethod
    def times(self, kernel: Kernel) -> "Engine":
        """The engine whose sums have d_ij(p) kernel(r_ij) in place of d_ij(p)."""

    # Sums that follow

    def pair_sums(self, a: Map, b: Map | None = None) -> PerBin:
        """Σ_ij d_ij(p) a_i b_j, with b = a by default."""
        return matmul(self.neighbour_sums(a), a if b is None else b)

    def overlap(self, a: Map, b: Map | None = None) -> BinMatrix:
        """H_pq = Σ_ij d_ij(p) d_ij(q) a_i b_j. For the linear basis, override this."""
        return jnp.diag(self.pair_sums(a, b))

    def neighbour_moments(self, a: Map, weights: Map, rows: Rows) -> NeighbourMoments:
        """All that M needs of the neighbour sums of `a`. The first of the rows is `weights`."""
        return moments_of(self.neighbour_sums(a), weights, rows)

    def neighbour_sums_of_rows(self, rows: Rows) -> Float[Array, "rows bins samples"]:
        """`neighbour_sums` of each row."""
        return lax.map(self.neighbour_sums, rows, batch_size=min(len(rows), self.maps_at_once))

    def sums_between(self, a: Rows, b: Others | None = None) -> Float[Array, "rows others bins"]:
        """`pair_sums` of each row of `a` with each of `b`."""
        others = a if b is None else b
        size = self.space.size
        most = max(1, min(self.maps_at_once, HELD_NEIGHBOURS // (size * self.bins.count)))
        groups = groups_of(most, len(a))
        padded = jnp.pad(a, ((0, -len(a) % groups), (0, 0))).reshape(groups, -1, size)
        sums = lax.map(lambda rows: matmul(self.neighbour_sums_of_rows(rows), others.T), padded)
        return sums.reshape(-1, *sums.shape[2:])[: len(a)].swapaxes(1, 2)

    def round_off(self, a: Map, b: Map, pair_weight: PerBin) -> PerBin:
        """For each bin, the pair weight of `a` and `b` below which it cannot be trusted."""
        return jnp.zeros_like(pair_weight)

    # How the engine is best used

    @property
    def work(self) -> int:
        """About how many operations a sum takes."""
        return self.space.size**2

    @property
    def maps_at_once(self) -> int:
        """How many maps' pair sums are best computed together."""
        return max(1, BATCH_SAMPLES // self.space.size)

    def cached(self, dtype: np.dtype) -> Self:
        """An equal engine that keeps whatever speeds up repeated sums."""
        return self

    def stepped(self) -> "tuple[Engine, Steps] | None":
        """If kernels are taken in steps of separation: the engine for those, and the steps."""
        return None

    def with_bins(self, bins: Bins) -> Self:
        """The engine with the same full set of bins, shown otherwise."""
        return replace(self, bins=bins)


def moments_of(near: Neighbours, weights: Map, rows: Rows) -> NeighbourMoments:
    """G, and rows · K_p, for the neighbour sums K."""
    if len(rows) < 4:  # A product with a vector needs no copy of K.
        return gram(near, weights), jnp.stack([matmul(near, row) for row in rows])
    return gram(near, weights), matmul(near, rows.T).T
