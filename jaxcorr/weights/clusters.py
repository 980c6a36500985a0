"""A coarse copy of a field: its samples in a few hundred clusters, with the pairs between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import divide, magnitude, matmul
from jaxcorr._support.pytree import pytree, static
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.bins.membership import Bins
from jaxcorr.geometry.base import Geometry, Reducer
from jaxcorr.geometry.methods import DENSE, Method

CLUSTERS = 256
# Pairs between two clusters are averaged over this many samples of each.
DELEGATES = 8


def _spaced(shares: Array, levels: Array) -> Array:
    """The indices at which the running total of `shares` passes these levels, from 0 to 1."""
    running = jnp.cumsum(shares)
    return jnp.searchsorted(running, levels * running[-1]).clip(0, len(shares) - 1)


class Clustering(NamedTuple):
    """Each sample's place, the clusters' centres, and each sample's cluster."""

    places: Array
    centres: Array
    labels: Array

    @classmethod
    def of(cls, places: Array, importance: Array) -> "Clustering":
        """Clusters of samples of shape (D, size), which are smaller where `importance` is high."""
        places = places.T / magnitude(places)
        # Steps of the golden ratio spread a draw evenly in any order of the samples.
        levels = (0.5 + jnp.arange(16 * CLUSTERS, dtype=places.dtype) * 0.6180339887498949) % 1
        drawn = places[_spaced(importance, levels)]

        def nearest(x: Array, centres: Array) -> Array:
            return lax.map(
                lambda x: jnp.argmin(jnp.sum((x - centres) ** 2, axis=1)), x, batch_size=1024
            )

        def improve(_: Any, centres: Array) -> Array:
            members = (nearest(drawn, centres) == jnp.arange(CLUSTERS)[:, None]).astype(drawn.dtype)
            count = members.sum(axis=1, keepdims=True)
            return jnp.where(count > 0, divide(matmul(members, drawn), count, count > 0), centres)

        centres = lax.fori_loop(0, 6, improve, drawn[:CLUSTERS])
        return cls(places, centres, nearest(places, centres))

    def totals(self, x: Array) -> Array:
        """The sum over each cluster, along the last axis."""
        return jax.ops.segment_sum(x.T, self.labels, CLUSTERS).T

    def spacings(self) -> Array:
        """Each centre's distance from its neighbours."""
        squares = jnp.sum((self.centres[:, None] - self.centres) ** 2, axis=-1)
        return jnp.sqrt(jnp.sort(jnp.where(squares > 0, squares, 4), axis=1)[:, :4].mean(axis=1))

    def spread(self, values: Array, present: Array, width: Array, places: Array) -> Array:
        """From the clusters that are `present` to some places, smoothed over each one's width."""

        def at(x: Array) -> Array:
            closeness = -jnp.sum((x - self.centres) ** 2, axis=1) / (2 * width**2)
            return matmul(jax.nn.softmax(closeness, where=present), values)

        return lax.map(at, places, batch_size=CLUSTERS)


class Averaged(NamedTuple):
    """A kernel's `Clusters.matrix`, which can stand in for it."""

    matrix: Array


