"""Arrays from astropy, pandas and xarray: their units, gaps and axes. None of them is imported."""

import functools
import sys
import zlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Shaped

# HEALPix's mark for a missing pixel.
UNSEEN = -1.6375e30
TICKS = {"W": "wk", "D": "d", "m": "min"}  # NumPy's units of time, where astropy's names differ.
# A longer list is taken to hold plain entries, which are not searched one by one.
LONGEST_NESTING = 10_000
WITH_UNITS = (
    ("astropy.units", "Quantity"),
    ("astropy.table", "Column"),
    ("astropy.nddata", "NDData"),
)


def _is(value: ArrayLike, module: str, *names: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in names))


def _is_xarray(value: ArrayLike) -> bool:
    return _is(value, "xarray", "DataArray")


def _lists_arrays(value: ArrayLike) -> bool:
    is_list = isinstance(value, list | tuple) and 0 < len(value) < LONGEST_NESTING
    return is_list and not np.isscalar(value[0])


def kind_of(value: ArrayLike) -> str:
    """NumPy's letter for the kind of an array's entries, or "" for anything else."""
    return getattr(getattr(value, "dtype", None), "kind", "")


def holds_times(value: ArrayLike) -> bool:
    """Whether `value` is an array of NumPy's dates or durations."""
    return kind_of(value) in ("m", "M")


def is_sky(value: ArrayLike) -> bool:
    """Whether `value` is a SkyCoord or a frame with data."""
    return _is(value, "astropy.coordinates", "SkyCoord", "BaseCoordinateFrame")


def gathered(value: ArrayLike) -> ArrayLike:
    """A list of quantities as one quantity; anything else as it is."""
    if not isinstance(value, list | tuple) or "astropy.units" not in sys.modules:
        return value
    items = [gathered(each) for each in value] if len(value) < LONGEST_NESTING else value
    if not any(_is(each, "astropy.units", "Quantity") for each in items):
        return value
    unit = next(each.unit for each in items if hasattr(each, "unit"))
    # A bare zero is the same in any unit.
    items = [each if hasattr(each, "unit") or np.any(each) else each * unit for each in items]
    return sys.modules["astropy.units"].Quantity(items)


def unit_of(value: ArrayLike) -> str:
    """The unit that a quantity, a column, an image or an array of durations states, or ""."""
    value = gathered(value)
    if any(_is(value, *kind) for kind in WITH_UNITS):
        return "" if value.unit is None else value.unit.to_string()
    if holds_times(value):
        tick, count = np.datetime_data(np.asarray(value).dtype)
        return f"{count} " * (count != 1) + TICKS.get(tick, tick)
    return ""


def value_unit_of(value: ArrayLike) -> str:
    """A map's `unit_of`, or the one that xarray notes beside it."""
    return str(value.attrs.get("units", "")) if _is_xarray(value) else unit_of(value)


def is_per_time(unit: str) -> bool:
    """Whether a unit that `unit_of` gave is that of a rate."""
    units = sys.modules.get("astropy.units")
    if not unit or units is None:
        return False
    found = units.Unit(unit, parse_strict="silent")
    return any(base.is_equivalent(("s", "Hz")) for base in getattr(found, "bases", ()))


def conversion(name: str, source: str, target: str) -> float:
    """The factor from one unit to another."""
    if source == target:
        return 1.0
    ticks = {TICKS.get(tick, tick): tick for tick in "W D h m s ms us ns ps".split()}  # noqa: SIM905
    if source in ticks and target in ticks:
        return float(np.timedelta64(1, ticks[source]) / np.timedelta64(1, ticks[target]))  # type: ignore[call-overload]
    try:
        return float(sys.modules["astropy.units"].Unit(source).to(target))
    except (KeyError, ValueError, TypeError):
        raise ValueError(
            f"{name} has the unit {source}, which cannot be converted to the unit {target}."
        ) from None


def squared(unit: str) -> str:
    """The unit of a variance."""
    try:
        return (sys.modules["astropy.units"].Unit(unit) ** 2).to_string()
    except ValueError:  # A magnitude's zero point has no square.
        return f"{unit.partition('(')[0]}2"


