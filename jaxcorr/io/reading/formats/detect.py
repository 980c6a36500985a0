"""Telling a file's format from its content, whatever its name."""

import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats import geotiff, hdf5, netcdf, parquet, workbook
from jaxcorr.io.reading.formats.astropy_tables import astropy_format, astropy_sheet
from jaxcorr.io.reading.formats.esri_grid import is_esri_grid, read_esri_grid
from jaxcorr.io.reading.formats.fits_events import is_event_list, read_events, states_events
from jaxcorr.io.reading.formats.fits_healpix import is_healpix, read_healpix
from jaxcorr.io.reading.formats.fits_image import read_image
from jaxcorr.io.reading.formats.fits_table import fits_sheet
from jaxcorr.io.reading.formats.good_times import in_good_times
from jaxcorr.io.reading.formats.npy import read_npy
from jaxcorr.io.reading.formats.streams import Hdu, hdus_in, open_stream, open_text
from jaxcorr.io.reading.formats.text_table import read_matrix, text_sheet
from jaxcorr.io.reading.tables.samples import read_table
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.options.declaring import listed
from jaxcorr.support.files import PathLike

START_BYTES = 2**13
FITS, NPY = b"SIMPLE  =", b"\x93NUMPY"
OPENED_BY_NAME = (parquet.MARK, workbook.MARK, *geotiff.MARKS, *netcdf.MARKS)
# How the formats start that users may try, but that are not read.
UNREAD = {
    "JSON or GeoJSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*[-\d])',
    "XML, KML or HTML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|kml|gpx)",
    "a shapefile": rb"\0\0\x27\x0a",
    "an old or a locked workbook": rb"\xd0\xcf\x11\xe0",
    "Arrow or Feather": rb"ARROW1",
    "ASDF": rb"#ASDF",
    "a MATLAB file": rb"MATLAB \d",
    "a pickle": rb"\x80[\x02-\x05]",
    "a picture or a PDF": rb"\x89PNG\r\n|\xff\xd8\xff|GIF8|%PDF",
    "a Zstandard, 7-Zip or tar archive": rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar[\0 ]",
}
# These extensions only describe others.
DESCRIPTIONS = ("GTI", "STDGTI", "LDAC_IMHEAD")


def split_extension(source: PathLike) -> tuple[Path, str | None]:
    """`file.fits[SCI]` as its path and its extension, band, variable, sheet or table."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(source))
    if match is None or os.path.exists(source):
        return Path(source), None
    return Path(match[1]), match[2]


def is_file(source: object) -> bool:
    """Whether an option names a file, and not a column, an expression or a number."""
    return isinstance(source, str | os.PathLike) and os.path.isfile(split_extension(source)[0])


def read_contents(source: PathLike, request: Request) -> Contents:
    """Read any supported file."""
    found = _read(source, request)
    return read_table(found, request) if isinstance(found, Sheet) else found


def read_sheet(source: PathLike, missing: float | Sequence[float] | None = None) -> Sheet:
    """Read a table's columns, without giving them roles."""
    found = _read(source, None)
    if not isinstance(found, Sheet):
        raise ValueError(f"{source} holds an array, but must be a table with named columns.")
    found.missing = tuple(listed(missing))
    return found


def read_region_source(source: PathLike) -> str | Hdu | None:
    """A text file's text, or a FITS file's table of shapes, or None if it has neither."""
    path, extension, start = _start(source)
    if start.startswith(FITS):
        with warnings.catch_warnings(action="ignore"):
            for hdu in _chosen(path, extension):
                if "SHAPE" in [str(x).upper() for x in hdu.header["TTYPE*"].values()]:
                    return hdu
    elif not start.startswith((NPY, *OPENED_BY_NAME)):
        with open_text(path) as text:
            return text.read()
    return None


