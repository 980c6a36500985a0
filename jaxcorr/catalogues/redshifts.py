"""Positions in three dimensions, from the sky and a redshift or a distance."""

from typing import Any

import numpy as np

from jaxcorr.spaces.angles import in_degrees, unit_vectors
from jaxcorr.support.arrays import real_array
from jaxcorr.support.extras import require
from jaxcorr.support.foreign import unit_of, with_gaps
from jaxcorr.support.types import ArrayLike

# Distances are interpolated between this many redshifts.
TABLE = 512
# A larger redshift is more likely a velocity, or a mark for a missing one.
HIGHEST = 20


def cosmology_of(cosmology: object) -> Any:
    """The astropy cosmology of this name, or the object itself."""
    require("astropy", "A cosmology")
    import astropy.cosmology

    names = astropy.cosmology.realizations.available
    known = {name.lower(): name for name in names}
    if isinstance(cosmology, str) and cosmology.lower() in known:
        return getattr(astropy.cosmology, known[cosmology.lower()])
    if not hasattr(cosmology, "comoving_distance"):
        raise ValueError(
            f"Redshifts need a cosmology (--cosmology): one of astropy's, or of "
            f"{', '.join(names)}; but got {cosmology!r}."
        )
    return cosmology


def comoving_positions(
    ra: ArrayLike,
    dec: ArrayLike,
    redshift: ArrayLike | None = None,
    *,
    distance: ArrayLike | None = None,
    cosmology: object = None,
    unit: str = "Mpc",
) -> ArrayLike:
    """Cartesian positions about the observer, as an (N, 3) quantity.

    It carries its unit, so that Mpc and Mpc/h cannot be mixed unnoticed.

    Args:
        ra: Right ascensions, in degrees unless they state a unit.
        dec: Declinations.
        redshift: Positive redshifts.
        distance: In their place, comoving distances; in `unit` unless they state one.
        cosmology: An astropy cosmology, or the name of one such as "Planck18".
        unit: "Mpc" or "Mpc/h".

    Examples:
        >>> x = jc.comoving_positions([0], [0], [0.1], cosmology="Planck18", unit="Mpc/h")
        >>> round(float(x.value[0, 0]))
        293
    """
    require("astropy", "comoving_positions")
    from astropy import units
    from astropy.cosmology.units import littleh
    from scipy.interpolate import CubicSpline

    known = {"Mpc": units.Mpc, "Mpc/h": units.Mpc / littleh}
    if unit not in known:
        raise ValueError(f"unit must be 'Mpc' or 'Mpc/h', but got {unit!r}.")
    if (redshift is None) == (distance is None):
        raise ValueError("Pass either a redshift or a distance.")
    if distance is None:
        z = checked_radii("redshift", redshift, HIGHEST)
        model = cosmology_of(cosmology)
        nodes = np.linspace(0, np.log1p(z.max()), TABLE)
        table = model.comoving_distance(np.expm1(nodes)).to_value("Mpc")
        radii = CubicSpline(nodes, table)(np.log1p(z)) * (model.h if unit == "Mpc/h" else 1)
    else:
        if unit_of(distance) and not distance.unit.is_equivalent(known[unit]):
            raise ValueError(f"distance is in {distance.unit}, which is not {unit}; pass its unit.")
        radii = checked_radii(
            "distance", distance.to_value(known[unit]) if unit_of(distance) else distance
        )
    directions = np.asarray(unit_vectors(in_degrees("ra", ra), in_degrees("dec", dec)))
    if radii.shape != directions.shape[:1]:
        raise ValueError(
            f"There are {len(directions):,} directions, but distances of shape {radii.shape}."
        )
    return directions * radii[:, None] * known[unit]


def checked_radii(name: str, values: ArrayLike, most: float = np.inf) -> np.ndarray:
    """Redshifts or distances, none of which may be missing or at the observer."""
    x = with_gaps(getattr(values, "value", values) if unit_of(values) else values)
    x = np.asarray(real_array(name, np.ma.filled(np.ma.asarray(x, float), np.nan)), float)
    faults = {
        "missing": ~np.isfinite(x),
        "negative": x < 0,
        "zero, which is at the observer,": x == 0,
        f"over {most:g}": x > most,
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(
                f"The {name} is {fault} in {where.sum():,} row(s), first in row "
                f"{where.argmax() + 1}; remove them."
            )
    return x