@pytree
class Clusters(Geometry):
    """Clusters as samples. Two of them belong to each bin by the share of their pairs that do."""

    shape: tuple[int, ...] = static()
    bins: Bins
    reach: Any
    places: Any
    pairs: Pairs  # Among the delegates.
    shares: Any  # Of each of those in its two clusters' average.
    membership: Any  # (bins, clusters, clusters)
    squares: Any  # The same for d(p)², which falls short of it on the linear basis.

    footprint = None

    @classmethod
    def of(cls, geometry: Geometry, clustering: Clustering, alpha: Array) -> "Clusters":
        """The copy of a geometry whose samples have these weights."""
        totals = clustering.totals(alpha)
        order = jnp.argsort(clustering.labels)
        levels = (
            jnp.cumsum(totals)[:, None]
            - totals[:, None] * (jnp.arange(DELEGATES) + 0.5) / DELEGATES
        )
        pairs = geometry.pairs_among(order[_spaced(alpha[order], levels.ravel() / totals.sum())])
        # Within a cluster, self-pairs take their true share.
        own = jnp.diag(divide(clustering.totals(alpha**2), totals**2, totals > 0))
        same = pairs.same.reshape((CLUSTERS, DELEGATES) * 2)
        counts = same.sum(axis=(1, 3)).astype(alpha.dtype)
        own = jnp.where(counts == DELEGATES**2, 1, own)
        shares = jnp.where(
            same,
            divide(own, counts, counts > 0)[:, None, :, None],
            divide(1 - own, DELEGATES**2 - counts, counts < DELEGATES**2)[:, None, :, None],
        )
        # Bins narrower than the delegates' spacing would be judged by a few chance pairs.
        closest = jnp.median(jnp.where(pairs.separation > 0, pairs.separation, jnp.inf).min(axis=1))
        resolved = pairs._replace(
            separation=jnp.where(pairs.same, 0, jnp.maximum(pairs.separation, 3 * closest))
        )

        def by_clusters(x: Array) -> Array:
            return x.reshape(same.shape).swapaxes(1, 2).reshape(CLUSTERS**2, -1)

        bins = geometry.bins
        rows = jax.tree.map(by_clusters, (resolved, shares))
        membership = bins.sums(*rows).T.reshape(-1, CLUSTERS, CLUSTERS)
        squares = (
            None
            if bins.basis == "tophat"
            else jnp.moveaxis(bins.products(*rows), 0, -1).reshape(2, *membership.shape)
        )
        places = divide(clustering.totals(alpha * geometry.offsets(alpha)), totals, totals > 0)
        return cls((CLUSTERS,), bins, geometry.extent, places, pairs, shares, membership, squares)

    @property
    def extent(self) -> Any:
        return self.reach

    def matrix(self, kernel: Kernel) -> Array:
        if isinstance(kernel, Averaged):
            return kernel.matrix
        values = evaluate(kernel, self.pairs).reshape(self.shares.shape)
        return jnp.sum(values * self.shares, axis=(1, 3)).astype(self.shares.dtype)

    def _binned(self, kernel: Kernel | None) -> Array:
        return self.membership if kernel is None else self.membership * self.matrix(kernel)

    def neighbour_sums(self, a: Array, kernel: Kernel | None = None) -> Array:
        return matmul(self._binned(kernel), a)

    def neighbour_sums_of_rows(self, a: Array) -> Array:
        return matmul(a, self.membership.reshape(-1, self.size).T).reshape(len(a), -1, self.size)

    def pair_sums(self, a: Array, b: Array | None = None, kernel: Kernel | None = None) -> Array:
        return matmul(self.neighbour_sums(a, kernel), a if b is None else b)

    def _reduce_pairs(
        self, reducer: Reducer, a: Array, b: Array | None, kernel: Kernel | None
    ) -> Array:
        # Only `overlap` on the linear basis comes here.
        squares = self.squares if kernel is None else self.squares * self.matrix(kernel)
        return matmul(matmul(squares, a), a if b is None else b)

    def unresolved(self, excess: Array) -> Array:
        """What white noise adds to tr(d_p T d_q T) because a bin's edge cuts through clusters."""
        shared = (self.membership * excess * excess[:, None]).reshape(self.bins.count, -1)
        return self.overlap(excess) - matmul(shared, self.membership.reshape(self.bins.count, -1).T)

    def convolve(self, a: Array, kernel: Kernel) -> Array:
        return matmul(a, self.matrix(kernel))

    def pairs_among(self, samples: Array) -> Pairs:
        return jax.tree.map(lambda x: x[samples * DELEGATES][:, samples * DELEGATES], self.pairs)

    def offsets(self, weights: Array) -> Array:
        return self.places - matmul(self.places, weights)[:, None]

    def round_off(self, a: Array, b: Array, pair_weight: Array) -> Array:
        return jnp.zeros_like(pair_weight)

    def field_methods(self, kernel: Kernel) -> list[Method]:
        return [DENSE]
