"""A field's normal equations, which are what a stack adds up."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.response import Response
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, PerBin, Scalar


@pytree
class Equations:
    """The equations over all bins, for weights that sum to one.

    Every entry is an average over pairs, so fields stack by averaging entry by entry.
    """

    response: Response
    naive: PerBin  # n C0
    corrected: PerBin  # The same less the noise terms: the right-hand side.
    means: Float[Array, " 2"]  # Of the two maps; equal for an auto-correlation.
    level: Scalar  # The average of C over all pairs. Data cannot tell it, and give 0.
    shot: Scalar  # What a catalogue's objects, paired with themselves, add to the squared mean.

    def times(self, first: float, second: float) -> "Equations":
        """The equations of two maps that have been multiplied by these factors."""
        square = first * second
        return replace(
            self,
            naive=self.naive * square,
            corrected=self.corrected * square,
            means=self.means * np.array([first, second]),
            level=self.level * square,
            shot=self.shot * square,
        )


def make_equations(
    response: Response, naive: PerBin, noise: PerBin | float, *means: Scalar
) -> Equations:
    """The equations of a measured field with one mean or two."""
    # Masking the empty bins must not hide a NaN.
    corrected = naive - noise
    sound = jnp.all(jnp.isfinite(corrected)) & jnp.isfinite(means[0] + means[-1])
    zero = jnp.zeros((), naive.dtype)
    return Equations(
        response=response,
        naive=jnp.where(response.populated, naive, 0),
        corrected=nan_unless(sound, jnp.where(response.populated, corrected, 0)),
        means=jnp.stack([means[0], means[-1]]),
        level=zero,
        shot=zero,
    )
