"""Opening files, compressed or not, and walking through FITS without reading more than is safe."""

import bz2
import contextlib
import functools
import gzip
import io
import json
import lzma
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from jaxcorr.io.reading.contents import MAX_SAMPLES
from jaxcorr.io.reading.tables.cells import AS_WINDOWS
from jaxcorr.io.units import plain

OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (OSError, EOFError, TypeError, KeyError, SyntaxError)  # The last is XML's.
LIBRARIES_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, fits.VerifyError)
BLOCK = 2880
MAX_HEADER_BLOCKS = 1000
MAX_HDUS = 1000
MAX_HDU_BYTES = 16 * MAX_SAMPLES
# Of text that is held whole.
MAX_TEXT_BYTES = 2**28
# Real tables of numbers shrink less than tenfold, though a small one may be of any kind.
MAX_TEXT_EXPANSION, SMALL_TEXT_BYTES = 100, 2**22


class TooLargeError(ValueError):
    """A file is past a limit, however it is read."""


@contextlib.contextmanager
def as_damage(path: Path, *others: type[Exception]) -> Iterator[None]:
    """Say of the errors that a damaged file causes, and of these `others`, which file it is."""
    try:
        yield
    except (*DAMAGE, *LIBRARIES_DAMAGE, *others) as error:
        raise ValueError(
            f"{path} cannot be read; it may be damaged or cut short ({error})."
        ) from error


@contextlib.contextmanager
def open_stream(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, decompressed as it is read."""
    with as_damage(path), open(path, "rb") as file:
        openers = [x for mark, x in OPENERS.items() if file.peek().startswith(mark)]
        with openers[0](file) if openers else file as stream:
            yield stream


class _Bounded(io.RawIOBase):
    """A compressed file's content, which is refused if it expands as no table does."""

    def __init__(self, path: Path, stream: Any, limit: float) -> None:
        self.path, self.stream, self.limit = path, stream, limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        _require_text_size(self.path, self.stream.tell(), self.limit)
        return self.stream.readinto(buffer)


def _require_text_size(path: Path, size: int, limit: float) -> None:
    if size > limit:
        raise TooLargeError(
            f"{path} is too large: the limit for this text is {limit:,} bytes. A larger table must "
            "be plain, with a row on every line; decompress or tidy it, or save it as FITS."
        )


@contextlib.contextmanager
def open_text(path: Path, limit: float = MAX_TEXT_BYTES) -> Iterator[io.TextIOWrapper]:
    """A file as text, in UTF-8 or the encoding that it marks, if it is within the limit."""
    with open_stream(path) as stream:
        encoding, size = json.detect_encoding(stream.read(4)), path.stat().st_size
        stream.seek(0)
        source: Any = stream
        if not isinstance(stream, io.BufferedReader):
            limit = min(limit, max(SMALL_TEXT_BYTES, MAX_TEXT_EXPANSION * size))
            source = io.BufferedReader(_Bounded(path, stream, limit))
        _require_text_size(path, size, limit)
        yield io.TextIOWrapper(source, encoding, AS_WINDOWS)


class Hdu:
    """One header and data unit, whose data are read only on request.

    astropy would expand all of a compressed one before its size could be checked.
    """

    def __init__(self, path: Path, start: int, text: bytes) -> None:
        self.path, self.start, self.text = path, start, text
        self.header = header = fits.Header.fromstring(text.decode("ascii", "replace"))
        self.name = str(header.get("EXTNAME", "" if start else "PRIMARY")).strip().upper()
        stored = [header[f"NAXIS{k}"] for k in range(header["NAXIS"], 0, -1)]
        count = math.prod(stored) * bool(stored) + header.get("PCOUNT", 0)
        self.size = abs(header["BITPIX"]) // 8 * count
        is_tiled = header.get("ZIMAGE") is True
        self.is_image = not start or header.get("XTENSION") == "IMAGE" or is_tiled
        tiled = [header[f"ZNAXIS{k}"] for k in range(header.get("ZNAXIS", 0), 0, -1)]
        self.shape = tuple(tiled or stored)
        if min([self.size, *self.shape]) < 0:
            raise ValueError(f"The header of {path} declares a negative size.")

    @property
    def has_data(self) -> bool:
        """Whether there is an image, or a table with rows."""
        return bool(self.shape and all(self.shape))

    @functools.cached_property
    def columns(self) -> fits.ColDefs:
        """A table's columns, without their data."""
        header = self.header.copy()
        header.update(NAXIS2=0, PCOUNT=0)
        return self._opened(header.tostring().encode()).columns

    @functools.cached_property
    def units(self) -> dict[str, str]:
        """The names of a table's columns, in order and in capitals, with their units."""
        return {} if self.is_image else {x.name.upper(): plain(x.unit) for x in self.columns}

    def runs(self, offset: int, size: int, step: int) -> Iterator[bytes]:
        """A part of the data, in runs of `step` bytes."""
        with open_stream(self.path) as stream:
            stream.seek(self.start + len(self.text) + offset)
            for left in range(size, 0, -step):
                if len(run := stream.read(min(step, left))) < min(step, left):
                    raise EOFError("the data end early")
                yield run

    def stored(self, start: int, count: int) -> np.ndarray:
        """A run of a plain image's flat, unscaled values."""
        dtype = np.dtype(fits.BITPIX2DTYPE[self.header["BITPIX"]]).newbyteorder(">")
        (run,) = self.runs(*(x * dtype.itemsize for x in (start, count, count)))
        return np.frombuffer(run, dtype)

    def load(self) -> Any:
        """The whole astropy HDU, with its images unscaled."""
        if self.size > MAX_HDU_BYTES:
            raise ValueError(
                f"{self.path} is too large: its header declares {self.size:,} bytes in shape "
                f"{self.shape}, and the limit is {MAX_HDU_BYTES:,}. Crop it or rebin it first."
            )
        data = self.runs(0, self.size, MAX_HDU_BYTES)
        return self._opened(self.text, *data, bytes(-self.size % BLOCK))

    def _opened(self, *parts: bytes) -> Any:
        lead = fits.PrimaryHDU().header.tostring().encode() if self.start else b""
        whole = io.BytesIO(b"".join([lead, *parts]))
        with warnings.catch_warnings(action="ignore"):  # Untidy headers are ordinary.
            return fits.open(whole, do_not_scale_image_data=True, memmap=False)[bool(self.start)]


def hdus_in(path: Path) -> Iterator[Hdu]:
    """A file's HDUs in order, up to the first thing that is not one. They are found as needed."""
    start = blocks = 0
    with open_stream(path) as stream:
        for _ in range(MAX_HDUS):
            stream.seek(start)
            parts = [stream.read(BLOCK)]
            if not parts[0].startswith((b"SIMPLE  =", b"XTENSION=")):
                return
            while not any(parts[-1][k : k + 8] == b"END     " for k in range(0, BLOCK, 80)):
                parts.append(stream.read(BLOCK))
                if not parts[-1] or len(parts) > MAX_HEADER_BLOCKS:
                    raise EOFError("a header has no END card")
            yield (found := Hdu(path, start, b"".join(parts)))
            blocks += len(parts)
            start += len(found.text) + found.size + -found.size % BLOCK
            # To skip data in a compressed file is to expand them.
            is_slow = start > 2 * MAX_HDU_BYTES and not isinstance(stream, io.BufferedReader)
            if blocks > 5 * MAX_HEADER_BLOCKS or is_slow:
                break
    raise TooLargeError(f"{path} is too large in its extensions; save the one you need.")
