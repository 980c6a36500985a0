"""Dividing a field into patches for a jackknife."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.spaces.base import Places, Space
from jaxcorr.support.arrays import is_traced, real_array, whole_number
from jaxcorr.support.foreign import is_sky, lengths_in
from jaxcorr.support.k_means import k_means, nearest, spread_out
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Bool, Float, Int

# There must be this many samples for each patch, and no more patches than this.
PATCH_SAMPLES, MAX_PATCHES = 10, 5000
# k-means looks at this many samples, or at so many for each patch, and settles in so many rounds.
TRAINING, TRAINING_EACH, ROUNDS = 20_000, 20, 30
# Samples are matched to centres this many at a time.
CHUNK = 2**20
# The label of a sample that is not observed.
UNOBSERVED = -1

Labels: TypeAlias = Int[np.ndarray, " _points"]


@pytree
class Patches:
    """The patches of a plan. Pass `labels` or `centres` as another plan's `patches`.

    Attributes:
        labels: Each sample's or random's patch, from 0; −1 where nothing is observed.
        centres: One row for each patch, as the positions were given: longitude and latitude on
            the sphere, and index times spacing on a grid.
        names: If the patches were given as labels, the one that each number stands for.
    """

    labels: Int[Array, "..."]
    centres: Float[Array, "patches axes"]
    names: tuple[int | str, ...] = static(default=())

    def __repr__(self) -> str:
        return f"Patches({self.count})"

    @property
    def count(self) -> int:
        """The number of patches."""
        return self.centres.shape[-2]


def divide_field(
    space: Space, given: ArrayLike, unit: str, observed: Bool[np.ndarray, " samples"] | None = None
) -> Patches:
    """The patches for a number, labels or centres. `unit` is that of the edges."""
    if is_traced(space, given):
        raise TypeError(
            "Patches are laid out on the host, so neither they nor the geometry can be traced; "
            "make them outside jit."
        )
    if isinstance(given, Patches):
        given = given.labels if given.names else given.centres
    samples = np.arange(space.size) if observed is None else np.flatnonzero(observed)
    names: tuple[int | str, ...] = ()
    if np.shape(given) == space.shape and not is_sky(given):
        found, numbers = np.unique(_checked_labels("patches", given, samples), return_inverse=True)
        names = tuple(found.tolist())
        _require_count(len(names), len(samples))
        _require_observed(given, found)
        sums = [np.bincount(numbers, x) for x in space.places_of(samples).T]
        centres = space.as_given(np.stack(sums, axis=1) / np.bincount(numbers)[:, None])
    else:
        centres = _centres(space, given, unit, samples)
        chunks = np.array_split(samples, 1 + len(samples) // CHUNK)
        numbers = np.concatenate([_nearest(space, centres, space.places_of(x)) for x in chunks])
        if empty := np.flatnonzero(np.bincount(numbers, minlength=len(centres)) == 0).tolist():
            raise ValueError(
                f"Patch {empty[0]} is empty: no sample is nearest to its centre, "
                f"{centres[empty[0]].tolist()}. Use fewer patches, or check the centres' unit."
            )
    labels = np.full(space.size, UNOBSERVED, np.int32)
    labels[samples] = numbers
    return Patches(labels.reshape(space.shape), centres, names)


def labels_at(
    patches: Patches, space: Space, x: Places, given: ArrayLike = None, name: str = "labels"
) -> Labels:
    """The patches of other points: those `given`, or else those in which the points lie."""
    from scipy.spatial import KDTree

    if given is None and not patches.names:
        return _nearest(space, np.asarray(patches.centres, float), x)
    if given is None:
        tree = KDTree(space.places_of(np.arange(space.size)), balanced_tree=False)
        return np.asarray(patches.labels)[tree.query(x)[1]]
    found, numbers = np.unique(_checked_labels(name, given, np.arange(len(x))), return_inverse=True)
    known = {label: k for k, label in enumerate(patches.names or range(patches.count))}
    if unknown := [label for label in found.tolist() if label not in known]:
        raise ValueError(
            f"{name} holds the unknown patch {unknown[0]!r}, which no random has; label the "
            "objects and the randoms alike."
        )
    return np.array([known[label] for label in found.tolist()], np.int32)[numbers]


def traced_labels(
    patches: Patches, space: Space, x: Float[Array, "points axes"], given: ArrayLike, name: str
) -> Int[Array, " points"]:
    """The same under a trace, where a number that is no patch's gives −1."""
    names = np.array(patches.names or range(patches.count))
    if given is not None and names.dtype.kind != "U":
        labels = real_array(name, given)
        found = jnp.searchsorted(names, labels).clip(max=len(names) - 1).astype(jnp.int32)
        return jnp.where(jnp.asarray(names)[found] == labels, found, UNOBSERVED)
    if is_traced(given):
        raise TypeError(f"{name} is traced, but the patches are named by text; number them.")
    if not is_traced(x) or given is not None:
        return labels_at(
            patches, space, np.zeros(x.shape) if is_traced(x) else np.asarray(x), given, name
        )
    if patches.names:
        raise TypeError(
            f"The patches were given as labels, so traced positions need {name} too; or give the "
            "patches as a number or as centres."
        )
    centres = space.embedded(np.asarray(patches.centres, float))
    return nearest(lax.stop_gradient(x), centres).astype(jnp.int32)


