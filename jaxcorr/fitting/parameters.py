"""A model's parameters as a search sees them: their ranges, steps and first guesses."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.models.base import POSITIVE, Parameter, parameters, with_values
from jaxcorr.models.entries import Vector, entry_names, is_unset, to_vector
from jaxcorr.support.arrays import module_for
from jaxcorr.support.types import Array, Bool, Float, PyTree, Scalar

LENGTHS = ("length", "core")
# A fit keeps within these ranges. Those of lengths are in units of the field's extent.
RANGES = {
    "amplitude": (0.0, np.inf),
    "length": (1e-6, 1e2),
    "core": (1e-6, 1e2),
    "smoothness": (0.1, 30.0),
    "slope": (1e-3, 30.0),
    "ratio": (1e-2, 1e2),
    "dilation": (1e-2, 1e2),
}
GUESSES = {
    "amplitude": 1.0,
    "matrix": 1.0,
    "smoothness": 1.0,
    "slope": 1.0,
    "ratio": 0.5,
    "dilation": 1.0,
}
# A fit starts from the best of these lengths, as shares of the extent, and these angles.
TRIAL_LENGTHS = np.geomspace(1e-3, 1, 13)
TRIAL_ANGLES = np.arange(4) * np.pi / 4
# Each further length starts this much shorter, so that two terms do not start alike.
SHRINKAGE = 4.0
# A nugget starts as this share of another term's amplitude.
NUGGET_SHARE = 0.2

# A field's extent. One with far outliers has two: that of its closest samples, and its whole.
Extent: TypeAlias = Scalar | float | Float[Array, " 2"]


class Coordinates(NamedTuple):
    """Steps from a starting model: in the logarithm of what must be positive, else in its size."""

    start: Vector
    sizes: Vector
    logarithmic: Bool[np.ndarray, " parameters"]
    low: Vector
    high: Vector
    least: Vector  # The values at `low`.

    @classmethod
    def about(cls, model: PyTree, extent: Extent, signed: bool = False) -> "Coordinates":
        """The coordinates round `model`. If `signed`, amplitudes may be negative."""
        start = to_vector(model)
        still = lax.stop_gradient(start)
        names = entry_names(model)
        is_amplitude = names == "amplitude"
        logarithmic = np.isin(names, POSITIVE)
        limits = ranges(model, extent, signed).astype(start.dtype)
        # An amplitude of zero takes its size from the others.
        typical = jnp.max(jnp.abs(still), where=is_amplitude, initial=0) * is_amplitude
        sizes = jnp.where(still != 0, jnp.abs(still), jnp.where(typical > 0, typical, 1))
        sizes = jnp.where(np.isin(names, ("angle", "loading")), 1, sizes)
        low, high = jnp.where(
            logarithmic, jnp.log(jnp.abs(limits) / sizes), (limits - still) / sizes
        )
        least = jnp.minimum(limits[0], still)
        return cls(start, sizes, logarithmic, jnp.minimum(low, 0), jnp.maximum(high, 0), least)

    def bent(self, floors: Vector) -> "Coordinates":
        """These coordinates, but in ln(value + floor) wherever a floor (a share) is given."""
        floors = floors * self.sizes
        sizes = jnp.where(floors > 0, self.start + floors, self.sizes)
        low = jnp.where(floors > 0, jnp.log(floors / sizes), self.low)
        return self._replace(sizes=sizes, logarithmic=self.logarithmic | (floors > 0), low=low)

    def values(self, step: Vector) -> Vector:
        """The parameters after a step."""
        step = step.astype(self.start.dtype)
        growth = jnp.exp(jnp.where(self.logarithmic, step, 0))
        grown = self.sizes * growth + (self.start - self.sizes)
        return jnp.where(self.logarithmic & (step != 0), grown, self.start + self.sizes * step)

    def settled(self, step: Vector) -> Vector:
        """The parameters after the last step: exactly at the lower limit if it is reached."""
        return jnp.where(step <= self.low, self.least, self.values(step))

    def slopes(self, step: Vector) -> Vector:
        """The values' derivatives in the step."""
        return self.sizes * jnp.exp(jnp.where(self.logarithmic, step, 0)).astype(self.sizes.dtype)


def ranges(model: PyTree, extent: Extent, signed: bool) -> Float[Array, "2 parameters"]:
    """The least and the greatest value of each entry."""
    names = entry_names(model)
    limits = np.array([RANGES.get(name, (-np.inf, np.inf)) for name in names]).T
    limits[0, signed & (names == "amplitude")] = -np.inf
    xp = module_for(extent)
    return limits * xp.where(np.isin(names, LENGTHS), xp.broadcast_to(extent, 2)[:, None], 1)


def with_positive_amplitudes(model: PyTree) -> PyTree:
    """A cross-correlation's model as one that a map may have alone."""
    values = [abs(x.value) if x.name == "amplitude" else x.value for x in parameters(model)]
    return with_values(model, values)


def candidates(model: PyTree, extent: Extent) -> PyTree:
    """A batch of models, with guesses for what is unset. A matrix gets one number."""
    listed = parameters(model)
    unset = {each.name for each in listed if each.value is None}
    lengths = TRIAL_LENGTHS if unset & set(LENGTHS) else [1.0]
    angles = TRIAL_ANGLES if "angle" in unset else [0.0]
    length, angle = np.array(list(itertools.product(lengths, angles))).T
    shrinking = (SHRINKAGE**-k for k in itertools.count())

    def guess(parameter: Parameter) -> Array:
        name, owner, value = parameter
        if value is not None:
            return module_for(value).broadcast_to(value, (len(length), *np.shape(value)))
        if name in LENGTHS:
            finest, widest = module_for(extent).broadcast_to(extent, 2)
            reach = (finest / widest) ** (np.log(length) / np.log(TRIAL_LENGTHS[0]))
            return widest * length * reach * next(shrinking)
        if name == "angle":
            return angle
        share = NUGGET_SHARE if owner.startswith("nugget") else 1.0
        return np.full(len(length), share * GUESSES[name])

    return with_values(model, list(map(guess, listed)))


def example_of(model: PyTree, extent: Extent) -> PyTree:
    """The model, with a guess for any parameter that is unset."""
    return jax.tree.map(lambda x: x[0], candidates(model, extent)) if is_unset(model) else model


def with_amplitudes(model: PyTree, trial: PyTree, value_of: Callable[[Parameter], Array]) -> PyTree:
    """One of the model's `candidates`, with other values for the amplitudes that were unset."""
    each = zip(parameters(model), parameters(trial), strict=True)
    values = [
        value_of(y) if x.value is None and x.name == "amplitude" else y.value for x, y in each
    ]
    return with_values(trial, values)
