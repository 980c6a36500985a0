"""A result as a table that any tool can read."""

import io
import json
import re
import warnings

import numpy as np
from astropy.table import Table, vstack

from jaxcorr.estimator.tabulate import DIMENSIONLESS, named, units_of, unknown_part, with_counts
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.result import Result
from jaxcorr.io.units import parse_unit, product

# What starts a spreadsheet's formula, and the private characters that stand in for it meanwhile.
FORMULA = {sign: chr(0xF8F0 + k) for k, sign in enumerate("=+-@")}


def has_mean_rate(result: Result) -> bool:
    """Whether it is of counts whose mean is the sky's, so that C has a fractional value."""
    is_counted = result.settings.get("counts") and not result.estimate.is_catalogue
    is_positive = bool(is_counted and (result.estimate.means > 0).all())
    return is_positive and not has_negative_background(result)


def has_negative_background(result: Result) -> bool:
    """Whether a free background has taken up part of the sky, which leaves the mean unknown."""
    amplitudes, settings = result.estimate.amplitudes, result.settings
    if amplitudes is None or not (settings.get("free_background") and "background" in settings):
        return False
    return bool(1 + amplitudes[np.size(settings.get("templates", []))] < 0)


def shown_columns(result: Result) -> dict[str, np.ndarray]:
    """The estimate's columns, and those that the kind of measurement adds."""
    estimate = result.estimate
    settings = result.settings
    columns = estimate.columns()
    compass = settings.get("position_angle")
    if compass and "direction" in columns:
        angles = (compass[0] + compass[1] * columns["direction"]) % 180
        columns = {"position_angle": angles} | columns
    if result.intervals is not None:
        columns["low"], columns["high"] = result.intervals
    if result.field_intervals is not None:
        columns["field_low"], columns["field_high"] = result.field_intervals
    if result.variogram is not None:
        columns["semivariance"] = np.ma.masked_array(
            result.variogram.semivariance, ~np.asarray(result.variogram.valid)
        )
        columns |= named(result.variogram, ["pairs"])
    if estimate.is_catalogue:
        columns |= named(estimate, ("naive_w", *DIMENSIONLESS))
    elif has_mean_rate(result):
        columns |= named(estimate, ("field_w", "w"))
    return columns


def result_table(result: Result) -> Table:
    """The columns, with their units, and the settings as metadata."""
    estimate = result.estimate
    if estimate.names:
        return _joint_table(result)
    columns = with_counts(estimate, shown_columns(result))
    meta: Settings = {"mean": float(estimate.mean), "value_unit": result.value_unit}
    if estimate.hidden_modes:  # A column too, since CSV has no metadata.
        columns["known_up_to"] = np.full(len(estimate.valid), unknown_part(estimate))
        meta["hidden_modes"] = list(estimate.hidden_modes)
    if estimate.amplitudes is not None:
        meta["amplitudes"] = np.asarray(estimate.amplitudes).tolist()
    if estimate.offsets is not None:
        meta["groups"] = list(estimate.group_labels)
        meta["offsets"] = np.asarray(estimate.offsets).tolist()
    meta["settings"] = json.loads(json.dumps(result.settings))
    square = product(*result.value_units)
    return Table(columns, units=units_of(columns, parse_unit(result.unit), square), meta=meta)


def _joint_table(result: Result) -> Table:
    """Every pair's table, with the names of its maps. Units that differ become a column."""
    tables, names = list(map(result_table, result.parts)), result.estimate.names
    units = [table["correlation"].unit for table in tables]
    meta = {"names": list(names), "means": np.asarray(result.estimate.means).tolist()}
    for table, unit, (a, b) in zip(tables, units, result.estimate.pairs, strict=True):
        table.meta = {}
        table.add_columns([names[a], names[b]], [0, 0], ["first", "second"])
        if len(set(units)) > 1:
            table["unit"] = str(unit or "")
            for column in table.itercols():
                column.unit = None if hasattr(column, "mask") else column.unit
    table = vstack(tables)
    table.meta = meta | {"settings": result.settings}
    return table


def without_foreign_units(table: Table) -> Table:
    """A copy for FITS: no metadata, and in a comment any unit that FITS cannot spell."""
    table = Table(table, copy=True)
    table.meta = {"comments": []}
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            table[name] = np.char.encode(table[name], "ascii", "backslashreplace")
    for column in table.itercols():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                _ = column.unit is None or column.unit.to_string("fits")
        except (ValueError, Warning):
            table.meta["comments"].append(
                f"The unit of {column.name} is {column.unit}".encode("ascii", "replace").decode()
            )
            column.unit = None
    return table


def _inert(value: object) -> object:
    if isinstance(value, dict):
        return {_inert(key): _inert(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_inert(each) for each in value]
    if isinstance(value, str):
        return re.sub(r"""=|(?<![^\s,;|"'])[-+@]""", lambda sign: FORMULA[sign[0]], value)
    return value


def as_text(table: Table, kind: str) -> str:
    """CSV or ECSV. Signs in the metadata become YAML escapes, which no spreadsheet evaluates."""
    stream = io.StringIO(newline="\n")
    table = Table(table, copy=True)
    table.meta = _inert(dict(table.meta)) if kind == "ecsv" else {}
    for name in table.colnames:
        if table[name].dtype.kind == "U":  # An apostrophe tells a spreadsheet that a cell is text.
            cells = np.ma.filled(table[name], "").tolist()
            table[name] = [re.sub(r"^(?=\s*[-=+@])", "'", cell) for cell in cells]
    table.write(stream, format=f"ascii.{kind}")
    text = stream.getvalue()
    for sign, stand_in in FORMULA.items():
        text = text.replace(f"\\u{ord(stand_in):04X}", f"\\x{ord(sign):02X}")
    return text
