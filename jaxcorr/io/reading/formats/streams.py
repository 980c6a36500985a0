"""Opening files, compressed or not, and walking through FITS without reading more than is safe."""

import bz2
import gzip
import io
import lzma
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Literal, cast

from astropy.io import fits

from jaxcorr.io.reading.contents import MAX_SAMPLES

OPENERS: dict[bytes, Callable[[Path, Literal["rb"]], object]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
BLOCK = 2880
MAX_HEADER_BLOCKS = 1000
MAX_HDUS = 1000
MAX_HDU_BYTES = 16 * MAX_SAMPLES
MAX_TEXT_BYTES = 2**31
# Real tables of numbers shrink less than tenfold.
MAX_TEXT_EXPANSION = 100


def open_stream(path: Path) -> IO[bytes]:
    """The file's content, decompressed as it is read."""
    with open(path, "rb") as stream:
        start = stream.read(6)
    opener = next((each for mark, each in OPENERS.items() if start.startswith(mark)), open)
    return cast(IO[bytes], opener(path, "rb"))


def read_text(path: Path, stream: IO[bytes]) -> bytes:
    """All of a text file, unless it is too large or expands as no table does."""
    size = path.stat().st_size
    limit = min(MAX_TEXT_BYTES, max(2**22, MAX_TEXT_EXPANSION * size))
    parts = []
    total = size * (size > limit)
    while total <= limit and (part := stream.read(2**22)):
        parts.append(part)
        total += len(part)
    if total > limit:
        raise ValueError(
            f"{path} is too large: the limit for this text table is {limit:,} bytes. If it is a "
            "real table, decompress it, or save it as FITS or Parquet."
        )
    return b"".join(parts)


class Hdu:
    """One header and data unit, whose data are read only on request."""

    def __init__(self, path: str, stream: IO[bytes], start: int, text: bytes) -> None:
        self.stream = stream
        self.start = start
        self.text = text
        self.header = header = fits.Header.fromstring(text.decode("ascii", "replace"))
        self.name = str(header.get("EXTNAME", "" if start else "PRIMARY")).strip().upper()
        stored = [header[f"NAXIS{k}"] for k in range(header["NAXIS"], 0, -1)]
        self.size = (
            abs(header["BITPIX"])
            // 8
            * (math.prod(stored) * bool(stored) + header.get("PCOUNT", 0))
        )
        self.is_image = (
            not start or header.get("XTENSION") == "IMAGE" or header.get("ZIMAGE") is True
        )
        tiled = [header[f"ZNAXIS{k}"] for k in range(header.get("ZNAXIS", 0), 0, -1)]
        self.shape = tuple(tiled or stored)
        if min([self.size, *self.shape]) < 0:
            raise ValueError(f"The header of {path} declares a negative size.")
        if self.size > MAX_HDU_BYTES:
            raise ValueError(
                f"{path} is too large: its header declares {self.size:,} bytes in shape "
                f"{self.shape}, and the limit is {MAX_HDU_BYTES:,}. Crop it or rebin it first."
            )

    @property
    def has_data(self) -> bool:
        """Whether there is an image, or a table with rows."""
        return bool(self.shape and all(self.shape))

    def load(self) -> fits.ImageHDU | fits.BinTableHDU:
        """The astropy HDU, with its images unscaled."""
        self.stream.seek(self.start + len(self.text))
        data = self.stream.read(self.size)
        if len(data) < self.size:
            raise EOFError("the data end early")
        lead = fits.PrimaryHDU().header.tostring().encode() if self.start else b""
        whole = io.BytesIO(b"".join([lead, self.text, data, bytes(-self.size % BLOCK)]))
        return fits.open(whole, do_not_scale_image_data=True, memmap=False)[bool(self.start)]


def hdus_of(path: str, stream: IO[bytes]) -> Iterator[Hdu]:
    """A FITS file's HDUs in order, up to the first thing that is not one."""
    start = blocks = skipped = 0
    for _ in range(MAX_HDUS):
        stream.seek(start)
        parts = [stream.read(BLOCK)]
        if not parts[0].startswith((b"SIMPLE  =", b"XTENSION=")):
            return
        while not any(parts[-1][k : k + 8] == b"END     " for k in range(0, BLOCK, 80)):
            parts.append(stream.read(BLOCK))
            if not parts[-1] or len(parts) > MAX_HEADER_BLOCKS:
                raise ValueError(f"A header of {path} has no END card; it is damaged or cut short.")
        found = Hdu(path, stream, start, b"".join(parts))
        yield found
        blocks = blocks + len(parts)
        skipped = skipped + found.size
        if blocks > 5 * MAX_HEADER_BLOCKS or skipped > 2 * MAX_HDU_BYTES:
            break
        start += len(found.text) + found.size + -found.size % BLOCK
    raise ValueError(f"{path} is too large: it has too many extensions; save the one you need.")
