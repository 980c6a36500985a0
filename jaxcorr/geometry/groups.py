"""Dividing a field into groups, each of which has an unknown offset. This runs on the host."""

import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.labels import (
    UNOBSERVED,
    Labels,
    Names,
    flat_labels,
    numbered,
    require_labelled,
)
from jaxcorr.spaces.base import Space
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.engine import Engine
from jaxcorr.sums.fourier.boxes import Boxes
from jaxcorr.sums.groups import Groups, are_layers
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Bool, Float

MAX_GROUPS = 5000
# The sums between each two groups are held about this many times over.
TABLE_COPIES = 4
# The axis of a grid that each word counts along.
WORDS = {"rows": -2, "columns": -1}


@pytree
class Grouping:
    """A measurement's groups."""

    groups: Groups
    names: Names = static()
    across: float = static()  # About how many of them fit across the field.
    # If they are layers, and bins have directions: one for the part of a lag that crosses them.
    layers: Float[Array, " 2"] | None = None

    @classmethod
    def of(cls, engine: Engine, labels: Labels, names: Names) -> "Grouping":
        """For samples with these numbers."""
        count, space, bins = len(names), engine.space, engine.bins
        if count > MAX_GROUPS:
            raise ValueError(f"There are {count:,} groups, and the limit is {MAX_GROUPS:,}.")
        job = f"Removing the offsets of {count:,} groups in {bins.count} bins"
        require_memory(job, TABLE_COPIES * 8 * count**2 * bins.count, "Use fewer")
        across = count ** (1 / space.dimensions)
        if isinstance(space, Lattice):  # Its groups may be long lines, or scattered all over it.
            across = min(across, max(space.shape) / max(Boxes.around(space, labels, count).shape))
        return cls(engine.lay_out(labels, count), names, across, _layers(space, bins, labels))


def checked_groups(
    geometry: Geometry, given: ArrayLike, observed: Bool[np.ndarray, " samples"], is_known: bool
) -> tuple[Labels, Names]:
    """From a user's `groups`. If it `is_known` which samples are observed, each needs a label."""
    if is_traced(given):
        raise TypeError("groups cannot be traced; close over the labels, or make the plan first.")
    if isinstance(given, str):
        if given not in WORDS:
            raise ValueError(f"groups must be labels, 'rows' or 'columns', but is {given!r}.")
        if not isinstance(geometry.space, Lattice) or len(geometry.shape) != 2:
            raise ValueError(f"groups={given!r} needs a grid of two dimensions; pass labels.")
        given = np.indices(geometry.shape)[WORDS[given]]
    if np.shape(given) != geometry.shape:
        raise ValueError(
            f"groups has shape {np.shape(given)}, but the geometry has shape {geometry.shape}; "
            "pass one label for each sample."
        )
    labels = flat_labels(given)
    require_labelled("groups", labels.mask & observed & is_known, "group")
    names, numbers = numbered("groups", np.ma.array(labels, mask=~observed))
    if not names:
        raise ValueError("groups holds no label; give each sample a whole number or a name.")
    return numbers, names


def _layers(space: Space, bins: Bins, labels: Labels) -> Float[np.ndarray, " 2"] | None:
    if not bins.directed or is_traced(space):
        return None
    samples = np.flatnonzero(labels != UNOBSERVED)
    for part, x in enumerate(space.depths_of(samples)):
        if are_layers(x, labels[samples]):
            return np.eye(2)[part]
    return None
