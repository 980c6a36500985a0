"""Rasters that GDAL reads: GeoTIFF and GeoPackage."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, is_marked, require_size
from jaxcorr.io.reading.formats.raster import Placement, raster_contents
from jaxcorr.io.reading.ground import System
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

SQLITE = b"SQLite format 3"
MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", SQLITE)


def read_geotiff(path: Path, band: str | None, request: Request) -> Contents:
    """One band, by its number from 1 or its description, with its scale and offset applied."""
    require("rasterio", "Reading GeoTIFF or GeoPackage")
    import rasterio

    with path.open("rb") as stream:
        driver, kind = ("GPKG", "GeoPackage") if stream.read(15) == SQLITE else ("GTiff", "GeoTIFF")
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        try:
            # An absolute path cannot be taken for an address, nor the file for another format.
            file = rasterio.open(path.resolve(), driver=driver)
        except rasterio.errors.RasterioIOError:
            if driver == "GTiff":
                raise
            file = None
    if file is None or not file.count:
        raise ValueError(
            f"{path} is an SQLite file or a GeoPackage without one single raster; export the "
            "raster as GeoTIFF, or the points as CSV."
        )
    with file:
        alphas = [k for k, x in enumerate(file.colorinterp, 1) if x.name == "alpha"]
        number = _band(path, file, alphas, band or request.column, request)
        require_size(path, file.shape, request)
        values = _values(path, file, number, alphas)
        place, unit = _placement(path, file, request), plain(file.units[number - 1])
    found = raster_contents(str(path), values, place, request, f"{path}: {kind}, band {number}")
    found.value_unit = unit
    return found


def _band(path: Path, file: Any, alphas: list[int], asked: str | None, request: Request) -> int:
    """Its number from 1. Planes are the bands that are not alphas."""
    names = {k: name or "" for k, name in enumerate(file.descriptions, 1)}
    planes = [k for k in names if k not in alphas]
    numbers = {str(k): k for k in names} | {name: k for k, name in reversed(names.items())}
    if asked in numbers:
        request.applied.add("column")
        return numbers[asked]
    if asked is None and request.plane in range(len(planes)):
        request.applied.add("plane")
        return planes[request.plane]  # type: ignore[index]
    if asked is None and len(planes) == 1:
        return planes[0]
    listed = [f"{k} {plain(name)}".strip() for k, name in names.items()]
    raise ValueError(f"{path} has the bands {listed[:20]}; choose one, as in '{path}[1]'.")


def _values(path: Path, file: Any, number: int, alphas: list[int]) -> np.ndarray:
    k = number - 1
    # A block is unpacked whole, with all the bands that are woven into it.
    is_woven = file.interleaving is not None and file.interleaving.name == "pixel"
    require_size(path, (*file.block_shapes[k], file.count if is_woven else 1))
    if "complex" in file.dtypes[k]:
        raise ValueError(f"{path} holds complex numbers; save real ones.")
    values = file.read(number, masked=True).astype(float).filled(np.nan)
    if file.nodatavals[k] is not None:
        values[is_marked(values, file.nodatavals[k])] = np.nan
    for alpha in set(alphas) - {number}:  # GDAL heeds only some of them.
        values[file.read(alpha) == 0] = np.nan
    return values * file.scales[k] + file.offsets[k]


def _placement(path: Path, file: Any, request: Request) -> Placement | None:
    if file.transform.is_identity and not file.crs:
        if (file.gcps[0] or file.rpcs) and not request.pixels:
            raise ValueError(f"{path} is placed by control points; warp it onto a grid first.")
        return None
    matrix = np.reshape(file.transform, (3, 3))[:2]
    place = Placement(matrix @ [0.5, 0.5, 1], matrix[:, :2])
    return place.in_system(System.of(str(path), file.crs.to_wkt())) if file.crs else place
