"""Which of a NetCDF file's dimensions make the map, and what is chosen along the others."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcorr.io.reading.contents import Request, require_size
from jaxcorr.io.reading.formats import cf
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.sheets import Column
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.units import factor_between, plain

# For these kinds of feature, the samples at one place differ in these coordinates.
REPEATED = {"timeseries": "T", "profile": "Z", "timeseriesprofile": "TZ", "trajectoryprofile": "Z"}


@dataclasses.dataclass
class Layout:
    """One map of a file."""

    path: str
    file: cf.Dataset  # With every choice made.
    name: str | None  # The variable, unless a table's rules are to choose it.
    kinds: dict[str, str]
    request: Request
    dimensions: tuple[str, ...] = ()
    positions: tuple[str, ...] = ()  # The first is x or the longitude.
    lonlat: tuple[str, ...] = ()
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the map."""
        return tuple(self.file.sizes[name] for name in self.dimensions)

    @property
    def is_geographic(self) -> bool:
        """Whether the positions are a longitude and a latitude."""
        return bool(self.lonlat) and self.positions == self.lonlat

    @property
    def beside(self) -> list[str]:
        """The variables that vary over the map alone. If it is named, they are those in use."""
        asked = self.request
        used = {self.name, *self.positions, *asked.reserved, *(asked.positions or ())}
        used |= {*str(asked.weights or "").split("*")}
        return [
            name
            for name, x in self.file.variables.items()
            if x.dims and set(x.dims) <= set(self.dimensions) and x.dtype.kind in "biufOU"
            if name in used or self.name is None or not self.positions and len(self.dimensions) == 1
        ]

    def on_the_map(self, variable: cf.Variable) -> np.ndarray:
        """A variable's values, with the map's shape."""
        require_size(self.path, self.shape)
        require_size(self.path, variable.encoding.get("chunksizes") or ())  # Unpacked whole.
        is_text = variable.dtype.kind in "OU"
        values = variable.values.astype(str) if is_text else cf.decoded(variable, self.notes)
        sizes = dict(zip(self.dimensions, self.shape, strict=True))
        return np.asarray(type(variable)(variable.dims, values).set_dims(sizes).values)


def layout_of(path: str, file: cf.Dataset, name: str | None, request: Request | None) -> Layout:
    """With no request, the file is a table along one dimension."""
    feature = cf.text(file, "featureType").lower()
    for dimension, size in file.sizes.items():
        require_size(path, (size,) * (dimension in file.variables or bool(feature)))
    file = cf.without_ragged_arrays(file)
    file = file.isel({dimension: 0 for dimension, size in file.sizes.items() if size == 1})
    numeric = {key: x for key, x in file.variables.items() if x.dtype.kind in "biuf" and x.ndim}
    if not numeric:
        raise ValueError(f"{path} holds no map and no table of numbers outside its groups.")
    asked = request or Request()
    kinds = {key: kind for key, x in numeric.items() if (kind := cf.kind_of(x))}
    name = _chosen(path, file, numeric, kinds, name or asked.column, request)
    rows = [x for x in numeric.values() if x.ndim == 1]
    main = numeric[name] if name else max(rows or numeric.values(), key=lambda x: x.size)
    if request is None and main.ndim != 1:
        raise ValueError(f"{path} holds an array, but must be a table with named columns.")
    coordinates = _coordinates(file, numeric, kinds, main, name)
    kinds = _with_names(coordinates, kinds)
    layout = Layout(path, file, name if request else None, kinds, asked)
    wanted = dict(asked.plane) if isinstance(asked.plane, Mapping) else {}
    for dimension in [key for key in wanted if key in main.dims]:
        _take(layout, dimension, wanted.pop(dimension))
    sizes = {key: size for key, size in main.sizes.items() if key in layout.file.sizes}
    _place(layout, [key for key in coordinates if layout.file.variables[key].ndim], sizes)

    # The times of stations that share no axis of time are told apart by their values.
    varying = _repeating(layout, coordinates, REPEATED.get(feature, "") if request else "")
    flattened = {x for key in varying for x in layout.file.variables[key].dims}
    layout.dimensions = tuple(x for x in sizes if x in layout.dimensions or x in flattened)
    others = {key: size for key, size in sizes.items() if key not in layout.dimensions}
    others |= {key: len(values) for key, values in varying.items()}
    if isinstance(asked.plane, int | np.integer) and len(others) == 1:
        wanted = dict.fromkeys(others, asked.plane)
    if not others.keys() <= wanted.keys():
        example = ",".join(f"{plain(key)}=0" for key in others)
        raise ValueError(
            f"{plain(name)} in {path} varies along the dimensions {others} besides those of its "
            f"map; choose along each, from 0, as in --plane {example}."
        )
    for key in others:
        _take(layout, key, wanted.pop(key), varying.get(key))
    if wanted:  # A mask may lack a dimension of its map, so only the map's caller refuses this.
        asked.applied.discard("plane")
    if varying:
        layout.dimensions = tuple(x for x in layout.file.variables[layout.positions[0]].dims)
    return layout


