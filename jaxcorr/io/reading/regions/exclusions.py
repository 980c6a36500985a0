"""Sources to leave out: DS9 and CIAO region files, and tables of positions and radii."""

import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from astropy.wcs import WCS

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.formats.detect import read_sheet, split_extension
from jaxcorr.io.reading.formats.fits_healpix import centres
from jaxcorr.io.reading.formats.streams import open_stream, read_text
from jaxcorr.io.reading.formats.text_layout import decode
from jaxcorr.io.reading.sky import Frame, frame_of, moved, on_the_sky, to_pixels, to_world
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import locate
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.io.units import canonical, factor_between
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.support.extras import require
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike

if TYPE_CHECKING:
    from regions import Region

SHAPE = (
    r"(?i)(?<![\w.])(circle|ellipse|box|rotbox|annulus|polygon|point|line|field|pie|panda)\s*(\(|"
    r"\s[-+]?\d)"
)
SYSTEM = (
    r"(?im)^\s*(image|physical|fk4|fk5|icrs|galactic|ecliptic|j2000|b1950|wcs\w?|linear|detector|"
    r"amplifier)\s*(;|$)"
)


class _Places:
    """The positions of a map's samples, in whichever system a region asks for."""

    def __init__(self, path: str, main: Contents) -> None:
        self.path = path
        self.main = main
        self.tabled = main.sampling is not None and main.sampling.kind != "grid"

    def pixels(self, physical: bool = False) -> np.ndarray:
        """(N, 2) from 1, as regions count them; or a flat table's own coordinates."""
        main = self.main
        if self.tabled and main.sampling is not None and main.sampling.kind == "points":
            x = main.sampling.coordinates
        else:
            x = np.indices(main.values.shape).reshape(main.values.ndim, -1)[::-1].T + 1.0
        if x.shape[1] != 2:
            raise ValueError(f"The regions of {self.path} are in a plane, but the map is no image.")
        if physical and main.physical is not None:
            return np.linalg.solve(main.physical[0], (x - main.physical[1]).T).T
        return x

    def sky(self) -> tuple[np.ndarray, Frame]:
        """(N, 2) degrees, and their frame."""
        main = self.main
        if main.healpix is not None:
            return centres(*main.healpix[:2]).coordinates, frame_of(main.frame)
        if main.sampling is not None and main.sampling.kind == "sphere":
            return main.sampling.coordinates, frame_of(main.frame)
        if not on_the_sky(main.wcs):
            raise ValueError(
                f"The regions of {self.path} are on the sky, but the map has no celestial WCS."
            )
        return to_world(main.wcs, self.pixels() - 1), frame_of(main.wcs)


def excluded(source: PathLike, main: Contents) -> tuple[np.ndarray, str]:
    """Which of the map's samples have their centres in the file's regions, and a note."""
    path = split_extension(source)[0]
    places = _Places(str(source), main)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name.")
    with open_stream(path) as stream:
        binary = stream.read(9).startswith((b"SIMPLE  =", b"PAR1"))
        stream.seek(0)
        text = "" if binary else decode(str(path), read_text(path, stream))
    if re.search(SHAPE, text) or "Region file" in text:
        inside, count = _inside_regions(*_parse(path, text), places)
    elif "SHAPE" in (sheet := read_sheet(source)).names and binary:
        inside, count = _inside_regions(
            _checked(path, lambda regions: regions.Regions.read(path, format="fits")), True, places
        )
    else:
        inside, count = _inside_circles(sheet, places)
    if not inside.any():
        warn(f"No region of {path} covers a sample of the map; check its coordinates.")
    note = f"{path}: {count:,} regions exclude {inside.sum():,} samples"
    return inside.reshape(main.values.shape), note


def _parse(path: Path, text: str) -> tuple[list["Region"], bool]:
    """The regions, and whether those in pixels are in the detector's physical ones."""
    systems = {found[0].lower() for found in re.findall(SYSTEM, text)}
    if {"image", "physical"} <= systems:
        raise ValueError(f"{path} mixes image and physical coordinates; split it in two.")
    physical = "physical" in systems or not systems
    text = re.sub(r"(?im)^\s*field\(\)\s*", "", text)
    text = re.sub(r"(?im)^\s*physical", "image", text.replace("rotbox", "box"))
    if not systems:
        # CIAO names no system: a unit on a coordinate means the sky, and none physical pixels.
        shapes = re.findall(r"([-!]?)\s*(\w+\([^)]*\))", re.sub("#.*", "", text))
        text = "\n".join(
            ("icrs\n" if re.search("[(][^,]*[:d]", shape) else "image\n") + "-" * bool(sign) + shape
            for sign, shape in shapes
        )
    return _checked(path, lambda regions: regions.Regions.parse(text, format="ds9")), physical