def without_unit(value: ArrayLike) -> ArrayLike:
    """The numbers of a quantity or of durations, in their own unit."""
    value = gathered(value)
    if _is(value, "astropy.utils.masked", "Masked"):
        return np.ma.masked_array(np.asarray(value.unmasked), value.mask)
    if _is(value, "astropy.nddata", "NDData"):
        numbers = without_unit(value.data)
        return numbers if value.mask is None else np.ma.masked_array(numbers, value.mask)
    if _is(value, "astropy.table", "Column"):
        return value.data
    if _is(value, "astropy.units", "Quantity"):
        return np.asarray(value)
    if holds_times(value):
        times = np.asarray(value)
        numbers = times.astype(np.int64)
        return np.ma.masked_array(numbers, np.isnat(times)) if np.isnat(times).any() else numbers
    return value


def _as_times(value: ArrayLike) -> ArrayLike:
    """Dates and durations of any library as NumPy's or as quantities."""
    if _is(value, "astropy.time", "TimeDelta"):
        return value.to("d")
    if _is(value, "astropy.time", "Time"):
        return value.tai.datetime64
    if _is(value, "pandas", "Series", "Index") and getattr(value.dtype, "tz", None) is not None:
        return (value.dt if hasattr(value, "dt") else value).tz_convert(None).to_numpy()
    sample = value[0] if isinstance(value, list | tuple) and len(value) else value
    for kind, names in (("M8", ("date",)), ("m8", ("timedelta",))):
        if _is(sample, "datetime", *names):
            return np.array(value, kind)
    return np.asarray(value) if isinstance(sample, np.datetime64 | np.timedelta64) else value


def lengths_in(unit: str, name: str, value: ArrayLike) -> ArrayLike:
    """Positions or lengths as plain numbers in the edges' `unit`, which may be unstated."""
    value = _as_times(value)
    own = unit_of(value)
    kind = kind_of(value)
    if kind == "M" and not unit:
        raise TypeError(
            f"{name} holds dates, so edges must be durations; pass them as timedelta64, as in "
            "np.array([0, 7, 30], 'timedelta64[D]')."
        )
    if bool(own) != bool(unit) and own + unit != "pix":
        stated = f"{name} is timedelta64, in {own}" if kind == "m" else f"{name} is in {own}"
        stated = f"{stated}, but edges has" if own else f"edges is in {unit}, but {name} has"
        warn(f"{stated} no unit; taking both to be in {own or unit}.")
    if kind == "M" and np.datetime_data(np.asarray(value).dtype)[0] in "YM":
        value = np.asarray(value).astype("M8[D]")
        own = "d"
    numbers = without_unit(value)
    numbers = numbers - numbers.min() if kind == "M" else numbers
    return numbers if own == unit or not (own and unit) else numbers * conversion(name, own, unit)


def split_edges(edges: ArrayLike) -> tuple[ArrayLike, str]:
    """Edges as plain numbers, and their unit or ""."""
    edges = _as_times(edges)
    return without_unit(edges), unit_of(edges)


def with_gaps(value: ArrayLike) -> ArrayLike:
    """A map's numbers, as a masked array if it marks gaps by a mask, pandas' NA or UNSEEN."""
    if _lists_arrays(value) and any(_is(x, "astropy.nddata", "NDData") for x in value):
        return np.ma.stack(list(map(with_gaps, value)))
    if not holds_times(value):
        value = without_unit(value)
    if _is(value, "pandas", "Series", "DataFrame", "Index") or hasattr(value, "_from_sequence"):
        kinds = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        nullable = not all(isinstance(kind, np.dtype) for kind in kinds)
        if nullable and all(kind.kind in "biuf" for kind in kinds):
            numbers = value.to_numpy(dtype=float, na_value=np.nan)
            value = np.ma.masked_array(numbers, np.asarray(sys.modules["pandas"].isna(value)))
    if isinstance(value, jax.core.Tracer) or kind_of(value) != "f":
        return value
    numbers = np.asarray(value)
    if numbers.dtype.itemsize > 2 and numbers.size and np.fmin.reduce(numbers, None) < UNSEEN / 2:
        unseen = np.isclose(numbers, UNSEEN, rtol=1e-5)
        if unseen.any():
            return np.ma.masked_array(numbers, unseen | np.ma.getmaskarray(value))
    return value


