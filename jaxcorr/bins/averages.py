"""A model's average over the pairs in each bin along a line of sight.

Such bins are too many for a matrix of bins by steps, so only the steps' weights are kept.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.corners import Corners
from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.arrays import module_for
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int, PerBin, Scalar

# A step of r_p with this many ordered pairs under a model's peak spreads half of its weight along π
# as they do, and half as those at every r_p do. Sparse randoms then add at most about 3% of noise.
FEW_PAIRS = 100


@pytree
class Averages:
    """A function from a model to those averages."""

    steps: Steps
    # Those of each step's lags. On the linear basis a lag is shared between four corners.
    weights: Float[Array, "corners lags steps"]
    fold: Float[Array, "4 cells bins"] | None  # That of `Corners`.

    @classmethod
    def of(cls, bins: Bins) -> "Averages":
        """For concrete bins. Every step has one pair, until it is told what it has."""
        if bins.basis == "tophat":
            steps = Steps.of(bins, 3)
            return cls(steps, steps.lags.shares[None], None)
        corners = Corners.of(bins)
        steps = Steps.of(corners.cells, 3)
        r, angles, shares = map(np.asarray, steps.lags)
        lags = r, r * np.cos(angles), r * np.sin(angles)
        weights = np.array(corner_shares(corners.cells, steps.owners, *lags)) * shares
        return cls(steps, weights, corners.fold)

    def without_edges(self) -> "Averages":
        """For a field with no edge. Its hidden bins get nothing."""
        fine = self.steps.bins
        volumes = np.zeros(fine.count)
        volumes[fine.visible] = fine.volumes(3, float(fine.edges[-1]))
        return replace(self, weights=self.weights * volumes)

    def over(self, pairs: Float[Array, " steps"], one: Scalar) -> "Averages":
        """For these weights of pairs in the steps, of which a typical pair has `one`."""
        fine = self.steps.bins
        if fine.along == "pi":
            cells = pairs[fine.visible].reshape(fine.divisions, fine.shown)
            pooled = cells.sum(axis=1, keepdims=True) * divide(cells, cells.sum(), cells > 0).sum(0)
            starts = np.array(fine.cuts[:-1])[:, None] - fine.cuts[0]
            peak = jnp.sum(pooled * (starts < fine.edges[fine.asked][1:]), axis=0)
            cells = pooled + (cells - pooled) * peak / (peak + FEW_PAIRS * one)
            pairs = jnp.asarray(pairs).at[fine.visible].set(cells.ravel())
        return replace(self, weights=self.weights.astype(pairs.dtype) * pairs)

    def __call__(self, model: Kernel) -> PerBin:
        totals = self._in_bins(self.weights)
        values = along_angle(model, *self.steps.lags[:2]).astype(totals.dtype)
        return divide(self._in_bins(self.weights * values), totals, totals > 0)

    def _in_bins(self, terms: Float[Array, "corners lags steps"]) -> PerBin:
        steps = self.steps
        sums = jax.ops.segment_sum(terms.sum(axis=1).T, steps.owners, steps.owner_count).T.ravel()
        if self.fold is None:
            return sums
        return matmul(sums, self.fold.reshape(len(sums), -1).astype(sums.dtype))


def corner_shares(
    cells: Bins, owners: Int[Array, "..."], separation: Array, along: Array, across: Array
) -> list[Array]:
    """Each corner's share of lags that are in these `Corners.cells`."""
    xp = module_for(cells, owners, separation)
    inside = (owners > 0) & (owners <= cells.divisions * cells.shown)
    if cells.along == "pi":
        separation = xp.where(inside, across, separation)
    else:
        along = along / xp.where(separation > 0, separation, 1)

    def share(x: Array, limits: Array, index: Array) -> Array:
        widths = xp.diff(limits)[index]
        return (x - limits[index]) / xp.where(widths > 0, widths, np.inf)

    rings, divisions = xp.asarray(cells.rings()[0])[owners], inside * (owners - 1) // cells.shown
    radial = share(separation, xp.asarray(cells.edges), rings) * (rings >= 0)
    turn = share(along, xp.array(cells.cuts), divisions) * inside
    return [a * b for b in (1 - turn, turn) for a in (1 - radial, radial)]