def _start(source: PathLike) -> tuple[Path, str | None, bytes]:
    """The file's path, the part that was asked for, and the start of its content."""
    path, extension = split_extension(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name.")
    with open_stream(path) as stream:
        return path, extension, stream.read(START_BYTES)


def _read(source: PathLike, request: Request | None) -> Contents | Sheet:
    path, extension, start = _start(source)
    with open_stream(path) as stream:
        if start.startswith(FITS):
            return _read_fits(str(source), path, extension, request)
        if start.startswith(OPENED_BY_NAME) and not isinstance(stream, io.BufferedReader):
            raise ValueError(f"{path} is in a format that packs its own data; decompress it first.")
        if start.startswith(geotiff.MARKS):
            return geotiff.read_geotiff(path, extension, request or Request())
        if start.startswith(netcdf.MARKS):
            table = start.startswith(hdf5.MARK) and hdf5.hdf5_sheet(path, extension, bool(request))
            return table or netcdf.read_netcdf(path, extension, request)
        if kind := astropy_format(start):
            return astropy_sheet(path, kind, extension)
        if unread := next((name for name, mark in UNREAD.items() if re.match(mark, start)), None):
            raise ValueError(
                f"{path} is {unread}, which jaxcorr does not read; save it as CSV, .xlsx, FITS, "
                "Parquet or GeoTIFF."
            )
        if start.startswith(workbook.MARK):
            sheet = workbook.workbook_sheet(path, extension)
        elif extension is not None:
            raise ValueError(f"{path} is in a format without extensions; drop [{extension}].")
        elif start.startswith(NPY):
            return read_npy(str(source), stream, request)
        elif start.startswith(parquet.MARK):
            return parquet.parquet_sheet(path)
        elif is_esri_grid(path):
            return read_esri_grid(path, request or Request())
        else:
            sheet = text_sheet(path)
    return (request is not None and read_matrix(sheet, request)) or sheet


def _read_fits(
    name: str, path: Path, extension: str | None, request: Request | None
) -> Contents | Sheet:
    with warnings.catch_warnings():
        # Untidy headers are ordinary, and data that are cut short raise when they are read.
        warnings.filterwarnings("ignore", module="astropy")
        hdu = next(_chosen(path, extension), None)
        if hdu is None or request is None and hdu.is_image:
            wanted = "table" if request is None else "image and no table"
            raise ValueError(f"{name} holds no {wanted} here; choose among {_names(path)}.")
        if request and is_healpix(hdu.header):
            return read_healpix(name, hdu, request)
        if request and request.energy and hdu.is_image and len(hdu.shape) == 2 and not extension:
            hdu = next(filter(states_events, hdus_in(path)), hdu)  # Those behind a preview image.
        if request and hdu.is_image:
            return read_image(name, hdu, request)
        if request and request.column is None and request.positions is None and is_event_list(hdu):
            return read_events(name, hdu, request)
        sheet = fits_sheet(name, hdu)
        if hdu.name == "LDAC_OBJECTS" and extension is None and _names(path).count(hdu.name) > 1:
            raise ValueError(f"{name} has an LDAC_OBJECTS for each chip; choose as in '{name}[2]'.")
        if request and not (good := in_good_times(sheet, hdu)).all():
            return sheet.only(good, "in the good time intervals")
        return sheet


def _names(path: Path) -> list[str]:
    return [hdu.name for hdu in hdus_in(path)]


def _chosen(path: Path, extension: str | None) -> Iterator[Hdu]:
    """The HDU of this name or number; with none, each that has data of its own."""
    name, _, version = (part.strip().upper() for part in (extension or "").partition(","))
    for number, hdu in enumerate(hdus_in(path)):
        is_named = name == hdu.name and version in ("", str(hdu.header.get("EXTVER", 1)))
        if extension is None:
            # TOPCAT describes its table in the bytes of the primary HDU.
            if hdu.has_data and hdu.name not in DESCRIPTIONS and not hdu.header.get("VOTMETA"):
                yield hdu
        elif is_named or name == str(number):
            if not hdu.has_data:
                raise ValueError(f"{path} holds no data there; choose another extension.")
            yield hdu
            return
    if extension is not None:
        raise ValueError(f"{path}: no such extension among {_names(path)}.")
