"""A model's parameters as a vector to search: their names, ranges and starting points."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arrays import is_traced
from jaxcorr._support.types import Array
from jaxcorr.models.base import POSITIVE, Parameter, parameters, with_values
from jaxcorr.models.text import parse_model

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


def as_model(model: Any) -> Any:
    """A model from its text or its class, with its parameters unset; or the model itself."""
    return (
        parse_model(model)
        if isinstance(model, str)
        else model()
        if isinstance(model, type)
        else model
    )


def select_parameters(model: Any, names: str | Sequence[str]) -> np.ndarray:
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


class Coordinates(NamedTuple):
    """Steps from a starting model: in the logarithm of what must be positive, else in its size."""

    start: Array
    sizes: Array
    logarithmic: np.ndarray
    low: Array
    high: Array

    @classmethod
    def about(cls, model: Any, extent: Any, signed: bool = False) -> "Coordinates":
        """The coordinates round `model`. If `signed`, amplitudes may be negative."""
        listed = parameters(model)
        start = jnp.concatenate([jnp.ravel(each.value) for each in listed])
        names = np.repeat(
            [each.name if each.owner else "" for each in listed], [np.size(x.value) for x in listed]
        )
        limits = np.array([RANGES.get(name, (-np.inf, np.inf)) for name in names]).T
        limits[0, signed & (names == "amplitude")] = -np.inf
        limits = (limits * jnp.where(np.isin(names, LENGTHS), extent, 1)).astype(start.dtype)
        logarithmic = np.isin(names, POSITIVE)
        fixed = lax.stop_gradient(start)
        # An amplitude of zero takes its size from the others.
        typical = jnp.max(jnp.abs(fixed), where=names == "amplitude", initial=0) * (
            names == "amplitude"
        )
        sizes = jnp.where(
            names == "angle",
            1,
            jnp.where(fixed != 0, jnp.abs(fixed), jnp.where(typical > 0, typical, 1)),
        )
        low, high = jnp.where(
            logarithmic, jnp.log(jnp.abs(limits) / sizes), (limits - fixed) / sizes
        )
        return cls(start, sizes, logarithmic, jnp.minimum(low, 0), jnp.maximum(high, 0))

    def values(self, step: Array) -> Array:
        """The parameters after a step."""
        step = step.astype(self.start.dtype)
        grown = self.start * jnp.exp(jnp.where(self.logarithmic, step, 0))
        return jnp.where(self.logarithmic, grown, self.start + self.sizes * step)

    def slopes(self, step: Array) -> Array:
        """Their derivatives in the step."""
        return jnp.where(self.logarithmic, self.values(step), self.sizes)


def from_vector(model: Any, vector: Any) -> Any:
    """A model like this one, whose flattened parameters are `vector`."""
    shapes = [np.shape(each.value) for each in parameters(model)]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return with_values(
        model, [vector[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]
    )


def candidates(model: Any, extent: Any) -> tuple[Any, list[bool]]:
    """A batch of guesses for the unset parameters, and which leaves are unset amplitudes."""
    listed = parameters(model)
    unset = [each.name for each in listed if each.value is None]
    lengths = np.geomspace(1e-3, 1, 13) if set(unset) & set(LENGTHS) else [1.0]
    angles = np.arange(4) * np.pi / 4 if "angle" in unset else [0.0]
    length, angle = np.array(list(itertools.product(lengths, angles))).T
    shrinking = (4.0**-k for k in itertools.count())

    def guess(each: Parameter) -> Any:
        if each.value is not None:
            return (jnp if is_traced(each.value) else np).broadcast_to(
                each.value, (len(length), *np.shape(each.value))
            )
        if each.name in LENGTHS:
            return extent * length * next(shrinking)
        share = 0.2 if each.owner.startswith("nugget") else 1.0
        return angle if each.name == "angle" else np.full(len(length), share * GUESSES[each.name])

    scaled = [each.value is None and each.name == "amplitude" for each in listed]
    return with_values(model, list(map(guess, listed))), scaled


def is_unset(model: Any) -> bool:
    """Whether any parameter still needs a starting point."""
    return any(each.value is None for each in parameters(model))


def first_of(batch: Any) -> Any:
    """The first model of a batch."""
    return jax.tree.map(lambda x: x[0], batch)