def _chosen(
    path: str,
    file: cf.Dataset,
    numeric: dict[str, cf.Variable],
    kinds: dict[str, str],
    name: str | None,
    request: Request | None,
) -> str | None:
    """The variable that is named, or else the only one that describes no other."""
    described = {
        x for each in (file, *file.variables.values()) for x in cf.named_by(each, *cf.DESCRIBING)
    }
    described |= {*file.sizes, *(key for key, kind in kinds.items() if kind in ("lon", "lat"))}
    data = [key for key in numeric if key not in described]
    maps = [
        key for key in data if numeric[key].ndim > 1 or cf.named_by(numeric[key], "coordinates")
    ]
    if request is not None:
        maps = [
            key for key in maps if key not in {*request.reserved, *(request.positions or ())}
        ] or maps
    maps = [key for key in maps if numeric[key].ndim > 1] or maps
    is_table = all(numeric[key].ndim == 1 for key in maps)
    if name in numeric:
        return name
    if is_table and (name is not None or len(maps) != 1) or request is None:
        return None
    if name is not None or len(maps) > 1:
        raise ValueError(
            f"{path} has the variables {list(map(plain, data))}; choose one with --column."
        )
    return maps[0]


def _coordinates(
    file: cf.Dataset,
    numeric: dict[str, cf.Variable],
    kinds: dict[str, str],
    main: cf.Variable,
    name: str | None,
) -> list[str]:
    """A variable's own and those that it lists or, if it lists none, any that say what they are."""
    listed = cf.named_by(main, "coordinates")
    stated = [key for key, kind in kinds.items() if kind in ("lon", "lat", "X", "Y", "T")]
    names = dict.fromkeys([*main.dims, *(listed or [*cf.named_by(file, "coordinates"), *stated])])
    return [
        x for x in names if x in numeric and x != name and set(numeric[x].dims) <= set(main.dims)
    ]


def _with_names(coordinates: list[str], kinds: dict[str, str]) -> dict[str, str]:
    """The coordinates' kinds. Those that state none are told by their names, as in a table."""
    found = {key: kinds[key] for key in coordinates if key in kinds}
    rest = {Column(key, ""): key for key in coordinates if key not in kinds}
    if "lon" not in found.values() and (pair := sky_pair(list(rest))) and pair[1] == "earth":
        found |= {rest[column]: kind for column, kind in zip(pair[0], ("lon", "lat"), strict=True)}
    for kind, pattern in (("X", roles.X), ("Y", roles.Y)):
        if kind not in found.values():
            found |= {key: kind for column, key in rest.items() if roles.is_named(column, pattern)}
    return found


def _pair(layout: Layout, coordinates: list[str], first: str, second: str) -> tuple[str, ...]:
    """The coordinates of two kinds, if there are both. A dimension's own come first."""
    found = [
        [key for key in coordinates if layout.kinds.get(key) == kind] for kind in (first, second)
    ]
    found = [[key for key in each if key in layout.file.sizes] or each for each in found]
    if all(found) and max(map(len, found)) > 1:
        raise ValueError(
            f"The positions in {layout.path} may be any of {found[0]} and {found[1]}; choose with "
            "--positions."
        )
    return (found[0][0], found[1][0]) if all(found) else ()


