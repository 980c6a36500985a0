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


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code
