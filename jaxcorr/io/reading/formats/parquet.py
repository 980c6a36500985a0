"""Parquet tables."""

from pathlib import Path

import numpy as np

from jaxcorr.io.reading.contents import require_size
from jaxcorr.io.reading.tables.sheets import Column, Sheet, array_column, with_masks
from jaxcorr.support.extras import require


def parquet_sheet(path: Path) -> Sheet:
    """A table whose columns are read only if they are used."""
    require("pyarrow", "Reading Parquet")
    import pyarrow
    import pyarrow.parquet
    from astropy.table.meta import get_header_from_yaml

    try:
        file = pyarrow.parquet.ParquetFile(path)
    except pyarrow.ArrowException as error:
        raise EOFError(error) from error
    require_size(path, (file.metadata.num_rows,))
    # astropy keeps its units in a YAML header, and other writers in each field.
    header = (file.schema_arrow.metadata or {}).get(b"table_meta_yaml")
    listed = get_header_from_yaml(header.decode().split("\n"))["datatype"] if header else []
    units = {each["name"]: each.get("unit") for each in listed}

    def column(field: pyarrow.Field) -> Column:
        text = "string" in str(field.type)

        def load() -> np.ndarray:
            data = file.read([field.name]).column(0)
            if text:
                return np.array([cell or "" for cell in data.to_pylist()])
            plain = pyarrow.types.is_temporal(field.type) or pyarrow.types.is_nested(field.type)
            return (data if plain else data.cast(pyarrow.float64(), safe=False)).to_numpy()

        unit = units.get(field.name) or (field.metadata or {}).get(b"unit", b"").decode()
        return array_column(str(path), field.name, unit, load, text=text)

    return Sheet(str(path), with_masks([column(field) for field in file.schema_arrow]))
