"""A map merged into about a thousand cells, on which dense algebra is quick. This runs on the host.

Pairs of cells are dealt to the bins in order of separation, until each bin has its true share of
the pairs. A small map's cells are its samples, and that is then exact.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.errors.cells import CellMatrix, MergedSamples, PerCell, clustered
from jaxcorr.errors.samples import Samples
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.spaces.base import Space
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Int, Map

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CELLS, MOST_GROUPS = 1024, 128
# Cells resolve the bins if the first holds this many times the pairs that lie within a cell, and
# no other is narrower than this share of it. More bins than this would take too much memory.
FIRST_BIN, NARROWEST, MOST_BINS = 2.5, 0.9, 66
# A first edge under this share of its bin's width leaves out only pairs at one position.
NEAR_ZERO = 1e-3


def compact(places: np.ndarray, importance: Map, count: int) -> Int[np.ndarray, " points"]:
    """Labels from 0 for at most `count` cells, none of which is empty."""
    if len(places) <= count:
        return np.arange(len(places))
    return np.unique(clustered(places, importance, count)[1], return_inverse=True)[1]


def _within_groups(places: np.ndarray, importance: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`compact`, into about `CELLS`, of which each group has its share."""
    if len(places) <= CELLS:
        return np.arange(len(places))
    shares = np.bincount(groups, importance) / importance.sum()
    if len(shares) > MOST_GROUPS:
        raise ValueError(
            f"Intervals for a large map take at most {MOST_GROUPS} groups, but there are "
            f"{len(shares):,}. Take errors from a model (--error-model) or from patches."
        )
    labels, count = np.zeros(len(places), int), 0
    for group, share in enumerate(shares):
        mine = groups == group
        labels[mine] = count + compact(places[mine], importance[mine], max(1, round(share * CELLS)))
        count = labels.max() + 1
    return labels


@compiled(light=True)
def _offsets(space: Space, weights: Map) -> Float[Array, "axes samples"]:
    return space.offsets(weights)


@compiled(light=True)
def _separations(space: Space, samples: Int[Array, " cells"]) -> Float[Array, "cells cells"]:
    return space.pairs_between(samples, samples).separation


@pytree
class CoarseField(MergedSamples):
    """The cells of the observed samples, and the pairs between them."""

    places: Float[np.ndarray, "cells axes"]
    spread: PerCell  # The variance of the samples' places along one axis.
    dimensions: int
    distances: CellMatrix  # On a sphere, chords.
    basis: Float[np.ndarray, "cells columns"]  # u, of what is projected out.
    ranks: Float[np.ndarray, "2 cells cells"]  # The pair weight that is nearer, and no farther.
    limits: Float[np.ndarray, " edges"]  # The same at each bin's edges.

    @classmethod
    def of_map(cls, measurement: Measurement, samples: Samples, near: np.ndarray) -> "CoarseField":
        """Given the neighbour sums of the weights. The cells do not depend on the map's values."""
        from scipy.linalg import orth
        from scipy.spatial.distance import cdist

        space = measurement.geometry.space
        side = measurement.coupling.sides[0]
        observed, alpha = samples.observed, samples.weights
        places = np.asarray(_offsets(space, side.weights), float).T[observed]
        n = np.asarray(measurement.coupling.response.pair_weight, float)
        # Every bin gets as many cells, so the few samples behind the widest are not lost.
        importance = alpha * (near[n > 0].T @ (1 / n[n > 0]))
        groups = np.zeros(len(observed), int)
        if side.groups is not None:
            groups = np.unique(np.asarray(side.groups.labels)[observed], return_inverse=True)[1]
        labels = _within_groups(places, importance, groups)
        cells = MergedSamples.of(labels, alpha, labels.max() + 1)
        weights, centres = cells.weights, np.asarray(cells.mean(places.T)).T
        squares = np.sum((places - centres[labels]) ** 2, axis=1)
        if space.wraps:
            middlemost = np.lexsort((squares, labels))[
                np.cumsum(np.bincount(labels)) - np.bincount(labels)
            ]
            distances = np.asarray(_separations(space, observed[middlemost]), float)
        else:
            distances = cdist(centres, centres)
        templates = () if side.basis is None else np.asarray(side.basis, float)[:, observed]
        owners, *averages = cells.mean(np.array([groups, *templates], float))
        columns = np.vstack([owners.round() == np.arange(groups.max() + 1)[:, None], *averages])
        roots = np.sqrt(weights)[:, None]
        return cls(
            **vars(cells),
            places=centres,
            spread=cells.mean(squares) / space.dimensions,
            dimensions=space.dimensions,
            distances=distances,
            basis=roots * orth(roots * columns.T, 1e-6),
            ranks=_ranks(distances, weights),
            limits=np.append(0, np.cumsum(n)) / n.sum(),
        )

    def resolve(self, measurement: Measurement) -> bool:
        """Whether the bins are so wide that merging hardly changes the estimate's scatter."""
        bins = measurement.geometry.bins
        widths = np.diff(np.asarray(bins.edges))
        first = bins.below  # Hidden bins in front do no harm if they hold only the self-pairs.
        plain = bins.basis == "tophat" and bins.count <= MOST_BINS + first
        plain &= bins.edges[first] <= NEAR_ZERO * widths[first]
        plain &= measurement.coupling.smoothing is None  # It magnifies the cells' errors.
        wide = plain and widths[bins.visible].min() >= NARROWEST * widths[first]
        return bool(wide and self.limits[first + 1] >= FIRST_BIN * self.weights @ self.weights)

    def gaussian(self, length: float) -> CellMatrix:
        """The covariance for C = exp(−r²/2 length²), as if each cell were a Gaussian blob."""
        widened = length**2 + self.spread[:, None] + self.spread
        matrix = np.asarray(length**2 / widened) ** (self.dimensions / 2)
        matrix *= np.exp(np.maximum(-(self.distances**2) / (2 * widened), -50))
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), self.noise(1.0)))
        return matrix

    def weighted_residual(self, rows: np.ndarray) -> np.ndarray:
        """W times each row."""
        return rows * self.weights - rows @ self.basis @ self.basis.T

    def projected(self, matrix: CellMatrix) -> CellMatrix:
        """W · matrix · W, for a symmetric one."""
        u = self.basis
        images = matrix @ u
        z = self.weights[:, None] * images - u @ (u.T @ images) / 2
        result = matrix * self.weights
        result *= self.weights[:, None]
        result -= np.c_[z, u] @ np.c_[u, z].T
        return result

    def memberships(self) -> Iterator["csr_array"]:
        """Each bin's d_p. A pair whose weight lies across an edge is shared."""
        from scipy.sparse import csr_array

        low, high = self.ranks.reshape(2, -1)
        for start, end in zip(self.limits[:-1], self.limits[1:], strict=True):
            k = np.flatnonzero((high > start) & (low < end))
            shares = (np.minimum(high[k], end) - np.maximum(low[k], start)) / (high[k] - low[k])
            yield csr_array((shares, np.divmod(k, len(self.weights))), self.distances.shape)


def _ranks(distances: CellMatrix, weights: PerCell) -> Float[np.ndarray, "2 cells cells"]:
    # Single precision ties the pairs whose separations differ only by round-off.
    rounded = np.float32(distances / (distances.max() or 1))
    levels = np.unique(rounded, return_inverse=True)[1].reshape(distances.shape)
    totals = np.bincount(levels.ravel(), np.outer(weights, weights).ravel())
    running = np.append(0, np.cumsum(totals + 1e-15))
    return np.array([running[levels], running[levels + 1]]) / running[-1]
