"""Points on the sphere."""

from typing import cast

import numpy as np
from jax.sharding import Mesh

from jaxcorr.bins.membership import Bins, rounding_of
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.samples import checked_slop, held_still, stored
from jaxcorr.spaces.angles import angular_edges, in_degrees, unit_vectors
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import diagonal_of
from jaxcorr.sums.choice import engine_for
from jaxcorr.support.arrays import real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import is_sky, rows_of
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import ArrayLike


@pytree
class Sphere(Geometry):
    """Samples on the sphere, with great-circle separations in degrees.

    Args:
        lon: Longitudes in degrees, shape (N,). Pass NumPy float64 for both coordinates, and
            small separations stay accurate in float32. Quantities are converted, and
            `Sphere(coordinates, edges)` takes a SkyCoord.
        lat: Latitudes in degrees, shape (N,).
        edges: Increasing bin edges, or the nodes of the linear basis; in degrees, unless they
            state a unit, which is then that of the separations.
        basis: "tophat" for ordinary bins, "linear" for a piecewise-linear function, which has
            derivatives in `lon`, `lat` and `edges`.
        units_per_degree: 60 to have edges, separations and models in arcminutes, say.
        slop: As for `Points`.
        engine: As for `Points`.
        mesh: As for `Points`.

    Examples:
        >>> sky = jc.Sphere([0, 180], [60, 60], [0, 30, 90])
        >>> round(float(sky.separations()[0, 1]))
        60
    """

    @numpy_promotion
    def __init__(
        self,
        lon: ArrayLike,
        lat: ArrayLike = None,
        edges: ArrayLike = None,
        *,
        basis: str = "tophat",
        units_per_degree: float = 1.0,
        slop: float = 0.0,
        engine: str = "auto",
        mesh: Mesh | None = None,
    ) -> None:
        if not 0 < units_per_degree < np.inf:
            raise ValueError(f"units_per_degree must be positive, but got {units_per_degree}.")
        if is_sky(lon):
            edges = lat if edges is None else edges
            lon, lat = lon.spherical.lon, lon.spherical.lat
        if edges is None:
            raise TypeError("Sphere takes (lon, lat, edges), or a SkyCoord and edges.")
        edges, unit, scale = angular_edges(held_still("edges", edges, basis), units_per_degree)
        axes = rows_of(lon, lat)
        lon = in_degrees("lon", lon)
        lat = in_degrees("lat", lat)
        vectors = held_still("positions", unit_vectors(lon, lat), basis)
        rounding = max(rounding_of(real_array("lon", lon)), rounding_of(real_array("lat", lat)))

        slop = checked_slop(slop, basis, vectors, edges)
        space = Globe((len(vectors),), stored(vectors, slop), diagonal_of(vectors, None), scale)
        jitter = 2 * 360 * rounding * scale  # Two coordinates, each of up to 360 degrees.

        def cover(chord: float | None) -> Bins:
            extent = float(space.separation(np.asarray(2.0 if chord is None else chord)))
            return Bins.covering(
                edges, basis, extent, jitter=jitter, radius=space.radius, unit=unit
            )

        fill(
            self,
            engine=engine_for(space, vectors, cover, slop, engine, mesh),
            footprint=None,
            axes=axes,
        )

    def __repr__(self) -> str:
        return f"Sphere(size={self.size}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    @property
    def units_per_degree(self) -> float:
        return cast(Globe, self.space).units_per_degree
