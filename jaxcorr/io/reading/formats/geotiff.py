"""GeoTIFF rasters."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, is_marked, require_size
from jaxcorr.io.reading.formats.raster import Placement, raster_contents
from jaxcorr.io.reading.ground import System
from jaxcorr.io.units import plain
from jaxcorr.support.extras import require

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_geotiff(path: Path, band: str | None, request: Request) -> Contents:
    """One band, by its number from 1 or its description, with its scale and offset applied."""
    require("rasterio", "Reading GeoTIFF")
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # An absolute path cannot be taken for an address, nor the file for another format.
        with rasterio.open(path.resolve(), driver="GTiff") as file:
            alphas = [
                k for k, x in enumerate(file.colorinterp) if x == rasterio.enums.ColorInterp.alpha
            ]
            names = [name or "" for name in file.descriptions]
            is_alone = file.count - len(alphas) == 1
            k = _band(
                path,
                names,
                alphas,
                band or request.column,
                None if is_alone else request.plane_number,
            )
            require_size(path, file.shape, request)
            # A block is unpacked whole, with all the bands that are woven into it.
            woven = file.interleaving == rasterio.enums.Interleaving.pixel
            require_size(path, (*file.block_shapes[k], file.count if woven else 1))
            if "complex" in file.dtypes[k]:
                raise ValueError(f"{path} holds complex numbers; save real ones.")
            values = file.read(k + 1, masked=True).astype(float).filled(np.nan)
            if file.nodatavals[k] is not None:
                values[is_marked(values, file.nodatavals[k])] = np.nan
            for alpha in set(alphas) - {k}:  # GDAL heeds only some of them.
                values[file.read(alpha + 1) == 0] = np.nan
            values = values * file.scales[k] + file.offsets[k]
            place = None
            if not file.transform.is_identity or file.crs:
                matrix = np.reshape(file.transform, (3, 3))[:2]
                place = Placement(matrix @ [0.5, 0.5, 1], matrix[:, :2])
                place = (
                    place.in_system(System.of(str(path), file.crs.to_wkt())) if file.crs else place
                )
            elif (file.gcps[0] or file.rpcs) and not request.pixels:
                raise ValueError(f"{path} is placed by control points; warp it onto a grid first.")
            unit = plain(file.units[k])
    found = raster_contents(str(path), values, place, request, f"{path}: GeoTIFF, band {k + 1}")
    applied = {"column"} if is_alone and request.plane else {"column", "plane"}
    return dataclasses.replace(found, value_unit=unit, applied=found.applied | applied)


def _band(
    path: Path, names: list[str], alphas: list[int], asked: str | None, plane: int | None
) -> int:
    """Its index from 0. The planes are the bands that are not alphas."""
    numbers = [str(k) for k in range(1, len(names) + 1)]
    planes = [k for k in range(len(names)) if k not in alphas]
    if asked is None and (len(planes) == 1 or plane in range(len(planes))):
        return planes[plane or 0]
    for labels in (names, numbers):
        if asked in labels:
            return labels.index(str(asked))
    listed = [f"{k} {name}".strip() for k, name in zip(numbers, map(plain, names), strict=True)]
    raise ValueError(f"{path} has the bands {listed[:20]}; choose one, as in '{path}[1]'.")
