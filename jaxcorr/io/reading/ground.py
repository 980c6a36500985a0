"""Coordinate reference systems: their units, their body's size, and true distances on it."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcorr.io.reading.sky import DISTORTION
from jaxcorr.io.units import EARTH_KM_PER_DEGREE, plain
from jaxcorr.support.extras import require
from jaxcorr.support.types import Float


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

    def geodesics(self, first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, " points"]:
        """The metres on the ground between two lists of projected positions."""
        return self.crs.get_geod().inv(*self.lonlat(first).T, *self.lonlat(second).T)[2]

    def require_round(self, path: str) -> None:
        """Refuse a body that is too flat to be taken for a sphere."""
        body = self.crs.ellipsoid
        if body and (flattening := 1 - body.semi_minor_metre / body.semi_major_metre) > DISTORTION:
            raise ValueError(
                f"The body of {path} is flattened by {flattening:.0%}, so distances on a sphere "
                "would err by about as much. Project it first, or pass --sky to accept that."
            )