def _checked(path: Path, read: Callable[[ModuleType], Iterable["Region"]]) -> list["Region"]:
    require("regions", "--exclude")
    import regions

    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        try:
            found = [each for each in read(regions) if "Text" not in type(each).__name__]
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise ValueError(f"The regions of {path} cannot be read: {error}") from error
    if lost := [str(each.message) for each in skipped if "skip" in str(each.message).lower()]:
        raise ValueError(f"Not every region of {path} can be read ({lost[0]}); rewrite that one.")
    if any(re.match("Point|Line", type(each).__name__) for each in found):
        raise ValueError(f"{path} holds points or lines, which cover nothing; give them radii.")
    if len({bool(each.meta.get("include", True)) for each in found}) > 1:
        raise ValueError(
            f"{path} has both included and excluded regions; list only what is to be left out."
        )
    for each in found:
        each.meta["include"] = True
    return found


def _inside_regions(
    found: list["Region"], physical: bool, places: _Places
) -> tuple[np.ndarray, int]:
    from regions import PixCoord, SkyRegion

    def covers(region: "Region", x: np.ndarray) -> np.ndarray:
        return region.contains(PixCoord(*x.T))

    inside = np.zeros(places.main.values.size, bool)
    if flat := [each for each in found if not isinstance(each, SkyRegion)]:
        x = places.pixels(physical) - 1
        for region in flat:
            left, right, bottom, top = region.bounding_box.extent
            near = np.flatnonzero(
                (x[:, 0] >= left) & (x[:, 0] <= right) & (x[:, 1] >= bottom) & (x[:, 1] <= top)
            )
            inside[near] |= covers(region, x[near])
    if curved := [each for each in found if isinstance(each, SkyRegion)]:
        lonlat, frame = places.sky()
        lonlat = moved(lonlat, frame, frame_of("icrs"))
        search = _searcher(lonlat)
        for region in curved:
            # Distances from the centre are true in this projection, whose pixels are 1″.
            centre = (region.vertices[0] if hasattr(region, "vertices") else region.center).icrs
            wcs = WCS(naxis=2)
            wcs.wcs.ctype = ["RA---ARC", "DEC--ARC"]
            wcs.wcs.crpix = [1, 1]
            wcs.wcs.crval = [centre.ra.deg, centre.dec.deg]
            wcs.wcs.cdelt = [-1 / 3600, 1 / 3600]
            local = region.to_pixel(wcs)
            near = search(wcs.wcs.crval[None], np.abs(local.bounding_box.extent).max() * 1.5 / 3600)
            if len(near):
                inside[near] |= covers(local, to_pixels(wcs, lonlat[near]))
    return inside, len(found)


def _searcher(x: np.ndarray, sky: bool = True) -> Callable[[np.ndarray, ArrayLike], np.ndarray]:
    """A function from centres and radii to the indices of the positions within any of them."""
    from scipy.spatial import KDTree

    seen = np.flatnonzero(np.isfinite(x).all(axis=1))
    tree = KDTree(unit_vectors(*x[seen].T) if sky else x[seen], balanced_tree=False)

    def search(middles: np.ndarray, radii: ArrayLike) -> np.ndarray:
        if sky:
            middles = np.asarray(unit_vectors(*middles.T))
            radii = 2 * np.sin(np.radians(np.minimum(radii, 180)) / 2)
        return seen[np.concatenate([[], *tree.query_ball_point(middles, radii)]).astype(int)]

    return search


def _inside_circles(sheet: Sheet, places: _Places) -> tuple[np.ndarray, int]:
    positions = roles.named_positions(sheet.columns)[:2]
    size = next((c for c in sheet.columns if roles.is_named(c, "r|rad|radius|.*radius")), None)
    if len(positions) < 2 or size is None:
        raise ValueError(
            f"{sheet.path} is no region file, and has the columns {sheet.names}; a table of "
            "sources needs ra, dec and radius, or x, y and radius."
        )
    sampling, unit, frame = locate(sheet, positions, ())
    radii = sheet.numbers(size)
    middles = sampling.coordinates
    sky = sampling.kind == "sphere"
    if not (np.isfinite(middles).all() and (radii >= 0).all()):
        raise ValueError(f"A source in {sheet.path} lacks a position or a radius; mend it.")
    if sky and not size.unit:
        warn(f"The radii in {sheet.path} have no unit, and are taken as degrees.")
    target = "deg" if sky else places.main.unit if places.tabled else "pix"
    factors = [
        factor_between(canonical(each) or target, target) for each in (unit, size.unit or unit)
    ]
    if None in factors and (sky or target or factors[1] is None and unit != size.unit):
        raise ValueError(
            f"The positions and radii in {sheet.path} must be in {target or 'one unit'}, or "
            f"convert to it."
        )
    middles = middles * (factors[0] or 1)
    radii = radii * (factors[1] or 1)
    x, own = places.sky() if sky else (places.pixels(), None)
    middles = moved(middles, frame_of(frame), own) if sky else middles
    inside = np.zeros(len(x), bool)
    inside[_searcher(x, sky)(middles, radii)] = True
    return inside, len(radii)
