"""A coarse copy of a field: its samples in a few hundred clusters, with the pairs between them."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.base import Places, Space
from jaxcorr.sums.engine import Engine, Rows
from jaxcorr.support.arithmetic import divide, magnitude, matmul
from jaxcorr.support.k_means import k_means, nearest
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, BinMatrix, Bool, Float, Int, Map, Neighbours, Scalar

# Enough to resolve the weights' pattern, and few enough for an exact covariance at each step.
CLUSTERS = 256
# Pairs between two clusters are averaged over this many samples of each.
DELEGATES = 8
# The centres come from this many rounds of k-means on this many samples for each.
ROUNDS = 6
DRAWN = 16
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Bins narrower than this many spacings of the delegates would be judged by a few chance pairs.
RESOLUTION = 3

PerCluster: TypeAlias = Float[Array, " clusters"]


def _spaced(shares: Map, levels: Float[Array, " n"]) -> Int[Array, " n"]:
    """The indices at which the running total of `shares` passes these levels, from 0 to 1."""
    running = jnp.cumsum(shares)
    return jnp.searchsorted(running, levels * running[-1]).clip(0, len(shares) - 1)


@pytree
class Clustering:
    """Each sample's place, the clusters' centres, and each sample's cluster."""

    places: Float[Array, "samples axes"]
    centres: Float[Array, "clusters axes"]
    labels: Int[Array, " samples"]

    @classmethod
    def of(cls, offsets: Float[Array, "axes samples"], importance: Map) -> "Clustering":
        """Clusters that are smaller where `importance` is high."""
        places = offsets.T / magnitude(offsets)
        # Steps of the golden ratio spread a draw evenly in any order of the samples.
        levels = (0.5 + jnp.arange(DRAWN * CLUSTERS, dtype=places.dtype) * GOLDEN_RATIO) % 1
        drawn = places[_spaced(importance, levels)]
        centres = k_means(drawn, drawn[:CLUSTERS], ROUNDS)
        return cls(places, centres, nearest(places, centres))

    def totals(self, x: Float[Array, "*rows samples"]) -> Float[Array, "*rows clusters"]:
        """The sum over each cluster."""
        return jax.ops.segment_sum(x.T, self.labels, CLUSTERS).T

    def spacings(self) -> PerCluster:
        """Each centre's distance from its four nearest neighbours."""
        squares = jnp.sum((self.centres[:, None] - self.centres) ** 2, axis=-1)
        return jnp.sqrt(jnp.sort(jnp.where(squares > 0, squares, 4), axis=1)[:, :4].mean(axis=1))

    def spread(
        self,
        values: PerCluster,
        present: Bool[Array, " clusters"],
        width: PerCluster,
        places: Float[Array, "places axes"],
    ) -> Float[Array, " places"]:
        """From the clusters that are `present` to some places, smoothed over each one's width."""

        def at(x: Array) -> Array:
            closeness = -jnp.sum((x - self.centres) ** 2, axis=1) / (2 * width**2)
            return matmul(jax.nn.softmax(closeness, where=present), values)

        return lax.map(at, places, batch_size=CLUSTERS)


class Averaged(NamedTuple):
    """A kernel's `Delegates.matrix`, which can stand in for it."""

    matrix: Float[Array, "clusters clusters"]


