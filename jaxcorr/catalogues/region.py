"""Where objects may lie: among randoms, or in a box. This runs on the host."""

import abc
import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxcorr.bins.membership import Bins, checked_sectors
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.catalogues.footprint import Footprint
from jaxcorr.catalogues.options import Options
from jaxcorr.catalogues.positions import plain_positions, wrapped
from jaxcorr.geometry.labels import Labels, Names
from jaxcorr.geometry.patches import Patches, labels_at
from jaxcorr.geometry.points import checked_periods
from jaxcorr.geometry.samples import checked_slop
from jaxcorr.spaces.base import Places
from jaxcorr.spaces.scattered import Scattered, require_finite
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.choice import checked_engine, checked_mesh
from jaxcorr.support.arrays import module_for, totals_by
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Bool, Flag, Float, Int


class Region(abc.ABC):
    """The static part of a plan: its space, bins and patches. It is compared by what it holds."""

    space: Scattered
    bins: Bins
    extent: float  # The largest separation.
    patches: Patches | None
    # For each set of randoms, whether its weights were given. If not, the objects' are checked.
    stated: tuple[bool, ...]
    has_axes: str  # How many it has, as an error says it.
    frame: ArrayLike = None  # A SkyCoord, if the randoms were one.
    group_names: Names = ()
    template_zeros: Sequence[np.ndarray] = (np.zeros(0),)  # Taken off each side's templates.

    def __init__(
        self, edges: ArrayLike, unit: str, label: str, axes: int, options: Options
    ) -> None:
        """For plain edges that had this `unit`, and positions in that of the `label`."""
        view = options.view
        self.edges, self.axes, self.label = np.asarray(edges), axes, label or options.unit
        self.sky, self.slop = options.sky, checked_slop(options.slop)
        self.engine, self.mesh = checked_engine(options.engine), checked_mesh(options.mesh)
        self.periods = checked_periods(view.periodic, unit, axes)
        self.cuts = checked_cuts(view.mu, view.pi, view.line_of_sight, axes, unit)
        self.sectors = checked_sectors(options.sectors, axes)
        self.options = options.plain(self.label, self.cuts, self.periods)

    def _lay_out(self, space: Scattered, reach: float, **keywords: Any) -> None:
        """Give the region its space with any line of sight, and bins that `reach` so far."""
        self.space = space
        if self.cuts is not None:
            observer = space.embedded(np.zeros((1, 3)))[0]
            sight = Sight.of(self.options.view.line_of_sight, space.wraps, observer)
            self.space = replace(space, sight=sight)
        keywords |= {"of_objects": True, "unit": self.label, "sectors": self.sectors}
        self.bins = covering(self.cuts, self.edges, self.options.basis, reach, **keywords)

    def _identify(self, *marks: Hashable, arrays: object = None) -> None:
        """Regions are equal if they have the same options and bins, and these besides."""
        bins, axis = self.bins, self.options.view.line_of_sight
        chosen = self.sky, self.slop, self.engine, self.mesh, axis, self.label
        periods = None if self.periods is None else self.periods.tobytes()
        self.identity = chosen, periods, bins.layout, bins.radius, bins.edges.tobytes(), marks
        self.arrays = jax.tree.leaves(arrays)

    # A plan's copy must have the plan's structure.
    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Region) or self.identity != other.identity:
            return False
        if self.stated != other.stated or len(self.arrays) != len(other.arrays):
            return False
        return self.arrays is other.arrays or all(map(np.array_equal, self.arrays, other.arrays))

    def stating(self, *stated: bool) -> Self:
        """A copy in which the randoms' weights count as given, or not."""
        other = copy.copy(self)
        other.stated = stated
        return other

    def read(self, name: str, positions: ArrayLike) -> Float[Array, "points columns"]:
        """A user's positions in the region's unit and frame. They may not be finite."""
        known = {} if self.frame is None else {"randoms": self.frame}
        x = plain_positions(known | {name: positions}, self.label, self.sky)[-1]
        if x.shape[1] != self.axes:
            raise ValueError(f"{name} has {x.shape[1]} columns, but {self.has_axes}.")
        return x

    def places(self, name: str, x: Places) -> Places:
        """Concrete positions that have been `read`, checked and embedded."""
        require_finite(name, x)
        x = self.space.embedded(wrapped(name, x, self.periods))
        if (sight := self.space.line_of_sight) is not None:
            sight.refuse_at_observer(name, x)
        return x

    def labels_of(self, objects: ArrayLike) -> Labels:
        """The patch that each of a user's objects lies in."""
        if self.patches is None:
            raise ValueError("This plan has no patches; pass patches to prepare_catalogue.")
        return labels_at(
            self.patches,
            self.space,
            self.places("objects", np.asarray(self.read("objects", objects))),
        )

    @abc.abstractmethod
    def footprint(self, side: int) -> Footprint:
        """Where a catalogue's randoms are, or would be."""

    @abc.abstractmethod
    def check(self, side: int, name: str, x: Places, groups: Int[np.ndarray, " points"]) -> None:
        """Refuse embedded objects that do not suit the region."""

    def lacks(
        self,
        side: int,
        x: Float[Array, "points axes"],
        weights: Float[Array, " points"],
        groups: Int[Array, " points"],
    ) -> Flag:
        """Whether the objects' weights are of a kind that the randoms need too, and lack."""
        if self.stated[-side]:
            return np.zeros((), bool)
        if count := len(self.group_names):  # A group's own scale of weights does not matter.
            xp = module_for(weights, groups)
            sums, numbers = (totals_by(groups, count, w) for w in (weights, xp.sign(weights)))
            weights = weights * (numbers / xp.where(sums > 0, sums, 1))[groups]
        return self.footprint(side).lacks(x, weights)

    def suits(
        self, side: int, x: Float[Array, "points axes"], live: Bool[Array, " points"]
    ) -> Flag | bool:
        """Under a trace, whether the `live` objects lie in the region."""
        return True

    def trend_at(self, side: int, x: Float[Array, "points axes"]) -> Float[Array, "terms points"]:
        """The polynomials of the trend at embedded points."""
        return np.zeros((0, len(x)))
