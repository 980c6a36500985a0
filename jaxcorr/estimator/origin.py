"""What the estimate of one pair of maps was solved from, and what was fitted on the way."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.merging import Merging
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.response import Response, sums_for
from jaxcorr.geometry.labels import Names
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float


class LeftOut(NamedTuple):
    """What a jackknife over patches is made from: the pair sums, and then the pairs' weights."""

    whole: Float[Array, "*batch 2 bins"]
    removed: Float[Array, "*batch 2 patches bins"]  # What leaves with each patch.
    factors: Float[Array, "*batch patches"]  # On the averages that are left.

    def mapped(self, function: Callable[[Array], Array]) -> "LeftOut":
        """In the bins that a linear function takes the sums to."""
        return LeftOut(function(self.whole), function(self.removed), self.factors)


@pytree
class Origin:
    """All that an estimate knows of one pair besides its curves. Pairs may differ in any of it."""

    bins: Bins
    equations: Equations
    scale: Float[Array, "*#batch"]  # The geometric mean of the two maps' summed weights.
    mean: Float[Array, "*#batch"]
    fitted: tuple[Array, ...] = ()  # If any map had templates, each one's mean and amplitudes.
    levels: Float[Array, "*batch maps groups"] | None = None  # Each map's `offsets`.
    jackknife_parts: Float[Array, "*#batch"] | None = None  # If the errors are a jackknife's.
    left_out: LeftOut | None = None  # If they are those of patches, with no smooth correction.
    group_labels: Names = static(default=())
    value_units: tuple[str, str] = static(default=("", ""))

    def reversed(self) -> "Origin":
        """That of the same two maps in the other order."""
        equations = self.equations
        tally = equations.tally and replace(equations.tally, shot=equations.tally.shot[..., ::-1])
        return replace(
            self,
            mean=equations.means[..., 1],
            equations=replace(equations, means=equations.means[..., ::-1], tally=tally),
            fitted=self.fitted[::-1],
            levels=None if self.levels is None else self.levels[..., ::-1, :],
            value_units=self.value_units[::-1],
        )

    @property
    def hidden_modes(self) -> list[str]:
        """The names of what is hidden of C besides the constant. Not under `jit`."""
        response = self.equations.response
        hidden = np.asarray(response.hidden)
        modes = [f"r^{2 * j}" for j in range(1, hidden.shape[-1]) if hidden[..., j].any()]
        for part in () if response.layers is None else np.unique(np.nonzero(response.layers)[-1]):
            modes.append("f(pi)" if self.bins.along else f"f(lag[{part}])")
        return modes

    @property
    def naive_response(self) -> Float[Array, "*batch shown shown"]:
        """How the naive estimate follows the shape in the field's zero."""
        response, bins = self.equations.response, self.bins
        n = response.pair_weight
        bias = divide(response.normal, n[..., None], response.populated[..., None])
        return matmul(bias[..., bins.visible, :], from_field_zero(bins, n))


def sums_of_shapes(
    shapes: Float[Array, "..."], response: Response, bins: Bins
) -> Float[Array, "..."]:
    """The pair sums that shapes in the field's zero imply, however many bins there are."""
    merging, n = Merging.for_matrix(bins), response.pair_weight
    means = merging.shown(bins).averaged(shapes, n[..., bins.visible])
    beyond = from_field_zero(merging.wide, merging.summed(n))
    every = merging.spread(jnp.einsum("...pq,...q->...p", beyond, means, precision="highest"))
    return sums_for(jnp.asarray(every).at[..., bins.visible].set(shapes), response, bins)


def nearest_shown(bins: Bins) -> Float[np.ndarray, "bins shown"]:
    """A hidden bin has no covariance of its own, and is taken to move with the nearest shown."""
    rings, angles = bins.rings()
    distance = np.abs(rings[:, None] - rings[bins.visible])
    distance += bins.count * (angles[:, None] != angles[bins.visible])
    nearest = distance == distance.min(axis=1, keepdims=True)
    return nearest / nearest.sum(axis=1, keepdims=True)


def from_field_zero(
    bins: Bins, n: Float[Array, "*batch bins"]
) -> Float[Array, "*batch bins shown"]:
    """`nearest_shown` in a field's own zero, where the far hidden bins balance all the others."""
    nearest = nearest_shown(bins).astype(n.dtype)
    rings = bins.rings()[0]
    far = rings > rings[bins.visible].max()
    weight = jnp.sum(n * far, axis=-1, keepdims=True)
    return nearest - far[:, None] * divide(matmul(n, nearest), weight, weight > 0)[..., None, :]
