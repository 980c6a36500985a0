"""Labels that a user gives to samples: whole numbers or text."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.types import Array, ArrayLike, Bool, Int

# The number of a sample that has no label.
UNOBSERVED = -1

Labels: TypeAlias = Int[np.ndarray, " _points"]
Names: TypeAlias = tuple[int | str, ...]


def flat_labels(given: ArrayLike) -> np.ma.MaskedArray:
    """The labels in a row, masked where they are masked, empty or NaN."""
    labels = np.ma.ravel(np.ma.asarray(given))
    x, gaps = labels.data, np.ma.getmaskarray(labels)
    if x.dtype.kind in "biuf":
        return np.ma.array(x, mask=gaps | (x != x))
    if x.dtype.kind == "O":
        gaps = gaps | [each is None or str(each) in ("nan", "<NA>") for each in x.tolist()]
    x = np.char.strip(x.astype(str))
    return np.ma.array(x, mask=gaps | (x == ""))


def numbered(name: str, labels: np.ma.MaskedArray) -> tuple[Names, Labels]:
    """The distinct labels in order, and each sample's number among them."""
    x, given = labels.compressed(), ~np.ma.getmaskarray(labels)
    if x.dtype.kind == "f" and not (np.isfinite(x) & (x == np.round(x))).all():
        raise ValueError(f"The labels in {name} must be whole numbers or text, but hold others.")
    found, inverse = np.unique(
        x if x.dtype.kind == "U" else x.astype(np.int64), return_inverse=True
    )
    numbers = np.full(len(labels), UNOBSERVED, np.int32)
    numbers[given] = inverse
    return tuple(found.tolist()), numbers


def require_labelled(name: str, blank: Bool[np.ndarray, " points"], kind: str) -> None:
    """Refuse observed samples that have no label."""
    if blank.any():
        faults = "empty, NaN or negative" if kind == "patch" else "empty, masked or NaN"
        raise ValueError(
            f"{name} has an {faults} label at {blank.sum():,} observed sample(s), first at "
            f"{blank.argmax()}; give each a {kind}, or mask them."
        )


def among(names: Names, name: str, given: ArrayLike) -> Int[Array, " points"]:
    """The number of each label among some names, or `UNOBSERVED`. Whole numbers may be traced."""
    if not is_traced(given):
        found, numbers = numbered(name, flat_labels(given))
        known = {label: k for k, label in enumerate(names)}
        return np.array([*(known.get(x, UNOBSERVED) for x in found), UNOBSERVED], np.int32)[numbers]
    if isinstance(names[0], str):
        raise TypeError(f"{name} is traced, but the randoms' labels are text; number them.")
    labels, ours = real_array(name, given), jnp.asarray(names)
    places = jnp.searchsorted(ours, labels).clip(max=len(names) - 1).astype(jnp.int32)
    return jnp.where(ours[places] == labels, places, UNOBSERVED)
