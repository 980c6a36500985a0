"""Writing weights in the form of a file that was read: on its pixels, or beside its columns."""

import contextlib
import io
import re
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from jaxcorr.io.reading.contents import Contents, Rows
from jaxcorr.io.reading.formats.detect import read_sheet
from jaxcorr.io.saving.table import without_foreign_units
from jaxcorr.io.units import parse_unit
from jaxcorr.support.files import PathLike, write_atomically

SYSTEMS = {"icrs": "C", "galactic": "G", "barycentricmeanecliptic": "E"}
# Text that a number would not keep: a leading zero, or more digits than a float has.
IDENTIFIER = re.compile(r"0\d+|\d{16,}")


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


def write_with_column(path: PathLike, rows: Rows, name: str, values: np.ndarray) -> None:
    """Write a FITS copy of a whole table with one more column, which is zero in the other rows."""
    sheet, table = read_sheet(rows.path), Table()
    every = [column.index for column in sheet.columns]
    for column, label, cells in zip(
        sheet.columns, sheet.names, sheet.read(every, True), strict=True
    ):
        if cells.dtype == object:
            cells = np.ma.filled(cells, "").astype(str)
            if not (column.is_text or any(map(IDENTIFIER.fullmatch, cells.flat))):
                with contextlib.suppress(ValueError):  # Sexagesimal angles stay text.
                    numbers, is_dated = sheet.parsed(column)
                    cells = cells if is_dated else numbers
        title = label.encode("ascii", "backslashreplace").decode()
        table[title] = cells.astype(str) if cells.dtype.kind in "Mm" else cells
        table[title].unit = parse_unit(column.stated_unit)
    table[name] = np.zeros(len(table))
    table[name][rows.numbers] = values
    hdu = fits.table_to_hdu(without_foreign_units(table))
    if sheet.frame:
        system, _, equinox = sheet.frame.partition(" ")
        hdu.header.update(RADESYS=system.upper(), EQUINOX=float(equinox[1:] or 1950))
    hdu.writeto(stream := io.BytesIO())
    write_atomically(path, stream.getvalue())
