"""NetCDF files: a variable on a grid or at listed places, or the variables along one dimension."""

import dataclasses
import re
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, blank_missing, require_size
from jaxcorr.io.reading.formats.raster import Placement, raster_contents
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import locate
from jaxcorr.io.reading.tables.sheets import Column, Sheet, array_column
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.units import canonical, factor_between, plain
from jaxcorr.support.extras import require

MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# Coordinates are evenly spaced if they stray by less than this share of a step.
EVEN = 0.01
# These attributes name variables that describe others.
DESCRIBING = ("coordinates", "bounds", "grid_mapping")

Variable: TypeAlias = Any  # Of netCDF4, which is imported late.


def read_netcdf(path: Path, name: str | None, request: Request | None) -> Contents | Sheet:
    """The variable of this name, or the only map. Packed and missing values follow CF."""
    require("netCDF4", "Reading NetCDF")
    import netCDF4

    try:
        with netCDF4.Dataset(path.resolve()) as file:
            variables = {
                k: x for k, x in file.variables.items() if np.dtype(x.dtype).kind in "biuf"
            }
            named = " ".join(_text(x, key) for x in variables.values() for key in DESCRIBING)
            others = {*named.split(), *file.dimensions}
            maps = [k for k, x in variables.items() if len(_long(x)) > 1 and k not in others]
            if request is None or not maps:
                return _sheet(path, variables, name or (request and request.column))
            name = name or request.column
            maps = [k for k in maps if k not in request.reserved] or maps
            if name not in variables and (name is not None or len(maps) > 1):
                raise ValueError(f"{path} has the variables {maps}; choose one with --column.")
            return _map(path, file.variables, variables[name or maps[0]], request)
    except RuntimeError as error:
        raise EOFError(error) from error


def _text(variable: Variable, attribute: str) -> str:
    return str(getattr(variable, attribute, ""))


def _long(variable: Variable) -> list[str]:
    return [
        name for name, size in zip(variable.dimensions, variable.shape, strict=True) if size > 1
    ]


def _values(path: Path, variable: Variable, index: tuple[int | slice, ...] = ()) -> np.ndarray:
    if not index:
        require_size(path, variable.shape)
    if isinstance(chunks := variable.chunking(), list):  # Each is unpacked whole.
        require_size(path, tuple(chunks))
    return np.ma.filled(np.ma.asarray(variable[index or ...]).astype(float), np.nan)


def _column(path: Path, variable: Variable, values: np.ndarray) -> Column:
    unit = re.sub(r"\s+since .*", "", _text(variable, "units"))
    name = variable.name
    if re.fullmatch(r"(?i)degrees?_?(e|east|n|north)", unit):
        name, unit = "lat" if re.search("(?i)n|north$", unit[6:]) else "lon", "deg"
    return array_column(str(path), name, unit, values.ravel)


def _sheet(path: Path, variables: dict[str, Variable], name: str | None) -> Sheet:
    rows = [x for x in variables.values() if len(_long(x)) == 1]
    if not rows:
        raise ValueError(f"{path} holds no map and no table of numbers outside its groups.")
    along = _long(variables.get(name or "", max(rows, key=lambda x: x.size)))
    return Sheet(str(path), [_column(path, x, _values(path, x)) for x in rows if _long(x) == along])