@pytree
class Dimensions:
    """The axes of a labelled array, as a geometry or a plan remembers them.

    Attributes:
        checksums: For each axis, that of its coordinates in their order, and that of the same in
            any order. Both are 0 if it has none. They are a leaf, so that maps with other
            coordinates share one compiled program.
        names: As xarray names the axes. pandas gives none.
    """

    checksums: Shaped[Array, "labelled_axes 2"]
    names: tuple[str, ...] = static()


def _checksums(index: ArrayLike) -> list[int]:
    if index is None:
        return [0, 0]
    if kind_of(index) in ("i", "u", "f"):  # Equal labels must hash alike in any type.
        index = index.astype(float)
    elif holds_times(index):
        index = index.as_unit("ns")
    hashes = sys.modules["pandas"].util.hash_pandas_object(index, index=False).to_numpy()
    return [zlib.crc32(x.tobytes()) | 1 for x in (hashes, hashes.sum())]


def _dimensions(value: ArrayLike) -> Iterator[Dimensions]:
    """Those of a labelled array, or of each in a list."""
    if isinstance(value, Dimensions):
        yield value
    elif _lists_arrays(value):
        for each in value:
            yield from _dimensions(each)
    elif _is_xarray(value) and value.ndim:
        sums = [_checksums(value.indexes.get(name)) for name in value.dims]
        yield Dimensions(np.array(sums, np.uint32), tuple(value.dims))
    elif _is(value, "pandas", "Series", "DataFrame"):
        yield Dimensions(np.array(list(map(_checksums, value.axes)), np.uint32), ())


def _agreed(first: Dimensions, other: Dimensions) -> Dimensions:
    """The first with any coordinates that only the other has, after a check of the rest."""
    count, shared = len(first.checksums), set(first.names) & set(other.names)
    if 0 < len(shared) < count:
        raise ValueError(f"A map has the dimensions {other.names}, but another has {first.names}.")
    ours, theirs = first.checksums, other.checksums
    if len(theirs) < count or any(isinstance(x, jax.core.Tracer) for x in (ours, theirs)):
        return first
    places = [other.names.index(name) for name in first.names] if shared else range(-count, 0)
    ours, theirs = np.asarray(ours), np.asarray(theirs)[list(places)]
    differ = (ours != theirs) & (ours != 0) & (theirs != 0)
    # Rows of a table may be numbered afresh, so there only the same labels in another order clash.
    clashes = differ[:, 0] & (bool(shared) | ~differ[:, 1])
    if clashes.any():
        axis = int(clashes.argmax())
        along = repr(first.names[axis]) if first.names else f"axis {axis}"
        raise ValueError(
            f"The coordinates along {along} differ between the arrays, or from those that the "
            "geometry or the plan was made with; align them first, or pass plain arrays."
        )
    return replace(first, checksums=np.where(ours != 0, ours, theirs))


def axes_of(*values: ArrayLike) -> Dimensions | None:
    """What some maps and `Dimensions` say of their axes, after a check that they agree."""
    found = [each for value in values for each in _dimensions(value)]
    found.sort(key=lambda x: (len(x.checksums), not x.names))
    return functools.reduce(_agreed, found) if found else None


def rows_of(*values: ArrayLike) -> Dimensions | None:
    """The labels that arrays share on their first axis, along which positions are listed."""
    found = [each for value in values for each in _dimensions(value)]
    return axes_of(*(Dimensions(x.checksums[:1], x.names[:1]) for x in found))


def in_order(axes: Dimensions | None, value: ArrayLike) -> ArrayLike:
    """A map, or a list of them, with these axes last and in this order, and checked by them."""
    if axes is None:
        return value
    if _lists_arrays(value):
        return [in_order(axes, each) for each in value]
    for own in _dimensions(value):
        _agreed(axes, own)
        if set(axes.names) & set(own.names):
            return value.transpose(..., *axes.names)
    return value
