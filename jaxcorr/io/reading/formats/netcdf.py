"""NetCDF files, read as the CF conventions describe them: a raster, or else a table of places."""

import warnings
from pathlib import Path

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, require_size
from jaxcorr.io.reading.formats import cf
from jaxcorr.io.reading.formats.cf_layout import Layout, layout_of
from jaxcorr.io.reading.formats.grids import sites_in
from jaxcorr.io.reading.formats.netcdf_classic import require_whole
from jaxcorr.io.reading.formats.raster import Placement, raster_contents
from jaxcorr.io.reading.formats.streams import as_damage
from jaxcorr.io.reading.ground import System
from jaxcorr.io.reading.sky import DISTORTION
from jaxcorr.io.reading.tables.samples import read_table
from jaxcorr.io.reading.tables.sheets import Sheet, sheet_of
from jaxcorr.io.units import canonical, factor_between, plain
from jaxcorr.support.extras import require

MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# Coordinates are evenly spaced if they stray by less than this share of a step, or by round-off.
EVEN = 0.01
DEGREES = {"lon": "degrees_east", "lat": "degrees_north"}
# So many pairs of samples show whether x and y are true to scale. Longitudes in float32 are
# rounded by up to so many metres.
COMPARED, ROUNDING_METRES = 200, 4


def read_netcdf(path: Path, name: str | None, request: Request | None) -> Contents | Sheet:
    """The variable of this name, or the only map; with no request, the file as a table."""
    for module in ("netCDF4", "xarray", "cf_xarray", "pyproj"):
        require(module, "Reading NetCDF")
    import xarray

    require_whole(path)
    options = {"engine": "netcdf4", "decode_cf": False, "create_default_indexes": False}
    with as_damage(path, RuntimeError, IndexError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="xarray|cf_xarray")
        with xarray.open_dataset(path.resolve(), **options) as file:  # type: ignore[arg-type]
            layout = layout_of(str(path), file, name, request)
            return _contents(layout, request) if request else _sheet(layout, renames=True)


def _sheet(layout: Layout, system: System | None = None, renames: bool = False) -> Sheet:
    """The variables that vary over the map alone. If it `renames`, two are called lon and lat."""
    columns = []
    for name in layout.beside:
        variable, kind = layout.file.variables[name], layout.kinds.get(name, "")
        values, (unit, factor) = layout.on_the_map(variable).ravel(), _unit(layout, name, system)
        name = kind if renames and kind in DEGREES else name
        columns.append((name, DEGREES.get(kind, unit), values if factor == 1 else values * factor))
    return sheet_of(layout.path, columns, notes=tuple(layout.notes))


def _contents(layout: Layout, request: Request) -> Contents:
    path, system = layout.path, _system(layout)
    require_size(path, layout.shape, request if len(layout.dimensions) == 2 else None)
    if system is None and request.sky is None and _is_distorted(layout):
        layout.positions = layout.lonlat
        layout.notes.append("its x and y are not true to scale, so longitude and latitude are used")
    place = _placement(layout, system)
    request.applied.add("column")
    if place is None and (layout.positions or len(layout.dimensions) != 2):
        return _as_table(layout, system, request)
    return _as_raster(layout, place, request)


def _as_raster(layout: Layout, place: Placement | None, request: Request) -> Contents:
    variables = layout.file.variables
    values = layout.on_the_map(variables[layout.name])
    note = "; ".join([f"{layout.path}: NetCDF, variable {plain(layout.name)!r}", *layout.notes])
    found = raster_contents(layout.path, values, place, request, note)
    layers = {
        name: layout.on_the_map(variables[name]) for name in request.reserved & {*layout.beside}
    }

    def layer(name: str) -> tuple[np.ndarray, str]:
        if name not in layers:
            raise ValueError(
                f"{name} is neither a file nor a variable of {layout.path} on the map's grid."
            )
        return layers[name], plain(cf.text(variables[name], "units"))

    found.value_unit, found.columns = plain(cf.text(variables[layout.name], "units")), layer
    found.labels = (lambda name: layer(name)[0]) if layers else None
    return found


def _is_distorted(layout: Layout) -> bool:
    """Whether lengths along x and y are belied by the longitudes and latitudes beside them."""
    from pyproj import Geod

    if not layout.lonlat or layout.is_geographic:
        return False
    variables = [layout.file.variables[name] for name in (*layout.positions, *layout.lonlat)]
    pairs = np.random.default_rng(0).integers(np.prod(layout.shape), size=(2, COMPARED))
    x, y, lon, lat = (layout.on_the_map(variable).flat[pairs] for variable in variables)
    metres = [factor_between(cf.unit_of(variable), "m") for variable in variables[:2]]
    flat = np.hypot(metres[0] * (x[1] - x[0]), metres[1] * (y[1] - y[0]))
    true = Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2]
    return bool(np.any(np.abs(flat - true) > DISTORTION * true + ROUNDING_METRES))


