"""Where pixels lie: their frames, and their true positions."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from astropy.coordinates import FK5, ICRS, BaseCoordinateFrame, SkyCoord, frame_transform_graph
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.support.types import Float

# A flat grid may err by this share of a separation.
DISTORTION = 0.01
# Two maps' pixels coincide if they are this close, in pixels.
ALIGNMENT = 0.05
# A WCS is checked at this many places along each axis.
LATTICE = 5
YEAR = re.compile(r"[BJbj]?([12]\d{3}(\.\d*)?)")
# EPOCH is the older name for EQUINOX, but any other year in it is the date of the positions.
STANDARD_EQUINOXES = (1855, 1875, 1900, 1925, 1950, 1975, 2000)
FIRST_YEAR_OF_FK5 = 1984

Frame: TypeAlias = BaseCoordinateFrame | None


def on_the_sky(wcs: WCS | None) -> bool:
    """Whether a WCS has two axes, and they are longitude and latitude."""
    return wcs is not None and wcs.naxis == 2 and wcs.has_celestial


def stated_frame(header: Mapping[str, object]) -> str:
    """The frame of a header's RA and Dec, such as "fk4" or "fk5 J1975"; "" for the usual one."""
    system = str(header.get("RADESYS", header.get("RADECSYS", ""))).strip().lower()[:3]
    equinox, epoch = (
        float(found[1]) if (found := YEAR.fullmatch(str(header.get(key)).strip())) else None
        for key in ("EQUINOX", "EPOCH")
    )
    year = equinox or (epoch if epoch in STANDARD_EQUINOXES else None)
    if system not in ("icr", "fk4", "fk5"):
        system = "fk4" if year and year < FIRST_YEAR_OF_FK5 else "fk5"
    if system == "fk4":
        return "fk4" if year in (None, 1950) else f"fk4 B{year:g}"
    return "" if system == "icr" or year in (None, 2000) else f"fk5 J{year:g}"


def frame_of(source: str | WCS) -> Frame:
    """The astropy frame of a name or a WCS, or None. FK5 at J2000 counts as ICRS."""
    if isinstance(source, str):
        name, _, equinox = source.partition(" ")
        known = frame_transform_graph.lookup_name(name)
        frame = known and known(**{"equinox": equinox} if equinox else {})
    elif source.wcs.lngtyp == "ELON":
        return frame_of("barycentricmeanecliptic")
    else:
        try:
            frame = wcs_to_celestial_frame(source)
        except ValueError:
            return None
    return ICRS() if isinstance(frame, FK5) and frame.equinox.jyear == 2000 else frame


def frame_name(frame: BaseCoordinateFrame) -> str:
    """A frame in words."""
    equinox = getattr(frame, "equinox", None)
    return frame.name.upper() + ("" if equinox is None else f" {equinox.jyear:.0f}")


def moved(
    lonlat: Float[np.ndarray, "points axes"], source: Frame, target: Frame
) -> Float[np.ndarray, "points axes"]:
    """(N, 2) degrees in another frame. An unknown frame is taken to be the other one."""
    if source is None or target is None or source.is_equivalent_frame(target):
        return lonlat
    place = (
        SkyCoord(*lonlat.T, unit="deg", frame=source)
        .transform_to(target, merge_attributes=False)
        .spherical
    )
    return np.stack([place.lon.deg, place.lat.deg], axis=1)


def middle_of(lonlat: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, " 2"]:
    """The longitude and latitude of the points' mean direction."""
    x, y, z = np.asarray(unit_vectors(*lonlat.T)).mean(axis=0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def to_world(wcs: WCS, pixels: np.ndarray) -> np.ndarray:
    """From (N, axes) pixels in FITS order, from 0; longitude first, and NaN off the sky."""
    world = wcs.all_pix2world(pixels, 0)
    return world[:, [wcs.wcs.lng, wcs.wcs.lat]] if on_the_sky(wcs) else world


def to_pixels(wcs: WCS, world: np.ndarray, frame: Frame = None) -> np.ndarray:
    """The inverse of `to_world`, for positions on the sky in the given frame."""
    if on_the_sky(wcs):
        world = moved(world, frame, frame_of(wcs))[:, [wcs.wcs.lng, wcs.wcs.lat]]
    return wcs.all_world2pix(world, 0, quiet=True)


def true_positions(wcs: WCS, pixels: np.ndarray) -> Sampling:
    """The sampling of these pixels."""
    return Sampling("sphere" if on_the_sky(wcs) else "points", to_world(wcs, pixels))


def between_pixels(source: WCS, target: WCS, pixels: np.ndarray) -> np.ndarray | None:
    """One WCS's pixels among those of another, or None if their axes are not of one kind."""
    if source.naxis != target.naxis or on_the_sky(source) != on_the_sky(target):
        return None
    units = zip(source.wcs.cunit, target.wcs.cunit, strict=True)
    factors = [factor_between(str(a), str(b)) if str(a) and str(b) else 1 for a, b in units]
    if None in factors:
        return None
    frame = frame_of(source) if on_the_sky(source) else None
    return to_pixels(target, to_world(source, pixels) * factors, frame)


def require_same_pixels(name: str, main: WCS, other: WCS) -> None:
    """Refuse a WCS that puts the pixels of an image of equal shape in other places."""
    first, second = (frame_of(wcs) if on_the_sky(wcs) else None for wcs in (main, other))
    are_known = first is not None and second is not None
    if are_known or [x[:4] for x in main.wcs.ctype] == [x[:4] for x in other.wcs.ctype]:
        pixels = lattice_to(np.array(main.pixel_shape) - 1.0)
        pixels = pixels[np.isfinite(to_world(main, pixels)).all(axis=1)]
        found = between_pixels(main, other, pixels)
        if found is not None and np.all(np.abs(found - pixels) < ALIGNMENT):
            return
    cause = ""
    if first is not None and second is not None and not first.is_equivalent_frame(second):
        cause = f" (its frame is {frame_name(second)}, and the map's {frame_name(first)})"
    raise ValueError(
        f"The WCS of {name} disagrees with the map's{cause}, so it is on another grid; "
        "reproject it onto the map."
    )


def lattice_to(last: np.ndarray) -> np.ndarray:
    """A few points spread evenly over the box from the origin to `last`, its corners among them."""
    return np.indices((LATTICE,) * len(last)).reshape(len(last), -1).T / (LATTICE - 1) * last
