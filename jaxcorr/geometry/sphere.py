"""Points on the sphere."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import matmul, safe_sqrt
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import conversion, is_sky, split_edges, unit_of, without_unit
from jaxcorr._support.pytree import fill, pytree
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.membership import Bins, rounding_of
from jaxcorr.geometry.scattered import Scattered, require_finite
from jaxcorr.sums.discs.binned import checked_slop
from jaxcorr.sums.tiles.straddles import squared_distance

# Beyond this many degrees from its centre a field is too wide to treat as flat.
FLAT_RADIUS = 5.0


def in_degrees(name: str, angles: ArrayLike) -> Any:
    """Angles as plain numbers; they are in degrees unless they state a unit."""
    unit = unit_of(angles)
    return without_unit(angles) * conversion(name, unit, "deg") if unit else angles


def angular_edges(edges: ArrayLike, units_per_degree: float) -> tuple[Any, str, float]:
    """Edges as plain numbers, the unit that they state or "", and how many make a degree."""
    edges, unit = split_edges(edges)
    scale = 1 / conversion("edges", unit, "deg") if unit else float(units_per_degree)
    if units_per_degree == 1 or np.isclose(scale, units_per_degree):
        return edges, unit, scale
    return edges * (units_per_degree / scale), "", float(units_per_degree)


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Any:
    """Check longitudes and latitudes in degrees, and return (N, 3) unit vectors."""
    lon = real_array("lon", lon)
    lat = real_array("lat", lat)
    if lon.ndim != 1 or lon.shape != lat.shape:
        raise ValueError(
            f"lon and lat must be 1-D and of equal length, but have shapes {lon.shape} and "
            f"{lat.shape}; give one entry for each sample."
        )
    require_finite("lon", lon)
    require_finite("lat", lat)
    if not is_traced(lat) and (np.abs(lat) > 90).any():
        raise ValueError(
            f"lat must lie between -90 and 90 degrees, but reaches {np.abs(lat).max():g}; "
            "check that lon comes first and that lat is not a colatitude."
        )
    xp: Any = jnp if is_traced(lon, lat) else np
    lon = xp.asarray(lon, dtype=float)
    lat = xp.asarray(lat, dtype=float)
    phi = xp.radians(lon)
    theta = xp.radians(xp.where(xp.abs(lat) <= 90, lat, xp.nan))
    ring = xp.cos(theta)
    return xp.stack([ring * xp.cos(phi), ring * xp.sin(phi), xp.sin(theta)]).T


def warn_if_curved(radius: float) -> None:
    """Warn if a field that reaches `radius` degrees from its centre is being treated as flat."""
    if radius > FLAT_RADIUS:
        warnings.warn(
            f"The field reaches {radius:.3g} degrees from its centre, too wide to be flat: "
            "separations are distorted towards its edge. Use a Sphere or a HEALPix map.",
            stacklevel=3,
        )


def flatten_sky(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Offsets east and north of the points' centre, in degrees, by an equal-area projection."""
    vectors = unit_vectors(lon, lat)
    x, y, z = vectors.mean(axis=0)
    phi = np.arctan2(y, x)
    theta = np.arctan2(z, np.hypot(x, y))
    centre = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0])
    cosine = np.clip(vectors @ centre, -1 + 1e-12, 1)
    warn_if_curved(float(np.degrees(np.arccos(cosine.min()))))
    offsets = vectors @ np.stack([east, np.cross(centre, east)], axis=1)
    return np.degrees(offsets * np.sqrt(2 / (1 + cosine))[:, None])


@pytree
class Sphere(Scattered):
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

    Examples:
        >>> sky = jc.Sphere([0, 180], [60, 60], [0, 30, 90])
        >>> round(float(sky.separations()[0, 1]))
        60
    """

    units_per_degree: Any

    is_curved = True

    @lenient
    def __init__(
        self,
        lon: ArrayLike,
        lat: ArrayLike = None,
        edges: ArrayLike = None,
        *,
        basis: str = "tophat",
        units_per_degree: float = 1.0,
        slop: float = 0.0,
    ) -> None:
        if not 0 < units_per_degree < np.inf:
            raise ValueError(f"units_per_degree must be positive, but got {units_per_degree}.")
        if is_sky(lon):
            edges = lat if edges is None else edges
            lon, lat = lon.spherical.lon, lon.spherical.lat
        if edges is None:
            raise TypeError("Sphere takes (lon, lat, edges), or a SkyCoord and edges.")
        edges, unit, scale = angular_edges(edges, units_per_degree)
        lon = in_degrees("lon", lon)
        lat = in_degrees("lat", lat)
        vectors = unit_vectors(lon, lat)
        rounding = max(rounding_of(real_array("lon", lon)), rounding_of(real_array("lat", lat)))

        def cover(chord: float | None) -> Bins:
            extent = float(self._separation(2.0 if chord is None else chord))
            jitter = 720 * rounding * scale
            radius = float(np.degrees(scale))
            return Bins.covering(edges, basis, extent, jitter=jitter, radius=radius, unit=unit)

        fill(self, units_per_degree=scale)
        self._place(vectors, cover, np.degrees(scale), checked_slop(slop, basis, vectors, edges))

    def __repr__(self) -> str:
        return f"Sphere(size={self.size}, bins={self.bins.shown}, basis={self.bins.basis!r})"

    def _separation(self, chord: Any) -> Any:
        xp: Any = jnp if is_traced(chord, self.units_per_degree) else np
        return self.units_per_degree * xp.degrees(2 * xp.arcsin(xp.minimum(chord / 2, 1)))

    def offsets(self, weights: Array) -> Array:
        """East, north and up at the field's centre."""
        x = self._centred(weights)
        leading, rest = jnp.asarray(self.coordinates, weights.dtype)
        # A whole sky has no centre, and then any frame will do.
        middle = lax.stop_gradient(leading.mean(axis=1)) + jnp.array([1e-5, 0, 0], x.dtype)
        up = middle / jnp.linalg.norm(middle)
        phi = jnp.arctan2(up[1], up[0])
        east = jnp.stack([-jnp.sin(phi), jnp.cos(phi), 0 * phi])
        tangent = matmul(jnp.stack([east, jnp.cross(up, east)]), x)
        # On a small field the height is of second order, and only the chord keeps its digits.
        height = -jnp.sum((leading - up[:, None] + rest) ** 2, axis=0) / 2
        offsets = jnp.concatenate([tangent, (height - matmul(height, weights))[None]])
        assert self.bins.radius is not None
        return (offsets * self.bins.radius).astype(weights.dtype)

    def _apart(self, first: Array, second: Array) -> tuple[Array, tuple[Array, ...]]:
        # Unlike arccos or arcsin, this is accurate both near 0 and near 180 degrees.
        apart = safe_sqrt(squared_distance(first, second))
        angle = 2 * jnp.arctan2(apart, safe_sqrt(squared_distance(first, -second)))
        return self.units_per_degree * jnp.degrees(angle), ()

    def _chord(self, separation: Any) -> Any:
        xp: Any = jnp if is_traced(separation, self.units_per_degree) else np
        separation = separation / self.units_per_degree
        chord = 2 * xp.sin(xp.radians(separation) / 2)
        # The chord stalls at 180 degrees: keep antipodes, round-off and all, on their own side.
        chord = xp.minimum(chord, 2 - 8 * xp.finfo(chord.dtype).eps)
        return xp.where(separation > 180, 3.0, chord)