def _centres(space: Space, given: ArrayLike, unit: str, samples: np.ndarray) -> Places:
    """The user's centres, or those of so many compact patches of like size."""
    if is_sky(given):
        raise TypeError("patches is a SkyCoord; pass longitudes and latitudes in the data's frame.")
    if np.ndim(given) == 0:
        count = whole_number("patches", given, 2)
        _require_count(count, len(samples))
        return space.as_given(_even_centres(space, samples, count))
    example = space.places_of(samples[:1])
    axes = space.as_given(example).shape[1]
    if np.ndim(given) != 2 or np.shape(given)[1] != axes:
        raise ValueError(
            f"patches has shape {np.shape(given)}. It must be a number, labels of shape "
            f"{space.shape}, one for each sample or random, or centres of shape (N, {axes})."
        )
    if hasattr(given, "unit"):
        given = lengths_in(unit if axes == example.shape[1] else "deg", "patches", given)
    centres = real_array("patches", given).astype(float)
    if not np.isfinite(centres).all():
        raise ValueError("The centres in patches must be finite, but hold NaN or infinity.")
    _require_count(len(centres), len(samples))
    return np.asarray(centres)


def _even_centres(space: Space, samples: np.ndarray, count: int) -> Places:
    size = min(len(samples), max(TRAINING, TRAINING_EACH * count))
    x = space.places_of(np.sort(np.random.default_rng(0).choice(samples, size, replace=False)))
    if (distinct := len(np.unique(x, axis=0))) < count:
        raise ValueError(f"patches is {count}, but the samples are at only {distinct} positions.")
    return np.asarray(k_means(x, spread_out(x, count), ROUNDS))  # An empty patch is refused later.


def _nearest(space: Space, centres: Places, x: Places) -> Labels:
    return np.asarray(nearest(x, space.embedded(centres)), np.int32)


def _require_count(count: int, samples: int) -> None:
    most = min(samples // PATCH_SAMPLES, MAX_PATCHES)
    if not 2 <= count <= most:
        raise ValueError(
            f"There must be from 2 to {MAX_PATCHES:,} patches, and {PATCH_SAMPLES} samples or "
            f"randoms for each, but there are {count:,} patches for {samples:,}."
        )


def _blank(labels: np.ma.MaskedArray) -> Bool[np.ndarray, " points"]:
    """Where labels are masked, empty, NaN or negative."""
    x = labels.data
    return np.ma.getmaskarray(labels) | (x == "" if x.dtype.kind == "U" else ~(x >= 0))


def _flat_labels(given: ArrayLike) -> np.ma.MaskedArray:
    labels = np.ma.ravel(np.ma.asarray(given))
    if labels.dtype.kind in "biuf":
        return labels
    gaps = [x is None or str(x) in ("nan", "<NA>") for x in labels.data.tolist()]
    return np.ma.array(
        np.char.strip(labels.data.astype(str)), mask=np.ma.getmaskarray(labels) | gaps
    )


def _checked_labels(name: str, given: ArrayLike, samples: np.ndarray) -> np.ndarray:
    """The labels of some samples, as whole numbers or text."""
    labels = _flat_labels(given)[samples]
    if (blank := _blank(labels)).any():
        raise ValueError(
            f"{name} has an empty, NaN or negative label at {blank.sum():,} observed sample(s), "
            f"first at {samples[blank.argmax()]}; give each a patch, or mask them."
        )
    x = labels.data
    if x.dtype.kind == "f" and not (np.isfinite(x) & (x == np.round(x))).all():
        raise ValueError(f"The labels in {name} must be whole numbers or text, but hold others.")
    return x if x.dtype.kind == "U" else x.astype(np.int64)


def _require_observed(given: ArrayLike, observed: np.ndarray) -> None:
    labels = _flat_labels(given)
    if len(empty := np.setdiff1d(labels.data[~_blank(labels)], observed)):
        raise ValueError(
            f"Patch {empty[0].item()!r} is empty: none of its samples is observed. Label them -1."
        )
