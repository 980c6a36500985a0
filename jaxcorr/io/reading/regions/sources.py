"""Tables of sources: a position and a radius in each row."""

import re

import numpy as np

from jaxcorr.io.reading.regions.places import Places
from jaxcorr.io.reading.sky import on_the_sky
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import locate
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.units import canonical, factor_between
from jaxcorr.support.types import Int

# Names for the radius, best first. That of a position's error is none of them.
RADII = ("radius", "rad", ".*radius.*", "r")
ERRORS = r"err.*|unc.*|sig(ma)?|conf.*|pos(ition(al)?)?|e"


def _radius(sheet: Sheet) -> Column | None:
    sizes = [x for x in sheet.columns if not any(re.fullmatch(ERRORS, word) for word in x.words)]
    for pattern in RADII:
        found = [column for column in sizes if roles.is_named(column, pattern)]
        if len(found) > 1:
            raise ValueError(
                f"{sheet.path} has the radii {[x.name for x in found]}; name the right one radius."
            )
        if found:
            return found[0]
    return None


def inside_circles(sheet: Sheet, places: Places) -> tuple[Int[np.ndarray, " _n"], int]:
    """The samples within the sources, and how many sources there are."""
    positions, size = roles.named_positions(sheet.columns)[:2], _radius(sheet)
    if len(positions) < 2 or size is None:
        raise ValueError(
            f"{sheet.path} is no region file, and has the columns {sheet.names}; a table of "
            "sources needs ra, dec and radius, or x, y and radius."
        )
    sampling, unit, frame = locate(sheet, positions, sky=None if sky_pair(positions) else False)
    middles, radii = sampling.coordinates, sheet.numbers(size)
    bad = ~(np.isfinite(middles).all(axis=1) & np.isfinite(radii) & (radii >= 0))
    for column in sheet.columns:
        if column.key == "shape" and column.is_text:
            bad |= np.char.lower(np.asarray(sheet.cells(column), str)) != "circle"
    if bad.any():
        raise ValueError(
            f"{sheet.where(int(bad.argmax()))} is no circle with a position and a radius."
        )
    if sampling.kind == "sphere":
        system, target = frame, "deg"
        if not size.unit:
            raise ValueError(
                f"The radii in {sheet.path} have no unit; state it, or name their column "
                "radius_deg, radius_arcmin or radius_arcsec."
            )
    else:
        system, target = _flat_system(unit, places)
    if (factor := factor_between(unit or target, target)) is None:
        raise ValueError(f"The positions in {sheet.path} are in {unit}, but must be in {target}.")
    middles = middles * factor
    radii = radii * _factor(sheet, canonical(size.unit) or unit, target, system, places)
    places.guesses.append(f"radii from {size.name!r}")
    return places.within(sheet.path, system, middles, radii), len(radii)


def _flat_system(unit: str, places: Places) -> tuple[str, str]:
    """That of a table's x and y, and its unit."""
    main = places.main
    if places.kind == "points":
        return "linear", main.unit or unit
    is_linear = main.wcs is not None and not on_the_sky(main.wcs)
    if is_linear and unit != "pix" and (unit or main.is_raster):
        places.guesses.append("x and y are taken as the map's coordinates")
        return "linear", str(main.wcs.wcs.cunit[0]) or unit
    system = "image" if main.area is None else "physical"
    places.guesses.append(f"x and y are taken as {system} pixels, from 1")
    return system, "pix"


def _factor(sheet: Sheet, unit: str, target: str, system: str, places: Places) -> float:
    """What puts the radii in the unit of the system."""
    if (factor := factor_between(unit or target, target)) is not None:
        return factor
    if system in ("image", "physical"):
        return float(1 / places.sides(sheet.path, system, unit).mean())
    if unit != "pix":
        raise ValueError(
            f"The radii in {sheet.path} are in {unit}, but must be in {target or 'no unit'}."
        )
    return float(places.sides(sheet.path, "image", target).mean())
