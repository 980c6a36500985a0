"""A field's normal equations, which are what a stack adds up."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.response import Response
from jaxcorr.estimator.smoothing import Smoothing
from jaxcorr.support.arithmetic import matmul, nan_unless
from jaxcorr.support.arrays import module_for
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, PerBin, Scalar


@pytree
class Tally:
    """What the errors of a catalogue's estimate need to know of its objects."""

    shot: Float[Array, " 2"]  # As `Equations.shot`, for each catalogue alone. Zero if unknown.
    share: Scalar  # The sum of the fields' squared shares in a stack: one over their number.

    @classmethod
    def of(cls, shot: Float[Array, " 2"]) -> "Tally":
        """For one field."""
        return cls(shot, module_for(shot).ones((), shot.dtype))


@pytree
class Equations:
    """The equations over all bins, for weights that sum to one.

    Every entry is an average over pairs, so fields stack by averaging entry by entry.
    """

    response: Response
    naive: PerBin  # n C0
    corrected: PerBin  # The same less the noise terms, and any smooth correction: the right side.
    means: Float[Array, " 2"]  # Of the two maps; equal for an auto-correlation.
    level: Scalar  # The average of C over all pairs. Data cannot tell it, and give 0.
    shot: Scalar  # What a catalogue's objects, paired with themselves, add to the squared mean.
    tally: Tally | None = None  # For a catalogue.
    # For a stack of catalogues, the factor that each field's depth has put on its weight.
    depths: Float[Array, " fields"] | None = None
    objects: Scalar | None = None  # For such a stack, the root of its weighted pairs of objects.
    share: Scalar | None = None  # As `Tally.share`, for a stack with no tally.
    smooth: Scalar | None = None  # The share of its fields that have the smooth correction.
    is_of_cells: bool = static(default=False)  # Whether its map counts a catalogue's objects.

    @property
    def is_stack(self) -> bool:
        """Whether they are the average of some fields' own."""
        return self.depths is not None or self.share is not None

    @property
    def squared_mean(self) -> Float[Array, "*batch"]:
        """What makes C dimensionless."""
        return self.means[..., 0] * self.means[..., 1] - self.shot

    def times(self, first: float, second: float) -> "Equations":
        """The equations of two maps that have been multiplied by these factors."""
        square, factors = first * second, np.array([first, second], self.means.dtype)
        tally = self.tally and replace(self.tally, shot=self.tally.shot * factors**2)
        return replace(
            self,
            naive=self.naive * square,
            corrected=self.corrected * square,
            means=self.means * factors,
            level=self.level * square,
            shot=self.shot * square,
            tally=tally,
        )


def make_equations(
    response: Response,
    naive: Float[Array, " summed"],
    noise: Float[Array, " summed"] | float,
    *means: Scalar,
    smoothing: Smoothing | None = None,
    is_exact: bool = False,
) -> Equations:
    """The equations of a measured field with one mean or two, whose sums may be in fine bins.

    An empty bin holds only round-off, unless the count `is_exact`. Then it may hold pairs of
    objects though it has none of randoms, and wider bins need those.
    """
    corrected = naive - noise
    if smoothing is not None:
        naive, corrected = matmul(smoothing.fold, naive), matmul(smoothing.matrix, corrected)
    # Masking the empty bins must not hide a NaN.
    sound = jnp.all(jnp.isfinite(corrected)) & jnp.isfinite(means[0] + means[-1])
    kept, zero = response.populated | is_exact, jnp.zeros((), naive.dtype)
    return Equations(
        response=response,
        naive=jnp.where(kept, naive, 0),
        corrected=nan_unless(sound, jnp.where(kept, corrected, 0)),
        means=jnp.stack([means[0], means[-1]]),
        level=zero,
        shot=zero,
        smooth=None if smoothing is None else smoothing.is_used.astype(naive.dtype),
    )
