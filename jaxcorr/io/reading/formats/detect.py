"""Telling a file's format from its content, whatever its name."""

import contextlib
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from astropy.io import fits

from jaxcorr.io.reading.contents import Contents, Request, require_size
from jaxcorr.io.reading.formats import geotiff, netcdf, workbook
from jaxcorr.io.reading.formats.esri_grid import is_esri_grid, read_esri_grid
from jaxcorr.io.reading.formats.fits_events import is_event_list, read_events
from jaxcorr.io.reading.formats.fits_healpix import is_healpix, read_healpix
from jaxcorr.io.reading.formats.fits_image import read_image
from jaxcorr.io.reading.formats.fits_table import fits_sheet
from jaxcorr.io.reading.formats.npy import read_npy
from jaxcorr.io.reading.formats.parquet import parquet_sheet
from jaxcorr.io.reading.formats.streams import Hdu, hdus_of, open_stream, read_text
from jaxcorr.io.reading.formats.text_layout import decode
from jaxcorr.io.reading.formats.text_table import read_matrix, text_sheet
from jaxcorr.io.reading.tables.samples import read_table
from jaxcorr.io.reading.tables.sheets import Sheet
from jaxcorr.support.files import PathLike

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, fits.VerifyError, TypeError, KeyError)
START_BYTES = 512
NPY, PARQUET = b"\x93NUMPY", b"PAR1"
OPENED_BY_NAME = (PARQUET, workbook.MARK, *geotiff.MARKS, *netcdf.MARKS)
BINARY = (NPY, workbook.OLD_MARK, *OPENED_BY_NAME)


def split_extension(source: PathLike) -> tuple[Path, str | None]:
    """`file.fits[SCI]` as its path and its extension, band, variable or sheet."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(source))
    if match is None or Path(source).exists():
        return Path(source), None
    return Path(match[1]), match[2]


def is_file(source: PathLike | None) -> bool:
    """Whether an option names a file, and not a column or a number."""
    return source is not None and split_extension(str(source))[0].is_file()


def read_contents(source: PathLike, request: Request) -> Contents:
    """Read any supported file."""
    found = _read(source, request)
    return read_table(found, request) if isinstance(found, Sheet) else found


def read_sheet(source: PathLike) -> Sheet:
    """Read a table's columns, without giving them roles."""
    found = _read(source, None)
    if not isinstance(found, Sheet):
        raise ValueError(f"{source} holds an array, but must be a table with named columns.")
    return found


def read_region_source(source: PathLike) -> str | fits.BinTableHDU | None:
    """A text file's text, or a FITS file's table of shapes, or None if it has neither."""
    with _opened(source) as (path, extension, stream, start):
        if not start.startswith(b"SIMPLE  ="):
            return None if start.startswith(BINARY) else decode(str(path), read_text(path, stream))
        with warnings.catch_warnings(action="ignore"):
            named = (
                [_choose(str(path), stream, extension)] if extension else hdus_of(str(path), stream)
            )
            for hdu in named:
                names = [str(x).upper() for x in hdu.header["TTYPE*"].values()]
                if "SHAPE" in names and hdu.has_data:
                    return hdu.load()
    return None


@contextlib.contextmanager
def _opened(source: PathLike) -> Iterator[tuple[Path, str | None, IO[bytes], bytes]]:
    """The file's path, the part that was asked for, its content, and the start of that."""
    path, extension = split_extension(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name.")
    try:
        with open_stream(path) as stream:
            start = stream.read(START_BYTES)
            stream.seek(0)
            yield path, extension, stream, start
    except DAMAGE as error:
        raise ValueError(
            f"{path} cannot be read; it may be damaged or cut short ({error})."
        ) from error


def _read(source: PathLike, request: Request | None) -> Contents | Sheet:
    name = str(source)
    with _opened(source) as (path, extension, stream, start):
        if start.startswith(b"SIMPLE  ="):
            return _read_fits(name, stream, extension, request)
        if start.startswith(OPENED_BY_NAME) and not isinstance(stream, io.BufferedReader):
            raise ValueError(f"{path} is in a format that packs its own data; decompress it first.")
        if start.startswith(geotiff.MARKS):
            return geotiff.read_geotiff(path, extension, request or Request())
        if start.startswith(netcdf.MARKS):
            return netcdf.read_netcdf(path, extension, request)
        if start.startswith(workbook.MARK):
            sheet = workbook.workbook_sheet(path, extension)
        elif start.startswith(workbook.OLD_MARK):
            raise ValueError(f"{path} is an old or a locked workbook; save it as .xlsx or CSV.")
        elif extension is not None:
            raise ValueError(f"{path} is in a format without extensions; drop [{extension}].")
        elif start.startswith(NPY):
            return read_npy(name, stream, request)
        elif start.startswith(PARQUET):
            return parquet_sheet(path)
        elif is_esri_grid(path, start):
            return read_esri_grid(path, stream, request or Request())
        else:
            sheet = text_sheet(name, read_text(path, stream))
    return (request is not None and read_matrix(sheet, request)) or sheet


def _read_fits(
    path: str, stream: IO[bytes], extension: str | None, request: Request | None
) -> Contents | Sheet:
    with warnings.catch_warnings():
        # Untidy headers are ordinary, and data that are cut short raise when they are read.
        warnings.filterwarnings("ignore", module="astropy")
        found = _choose(path, stream, extension)
        if request is not None and is_healpix(found.header):
            return read_healpix(path, found, request)
        if found.is_image:
            require_size(path, found.shape, request)
            return read_image(path, found.load(), request or Request(), hdus_of(path, stream))
        sheet = fits_sheet(path, hdu := found.load())
        if request is not None and request.column is None and is_event_list(hdu):
            return read_events(sheet, hdu.header, request)
        return sheet


def _choose(path: str, stream: IO[bytes], extension: str | None) -> Hdu:
    """The named HDU, or the first with data other than good-time intervals."""
    name, _, version = (part.strip().upper() for part in (extension or "").partition(","))
    names = []
    for number, found in enumerate(hdus_of(path, stream)):
        names.append(found.name)
        if extension is None and found.has_data and found.name not in ("GTI", "STDGTI"):
            return found
        named = name == found.name and version in ("", str(found.header.get("EXTVER", 1)))
        if extension is not None and (named or name == str(number)):
            if not found.has_data:
                raise ValueError(f"{path} holds no data; choose another extension.")
            return found
    if extension is None:
        raise ValueError(f"{path} holds no image and no table.")
    raise ValueError(f"{path}: no such extension among {names}.")
