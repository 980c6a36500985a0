"""A model's parameters as the entries of one vector."""

import itertools
import math
import string
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxcorr.models.base import Parameter, parameters, with_values
from jaxcorr.support.arrays import module_for
from jaxcorr.support.types import Array, ArrayLike, Bool, Float, Int, PyTree, Shaped

Vector: TypeAlias = Float[Array, " parameters"]
Free: TypeAlias = Bool[Array, " parameters"]


def to_vector(model: PyTree) -> Shaped[Array, " parameters"]:
    """The model's parameters, flattened."""
    xp = module_for(model)
    return xp.concatenate([xp.ravel(each.value) for each in parameters(model)])


def from_vector(model: PyTree, vector: Shaped[Array, " parameters"]) -> PyTree:
    """A model like this one, whose flattened parameters are `vector`."""
    shapes = [np.shape(each.value) for each in parameters(model)]
    limits = itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]))
    values = [vector[a:b].reshape(shape) for (a, b), shape in zip(limits, shapes, strict=True)]
    return with_values(model, values)


def per_entry(model: PyTree, describe: Callable[[Parameter], ArrayLike]) -> np.ndarray:
    """What `describe` says of each parameter, repeated for each of its entries."""
    listed = parameters(model)
    return np.repeat(list(map(describe, listed)), [np.size(x.value) for x in listed])


def entry_names(model: PyTree) -> np.ndarray:
    """The name of each entry; "" in a user's own model, which has no ranges."""
    return per_entry(model, lambda x: x.name if x.owner else "")


def entry_owners(model: PyTree) -> np.ndarray:
    """The kind of model that each entry belongs to."""
    return per_entry(model, lambda x: x.owner.rstrip(string.digits))


def entry_labels(model: PyTree) -> list[str]:
    """What a user calls each entry: "length" or, in a sum, "spherical.length"."""
    listed = parameters(model)
    several = len({x.owner for x in listed} - {"anisotropic"}) > 1
    return [
        (f"{x.owner}.{x.name}" if several and x.owner not in ("", "anisotropic") else x.name)
        + (str(sorted(index)).replace(" ", "") if x.name == "matrix" else "")
        for x in listed
        for index in np.ndindex(np.shape(x.value))
    ]


def diagonal_entries(model: PyTree) -> Int[np.ndarray, "2 parameters"]:
    """For a matrix's entry (a, b), where (a, a) and (b, b) are. Any other entry gives itself."""
    found: list[np.ndarray] = []
    for name, owner, value in parameters(model):
        places = sum(x.shape[1] for x in found) + np.arange(np.size(value))
        if owner and name == "matrix":
            found.append(places[:: len(value) + 1][np.indices(np.shape(value)).reshape(2, -1)])
        else:
            found.append(np.stack([places, places]))
    return np.concatenate(found, axis=1)


def is_unset(model: PyTree) -> bool:
    """Whether any parameter still needs a starting point."""
    return any(each.value is None for each in parameters(model))


def select_parameters(model: PyTree, names: str | Sequence[str]) -> Bool[np.ndarray, " parameters"]:
    """Flags for the entries that belong to the named parameters.

    A name such as "length" means every such parameter, and "nugget.amplitude" one term's.
    """
    wanted = {names} if isinstance(names, str) else set(names)
    listed = parameters(model)
    if all(callable(each.value) for each in listed):
        raise TypeError(
            "model has no parameters to vary; pass one of jaxcorr.models, or wrap a function as "
            "jax.tree_util.Partial(function, name=value)."
        )
    full = [f"{each.owner}.{each.name}".lstrip(".") for each in listed]
    if unknown := wanted - {*full, *(each.name for each in listed)}:
        raise ValueError(f"model has no parameter {sorted(unknown)}; it has {full}.")
    return per_entry(model, lambda x: x.name in wanted or f"{x.owner}.{x.name}" in wanted)


def free_parameters(model: PyTree, fixed: str | Sequence[str]) -> Bool[np.ndarray, " parameters"]:
    """Flags for the entries that are not held."""
    held = select_parameters(model, fixed)
    if np.any(held & per_entry(model, lambda x: x.value is None)):
        raise ValueError("A parameter that is fixed needs a value; give it one in the model.")
    return ~held
