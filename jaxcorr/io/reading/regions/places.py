"""A map's samples in whichever system a region asks for."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.formats.fits_healpix import centres
from jaxcorr.io.reading.regions.forms import FLAT, PIXELS
from jaxcorr.io.reading.regions.shapes import Plane, Shape
from jaxcorr.io.reading.sky import frame_name, frame_of, middle_of, moved, on_the_sky, to_world
from jaxcorr.io.units import factor_between
from jaxcorr.spaces.angles import unit_vectors
from jaxcorr.support.types import ArrayLike, Int

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Pixels are square if their sides agree to this share.
SQUARE = 1e-3
# A polygon on the sky must lie within this many degrees of its middle.
WIDEST_POLYGON = 85


class Places:
    """Each system's positions are found when first asked for. `guesses` says what was assumed."""

    def __init__(self, main: Contents) -> None:
        self.main = main
        self.kind = main.sampling.kind
        self.guesses: list[str] = []
        self._frame = frame_of(main.frame or (main.wcs if on_the_sky(main.wcs) else ""))
        self._trees: dict[str, tuple[np.ndarray, KDTree]] = {}

    def within(
        self, where: str, system: str, middles: Plane, radii: ArrayLike
    ) -> Int[np.ndarray, " _n"]:
        """The samples within these circles. On the sky the radii are in degrees."""
        seen, tree = self._tree(where, system)
        if system not in FLAT:
            middles = np.asarray(unit_vectors(*middles.T))
            radii = 2 * np.sin(np.radians(np.minimum(radii, 180)) / 2) + 1e-15
        return seen[np.concatenate([[], *tree.query_ball_point(middles, radii)]).astype(int)]

    def inside(self, shape: Shape, among: np.ndarray | None = None) -> Int[np.ndarray, " _n"]:
        """The samples that a shape holds, of all or of some, whether or not it is negated."""
        where, system = shape[:2]
        seen, tree = self._tree(where, system)
        flat = system in FLAT
        if not flat and np.abs(shape.points[:, 1]).max() > 90:
            raise ValueError(f"{where} has a latitude beyond 90 degrees; check its system.")
        is_mean = flat or len(shape.points) == 1
        middle = shape.points.mean(axis=0) if is_mean else middle_of(shape.points)
        stretch, scales = self._scales(shape)

        def in_plane(x: np.ndarray) -> Plane:
            return (x - middle) * stretch if flat else _projected(x, middle, shape.kind)

        points = in_plane(shape.points if flat else np.asarray(unit_vectors(*shape.points.T)))
        reach = shape.reach(points, scales) / stretch.min()
        if not flat and shape.kind == "polygon":
            reach = np.degrees(np.arctan(np.radians(reach)))
            if not reach < WIDEST_POLYGON:
                raise ValueError(f"{where} covers nearly a hemisphere; divide it.")
        near = self.within(where, system, middle[None], reach)
        near = near if among is None else np.intersect1d(near, among)
        return near[shape.holds(in_plane(tree.data[np.searchsorted(seen, near)]), points, scales)]

    def _tree(self, where: str, system: str) -> tuple[np.ndarray, "KDTree"]:
        from scipy.spatial import KDTree

        if system not in self._trees:
            x = self._flat(where, system) if system in FLAT else self._sky(where, system)
            seen = np.flatnonzero(np.isfinite(x).all(axis=1))
            x = x[seen] if system in FLAT else np.asarray(unit_vectors(*x[seen].T))
            self._trees[system] = seen, KDTree(x, 64, balanced_tree=False, compact_nodes=False)
        return self._trees[system]

    def _pixels(self) -> np.ndarray:
        """From 1, and with the last axis first, as regions count them."""
        values = self.main.values
        return np.indices(values.shape).reshape(values.ndim, -1)[::-1].T + 1.0

    def _flat(self, where: str, system: str) -> Plane:
        main = self.main
        if self.kind == "sphere":
            raise ValueError(
                f"{where} is in {system} coordinates, but the map is on the sphere and has no such "
                "pixels; name its frame, such as icrs or galactic."
            )
        x = self._pixels() if self.kind == "grid" else main.sampling.coordinates
        if x.shape[1] != 2:
            raise ValueError(f"{where} is in a plane, but the map has {x.shape[1]} axes.")
        if self.kind == "points":
            self.guesses.append(f"{system} coordinates are taken as the table's own")
        elif system == "linear":
            if main.wcs is None or on_the_sky(main.wcs):
                raise ValueError(f"{where} is in linear coordinates, which the map does not state.")
            return to_world(main.wcs, x - 1)
        elif system == "image" and main.area is not None:
            raise ValueError(
                f"{where} is in image pixels, but an event list has none until it is binned; use "
                "physical or sky coordinates, or pass an exposure map."
            )
        elif system == "physical":
            matrix, shift = self._physical(where)
            return np.linalg.solve(matrix, (x - shift).T).T
        return x

    def _physical(self, where: str) -> tuple[ArrayLike, ArrayLike]:
        if self.main.physical is not None:
            return self.main.physical
        if self.main.area is not None:
            raise ValueError(f"{where} is in physical pixels, but the events have no X and Y.")
        self.guesses.append("the map states no physical pixels, so its own are used")
        return np.eye(2), np.zeros(2)

    def _sky(self, where: str, system: str) -> Plane:
        main = self.main
        if main.healpix is not None:
            lonlat = centres(*main.healpix[:2]).coordinates
        elif self.kind == "sphere":
            lonlat = main.sampling.coordinates
        elif on_the_sky(main.wcs) and main.values.ndim == 2:
            lonlat = to_world(main.wcs, self._pixels() - 1)
        else:
            raise ValueError(f"{where} is on the sky, but the map has no celestial WCS.")
        frame = frame_of(system)
        if frame is not None and self._frame is None:
            raise ValueError(
                f"{where} is in the frame {frame_name(frame)}, but the map states no frame of the "
                "sky (as COORDSYS would). If the regions are in the map's own, write wcs as their "
                "system, or name a table's columns lon and lat."
            )
        if frame is None and self._frame is not None:
            self.guesses.append(f"their frame is taken as the map's, {frame_name(self._frame)}")
        return moved(lonlat, self._frame, frame)

    def sides(self, where: str, unit: str, target: str) -> np.ndarray:
        """The sides of a unit, which may be the "image" or "physical" pixel, in another unit."""
        main, factor = self.main, factor_between(unit, target)
        steps = self._physical(where)[0] if unit == "physical" else np.eye(2)
        if unit in PIXELS.values() and target == "image":
            factor = 1.0
        elif unit in PIXELS.values() and main.wcs and self.kind == "grid" and main.values.ndim == 2:
            factor = factor_between(str(main.wcs.wcs.cunit[0]), target)
            steps = main.wcs.pixel_scale_matrix @ steps
        if factor is None:
            raise ValueError(
                f"{where} has a size that cannot be converted between {unit} and "
                f"{target or 'no unit'}: the map does not state its pixels' size in that unit."
            )
        return factor * np.linalg.norm(steps, axis=0)

    def _scales(self, shape: Shape) -> tuple[np.ndarray, dict[str, float]]:
        """What stretches the shape's system into its plane, and each unit's size in that."""
        where, system = shape[:2]
        own = system if system in FLAT else "deg"
        units = {length.unit for length in shape.sizes}
        if units <= {own}:
            return np.ones(2), {own: 1.0}
        if self.kind == "points" and (factor := factor_between(self.main.unit, "deg")):
            return np.full(2, factor), dict.fromkeys(FLAT, factor) | {"deg": 1.0}
        common = "deg" if "deg" in {own, *units} else "image"
        sides = {} if own == "linear" else {x: self.sides(where, x, common) for x in {own, *units}}
        if not sides or any(np.ptp(sides[x]) > SQUARE * sides[x].max() for x in units):
            raise ValueError(f"{where} mixes units that do not convert on this map's pixels.")
        return sides[own], {unit: float(sides[unit].mean()) for unit in units}


def _projected(vectors: np.ndarray, middle: np.ndarray, kind: str) -> Plane:
    """Degrees west and north. Distances from the middle are true, or a polygon's sides straight."""
    lon, lat = np.radians(middle)
    up = np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    west = np.array([np.sin(lon), -np.cos(lon), 0])
    x, height = vectors @ np.c_[west, np.cross(west, up)], vectors @ up
    if kind == "polygon":
        return np.degrees(x / np.maximum(height, 1e-9)[:, None])
    return np.degrees(x / np.sinc(np.arctan2(np.hypot(*x.T), height) / np.pi)[:, None])
