"""Bins cut so finely that a model is nearly level in each."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxcorr.bins.kernels import TOUCHING, Kernel, along_angle, is_directional
from jaxcorr.bins.membership import Bins
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, Float

# A bin has at least this many steps, each no wider than this in ln r.
STEPS, WIDEST_LOG = 4, 0.12
# A bin that starts at zero is cut at these shares of its width.
FROM_ZERO = np.array([1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
# A model that depends on direction is averaged over this many angles in each sector.
ANGLES = 6


class Steps(NamedTuple):
    """The steps of some bins. The first is for self-pairs."""

    bins: Bins
    separations: Float[Array, " steps"]  # The typical one in each.
    fold: Bool[Array, "bins steps"]  # Whether a step is part of a bin.

    @classmethod
    def of(cls, bins: Bins, dimensions: int, precision: type) -> "Steps":
        """For concrete top-hat bins, and distances of this precision in so many dimensions."""
        own = int(bins.below > 0)
        limits = np.concatenate(
            [[0], np.maximum(bins.thresholds(precision)[own:], 0), bins.edges[-1:]]
        )
        cuts = [_cuts(low, high) for low, high in itertools.pairwise(limits)]
        edges = np.concatenate([[0, 0], *cuts])
        fine = replace(bins, edges=edges, slack=0 * edges, below=2, shown=len(edges) - 3)

        ratio = edges[1:-1] / edges[2:]
        k = dimensions
        typical = np.append(0, edges[2:] * k / (k + 1) * (1 - ratio ** (k + 1)) / (1 - ratio**k))
        owners = np.append(0, own + np.repeat(np.arange(len(cuts)), [len(x) for x in cuts]))

        rings, angles = fine.rings()
        wide_rings, wide_angles = bins.rings()
        fold = (owners[rings] == wide_rings[:, None]) & (angles == wide_angles[:, None])
        if bins.sectors:  # Both sets start with the two bins that have no direction.
            fold[:, :2] = np.eye(bins.count, 2)
        separations = np.where(rings >= 0, typical[rings], TOUCHING)
        separations[0] = 0
        return cls(fine, separations, fold)

    def values(self, model: Kernel) -> Float[Array, " steps"]:
        """The model in each step."""
        if not is_directional(model):
            return model(self.separations)
        across = ((np.arange(ANGLES) + 0.5) / ANGLES - 0.5) * np.pi / self.bins.sectors
        angles = (self.bins.rings()[1] + across[:, None]).astype(self.separations.dtype)
        return along_angle(model, self.separations + 0 * angles, angles).mean(axis=0)


def _cuts(low: float, high: float) -> Float[np.ndarray, " cuts"]:
    """The tops of a bin's steps."""
    if low < 1e-3 * high:
        return low + (high - low) * FROM_ZERO
    count = max(STEPS, math.ceil(math.log(high / low) / WIDEST_LOG))
    return np.geomspace(low, high, count + 1)[1:]
