"""Tables in HDF5: a dataset of records, or a group whose datasets are the columns."""

import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.io.reading.contents import require_size
from jaxcorr.io.reading.formats.astropy_tables import saved_units
from jaxcorr.io.reading.formats.streams import as_damage
from jaxcorr.io.reading.tables.sheets import SAMPLE_ROWS, Sheet, lazy_sheet, the_part
from jaxcorr.support.extras import require

MARK = b"\x89HDF"
ASTROPY_HEADER = ".__table_column_meta__"


def hdf5_sheet(path: Path, name: str | None, may_be_map: bool) -> Sheet | None:
    """The table of this name, or the only one. None if the file is NetCDF, or holds maps."""
    require("h5py", "Reading HDF5")
    import h5py

    with h5py.File(path) as file:
        nodes: list[Any] = []
        file.visititems(lambda _, node: nodes.append(node))
        datasets = [x for x in nodes if isinstance(x, h5py.Dataset) and x.shape]
        datasets = [x for x in datasets if not x.name.endswith(ASTROPY_HEADER)]
        has_map = any(x.parent == file and max(x.shape[1:], default=0) > 3 for x in datasets)
        if "_NCProperties" in file.attrs or any(x.is_scale for x in datasets):
            return None
        tables = _tables(datasets)
        name = name and (name.strip("/") or "/")
        if may_be_map and name not in tables and (has_map or name in [*file]):
            return None
        name = the_part(path, "table", list(tables), name)
        sources = [(x.name, field) for x, field in tables[name]]
        header = file.get(name + ASTROPY_HEADER)
        units = {} if header is None else saved_units(header[()])
        described = []
        for dataset, field in tables[name]:
            own = field or dataset.name.rpartition("/")[2]
            stated = (
                [] if field else [v for k, v in dataset.attrs.items() if k in ("unit", "units")]
            )
            unit = np.ravel(stated or units.get(own, "")).astype(str)[0]
            described.append((own, unit, _cells(dataset, field, min(SAMPLE_ROWS, len(dataset)))))

    def read(wanted: list[int]) -> list[np.ndarray]:
        with as_damage(path), h5py.File(path) as file:
            datasets = [(file[sources[k][0]], sources[k][1]) for k in wanted]
            for dataset, _ in datasets:
                require_size(path, dataset.shape[:1])
            return [_cells(dataset, field, len(dataset)) for dataset, field in datasets]

    return lazy_sheet(str(path), described, read, notes=[f"{path}: HDF5, table {name!r}"])


def _tables(datasets: list[Any]) -> dict[str, list[tuple[Any, str]]]:
    """Each table's columns, as a dataset and perhaps a field of its records."""
    tables, groups = {}, defaultdict(list)
    for x in datasets:
        if x.dtype.names and x.ndim == 1:
            tables[x.name[1:]] = [(x, field) for field in x.dtype.names]
        elif x.ndim == 1 or x.ndim == 2 and x.shape[1] <= 3:
            groups[x.parent.name[1:] or "/"].append(x)
    for name, members in groups.items():
        # A few numbers beside the columns, such as a box's sides, are no part of the table.
        rows = max(statistics.multimode(map(len, members)))
        columns = [(x, "") for x in members if len(x) == rows]
        if len(columns) > 1 or columns[0][0].ndim == 2:
            tables[name] = columns
    return tables


def _cells(dataset: Any, field: str, rows: int) -> np.ndarray:
    """The first rows of a column, with the gaps and the scale that its attributes state."""
    cells, stated = (dataset.fields(field) if field else dataset)[:rows], dataset.attrs
    if cells.dtype.kind not in "iuf":
        return cells
    for key in {"_FillValue", "missing_value"} & set(stated):
        cells = np.ma.masked_where(np.isin(cells, stated[key]), cells)
    if {"scale_factor", "add_offset"} & set(stated):
        cells = cells.astype(float) * stated.get("scale_factor", 1) + stated.get("add_offset", 0)
    return cells
