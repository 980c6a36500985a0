"""Coordinate reference systems: their units, their body's size, and how far they distort."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcorr.io.reading.sky import DISTORTION
from jaxcorr.io.units import EARTH_KM_PER_DEGREE, plain
from jaxcorr.support.extras import require
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Float

# Distortion is measured between so many places, and over steps of this share of the field.
PLACES, STEP = 25, 1e-3


@dataclasses.dataclass(frozen=True)
class System:
    """A reference system, as pyproj has read it."""

    crs: Any

    @classmethod
    def of(cls, path: str, stated: str | Mapping[str, object]) -> "System":
        """From WKT, or from the attributes of a CF grid mapping."""
        require("pyproj", "A coordinate reference system")
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        try:
            return cls(
                CRS.from_wkt(stated) if isinstance(stated, str) else CRS.from_cf(dict(stated))
            )
        except (CRSError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else plain(error)
            raise ValueError(f"The reference system of {path} cannot be read: {cause}") from error

    @property
    def unit(self) -> tuple[str, float]:
        """ "deg" or "m", and the size of the system's own unit in that."""
        axis = self.crs.axis_info[0]
        if self.crs.is_geographic or axis.unit_name.lower() == "degree":
            return "deg", round(float(np.degrees(axis.unit_conversion_factor)), 12)
        return "m", axis.unit_conversion_factor

    @property
    def km_per_degree(self) -> float:
        """On a sphere of the body's mean radius. All the Earth's ellipsoids have one."""
        if (body := self.crs.ellipsoid) is None:
            return EARTH_KM_PER_DEGREE
        own = np.radians(2 * body.semi_major_metre + body.semi_minor_metre) / 3e3
        return (
            EARTH_KM_PER_DEGREE if abs(own / EARTH_KM_PER_DEGREE - 1) < DISTORTION else float(own)
        )

    def equals(self, other: "System") -> bool:
        """Whether it is the same system, however that is spelt."""
        with warnings.catch_warnings(action="ignore"):  # That PROJ strings lose details.
            projected = self.crs.ellipsoid is not None and other.crs.ellipsoid is not None
            same = self.crs.equals(other.crs, ignore_axis_order=True)
            return bool(same or projected and self.crs.to_dict() == other.crs.to_dict())

    @functools.cached_property
    def _projection(self) -> Any:
        from pyproj import Proj

        return Proj(self.crs)

    def lonlat(self, x: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
        """For projected positions in metres. They are not finite off the body."""
        return np.stack(self._projection(*x.T / self.unit[1], inverse=True), axis=1)

    def check(self, path: str, x: Float[np.ndarray, "points 2"]) -> None:
        """Warn if distances in the plane between some places, in metres, are not the ground's."""
        if self.crs.is_projected:
            x = _spread(x)
            steps = (
                STEP * np.ptp(x, axis=0).max() * np.array([[0, 0], [1, 0], [0, 1], [1, 1], [1, -1]])
            )
            x = (x[:, None] + steps).reshape(-1, 2)
            name = plain(self.crs.name if self._method is None else self._method)
            warn_of_distortion(
                path, f"its projection ({name})", x, self.lonlat(x), self.crs.get_geod()
            )

    def check_sphere(self, path: str) -> None:
        """Warn if the body is too flat to be taken for a sphere."""
        body = self.crs.ellipsoid
        if body and (flattening := 1 - body.semi_minor_metre / body.semi_major_metre) > DISTORTION:
            warn(
                f"The body of {path} is flattened by {flattening:.0%}. It is taken as a sphere, "
                "which distorts distances by about as much."
            )

    @property
    def _method(self) -> str | None:
        crs = next(iter(self.crs.sub_crs_list), self.crs)
        crs = crs.source_crs if crs.is_bound else crs
        return crs.coordinate_operation and crs.coordinate_operation.method_name


def _spread(x: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "chosen 2"]:
    """A few of the places, the outermost among them."""
    x = x[np.isfinite(x).all(axis=1)]
    ends = [
        pick(x @ way)
        for way in ([1, 0], [0, 1], [1, 1], [1, -1])
        for pick in (np.argmin, np.argmax)
    ]
    return x[np.r_[ends, np.linspace(0, len(x) - 1, PLACES).astype(int)]]


def warn_of_distortion(
    path: str,
    cause: str,
    x: Float[np.ndarray, "points 2"],
    lonlat: Float[np.ndarray, "points 2"],
    body: Any = None,
) -> None:
    """For a few places in metres, and where they are on a body, which is by default the Earth."""
    from pyproj import Geod

    seen = np.isfinite(lonlat).all(axis=1) & np.isfinite(x).all(axis=1)
    pairs = np.array([*itertools.combinations(np.flatnonzero(seen), 2)], int).reshape(-1, 2).T
    true = (body or Geod(ellps="WGS84")).inv(*lonlat[pairs[0]].T, *lonlat[pairs[1]].T)[2]
    flat = np.linalg.norm(x[pairs[0]] - x[pairs[1]], axis=1)
    worst = np.abs(flat[true > 0] / true[true > 0] - 1).max(initial=0)
    if worst > DISTORTION:
        warn(
            f"Distances in {path} are distorted by up to {worst:.1%} across the field, by {cause}. "
            "Pass --sky to use the true positions on the ground, or --flat to keep these."
        )
