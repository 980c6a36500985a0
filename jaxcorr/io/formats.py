"""Telling a file's format from its content, whatever its name."""

import bz2
import gzip
import lzma
import re
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from jaxcorr.io.events import is_event_list, read_events
from jaxcorr.io.healpix import is_healpix, read_healpix
from jaxcorr.io.images import read_image, take_plane
from jaxcorr.io.samples import MAX_TEXT_BYTES, Samples, Sampling, Selection, require_size
from jaxcorr.io.tables import read_table, read_text_table

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, fits.VerifyError, TypeError, KeyError)


def split_extension(source: Any) -> tuple[Path, str | None]:
    """`file.fits[SCI]` as its path and its extension."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(source))
    if match is None or Path(source).exists():
        return Path(source), None
    return Path(match[1]), match[2]


def _open(path: Path) -> IO[bytes]:
    with open(path, "rb") as stream:
        start = stream.read(6)
    return next((each for mark, each in OPENERS.items() if start.startswith(mark)), open)(
        path, "rb"
    )


def read_samples(
    source: Any,
    selection: Selection,
    *,
    extra: set[str] | None = None,
    onto: Samples | None = None,
    rebin: int | None = None,
) -> Samples:
    """Read any supported file. `extra` is for tables; `onto` and `rebin` are for event lists."""
    path, extension = split_extension(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; check its name.")
    name = str(source)
    try:
        with _open(path) as stream:
            start = stream.read(9)
            stream.seek(0)
            if start.startswith(b"SIMPLE  ="):
                return _read_fits(name, stream, extension, selection, extra or set(), onto, rebin)
            if extension is not None:
                raise ValueError(f"{path} is not a FITS file, so it has no extension {extension}.")
            if start.startswith(b"\x93NUMPY"):
                return _read_npy(name, stream, selection)
            content = stream.read(MAX_TEXT_BYTES + 1)
    except DAMAGE as error:
        raise ValueError(
            f"{path} cannot be read; it may be damaged or cut short ({error})."
        ) from error
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"{path} is too large: text tables may take {MAX_TEXT_BYTES:,} bytes.")
    return read_text_table(name, content, selection, extra or set())


def _read_npy(path: str, stream: IO[bytes], selection: Selection) -> Samples:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{path} holds dtype {dtype}; save an array of real numbers.")
    require_size(path, shape)
    stream.seek(0)
    try:
        values = npy.read_array(stream, allow_pickle=False).astype(float)
    except ValueError as error:
        raise EOFError(error) from error
    values = take_plane(path, values, selection.plane).squeeze()
    return Samples(values, Sampling("grid", np.ones(values.ndim)), "pix")


def _read_fits(
    path: str,
    stream: IO[bytes],
    extension: str | None,
    selection: Selection,
    extra: set[str],
    onto: Samples | None,
    rebin: int | None,
) -> Samples:
    with warnings.catch_warnings():
        # Untidy headers are ordinary, and data that are cut short raise when they are read.
        warnings.filterwarnings("ignore", module="astropy")
        with fits.open(stream, do_not_scale_image_data=True, memmap=False) as hdus:
            hdu = _choose_hdu(path, hdus, extension)
            _load(path, hdu)
            if hdu.is_image:
                return read_image(path, hdu, selection)
            if is_healpix(hdu):
                return read_healpix(path, hdu, selection)
            if is_event_list(hdu) and selection.column is None:
                return read_events(path, hdu, selection, onto, rebin)
            from astropy.table import Table

            return read_table(path, Table.read(hdu, unit_parse_strict="silent"), selection, extra)


def _load(path: str, hdu: Any) -> None:
    """Read the data, unless the header says that they are too large."""
    # A table counts as one sample for every eight bytes.
    header = hdu.header
    require_size(path, hdu.shape if hdu.is_image else (header["NAXIS2"], -(-header["NAXIS1"] // 8)))
    try:
        _ = hdu.data
    except ValueError as error:
        raise EOFError(error) from error


def _has_data(hdu: Any) -> bool:
    return bool(hdu.shape and all(hdu.shape)) if hdu.is_image else hdu.header.get("NAXIS2", 0) > 0


def _choose_hdu(path: str, hdus: Any, extension: str | None) -> Any:
    """The named HDU, or the first with data other than good-time intervals."""
    if extension is None:
        for hdu in hdus:
            if _has_data(hdu) and hdu.name not in ("GTI", "STDGTI"):
                return hdu
        raise ValueError(f"{path} holds no image and no table.")
    name, _, version = (part.strip() for part in extension.partition(","))
    try:
        hdu = hdus[(name, int(version)) if version else int(name) if name.isdigit() else name]
    except (KeyError, IndexError, ValueError):
        raise ValueError(f"{path}: no such extension among {[h.name for h in hdus]}.") from None
    if not _has_data(hdu):
        raise ValueError(f"{path} holds no data; choose among {[h.name for h in hdus]}.")
    return hdu
