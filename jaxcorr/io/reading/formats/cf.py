"""What the CF conventions say of a variable: its values, and the kinds of its coordinates."""

import re
from typing import Any, TypeAlias

import numpy as np

from jaxcorr.io.reading.contents import is_marked
from jaxcorr.io.units import factor_between, plain

# Of xarray, which is imported late.
Dataset: TypeAlias = Any
Variable: TypeAlias = Any

# These attributes name variables that describe others.
DESCRIBING = (
    "coordinates",
    "bounds",
    "climatology",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
)
# The kinds whose attributes cf-xarray lists, the most telling first.
KINDS = {
    "longitude": "lon",
    "latitude": "lat",
    "X": "X",
    "Y": "Y",
    "T": "T",
    "vertical": "Z",
    "Z": "Z",
}
SINCE = re.compile(r"(?i)\s+(since|after|from|ref|@)\s.*")


def text(variable: Variable, attribute: str) -> str:
    """An attribute, or nothing."""
    return str(variable.attrs.get(attribute, "")).strip()


def named_by(variable: Variable, *attributes: str) -> list[str]:
    """The variables that some of its attributes list."""
    return [word.rstrip(":") for name in attributes for word in text(variable, name).split()]


def unit_of(variable: Variable) -> str:
    """Without the origin of a time."""
    return plain(SINCE.sub("", text(variable, "units")))


def kind_of(variable: Variable) -> str:
    """Which of "lon", "lat", "X", "Y", "Z" and "T" a variable says that it is, or ""."""
    from cf_xarray.criteria import coordinate_criteria

    stated = {name: text(variable, name) for name in (*variable.attrs, "units", "axis", "positive")}
    stated |= {"axis": stated["axis"].upper(), "positive": stated["positive"].lower()}
    if SINCE.search(stated["units"]):
        return "T"
    if found := re.fullmatch(r"(?i)degrees?[_ ]?([en])(ast|orth)?", stated["units"]):
        stated["units"] = f"degrees_{found[1].upper()}"
    for key, kind in KINDS.items():
        if any(stated.get(name) in words for name, words in coordinate_criteria[key].items()):
            return kind
    return "Z" if factor_between(unit_of(variable).replace("millibars", "mbar"), "Pa") else ""


def _numbers(variable: Variable, attribute: str) -> np.ndarray:
    """An attribute's numbers, which some writers give as text."""
    value = variable.attrs.get(attribute, [])
    if isinstance(value, str):
        return np.array(re.findall(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", value), float)
    return np.ravel(value)


def decoded(variable: Variable, notes: list[str]) -> np.ndarray:
    """Its values unpacked, with NaN for those that are missing or not valid.

    CF gives such marks and limits in the packed type, but files often have them in another.
    """
    from netCDF4 import default_fillvals

    stored = np.asarray(variable.values)
    signed = stored.dtype
    if text(variable, "_Unsigned").lower() == "true" and signed.kind == "i":
        stored = stored.view(signed.str.replace("i", "u"))

    def numbers(attribute: str) -> np.ndarray:
        found = _numbers(variable, attribute)
        return found.astype(stored.dtype) if found.dtype == signed else found

    scale, offset = (next(iter(numbers(x)), y) for x, y in (("scale_factor", 1), ("add_offset", 0)))
    packed = stored.astype(float)
    values = packed * float(scale) + float(offset)
    may_be_unpacked = stored.dtype.kind != "f" and (scale, offset) != (1, 0)
    marks = [*numbers("_FillValue"), *numbers("missing_value")]
    if "_FillValue" not in variable.attrs and signed.itemsize > 1:
        marks.append(np.array(default_fillvals[signed.str[1:]], signed).astype(stored.dtype)[()])
    missing = np.isnan(values)
    for mark in marks:
        missing |= is_marked(packed, float(mark))
        if may_be_unpacked and mark.dtype.kind == "f":
            missing |= np.abs(values - mark) < abs(scale) / 2

    whole = numbers("valid_range")
    low, high = (
        (whole[:1], whole[1:]) if len(whole) == 2 else (numbers("valid_min"), numbers("valid_max"))
    )
    if limits := [*low, *high]:
        low, high = np.append(low, -np.inf)[0], np.append(high, np.inf)[0]
        edge = is_marked(packed, float(low)) | is_marked(packed, float(high))
        readings = [~edge & ((packed < low) | (packed > high)) & ~missing]
        if may_be_unpacked and limits[0].dtype.kind == "f":
            slack = abs(scale) / 2
            readings.insert(0, ((values < low - slack) | (values > high + slack)) & ~missing)
        outside = min(readings, key=np.sum)
        if outside.any():
            notes.append(
                f"{outside.sum():,} values outside the valid range of {low:g} to {high:g} are gaps"
            )
        missing |= outside
    return np.where(missing, np.nan, values)


def without_ragged_arrays(file: Dataset) -> Dataset:
    """With each station's or profile's own variables repeated for its samples."""
    for _ in range(2):  # Samples may belong to profiles, and those to stations.
        for name, variable in list(file.variables.items()):
            if variable.ndim != 1:
                continue
            if (samples := text(variable, "sample_dimension")) in file.sizes:
                counts = (
                    np.nan_to_num(decoded(variable, [])).astype(int).clip(0, file.sizes[samples])
                )
                owner, index = (
                    variable.dims[0],
                    np.searchsorted(counts.cumsum(), np.arange(file.sizes[samples]), "right"),
                )
            elif (owner := text(variable, "instance_dimension")) in file.sizes:
                samples, index = (
                    variable.dims[0],
                    np.nan_to_num(decoded(variable, []), nan=-1).astype(int),
                )
            else:
                continue
            used = np.flatnonzero((index >= 0) & (index < file.sizes[owner]))
            file = file.drop_vars(name).isel({samples: used})
            file = file.isel({owner: type(variable)(samples, index[used])})
            break
    return file
