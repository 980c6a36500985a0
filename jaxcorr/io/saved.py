"""Saved results: a table that any tool can read, with the full result attached."""

import base64
import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxcorr._files import PathLike, check_target, write_atomically
from jaxcorr._limits import require_memory
from jaxcorr.estimator.result import Estimate
from jaxcorr.io.archive import FORMAT_VERSION, NewerFormat, pack, unpack
from jaxcorr.io.results import Result
from jaxcorr.io.samples import parse_unit

# In ECSV the archive follows the rows, as comment lines, which table readers skip.
MARKER = b"\n# jaxcorr archive (base64 of .npz), for stacking and fitting:"
EXTENSION = "JAXCORR"


def _table(result: Result) -> Any:
    from astropy.table import Column, MaskedColumn, Table

    estimate, valid = result.estimate, np.asarray(result.estimate.valid)
    first = parse_unit(result.value_unit)
    second = parse_unit(result.settings.get("cross_unit", result.value_unit))
    squared = None if first is None or second is None else first * second
    columns = [
        Column(np.asarray(getattr(estimate, name)), name, unit=parse_unit(result.unit))
        for name in ("separation", "lower", "upper")
    ]
    measured = {"naive": squared, "correlation": squared}
    measured |= {} if estimate.error is None else {"error": squared}
    measured |= {"w": None} if result.settings.get("counts") and estimate.mean > 0 else {}
    for name, unit in measured.items():
        columns.append(MaskedColumn(np.asarray(getattr(estimate, name)), name, ~valid, unit=unit))
    columns += [Column(np.asarray(estimate.pair_weight), "pair_weight"), Column(valid, "valid")]
    return Table(columns)


def save(path: PathLike, result: Result | Estimate) -> None:
    """Write a result atomically: FITS or plain CSV by the file's suffix, and otherwise ECSV.

    ECSV and FITS reload exactly with `load`. CSV holds the table alone.
    """
    result = Result(result) if isinstance(result, Estimate) else result
    if np.ndim(result.estimate.valid) != 1:
        raise ValueError("A batch of estimates cannot be saved; stack it, or save each one.")
    check_target(path, result._inputs)
    table, suffix = _table(result), Path(path).suffix.lower()
    if suffix in (".fits", ".fit"):
        stream = io.BytesIO()
        archive = fits.ImageHDU(np.frombuffer(pack(result), np.uint8), name=EXTENSION)
        archive.header["FORMAT"] = FORMAT_VERSION
        fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table), archive]).writeto(stream)
        write_atomically(path, stream.getvalue())
        return
    text, trailer = io.StringIO(newline="\n"), b""
    if suffix != ".csv":
        table.meta.update(
            format_version=FORMAT_VERSION,
            mean=float(result.estimate.mean),
            value_unit=result.value_unit,
            settings=json.loads(json.dumps(result.settings)),
        )
        lines = base64.encodebytes(pack(result)).splitlines()
        trailer = MARKER + b"".join(b"\n# " + line for line in lines)
    table.write(text, format="ascii.csv" if suffix == ".csv" else "ascii.ecsv")
    write_atomically(path, text.getvalue().rstrip().encode() + trailer + b"\n")


def load(path: PathLike) -> Result:
    """Read a result that `save` or the command wrote as ECSV or FITS."""
    path = Path(path)
    require_memory(f"Reading {path}", 4 * path.stat().st_size, "Check that it is a saved result")
    content = path.read_bytes()
    try:
        if content.startswith(b"SIMPLE  ="):
            archive = fits.getdata(io.BytesIO(content), EXTENSION).tobytes()
        else:
            archive = base64.b64decode(content.partition(MARKER)[2])
        result = unpack(archive)
    except NewerFormat as error:
        raise ValueError(
            f"{path} has format version {error}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade jaxcorr."
        ) from error
    except (
        KeyError,
        OSError,
        EOFError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(
            f"{path} is not a whole jaxcorr result ({error}). It must be ECSV or FITS as "
            "`jaxcorr estimate -o` wrote it, not cut short or saved again by another program."
        ) from error
    return dataclasses.replace(result, _inputs=(path.resolve(),))
