"""Text tables that describe themselves, which astropy reads: ECSV, VOTable, CDS and IPAC."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.io.reading.formats.streams import open_text
from jaxcorr.io.reading.sky import stated_frame
from jaxcorr.io.reading.tables.sheets import Sheet, sheet_of, the_part

# What the start of each format holds.
MARKS = {
    "ecsv": rb"\A\W*# %ECSV",
    "votable": rb"<VOTABLE",
    "cds": rb"(?m)^\s*Byte-by-byte Description",
    "ipac": rb"(?mi)^\|.*\|\s*\n\|([-\s]*([drfilc]|double|real|float|int|long|char)[-\s]*\|)+\s*$",
}


def astropy_format(start: bytes) -> str | None:
    """Which of these formats a file has, if any."""
    return next((name for name, mark in MARKS.items() if re.search(mark, start)), None)


def astropy_sheet(path: Path, kind: str, name: str | None) -> Sheet:
    """The table, or a VOTable's table of this name."""
    from astropy.table import Table

    with open_text(path) as stream:
        text = stream.read()
    try:
        with warnings.catch_warnings(action="ignore"):  # Of units, which are checked if used.
            if kind == "votable":
                tables, frame = _votables(text)
            else:
                table = Table.read(text.strip().splitlines(), format=f"ascii.{kind}", guess=False)
                tables, frame = {"1": table}, stated_frame(table.meta)
    except Exception as error:  # YAML, XML, CSV and conversion errors have no common type.
        raise ValueError(f"{path} is not valid {kind.upper()}: {error}") from error
    table = tables[the_part(path, "table", list(tables), name)]
    return sheet_of(str(path), list(_columns(table)), frame=frame)


def _votables(text: str) -> tuple[dict[str, Any], str]:
    """The tables that have rows, and the frame if they all have one."""
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*href", text):
        raise ValueError("its data are in another file; save it with them.")
    file = votable.parse(io.BytesIO(text.encode()), verify="ignore")
    systems = [{"RADESYS": str(x.system)[-3:], "EQUINOX": x.equinox} for x in file.iter_coosys()]
    frames = set(map(stated_frame, systems))
    filled = enumerate((x for x in file.iter_tables() if len(x.array)), 1)
    tables = {x.name or str(k): x.to_table(use_names_over_ids=True) for k, x in filled}
    return tables, frames.pop() if len(frames) == 1 else ""


def _columns(table: Any) -> Iterator[tuple[str, object, np.ndarray]]:
    from astropy.coordinates import SkyCoord

    for name, data in table.columns.items():
        if isinstance(data, SkyCoord):
            yield from (("ra", "deg", data.icrs.ra.deg), ("dec", "deg", data.icrs.dec.deg))
            continue
        if hasattr(data, "to_datetime"):  # A time or a duration.
            data = data.datetime64 if hasattr(data, "mjd") else (1e6 * data.sec).astype("m8[us]")
        cells = np.ma.array(np.asarray(data), mask=getattr(data, "mask", False))
        yield name, str(getattr(data, "unit", None) or ""), cells


def saved_units(lines: Iterable[bytes]) -> dict[str, str]:
    """The columns' units, from the YAML header that astropy saves in Parquet and HDF5."""
    from astropy.table.meta import get_header_from_yaml

    listed = get_header_from_yaml(line.decode() for line in lines)["datatype"]
    return {each["name"]: each.get("unit", "") for each in listed}
