"""Where a file's samples are, before any bins are chosen."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcorr.bins.sight import checked_cuts
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.geometry.points import Points
from jaxcorr.geometry.sphere import Sphere
from jaxcorr.options.reading import SightOptions
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.sums.extent import diameter
from jaxcorr.support.foreign import unit_of
from jaxcorr.support.types import ArrayLike, Float

# This many samples, with the extremes, tell a large field's reach: hidden bins take what is wider.
REACH_SAMPLES = 20_000
# The typical spacing is the median over about this many.
SPACING_SAMPLES = 2000
# The command takes a slop if the bins hold more pairs than a million points have, which is judged
# from so many of the points.
MOST_PAIRS, PAIRED_SAMPLES = 5e11, 1000


@dataclasses.dataclass(frozen=True)
class Sampling:
    """A geometry without its bins.

    Attributes:
        kind: "grid", "points" or "sphere".
        coordinates: A grid's spacings, the points' positions, or (N, 2) longitudes and latitudes.
        scale: The size of the separations' unit relative to a degree, on the sphere.
        slop: As for `Grid` and `Points`.
        sectors: As for `Grid`.
        mu, pi, line_of_sight: As for `Points`.
        periodic: A catalogue's periodic side, or one for each axis.
        engine: As for `Points`. It is no part of a measurement, and so is not saved.
    """

    kind: str
    coordinates: Float[np.ndarray, "..."]
    scale: float = 1.0
    slop: float = 0.0
    sectors: int | None = None
    mu: int | None = None
    pi: Sequence[float] | None = None
    line_of_sight: int | None = None
    periodic: float | Sequence[float] | None = None
    engine: str = "auto"

    def in_unit(self, factor: float) -> "Sampling":
        """A copy with separations multiplied by `factor`."""
        if self.kind == "sphere":
            return dataclasses.replace(self, scale=self.scale * factor)
        return dataclasses.replace(
            self,
            coordinates=self.coordinates * factor,
            pi=self.pi and [factor * x for x in self.pi],
            periodic=self.periodic and np.multiply(factor, self.periodic).tolist(),
        )

    def seen_as(self, given: SightOptions) -> "Sampling":
        """A copy with the line of sight that a reader's options ask for."""
        mu, pi, axis = given.mu, given.pi, given.line_of_sight
        if unit_of(pi):
            raise ValueError("pi is in the unit of the separations; pass plain numbers.")
        pi = None if pi is None else np.asarray(pi, float).tolist()
        checked_cuts(mu, pi, axis, 2 if self.kind == "sphere" else self.coordinates.shape[-1], "")
        return dataclasses.replace(self, mu=mu, pi=pi, line_of_sight=axis)

    def geometry(self, shape: tuple[int, ...], edges: ArrayLike, basis: str) -> Geometry:
        """The geometry with these bins."""
        sight: dict[str, Any] = {"mu": self.mu, "pi": self.pi, "line_of_sight": self.line_of_sight}
        if self.kind == "grid":
            return Grid(
                shape,
                edges,
                spacing=self.coordinates,
                basis=basis,
                sectors=self.sectors,
                slop=self.slop,
                **sight,
            )
        shared: dict[str, Any] = {"basis": basis, "slop": self.slop, "engine": self.engine}
        if self.kind == "points":
            return Points(self.coordinates, edges, sectors=self.sectors, **shared, **sight)
        lon, lat = self.coordinates.T
        return Sphere(lon, lat, edges, units_per_degree=self.scale, **shared)

    def describe(self, shape: tuple[int, ...]) -> str:
        """The geometry in words."""
        slop = f", with a slop of {self.slop:g}" if self.slop else ""
        if self.kind == "grid":
            return f"a flat grid of {' x '.join(map(str, shape))} pixels{slop}"
        count, ndim = self.coordinates.shape
        where = "on the sphere" if self.kind == "sphere" else f"in flat {ndim}-D space"
        return f"{count:,} points {where}{slop}"

    @property
    def sight_notes(self) -> list[str]:
        """What the line of sight is, if there is one."""
        if self.mu is None and self.pi is None:
            return []
        axis = self.line_of_sight
        line = "from the origin to each pair's midpoint" if axis is None else f"axis {axis}, from 0"
        return [f"line of sight: {line}; separations are {'s' if self.pi is None else 'r_p'}"]

    def takes_too_long(self, widest: float) -> bool:
        """Whether scattered samples have too many pairs within a separation for exact sums."""
        count = len(self.coordinates)
        if self.kind == "grid" or count**2 <= 2 * MOST_PAIRS:
            return False
        from scipy.spatial.distance import pdist

        x = np.random.default_rng(0).choice(self.coordinates, min(count, PAIRED_SAMPLES), False)
        if self.kind == "sphere":
            x = np.asarray(unit_vectors(*x.T))
            widest = 2 * np.sin(np.radians(min(widest / self.scale, 180)) / 2)
        return bool(np.mean(pdist(x) <= widest) * count**2 > 2 * MOST_PAIRS)

    def reach(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """The typical separation of neighbours, and the largest separation."""
        if self.kind == "grid":
            sides = self.coordinates * (np.array(shape) - 1)
            return float(self.coordinates.min()), float(np.linalg.norm(sides))
        from scipy.spatial import KDTree

        x = self.coordinates
        thinned = 1.0
        if len(x) ** 2 > 2 * MOST_PAIRS or self.slop or not shape:
            chosen = np.random.default_rng(0).choice(
                len(x), min(len(x), REACH_SAMPLES), replace=False
            )
            thinned = (len(chosen) / len(x)) ** (1 / x.shape[1])
            x = x[np.r_[chosen, x.argmin(axis=0), x.argmax(axis=0)]]
        x = np.unique(x if self.kind == "points" else unit_vectors(*x.T), axis=0)
        if len(x) < 2:
            return 0.0, 0.0
        nearest = thinned * np.median(
            KDTree(x).query(x[:: max(1, len(x) // SPACING_SAMPLES)], 2)[0][:, 1]
        )
        widest = diameter(x, True) if self.kind == "sphere" else diameter(x - x.min(axis=0))
        chords = np.array([nearest, widest])
        if self.kind == "sphere":
            angles = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
            chords = np.where(angles > 179, 180, angles) * self.scale
        return float(chords[0]), float(chords[1])
