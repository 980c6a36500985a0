"""Dividing a field into patches for a jackknife."""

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
    names: Names = static(default=())

    def __repr__(self) -> str:
        return f"Patches({self.count})"

    @property
    def count(self) -> int:
        """The number of patches."""
        return self.centres.shape[-2]

    def as_given(self) -> np.ndarray:
        """The centres or, for a set of randoms that had labels, those."""
        return np.array(self.names)[self.labels] if self.names else np.asarray(self.centres)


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
    names: Names = ()
    if np.shape(given) == space.shape and not is_sky(given):
        names, numbers = _numbered("patches", given, samples)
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
    if given is None and not patches.names:
        return _nearest(space, np.asarray(patches.centres, float), x)
    if given is None:
        return np.asarray(patches.labels)[nearest_sample(space, x)]
    numbers = np.asarray(among(patches.names or tuple(range(patches.count)), name, given))
    if (numbers == UNOBSERVED).any():
        labels = flat_labels(given)
        require_labelled(name, np.ma.getmaskarray(labels), "patch")
        raise ValueError(
            f"{name} holds the unknown patch {labels.data[numbers.argmin()].item()!r}, which no "
            "random has; label the objects and the randoms alike."
        )
    return numbers


def nearest_sample(space: Space, x: Places) -> Labels:
    """The index of the sample that is nearest to each of some embedded points."""
    from scipy.spatial import KDTree

    return KDTree(space.places_of(np.arange(space.size)), balanced_tree=False).query(x)[1]


def traced_labels(
    patches: Patches, space: Space, x: Float[Array, "points axes"], given: ArrayLike, name: str
) -> Int[Array, " points"]:
    """The same under a trace, where a number that is no patch's gives −1."""
    if given is not None:
        return among(patches.names or tuple(range(patches.count)), name, given)
    if not is_traced(x):
        return labels_at(patches, space, np.asarray(x))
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


def _numbered(name: str, given: ArrayLike, samples: np.ndarray) -> tuple[Names, Labels]:
    """The labels of some samples. A negative one is none."""
    labels = flat_labels(given)
    if labels.dtype.kind != "U":
        labels = np.ma.masked_less(labels, 0)
    require_labelled(
        name, np.ma.getmaskarray(labels) & np.isin(np.arange(len(labels)), samples), "patch"
    )
    names, numbers = numbered(name, labels[samples])
    _require_count(len(names), len(samples))
    if len(empty := np.setdiff1d(labels.compressed(), names)):
        raise ValueError(
            f"Patch {empty[0].item()!r} is empty: none of its samples is observed. Label them -1."
        )
    return names, numbers
