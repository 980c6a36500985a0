"""Saved results: a table that any tool can read, with the full result attached."""

import base64
import dataclasses
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.io.saving.archive import result_from, state_of
from jaxcorr.io.saving.arrays import FORMAT_VERSION, opening, unzipped, zipped
from jaxcorr.io.saving.migration import up_to_date
from jaxcorr.io.saving.result import Result
from jaxcorr.io.saving.table import as_text, result_table, without_foreign_units
from jaxcorr.support.files import PathLike, check_target, write_atomically
from jaxcorr.support.limits import require_memory

# In ECSV the archive follows the rows, as comment lines, which table readers skip.
MARKER = b"\n# jaxcorr archive (base64 of .npz), for stacking and fitting:"
EXTENSION = "JAXCORR"
# The names of the columns come within this many bytes.
HEADER_BYTES = 2**14


def write_table(path: PathLike, table: Table, archive: Callable[[], bytes] | None = None) -> None:
    """Write FITS or plain CSV by the file's suffix, and otherwise ECSV, with an archive if any."""
    suffix = Path(path).suffix.lower()
    if suffix in (".fits", ".fit"):
        stream = io.BytesIO()
        hdus = [fits.PrimaryHDU(), fits.table_to_hdu(without_foreign_units(table))]
        if archive is not None:
            hdus.append(fits.ImageHDU(np.frombuffer(archive(), np.uint8), name=EXTENSION))
            hdus[-1].header["FORMAT"] = FORMAT_VERSION
        fits.HDUList(hdus).writeto(stream)
        write_atomically(path, stream.getvalue())
        return
    trailer = b""
    if archive is not None and suffix != ".csv":
        trailer = MARKER + b"\n# " + base64.encodebytes(archive()).strip().replace(b"\n", b"\n# ")
    text = as_text(table, "csv" if suffix == ".csv" else "ecsv")
    write_atomically(path, text.rstrip().encode() + trailer + b"\n")


def save(path: PathLike, result: Result | Estimate | Variogram) -> None:
    """Write a result atomically: FITS or plain CSV by the file's suffix, and otherwise ECSV.

    ECSV and FITS reload exactly with `load`. CSV holds the table alone.
    """
    if not isinstance(result, Result | Estimate | Variogram):
        kind = type(result).__name__
        raise TypeError(f"save takes a result, not a {kind}; a catalogue's plan has save_plan.")
    result = Result.of(result) if isinstance(result, Estimate | Variogram) else result
    if np.ndim(result.estimate.valid) != 1:
        raise ValueError("A batch of estimates cannot be saved; stack it, or save each one.")
    check_target(path, result.inputs)
    table = result_table(result)
    table.meta["format_version"] = FORMAT_VERSION
    write_table(path, table, lambda: zipped(*state_of(result)))


def load(path: PathLike) -> Result:
    """Read what `save` or the command wrote as ECSV or FITS: a `Result`, or a `JointResult`."""
    path = Path(path)
    require_memory(f"Reading {path}", 4 * path.stat().st_size, "Check that it is a saved result")
    content = path.read_bytes()
    advice = (
        "It must be ECSV or FITS as `jaxcorr estimate -o` wrote it, not cut short or saved again "
        "by another program."
    )
    with opening(path, "jaxcorr result", advice):
        if content.startswith(b"SIMPLE  ="):
            archive = fits.getdata(io.BytesIO(content), EXTENSION).tobytes()
        else:
            archive = base64.b64decode(content.partition(MARKER)[2])
        result = result_from(*up_to_date(*unzipped(archive)))
    return dataclasses.replace(result, inputs=(path.resolve(),))


def is_result(path: PathLike) -> bool:
    """Whether a file starts as a saved result does, whole or not."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(HEADER_BYTES)
    return all(name in start for name in (b"separation", b"naive", b"pair_weight"))
