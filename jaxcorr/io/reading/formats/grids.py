"""Pixels in any format: a flat grid where that gives their true distances, and else points."""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from astropy.coordinates import angular_separation
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.ground import System
from jaxcorr.io.reading.sky import DISTORTION, lattice_to, on_the_sky, to_world
from jaxcorr.io.sampling import Sampling

# The true distances between two lists of places.
Distances: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def grid_contents(
    path: str, values: np.ndarray, request: Request, wcs: WCS = None, system: System | None = None
) -> Contents:
    """An array on the pixels of a WCS, without its axes of length one.

    With a projected `system`, the WCS gives the projection's own coordinates, in metres.
    """
    values, sizes = values.squeeze(), values.shape[::-1]
    if wcs is not None:
        sky = (wcs.wcs.lng, wcs.wcs.lat)
        kept = [k for k, size in enumerate(sizes) if size > 1 or k in sky]
        wcs = wcs if len(kept) == wcs.naxis else wcs.sub([k + 1 for k in kept])
        wcs.pixel_shape = [sizes[k] for k in kept]
    found = Contents(values, Sampling("grid", np.ones(values.ndim)), "pix", wcs=wcs, system=system)
    if wcs is None or request.pixels:
        return found

    long = np.array(wcs.pixel_shape) > 1
    with warnings.catch_warnings(action="ignore"):  # That CDELT is ignored beside CD.
        steps = wcs.pixel_scale_matrix
    nominal = np.linalg.norm(steps, axis=0)
    unit = _unit(path, wcs, np.any(steps[:, long] != 0, axis=1))
    found.unit = unit or ("pix" if (nominal == 1).all() else "")
    last, eye = np.array(wcs.pixel_shape) - 1.0, np.eye(wcs.naxis)
    is_distorted = system is not None and _distorts(
        system, to_world(wcs, lattice_to(last)), request
    )
    between = _angles if on_the_sky(wcs) else _lines
    between = system.geodesics if system and is_distorted else between

    def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return between(to_world(wcs, first), to_world(wcs, second))

    local = distances(last / 2 - eye / 2, last / 2 + eye / 2)
    spacing = next((x for x in (nominal, local) if _is_flat(last, x, distances)), None)
    spacing = None if is_distorted and request.sky else spacing
    if spacing is local:
        sides = " by ".join(f"{side:.6g}" for side in local)
        request.notes.append(
            f"{path}: its projection is not true to scale here; the pixels are {sides} {found.unit}"
        )
    found.sampling = Sampling("grid", (nominal if spacing is None else spacing)[long][::-1])
    found.curved = spacing is None
    return _grounded(path, found, request, is_distorted and found.curved)


def sites_in(path: str, found: Contents, system: System, request: Request) -> Contents:
    """Samples at a system's coordinates. They go on the sphere if its projection distorts."""
    found.system = system
    is_distorted = found.unit == "m" and _distorts(system, found.sampling.coordinates, request)
    return _grounded(path, found, request, is_distorted)


def _distorts(system: System, places: np.ndarray, request: Request) -> bool:
    """Whether a projection's own distances will not do, in the box round these places."""
    if not system.crs.is_projected or request.sky is not None:
        return bool(system.crs.is_projected and request.sky)
    corner, sides = places.min(axis=0), np.ptp(places, axis=0)
    return not _is_flat(sides, np.ones(2), lambda a, b: system.geodesics(corner + a, corner + b))


def _is_flat(last: np.ndarray, spacing: np.ndarray, distances: Distances) -> bool:
    """Whether a flat grid of this spacing has the true distances, in the box from 0 to `last`."""
    eye, lattice = np.eye(len(last)), lattice_to(last)
    steps = np.array([a + sign * b for a in eye for b in eye for sign in (1, -1)]) * (last > 0)
    first = np.repeat(lattice, len(lattice) + len(steps), axis=0)
    second = np.concatenate([np.concatenate([lattice, x + steps / 4]) for x in lattice])
    distinct = np.any(first != second, axis=1)
    first, second = first[distinct], second[distinct]
    true = distances(first, second)
    return bool(
        np.all(np.abs(_lines(first * spacing, second * spacing) - true) <= DISTORTION * true)
    )


def _grounded(path: str, found: Contents, request: Request, unprojects: bool) -> Contents:
    """The contents, marked for the sphere if their projection is to be undone."""
    if found.system is not None and request.sky is None and (unprojects or found.unit == "deg"):
        found.system.require_round(path)
    if unprojects:
        request.notes.append(f"{path}: the samples are put at their true places on the ground")
        found.unprojects = found.curved = True
    return found


def _unit(path: str, wcs: WCS, is_used: np.ndarray) -> str:
    """The one unit of the world's axes that are used."""
    units = {str(wcs.wcs.cunit[k]) for k in np.flatnonzero(is_used)}
    if len(units) > 1 or (wcs.has_celestial and wcs.naxis > 2):
        raise ValueError(
            f"The axes of {path} have different units, {sorted(units)}, so it has no separations; "
            "choose a plane (--plane) or a band (--energy), or work in pixels (--unit pix)."
        )
    return units.pop()


def _lines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=1)


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(angular_separation(*np.radians(first).T, *np.radians(second).T))
