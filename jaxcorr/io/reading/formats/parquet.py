"""Parquet tables."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.io.reading.contents import require_size
from jaxcorr.io.reading.formats.astropy_tables import saved_units
from jaxcorr.io.reading.formats.streams import as_damage
from jaxcorr.io.reading.tables.sheets import SAMPLE_ROWS, Sheet, lazy_sheet
from jaxcorr.support.extras import require

MARK = b"PAR1"


def parquet_sheet(path: Path) -> Sheet:
    """A table whose columns are read only if they are used."""
    require("pyarrow", "Reading Parquet")
    import pyarrow.parquet

    with as_damage(path, pyarrow.ArrowException), pyarrow.parquet.ParquetFile(path) as file:
        require_size(path, (file.metadata.num_rows,))
        schema = file.schema_arrow
        shown = [x.name for x in schema if not pyarrow.types.is_primitive(x.type)]
        first = next(file.iter_batches(SAMPLE_ROWS, columns=shown), None) if shown else None
    # astropy keeps its units in a YAML header, and other writers in each field.
    header = (schema.metadata or {}).get(b"table_meta_yaml")
    units = saved_units(header.splitlines()) if header else {}
    described = [
        (
            x.name,
            units.get(x.name) or (x.metadata or {}).get(b"unit", b"").decode(),
            _array(first[x.name]) if first and x.name in shown else np.zeros(0),
        )
        for x in schema
    ]

    def read(wanted: list[int]) -> list[np.ndarray]:
        with as_damage(path, pyarrow.ArrowException), pyarrow.parquet.ParquetFile(path) as file:
            return [_array(file.read([schema.names[k]])[0].combine_chunks()) for k in wanted]

    return lazy_sheet(str(path), described, read)


def _array(data: Any) -> np.ndarray:
    """An Arrow array. NumPy would get floats for whole numbers with gaps."""
    from pyarrow import float64, types

    data = data.dictionary_decode() if types.is_dictionary(data.type) else data
    data = data.cast(float64()) if types.is_decimal(data.type) else data
    if data.null_count and types.is_integer(data.type):
        return np.ma.array(data.fill_null(0).to_numpy(), mask=data.is_null().to_numpy(False))
    return data.to_numpy(zero_copy_only=False)
