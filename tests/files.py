"""Small FITS files for the readers' tests, and the command that reads them."""

import numpy as np
from astropy.io import fits

from jaxcorr.cli import main

SHAPE = (12, 15)
VALUES = np.random.default_rng(0).normal(size=SHAPE).round(2)
SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 60.0,
    "CRPIX1": 8.0,
    "CRPIX2": 6.0,
}
SCALE = {"CDELT1": -0.01, "CDELT2": 0.02}


def image(path, data=VALUES, **cards):
    """Write an image with the usual WCS; a card of None is left out."""
    hdu = fits.PrimaryHDU(data)
    hdu.header.update({k: v for k, v in {**SKY, **SCALE, **cards}.items() if v is not None})
    hdu.writeto(path, overwrite=True)
    return path


def table(path, header, name="TABLE", **columns):
    """Write a binary table."""
    hdu = fits.BinTableHDU.from_columns(
        np.rec.fromarrays(list(columns.values()), names=list(columns))
    )
    hdu.name = name
    hdu.header.update(header)
    hdu.writeto(path, overwrite=True)
    return path


def geotiff(path, data, crs="EPSG:32633", transform=(30, 0, 5e5, 0, -20, 4e6), **packing):
    """Write a raster of one band or several."""
    import rasterio

    bands = data.reshape(-1, *data.shape[-2:])
    layout = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    placed = {"crs": crs, "transform": rasterio.Affine(*transform), "nodata": packing.get("nodata")}
    with rasterio.open(path, "w", "GTiff", dtype=data.dtype, **layout, **placed) as file:
        file.write(bands)
        file.scales = [packing.get("scale", 1)] * len(bands)
        file.offsets = [packing.get("offset", 0)] * len(bands)
    return path


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code