def _as_table(layout: Layout, system: System | None, request: Request) -> Contents:
    system = system if len(layout.positions) == 2 else None
    sky = request.sky
    if layout.is_geographic or system is not None and system.unit[0] == "deg":
        sky = sky is not False
    elif system is not None:  # Its projection is undone afterwards, if need be.
        sky = False
    positions = request.positions or layout.positions or None
    asked = request.but(column=layout.name, positions=positions, sky=sky)
    found = read_table(_sheet(layout, system), asked)
    if sky and len(layout.positions) == 2:
        found.frame = "earth"
    return found if system is None else sites_in(layout.path, found, system, request)


def _unit(layout: Layout, name: str, system: System | None) -> tuple[str, float]:
    """The unit that a variable is put in, and the factor. An axis with none has the system's."""
    stated = cf.unit_of(layout.file.variables[name])
    if layout.kinds.get(name) in DEGREES:
        return "deg", factor_between(stated, "deg") or 1.0
    if system is None or name not in layout.positions:
        return stated, 1.0
    unit, size = system.unit
    if (factor := factor_between(stated, unit)) is not None:
        return unit, factor
    if canonical(stated) == "rad" and (
        height := system.crs.to_cf().get("perspective_point_height")
    ):
        return unit, height  # A geostationary view has its angles of scan as axes.
    if any(factor_between(stated, other) for other in ("m", "deg")):
        raise ValueError(
            f"The axes of {layout.path} are in {stated}, but its reference system is in "
            f"{'degrees' if unit == 'deg' else 'metres'}; correct one of them."
        )
    return unit, size


def _system(layout: Layout) -> System | None:
    """That of the positions. The attribute may list several, as in "a: x y b: lat lon"."""
    variables = layout.file.variables
    words = cf.text(variables[layout.name], "grid_mapping").split() if layout.name else []
    name = next(iter(words), "").rstrip(":")
    for k, word in enumerate(words):
        if word in layout.positions:
            name = next((x[:-1] for x in words[k::-1] if x.endswith(":")), name)
    if name not in variables:
        return None
    stated = dict(variables[name].attrs)
    if not {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(stated):
        return None
    if layout.positions:  # CF gives the false origin in the unit of the axes.
        factor = factor_between(cf.unit_of(variables[layout.positions[0]]), "m") or 1
        stated |= {
            key: stated[key] * factor
            for key in ("false_easting", "false_northing")
            if key in stated
        }
    return System.of(layout.path, stated)


def _line(values: np.ndarray, dtype: np.dtype) -> tuple[float, float] | None:
    """The start and the step of even coordinates. A fit sees through their round-off."""
    index = np.arange(len(values))
    if not np.isfinite(values).all():
        return None
    start, step = values[0], (values[-1] - values[0]) / index[-1]
    rounding = np.abs(values).max() * np.finfo(dtype).eps if dtype == np.float32 else 0
    if rounding:
        step, start = np.polyfit(index, values, 1)
        # Steps are nearly always a round number, or one over it. The roundest that fits is taken.
        for digits, power in ((1, 1), (2, -1), (3, 1), (4, -1)) if step else ():
            likely = float(f"{step**power:.{digits}g}") ** power
            if np.ptp(values - likely * index) <= rounding:
                step, start = likely, np.mean(values - likely * index)
                break
    strays = np.abs(values - start - step * index).max()
    return (
        (start, step)
        if step and strays <= max(EVEN * abs(step), min(rounding, abs(step) / 2))
        else None
    )


def _placement(layout: Layout, system: System | None) -> Placement | None:
    """Where the cells are, if each of two dimensions has one even coordinate."""
    axes = [layout.file.variables[name] for name in layout.positions]
    if len(layout.dimensions) != 2 or sorted(x.dims for x in axes) != sorted(
        (x,) for x in layout.dimensions
    ):
        return None
    lines = [_line(cf.decoded(x, []), x.dtype) for x in axes]
    if lines[0] is None or lines[1] is None:
        return None
    units, factors = zip(*(_unit(layout, x, system) for x in layout.positions), strict=True)
    if (factor := factor_between(units[1], units[0])) is None:
        raise ValueError(
            f"The axes of {layout.path} have the units {units}, so it has no separations."
        )
    starts, steps = np.transpose(lines) * factors * [1, factor]  # type: ignore[arg-type]
    is_x_last = axes[0].dims[0] == layout.dimensions[1]
    steps = np.diag(steps)[:, :: 1 if is_x_last else -1]
    return Placement(starts, steps, canonical(units[0]), system)
