"""FITS tables."""

import functools
import re

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.tables.sheets import Column, Sheet, array_column, with_masks
from jaxcorr.io.units import plain


def scaled_column(hdu: fits.BinTableHDU, name: str) -> np.ndarray:
    """A column of numbers as float64. TNULL marks the stored value, before scaling."""
    column = hdu.columns[name]
    stored = hdu.data.view(np.ndarray)[name]
    if stored.dtype.kind == "S" or column.format.endswith(("L", "X")):  # Text, or logical.
        values = np.array(hdu.data[name], float)
        if stored.dtype.kind == "S" and column.null is not None:
            values[np.char.strip(stored) == str(column.null).strip().encode()] = np.nan
        if column.format.endswith("L") and stored.dtype.kind == "i":
            values[stored == 0] = np.nan  # Neither T nor F.
        return values
    values = stored.astype(float)
    if column.bscale not in (None, "", 1) or column.bzero not in (None, "", 0):
        values = values * (column.bscale or 1) + (column.bzero or 0)
    if stored.dtype.kind in "iu" and isinstance(column.null, int):
        values[stored == column.null] = np.nan
    return values


def fits_sheet(path: str, hdu: fits.BinTableHDU) -> Sheet:
    """A binary or ASCII table."""

    def column(entry: fits.Column) -> Column:
        if re.match(r"\d*A", entry.format):
            return array_column(
                path, entry.name, entry.unit, lambda: np.asarray(hdu.data[entry.name]), text=True
            )
        return array_column(
            path, entry.name, entry.unit, functools.partial(scaled_column, hdu, entry.name)
        )

    columns = with_masks([column(entry) for entry in hdu.columns])
    return Sheet(path, columns, frame=stated_frame(hdu.header))


def stated_frame(header: fits.Header) -> str:
    """The frame of RA and Dec, if it is not the usual one."""
    system = plain(header.get("RADESYS", header.get("RADECSYS"))).lower()
    is_old = system.startswith("fk4") or str(header.get("EQUINOX")).startswith("1950")
    return "fk4" if is_old else ""