@pytree
class Delegates(Space):
    """Clusters as samples. What lies between two of them is an average over their delegates."""

    reach: Scalar
    places: Float[Array, "axes clusters"]
    pairs: Pairs  # Among the delegates.
    shares: Float[Array, "clusters delegates clusters delegates"]  # Of each pair in its average.

    shape = (CLUSTERS,)

    @classmethod
    def of(cls, space: Space, clustering: Clustering, alpha: Map) -> "Delegates":
        """The copy of a space whose samples have these weights."""
        totals = clustering.totals(alpha)
        order = jnp.argsort(clustering.labels)
        within = totals[:, None] * (jnp.arange(DELEGATES) + 0.5) / DELEGATES
        levels = (jnp.cumsum(totals)[:, None] - within).ravel() / totals.sum()
        delegates = order[_spaced(alpha[order], levels)]
        pairs = space.pairs_between(delegates, delegates)
        # Within a cluster, self-pairs take their true share.
        own = jnp.diag(divide(clustering.totals(alpha**2), totals**2, totals > 0))
        same = jnp.reshape(pairs.same, (CLUSTERS, DELEGATES) * 2)
        counts = same.sum(axis=(1, 3)).astype(alpha.dtype)
        own = jnp.where(counts == DELEGATES**2, 1, own)
        shares = jnp.where(
            same,
            divide(own, counts, counts > 0)[:, None, :, None],
            divide(1 - own, DELEGATES**2 - counts, counts < DELEGATES**2)[:, None, :, None],
        )
        places = divide(clustering.totals(alpha * space.offsets(alpha)), totals, totals > 0)
        return cls(space.extent, places, pairs, shares)

    @property
    def extent(self) -> Scalar:
        return self.reach

    def matrix(self, kernel: Kernel | Averaged) -> Float[Array, "clusters clusters"]:
        if isinstance(kernel, Averaged):
            return kernel.matrix
        values = evaluate(kernel, self.pairs).reshape(self.shares.shape)
        return jnp.sum(values * self.shares, axis=(1, 3)).astype(self.shares.dtype)

    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Pairs:
        return jax.tree.map(lambda x: x[rows * DELEGATES][:, columns * DELEGATES], self.pairs)

    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        return self.places - matmul(self.places, weights)[:, None]

    def places_of(self, samples: Int[np.ndarray, " points"]) -> Places:
        return np.asarray(self.places).T[samples]


@pytree
class Clusters(Engine):
    """Two clusters belong to each bin by the share of their delegates' pairs that do."""

    space: Delegates
    bins: Bins
    membership: Float[Array, "bins clusters clusters"]
    products: Float[Array, "2 bins clusters clusters"] | None  # On the linear basis.

    @classmethod
    def of(cls, space: Delegates, bins: Bins) -> "Clusters":
        """The engine for these bins."""
        separation, same, _ = space.pairs
        closest = jnp.median(jnp.where(separation > 0, separation, jnp.inf).min(axis=1))
        resolved = jnp.where(same, 0, jnp.maximum(separation, RESOLUTION * closest))

        def by_clusters(x: Array) -> Array:
            return x.reshape(space.shares.shape).swapaxes(1, 2).reshape(CLUSTERS**2, -1)

        rows = jax.tree.map(by_clusters, (space.pairs._replace(separation=resolved), space.shares))
        membership = bins.sums(*rows).T.reshape(-1, CLUSTERS, CLUSTERS)
        if bins.basis == "tophat":
            return cls(space, bins, membership, None)
        products = jnp.moveaxis(bins.products(*rows), 0, -1).reshape(2, *membership.shape)
        return cls(space, bins, membership, products)

    def neighbour_sums(self, a: Map) -> Neighbours:
        return matmul(self.membership, a)

    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        return matmul(rows, self.space.matrix(kernel))

    def times(self, kernel: Kernel) -> "Clusters":
        matrix = self.space.matrix(kernel)
        products = None if self.products is None else self.products * matrix
        return Clusters(self.space, self.bins, self.membership * matrix, products)

    def overlap(self, a: Map, b: Map | None = None) -> BinMatrix:
        if self.products is None:
            return super().overlap(a, b)
        return self.bins.overlap(matmul(matmul(self.products, a), a if b is None else b))

    def neighbour_sums_of_rows(self, rows: Rows) -> Float[Array, "rows bins samples"]:
        flat = self.membership.reshape(-1, CLUSTERS)
        return matmul(rows, flat.T).reshape(len(rows), -1, CLUSTERS)

    def unresolved(self, excess: Map) -> BinMatrix:
        """What white noise adds to tr(d_p T d_q T) because a bin's edge cuts through clusters."""
        shared = (self.membership * excess * excess[:, None]).reshape(self.bins.count, -1)
        return self.overlap(excess) - matmul(shared, self.membership.reshape(self.bins.count, -1).T)
