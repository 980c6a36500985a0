"""Longitudes and latitudes: their units, their unit vectors, and a flat projection."""

import numpy as np

from jaxcorr.spaces.scattered import require_finite
from jaxcorr.support.arrays import is_traced, module_for, real_array
from jaxcorr.support.foreign import conversion, split_edges, unit_of, without_unit
from jaxcorr.support.types import Array, ArrayLike, Float

# Within this many degrees of its centre, a flat field's north hardly turns.
FLAT_RADIUS = 5.0
# Beyond this many, an equal-area projection distorts separations by over 1%.
PROJECTED_RADIUS = 16.0


def in_degrees(name: str, angles: ArrayLike) -> ArrayLike:
    """Angles as plain numbers; they are in degrees unless they state a unit."""
    unit = unit_of(angles)
    return without_unit(angles) * conversion(name, unit, "deg") if unit else angles


def angular_edges(edges: ArrayLike, units_per_degree: float) -> tuple[ArrayLike, str, float]:
    """Edges as plain numbers, the unit that they state or "", and how many make a degree."""
    edges, unit = split_edges(edges)
    scale = 1 / conversion("edges", unit, "deg") if unit else float(units_per_degree)
    if units_per_degree == 1 or np.isclose(scale, units_per_degree):
        return edges, unit, scale
    return edges * (units_per_degree / scale), "", float(units_per_degree)


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Float[Array, "samples 3"]:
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
    xp = module_for(lon, lat)
    lon = xp.asarray(lon, dtype=float)
    lat = xp.asarray(lat, dtype=float)
    phi = xp.radians(lon)
    theta = xp.radians(xp.where(xp.abs(lat) <= 90, lat, xp.nan))
    ring = xp.cos(theta)
    return xp.stack([ring * xp.cos(phi), ring * xp.sin(phi), xp.sin(theta)]).T


def flatten_sky(
    lon: ArrayLike, lat: ArrayLike, centre: np.ndarray | None = None
) -> Float[np.ndarray, "samples 2"]:
    """Offsets east and north of a centre, in degrees, by an equal-area projection.

    The centre is a vector of any length, and by default the mean of the points' own.
    """
    vectors = np.asarray(unit_vectors(lon, lat))
    x, y, z = vectors.mean(axis=0) if centre is None else centre
    phi = np.arctan2(y, x)
    theta = np.arctan2(z, np.hypot(x, y))
    centre = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0])
    cosine = np.clip(vectors @ centre, -1 + 1e-12, 1)
    radius = np.degrees(np.arccos(cosine.min()))
    if radius > PROJECTED_RADIUS:
        raise ValueError(
            f"The field reaches {radius:.3g} degrees from its centre, too wide to be flat: "
            "separations would be distorted by over 1%. Use a Sphere or a HEALPix map."
        )
    offsets = vectors @ np.stack([east, np.cross(centre, east)], axis=1)
    return np.degrees(offsets * np.sqrt(2 / (1 + cosine))[:, None])