def _map(
    path: Path, variables: dict[str, Variable], chosen: Variable, request: Request
) -> Contents:
    *outer, first, second = _long(chosen)
    sizes = dict(zip(chosen.dimensions, chosen.shape, strict=True))
    if len(outer) > 1 or outer and request.plane not in range(sizes[outer[0]]):
        raise ValueError(
            f"{chosen.name} in {path} has the dimensions {sizes}; choose one map with --plane, "
            "from 0, or save that map alone."
        )
    require_size(path, (sizes[first], sizes[second]), request)

    def plane(variable: Variable) -> np.ndarray:
        picked = {first: slice(None), second: slice(None)} | dict.fromkeys(
            outer, request.plane or 0
        )
        values = _values(path, variable, tuple(picked.get(x, 0) for x in variable.dimensions))
        order = [x for x in variable.dimensions if x in (first, second)]
        return values.T if order == [second, first] else values

    axes = [variables[x] for x in (second, first) if x in variables]
    if len(axes) < 2:  # Then each cell may have coordinates of its own.
        listed = [variables[x] for x in _text(chosen, "coordinates").split() if x in variables]
        axes = [x for x in listed if _long(x) and set(_long(x)) <= {first, second}][:2]
    coordinates = [plane(x) for x in axes]
    columns = [_column(path, x, values) for x, values in zip(axes, coordinates, strict=True)]
    note = f"{path}: NetCDF, variable {plain(chosen.name)!r}"
    note += f", {plain(outer[0])} {request.plane}" if outer else ""
    values = plane(chosen)
    if len(axes) < 2:
        found = raster_contents(str(path), values, None, request, note)
    elif all(map(_is_even, coordinates)):
        place = _placement(path, columns, coordinates, _long(axes[0]) == [first])
        mapping = variables.get(_text(chosen, "grid_mapping"))
        if wkt := _text(mapping, "crs_wkt") or _text(mapping, "spatial_ref"):
            stated = place.in_crs(str(path), wkt)
            place = dataclasses.replace(place, crs=wkt) if place.unit else stated
        found = raster_contents(str(path), values, place, request, note)
    else:
        full = [
            x[:, None] if _long(a) == [first] else x for a, x in zip(axes, coordinates, strict=True)
        ]
        columns = [
            _column(path, a, np.broadcast_to(x, values.shape))
            for a, x in zip(axes, full, strict=True)
        ]
        sampling, unit, frame = locate(Sheet(str(path), columns), columns, (), request.sky)
        values = blank_missing(str(path), values.ravel(), request.missing)
        note += "; its cells are unevenly spaced, and are taken as points"
        found = Contents(
            values, sampling, unit, frame=frame, applied=frozenset({"sky"}), notes=(note,)
        )

    layers = {
        name: (plane(variables[name]).reshape(values.shape), plain(_text(variables[name], "units")))
        for name in request.reserved
        if name in variables and {first, second} <= set(_long(variables[name])) <= set(sizes)
    }

    def layer(name: str) -> tuple[np.ndarray, str]:
        if name not in layers:
            raise ValueError(f"{name} is no file, and no variable of {path} on the map's grid.")
        return layers[name]

    return dataclasses.replace(
        found,
        value_unit=plain(_text(chosen, "units")),
        columns=layer,
        applied=found.applied | {"column", *["plane"] * len(outer)},
    )


def _is_even(x: np.ndarray) -> bool:
    if x.ndim != 1:
        return False
    return bool(np.abs(x - np.linspace(x[0], x[-1], len(x))).max() <= EVEN * abs(x[1] - x[0]))


def _placement(
    path: Path, columns: list[Column], coordinates: list[np.ndarray], crossed: bool
) -> Placement:
    """From the last dimension's coordinates and the other's or, if `crossed`, the reverse."""
    geographic = sky_pair(columns)
    units = [canonical(column.unit) or ("deg" if geographic else "") for column in columns]
    if (factor := factor_between(units[1], units[0])) is None:
        raise ValueError(f"The axes of {path} have the units {units}, so it has no separations.")
    x, y = coordinates[0], coordinates[1] * factor
    start = np.array([x[0], y[0]])
    steps = np.diag([(each[-1] - each[0]) / (len(each) - 1) for each in (x, y)])
    steps = steps[:, ::-1] if crossed else steps
    is_y_first = (
        geographic[0][0] is columns[1] if geographic else roles.is_named(columns[0], roles.Y)
    )
    return (
        Placement(start[::-1], steps[::-1], units[0])
        if is_y_first
        else Placement(start, steps, units[0])
    )
