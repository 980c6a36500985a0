"""The bins as a walk sees them: in the tree's own coordinates, with what a slop allows in each."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins, Located, interval_of
from jaxcorr.bins.sight import SightBins
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.tree.nodes import in_parts
from jaxcorr.support.arithmetic import added
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Bool, Float, Int, Scalar

# No two points are this far apart, and the square is within float32's range.
FARTHEST = 2.0**20


def squared(lag: Sequence[Array]) -> Array:
    """The square of a lag's length."""
    return added(x**2 for x in lag)


def _chords(space: Scattered, thresholds: Array) -> Array:
    xp = np if isinstance(thresholds, np.ndarray) else jnp
    return xp.append(xp.clip(space.chord(thresholds), 0, FARTHEST), FARTHEST)


def precise_chords(space: Scattered, bins: Bins) -> Float[np.ndarray, "3 rings"]:
    """`Locator.chords` in float64's precision, for a space and bins on the host."""
    chords = np.asarray(_chords(space, np.asarray(bins.thresholds(np.float64))))
    return in_parts(chords, np.empty((3, len(chords)), np.float32))


@pytree
class Locator:
    """The bins of pairs of distinct points. Every limit comes from `Bins`, which has the rule."""

    bins: Bins
    limits: Float[Array, " rings"]  # The squared distance at which each ring ends.
    # The kernel measures in float64 even if JAX does not, and so needs less allowance at an edge.
    chords: Float[Array, "parts rings"]  # Where each ring ends for it, in parts that add up.
    errors: Float[Array, " rings"]  # The variance that is allowed in a distance; float32.
    divided: Bool[Array, " rings"]  # Whether a pair's bin depends on its direction.
    scale: Scalar  # The separation for each unit of a short distance.
    sight: Sight | None
    wraps: bool = static()

    @classmethod
    def of(
        cls, space: Scattered, bins: Bins, chords: Array | None, errors: Array, divided: Array
    ) -> "Locator":
        """For the points of a space, with any `precise_chords`."""
        ends = _chords(space, jnp.asarray(bins.thresholds()))
        scale = jnp.asarray(space.scale, ends.dtype)
        arrays = ends**2, ends[None] if chords is None else chords, errors, divided, scale
        return lax.stop_gradient(cls(bins, *arrays, space.line_of_sight, space.wraps))

    def ring_of(self, squares: Float[Array, "..."]) -> Int[Array, "..."]:
        """The ring that holds each squared distance."""
        return jnp.minimum(interval_of(self.limits, squares), len(self.limits) - 1)

    def locate(self, lag: Sequence[Array], sums: Sequence[Array]) -> Located:
        """As `Bins.locate`, from the differences of the pairs' positions and their sums."""
        bins, squares = self.bins, squared(lag)
        index = ring = self.ring_of(squares)
        distance = jnp.sqrt(squares)
        if isinstance(bins, SightBins) and self.sight is not None:
            along, across = self.sight.split(lag, lambda: sums)
            index = bins.in_sight(
                ring, self.ring_of(across), self.scale * distance, self.scale * along
            )
        elif bins.sectors:
            index = bins.by_direction(ring, [self.scale * x for x in lag], squares > 0)
        if bins.basis == "tophat":
            return index, None
        if bins.curved:
            distance = 2 * jnp.arctan2(distance, jnp.sqrt(squared(sums)))
        return index, bins.share(ring, self.scale * distance)
