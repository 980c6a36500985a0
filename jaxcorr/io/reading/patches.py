"""The patches of `--patches`: a number, a column or a map of labels, or a table of centres."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.detect import is_file, read_contents, read_sheet
from jaxcorr.io.reading.maps import aligned
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import locate
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between, parse_unit
from jaxcorr.spaces.base import Places
from jaxcorr.support.files import PathLike, write_atomically

# Beside an image or a HEALPix map, a file with another suffix is a map of labels.
TABLE_SUFFIXES = (".ecsv", ".csv", ".txt", ".dat", ".parquet")
SKY_NAMES = {
    "icrs": ("ra", "dec"),
    "fk4": ("ra1950", "dec1950"),
    "galactic": ("glon", "glat"),
    "barycentricmeanecliptic": ("elon", "elat"),
}


class Asked(NamedTuple):
    """What `--patches` stands for. At most one is not None."""

    number: int | None = None
    file: PathLike | None = None
    column: str | None = None

    @classmethod
    def of(cls, source: int | PathLike | None) -> "Asked":
        """A whole number is a count, and what is no file's name is a column's."""
        if source is None:
            return cls()
        if str(source).lstrip("-").isdigit():
            return cls(number=int(str(source)))
        return cls(file=str(source)) if is_file(str(source)) else cls(column=str(source))


class Axes(NamedTuple):
    """The coordinates that a measurement's positions are in."""

    sampling: Sampling
    unit: str  # Of separations.
    frame: str

    @property
    def names(self) -> list[str]:
        """Those of the columns of a table of centres."""
        if self.sampling.kind == "sphere":
            return list(SKY_NAMES.get(self.frame, ("lon", "lat")))
        count = self.sampling.coordinates.shape[-1]
        if self.sampling.kind == "grid" or count > 3:
            return [f"axis{k}" for k in range(count)]
        return list("xyz"[:count])


def read_centres(path: PathLike, axes: Axes) -> Places:
    """A table's positions, on these axes."""
    sheet = read_sheet(path)
    columns = [column for column in sheet.columns if column.name in axes.names]
    if len(columns) != len(axes.names) and axes.sampling.kind != "grid":
        columns = roles.named_positions(sheet.columns) or sheet.columns
    curved = axes.sampling.kind == "sphere"
    if len(columns) == len(axes.names):
        found, unit, frame = locate(sheet, columns, None if curved else False)
        stated = unit and axes.unit and not curved
        factor = factor_between(unit, axes.unit) if stated else 1.0
        if (found.kind == "sphere") == curved and factor is not None:
            return moved(found.coordinates * factor, frame_of(frame), frame_of(axes.frame))
    raise ValueError(
        f"{path} must hold the patches' centres in the samples' own coordinates, as --save-patches "
        f"writes them: {', '.join(axes.names)}. Its columns are {sheet.names}."
    )


def write_centres(path: PathLike, centres: Places, axes: Axes) -> None:
    """Write an ECSV table that `read_centres` reads."""
    from astropy.table import Table

    unit = parse_unit("deg" if axes.sampling.kind == "sphere" else axes.unit)
    stream = io.StringIO()
    table = Table(centres, names=axes.names, units=[unit] * len(axes.names))
    table.write(stream, format="ascii.ecsv")
    write_atomically(path, stream.getvalue().encode())


def map_patches(
    asked: Asked, main: Contents, kept: np.ndarray, axes: Axes
) -> int | np.ndarray | None:
    """The `patches` of a plan for the `kept` samples of a map or a table."""
    if asked.column is not None:
        if main.labels is None:
            raise FileNotFoundError(f"{asked.column} is not a file; check its name.")
        return main.labels(asked.column)[kept]
    if asked.file is None:
        return asked.number
    if main.labels is not None or Path(asked.file).suffix.lower() in TABLE_SUFFIXES:
        return read_centres(asked.file, axes)
    labels = aligned(
        str(asked.file), read_contents(asked.file, Request(pixels=main.unit == "pix")), main
    )
    if labels.shape != kept.shape:
        raise ValueError("A map of patch labels cannot be rebinned; pass a number, or centres.")
    return labels if axes.sampling.kind == "grid" else labels[kept]
