"""The groups of a catalogue's points: from labels, or from shells of distance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.geometry.labels import (
    UNOBSERVED,
    Labels,
    Names,
    among,
    flat_labels,
    numbered,
    require_labelled,
)
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.foreign import lengths_in
from jaxcorr.support.types import Array, ArrayLike, Bool, Float, Int


class PointSet(NamedTuple):
    """A set of objects or of randoms as the user gave it, with its arguments' names."""

    name: str
    prefix: str  # Of the names of its weights, templates and groups.
    positions: ArrayLike
    weights: ArrayLike
    templates: ArrayLike
    groups: ArrayLike = None
    labels: ArrayLike = None


def checked_shells(shells: ArrayLike, unit: str) -> np.ndarray:
    """A width, or edges, in this unit."""
    if is_traced(shells):
        raise TypeError("shells cannot be traced; make the plan outside jit.")
    found = np.asarray(real_array("shells", lengths_in(unit, "shells", shells)), float)
    steps = np.diff(found) if found.ndim == 1 else found
    if found.ndim > 1 or not (steps.size and (steps > 0).all() and np.isfinite(found).all()):
        raise ValueError(f"shells must be a positive width or increasing edges, but is {shells}.")
    return found


def shell_of(shells: np.ndarray, x: Float[Array, "points axes"]) -> Int[Array, " points"]:
    """Each point's shell, counted from the origin or the first edge; −1 beyond the edges."""
    xp = module_for(x)
    r = xp.linalg.norm(lax.stop_gradient(x) if is_traced(x) else x, axis=1)
    r = xp.where(xp.isfinite(r), r, -1)
    if not shells.ndim:
        return xp.floor(r / shells).clip(-1, 2**30).astype(np.int32)
    inside = (r >= shells[0]) & (r <= shells[-1])
    return xp.where(inside, xp.searchsorted(shells[1:-1], r, side="right"), -1).astype(np.int32)


def _labels(
    given: PointSet, x: Float[Array, "points axes"], shells: np.ndarray | None
) -> ArrayLike:
    name = given.prefix + "groups"
    if shells is not None:
        if given.groups is not None:
            raise ValueError(f"Pass shells or {name}, not both; labels can combine the two.")
        return shell_of(shells, x)
    if given.groups is None:
        raise ValueError(f"The randoms are in groups, so {given.name} need theirs; pass {name}.")
    if np.shape(given.groups) != (len(x),):
        raise ValueError(
            f"{name} has shape {np.shape(given.groups)}, but there are {len(x):,} {given.name}; "
            "pass one label for each."
        )
    return given.groups


def _require_inside(name: str, shells: np.ndarray, beyond: Bool[np.ndarray, " points"]) -> None:
    if beyond.any():
        raise ValueError(
            f"{beyond.sum():,} of the {name} lie beyond the shells, which run from "
            f"{shells.min():g} to {shells.max():g}; widen the shells, or drop those points."
        )


def groups_of_randoms(
    sets: Sequence[PointSet], places: Sequence[np.ndarray], shells: np.ndarray | None
) -> tuple[Labels, Names] | None:
    """Those of one set of randoms or two, end to end."""
    if shells is None and all(each.groups is None for each in sets):
        return None
    found = []
    for each, x in zip(sets, places, strict=True):
        if is_traced(each.groups):
            raise TypeError(f"{each.prefix}groups cannot be traced; make the plan outside jit.")
        found.append(flat_labels(_labels(each, x, shells)))
        require_labelled(each.prefix + "groups", np.ma.getmaskarray(found[-1]), "group")
        if shells is not None:
            _require_inside(each.name, shells, found[-1].data < 0)
    names, numbers = numbered("random_groups", np.ma.concatenate(found))
    return numbers, names


def groups_of_objects(
    given: PointSet,
    x: Float[Array, "points axes"],
    live: Bool[Array, " points"],
    names: Names,
    shells: np.ndarray | None,
) -> Int[Array, " points"]:
    """Each object's number among the randoms' groups. Under a trace it may be `UNOBSERVED`."""
    name = given.prefix + "groups"
    if not names:
        if given.groups is not None:
            raise ValueError(f"{name} was given, but the randoms have none; pass random_groups.")
        return np.zeros(len(x), np.int32)
    labels = _labels(given, x, shells)
    numbers = among(names, name, labels)
    if is_traced(numbers, live):
        return jnp.asarray(numbers)
    if (lost := (numbers == UNOBSERVED) & live).any():
        labels = flat_labels(labels)
        require_labelled(name, labels.mask & np.asarray(live), "group")
        if shells is None:
            raise ValueError(no_randoms(given.name, f"group {labels.data[lost][0].item()!r}"))
        _require_inside(given.name, shells, (labels.data < 0) & live)
        distance = np.linalg.norm(x[np.argmax(lost)])
        raise ValueError(no_randoms(given.name, f"shell at a distance of {distance:g}"))
    return numbers


def no_randoms(name: str, group: str) -> str:
    """The error for objects in a group that has no randoms."""
    return (
        f"Some of the {name} are in the {group}, which has no randoms of any weight; give it "
        "randoms, merge it with another, or drop those objects."
    )
