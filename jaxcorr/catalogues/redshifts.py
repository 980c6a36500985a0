"""Positions in three dimensions, from the sky and a redshift or a distance."""

import re
from collections.abc import Mapping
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
# Curvature is refused if it changes a separation by more than this share.
CURVED = 1e-3
# astropy's names for the parameters, and what else they are called.
PARAMETERS = {
    "H0": "h0",
    "h": "h",
    "Om0": "om0 om omegam",
    "Ode0": "ode0 ode ol omegal omegalambda",
    "Ok0": "ok0 ok omegak",
    "Ob0": "ob0 ob omegab",
    "w0": "w0 w",
    "wa": "wa",
    "Tcmb0": "tcmb0 tcmb",
    "Neff": "neff",
}


def cosmology_of(cosmology: object) -> Any:
    """The astropy cosmology of this name, or the object itself."""
    require("astropy", "A cosmology")
    import astropy.cosmology

    names = astropy.cosmology.realizations.available
    known = {name.lower(): name for name in names}
    if isinstance(cosmology, str) and cosmology.lower() in known:
        return getattr(astropy.cosmology, known[cosmology.lower()])
    if isinstance(cosmology, Mapping) or isinstance(cosmology, str) and "=" in cosmology:
        return _from_parameters(cosmology)
    if not hasattr(cosmology, "comoving_distance"):
        raise ValueError(
            f"Redshifts need a cosmology (--cosmology): one of astropy's, one of "
            f"{', '.join(names)}, or parameters such as H0=70,Om0=0.3; but got {cosmology!r}."
        )
    return cosmology


def _from_parameters(given: str | Mapping[str, float]) -> Any:
    """It is flat unless Ode0 or Ok0 is given, and has a constant dark energy unless w0 or wa is."""
    import astropy.cosmology

    known = {word: name for name, words in PARAMETERS.items() for word in words.split()}
    try:
        items = (
            (x.split("=") for x in given.split(",")) if isinstance(given, str) else given.items()
        )
        values = {known[re.sub(r"[\s_]", "", key).lower()]: float(x) for key, x in items}
        if "h" in values:
            values["H0"] = 100 * values.pop("h")
        if "Ok0" in values:
            values["Ode0"] = 1 - values["Om0"] - values.pop("Ok0")
        kind = "w0waCDM" if {"w0", "wa"} & set(values) else "LambdaCDM"
        return getattr(astropy.cosmology, "Flat" * ("Ode0" not in values) + kind)(**values)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"Cannot read the cosmology {given!r}. It needs H0 or h, and Om0, as in "
            f"H0=70,Om0=0.3; and may have any of {list(PARAMETERS)[3:]}."
        ) from None


def _as_redshifts(given: ArrayLike) -> ArrayLike:
    """Numbers, from redshifts or from velocities cz."""
    from astropy import constants

    if not hasattr(given, "unit") or not unit_of(given):
        return given
    if given.unit.is_equivalent("km/s"):
        return given.value * float(given.unit.to("m/s") / constants.c.value)
    if not (given.unit.is_equivalent("") or str(given.unit) == "redshift"):
        raise ValueError(
            f"The redshift is in {given.unit}; it must have no unit, or be a velocity."
        )
    return given.value * given.unit.decompose().scale


def _require_flat(model: Any, redshift: float) -> None:
    """No flat space has a curved one's separations both across the line of sight and along it."""
    along, across = (
        f(redshift).to_value("Mpc")
        for f in (model.comoving_distance, model.comoving_transverse_distance)
    )
    if abs(across / along - 1) > CURVED:
        raise ValueError(
            f"The cosmology is curved: at z = {redshift:.3g}, flat positions would be off by "
            f"{abs(across / along - 1):.1%} across the line of sight. Use a flat cosmology."
        )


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
        redshift: Positive redshifts, or velocities cz with their unit.
        distance: In their place, comoving distances; in `unit` unless they state one.
        cosmology: A flat astropy cosmology, the name of one such as "Planck18", or its parameters,
            as in "H0=70,Om0=0.3" or a dictionary.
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
        z = checked_radii("redshift", _as_redshifts(redshift), HIGHEST)
        model = cosmology_of(cosmology)
        _require_flat(model, z.max())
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
            are_velocities = most < np.inf and np.nanmedian(x) > most
            mend = (
                "if they are velocities, give them the unit km/s"
                if are_velocities
                else "remove them"
            )
            raise ValueError(
                f"The {name} is {fault} in {where.sum():,} row(s), first in row "
                f"{where.argmax() + 1}; {mend}."
            )
    return x
