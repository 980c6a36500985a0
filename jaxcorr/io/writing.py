"""Writing a map on the pixels of a file that was read."""

import io
from pathlib import Path

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import Contents
from jaxcorr.support.files import PathLike, write_atomically

SYSTEMS = {"icrs": "C", "galactic": "G", "barycentricmeanecliptic": "E"}


def write_map(path: PathLike, values: np.ndarray, like: Contents) -> None:
    """Write values shaped as the contents `like`: as `.npy` by the suffix, or else as FITS."""
    stream = io.BytesIO()
    if like.healpix is not None:
        columns = [
            fits.Column("PIXEL", "K", array=like.healpix.pixels),
            fits.Column("WEIGHT", "D", array=values),
        ]
        cards = {
            "PIXTYPE": "HEALPIX",
            "ORDERING": "NESTED",
            "NSIDE": like.healpix.nside,
            "INDXSCHM": "EXPLICIT",
            "OBJECT": "PARTIAL",
        }
        cards |= {"COORDSYS": SYSTEMS[like.frame]} if like.frame in SYSTEMS else {}
        fits.BinTableHDU.from_columns(columns, fits.Header(cards)).writeto(stream)
    elif Path(path).suffix.lower() == ".npy":
        np.save(stream, values)
    else:
        fits.PrimaryHDU(
            values, None if like.wcs is None else like.wcs.to_header(relax=True)
        ).writeto(stream)
    write_atomically(path, stream.getvalue())
