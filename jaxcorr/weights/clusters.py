"""A few hundred cells as the samples of a field, under a trace, with the pairs between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins
from jaxcorr.errors.cells import MergedSamples, spaced
from jaxcorr.spaces.base import Places, Space
from jaxcorr.sums.engine import Engine, Rows
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, BinMatrix, Float, Int, Map, Neighbours, Scalar

# Enough to resolve the weights' pattern, and few enough for an exact covariance at each step.
CLUSTERS = 256
# Pairs between two clusters are averaged over this many samples of each.
DELEGATES = 8
# Bins narrower than this many spacings of the delegates would be judged by a few chance pairs.
RESOLUTION = 3


class DelegateMatrix(NamedTuple):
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
    def of(cls, space: Space, cells: MergedSamples, alpha: Map) -> "Delegates":
        """The copy of a space whose samples have these weights."""
        totals, order = cells.weights, jnp.argsort(cells.labels)
        within = totals[:, None] * (jnp.arange(DELEGATES) + 0.5) / DELEGATES
        levels = (jnp.cumsum(totals)[:, None] - within).ravel() / totals.sum()
        delegates = order[spaced(alpha[order], levels)]
        pairs = space.pairs_between(delegates, delegates)
        # Within a cluster, self-pairs take their true share.
        own = jnp.diag(cells.noise(1.0))
        same = jnp.reshape(pairs.same, (CLUSTERS, DELEGATES) * 2)
        counts = same.sum(axis=(1, 3)).astype(alpha.dtype)
        own = jnp.where(counts == DELEGATES**2, 1, own)
        shares = jnp.where(
            same,
            divide(own, counts, counts > 0)[:, None, :, None],
            divide(1 - own, DELEGATES**2 - counts, counts < DELEGATES**2)[:, None, :, None],
        )
        return cls(space.extent, cells.mean(space.offsets(alpha)), pairs, shares)

    @property
    def extent(self) -> Scalar:
        return self.reach

    def matrix(self, kernel: Kernel | DelegateMatrix) -> Float[Array, "clusters clusters"]:
        if isinstance(kernel, DelegateMatrix):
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

    def unresolved(self, a: Map, b: Map) -> BinMatrix:
        """What two white noises add to tr(d_p T d_q T) because bins' edges cut through clusters."""
        shared = (self.membership * a * b[:, None]).reshape(self.bins.count, -1)
        return self.overlap(a, b) - matmul(shared, self.membership.reshape(self.bins.count, -1).T)