def _place(layout: Layout, coordinates: list[str], sizes: dict[str, int]) -> None:
    """Find the positions, and the dimensions of the map."""
    variables, request = layout.file.variables, layout.request
    if unknown := [key for key in request.positions or () if key not in variables]:
        if len(sizes) > 1:
            raise ValueError(f"{layout.path} has no variable {unknown}; it has {coordinates}.")
    elif request.positions:
        request.applied.add("positions")
        layout.lonlat = _pair(layout, list(request.positions), "lon", "lat")
        layout.positions = layout.lonlat or request.positions
    else:
        flat, layout.lonlat = (
            _pair(layout, coordinates, *kinds) for kinds in ("XY", ("lon", "lat"))
        )
        # Beside longitudes and latitudes, axes that are no lengths only count the cells.
        in_lengths = flat and all(factor_between(cf.unit_of(variables[key]), "m") for key in flat)
        layout.positions = flat if in_lengths and not request.sky else layout.lonlat or flat

    def is_of(dimension: str, kind: str) -> bool:
        along = [key for key in coordinates if variables[key].dims == (dimension,)]
        named = kind == "T" and roles.is_named(Column(dimension, ""), roles.TIME, "t")
        return named or any(layout.kinds.get(key) == kind for key in along)

    spanned = [x for x in sizes if any(x in variables[key].dims for key in layout.positions)]
    if layout.positions:
        if len(spanned) > 2:  # Some models repeat their positions for each time.
            spanned = [x for x in spanned if not is_of(x, "T") and not is_of(x, "Z")][-2:]
        layout.dimensions = tuple(spanned)
        return
    free = [x for x in sizes if not is_of(x, "T")] or list(sizes)
    if len(free) > 2:
        free = [x for x in free if not is_of(x, "Z")][-2:]
    layout.dimensions = tuple(free)
    if all(x in coordinates for x in free) and (len(free) == 2 or len(sizes) > 1):
        layout.positions = tuple(free[::-1])
    if len(sizes) > 1:
        layout.notes.append(
            f"no horizontal axes are stated, so the map is taken to be along {free}"
        )


def _repeating(layout: Layout, coordinates: list[str], kinds: str) -> dict[str, np.ndarray]:
    """The distinct values of each coordinate of these kinds that varies over the map."""
    found = {}
    for key in coordinates if len(layout.positions) == 2 else ():
        variable = layout.file.variables[key]
        if layout.kinds.get(key, "?") in kinds and set(variable.dims) & set(layout.dimensions):
            require_size(layout.path, variable.shape)
            values = cf.decoded(variable, [])
            if len(distinct := np.unique(values[np.isfinite(values)])) > 1:
                found[key] = distinct
    return found


def _take(layout: Layout, key: str, index: int, distinct: np.ndarray | None = None) -> None:
    """Choose along a dimension, or among the `distinct` values of a coordinate."""
    file = layout.file
    count = file.sizes[key] if distinct is None else len(distinct)
    if index not in range(count):
        raise ValueError(
            f"{layout.path} has {count} of {plain(key)}, so --plane is from 0 to {count - 1}."
        )
    if distinct is None:
        layout.file = file.isel({key: index})
    else:
        variable = file.variables[key]
        sizes = {x: file.sizes[x] for x in layout.dimensions if x in file.sizes} or variable.sizes
        is_chosen = type(variable)(variable.dims, cf.decoded(variable, []) == distinct[index])
        places = np.nonzero(is_chosen.set_dims(sizes).values)
        first = next(iter(sizes))
        layout.file = file.isel(
            {x: type(variable)(first, k) for x, k in zip(sizes, places, strict=True)}
        )
    own = layout.file.variables.get(key)
    value = ""
    if own is not None and own.dtype.kind in "iuf" and own.size:
        value = (
            f" ({cf.decoded(own, []).flat[0]:.10g} {plain(cf.text(own, 'units'))}".rstrip() + ")"
        )
    layout.notes.append(f"{plain(key)} {index}{value}")
    layout.request.applied.add("plane")
