"""A model's parameters as a vector to search: their names, ranges and starting points."""

import itertools
import math
import string
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.models.base import POSITIVE, Parameter, parameters, with_values
from jaxcorr.models.text import parse_model
from jaxcorr.support.arrays import module_for
from jaxcorr.support.types import Array, Bool, Flag, Float, PyTree, Scalar

LENGTHS = ("length", "core")
# A fit keeps within these ranges. Those of lengths are in units of the field's extent.
RANGES = {
    "amplitude": (0.0, np.inf),
    "length": (1e-6, 1e2),
    "core": (1e-6, 1e2),
    "smoothness": (0.1, 30.0),
    "slope": (1e-3, 30.0),
    "ratio": (1e-2, 1e2),
}
GUESSES = {"amplitude": 1.0, "smoothness": 1.0, "slope": 1.0, "ratio": 0.5}
# A fit starts from the best of these lengths, as shares of the extent, and these angles.
TRIAL_LENGTHS = np.geomspace(1e-3, 1, 13)
TRIAL_ANGLES = np.arange(4) * np.pi / 4
# Each further length starts this much shorter, so that two terms do not start alike.
SHRINKAGE = 4.0
# A nugget starts as this share of another term's amplitude.
NUGGET_SHARE = 0.2

Vector: TypeAlias = Float[Array, " parameters"]
# A field's extent. One with far outliers has two: that of its closest samples, and its whole.
Extent: TypeAlias = Scalar | float | Float[Array, " 2"]
Free: TypeAlias = Bool[Array, " parameters"]


def as_model(model: PyTree) -> PyTree:
    """A model from its text or its class, with its parameters unset; or the model itself."""
    if isinstance(model, str):
        return parse_model(model)
    return model() if isinstance(model, type) else model


def select_parameters(model: PyTree, names: str | Sequence[str]) -> Bool[np.ndarray, " parameters"]:
    """Flags for the entries of the flattened model that belong to the named parameters.

    A name such as "length" means every such parameter, and "nugget.amplitude" one term's.
    """
    wanted = {names} if isinstance(names, str) else set(names)
    listed = parameters(model)
    if all(callable(each.value) for each in listed):
        raise TypeError(
            "model has no parameters to vary; pass one of jaxcorr.models, or wrap a function as "
            "jax.tree_util.Partial(function, name=value)."
        )
    known = [{each.name, f"{each.owner}.{each.name}"} for each in listed]
    if unknown := wanted - set().union(*known):
        full = [f"{each.owner}.{each.name}".lstrip(".") for each in listed]
        raise ValueError(f"model has no parameter {sorted(unknown)}; it has {full}.")
    return np.repeat([bool(wanted & each) for each in known], [np.size(x.value) for x in listed])


def free_parameters(model: PyTree, fixed: str | Sequence[str]) -> Bool[np.ndarray, " parameters"]:
    """Flags for the entries that are not held."""
    free = ~select_parameters(model, fixed)
    listed = parameters(model)
    if np.any(
        np.repeat([x.value is None for x in listed], [np.size(x.value) for x in listed]) & ~free
    ):
        raise ValueError("A parameter that is fixed needs a value; give it one in the model.")
    return free


def entry_labels(model: PyTree) -> list[str]:
    """What a user calls each entry: "length" or, in a sum, "spherical.length"."""
    listed = parameters(model)
    several = len({x.owner for x in listed} - {"anisotropic"}) > 1
    labels = [
        f"{x.owner}.{x.name}" if several and x.owner not in ("", "anisotropic") else x.name
        for x in listed
    ]
    return [
        label + (str(list(index)).replace(" ", "") if x.name == "matrix" else "")
        for label, x in zip(labels, listed, strict=True)
        for index in np.ndindex(np.shape(x.value))
    ]


def entry_owners(model: PyTree) -> np.ndarray:
    """The kind of model that each entry belongs to."""
    listed = parameters(model)
    kinds = [x.owner.rstrip(string.digits) for x in listed]
    return np.repeat(kinds, [np.size(x.value) for x in listed])


def entry_names(model: PyTree) -> np.ndarray:
    """The name of each entry of the flattened model; "" in a user's own, which has no ranges."""
    listed = parameters(model)
    return np.repeat(
        [x.name if x.owner else "" for x in listed], [np.size(x.value) for x in listed]
    )


def are_determined(model: PyTree, errors: Vector) -> Flag:
    """Whether the errors are finite. A loading on a variance of zero need not be."""
    return jnp.all(jnp.isfinite(errors) | (entry_names(model) == "loading") & jnp.isinf(errors))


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
        """The same, but in ln(value + floor) wherever a floor, a share of the size, is given."""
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
        """The same, and exactly at the lower limit if it is reached."""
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


def to_vector(model: PyTree) -> Vector:
    """The model's parameters, flattened."""
    xp = module_for(model)
    return xp.concatenate([xp.ravel(each.value) for each in parameters(model)])


def from_vector(model: PyTree, vector: Vector) -> PyTree:
    """A model like this one, whose flattened parameters are `vector`."""
    shapes = [np.shape(each.value) for each in parameters(model)]
    limits = itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]))
    values = [vector[a:b].reshape(shape) for (a, b), shape in zip(limits, shapes, strict=True)]
    return with_values(model, values)


def with_positive_amplitudes(model: PyTree) -> PyTree:
    """A cross-correlation's model as one that a map may have alone."""
    values = [abs(x.value) if x.name == "amplitude" else x.value for x in parameters(model)]
    return with_values(model, values)


def candidates(model: PyTree, extent: Extent) -> PyTree:
    """A batch of models, with guesses for the parameters that are unset."""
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


def is_unset(model: PyTree) -> bool:
    """Whether any parameter still needs a starting point."""
    return any(each.value is None for each in parameters(model))
