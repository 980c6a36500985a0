"""From a table's columns to positions and values."""

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, blank_missing
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import SKY, UNNAMED, on_the_sphere
from jaxcorr.io.reading.tables.text_cells import compact_dates, parse_angles
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import canonical, factor_between, parse_unit
from jaxcorr.support.messages import warn


def sky_positions(sheet: Sheet, pair: list[Column], missing: tuple[float, ...] = ()) -> np.ndarray:
    """Longitudes and latitudes in degrees, from numbers in any unit or from sexagesimal text."""
    found = []
    for column in pair:
        unit = "hourangle" if canonical(column.unit) == "h" else column.unit
        hours = (
            canonical(unit) == "hourangle"
            or not unit
            and (roles.is_named(column, SKY["icrs"][0]) or "ra" in column.words)
        )
        angles = None if column.cells is None else parse_angles(column.cells(), hours, sheet.where)
        if angles is None:
            if (factor := factor_between(unit or "deg", "deg")) is None:
                raise ValueError(
                    f"{sheet.label(column)} of {sheet.path} has the unit {unit!r}, which is no "
                    "angle; if the positions are flat, pass --flat."
                )
            angles = sheet.numbers(column, missing) * factor
        found.append(angles)
    return np.stack(found, axis=1)


def locate(
    sheet: Sheet, columns: list[Column], missing: tuple[float, ...], sky: bool | None = None
) -> tuple[Sampling, str, str]:
    """Where the rows are, with NaN for no position; the unit of separations; and the frame."""
    if pair := on_the_sphere(sheet, columns, sky):
        frame = sheet.frame if sheet.frame and pair[1] == "icrs" else pair[1]
        return Sampling("sphere", sky_positions(sheet, pair[0], missing)), "deg", frame
    axes = []
    names = []
    for column in columns:
        values, dated = column.parse()
        values = blank_missing(
            f"{sheet.label(column)} of {sheet.path}", values, () if dated else missing
        )
        if len(columns) == 1 and not dated and parse_unit(column.unit) is None:
            days = compact_dates(values, roles.is_named(column, roles.DATE))
            values, dated = (values, False) if days is None else (days, True)
        axes.append(values)
        julian = not column.unit and roles.is_named(column, "[mbh]?jd.*")
        names.append("d" if dated or julian else canonical(column.unit))
    factors = [factor_between(name, names[0]) for name in names]
    if None in factors:
        raise ValueError(
            f"The positions in {sheet.path} mix the units {names}, which do not convert."
        )
    return Sampling("points", np.stack(axes, axis=1) * np.array(factors)), names[0], ""


def decision(sampling: Sampling, frame: str) -> str:
    """What the positions were taken to be."""
    if sampling.kind != "sphere":
        return "the positions are flat"
    return "the positions are on the sphere" + f" ({frame})" * (frame not in ("earth", UNNAMED))


def read_table(sheet: Sheet, request: Request) -> Contents:
    """Samples from a table."""
    reserved = [sheet.find(name) for name in request.reserved]
    given = None if request.column is None else sheet.find(request.column)
    weights = None if request.weights is None else sheet.find(request.weights)
    reserved += [weights] if weights else []
    reserved += [factor for column in reserved for factor in column.factors]
    asked = sheet.find_all(request.positions or ())
    roles.require_one_role(sheet, asked, {"the value": given, "the weights": weights})
    positions, value = roles.choose(sheet, given, asked, reserved)
    values = sheet.numbers(value, request.missing)
    sampling, unit, frame = locate(sheet, positions, request.missing, request.sky)
    placed = np.isfinite(sampling.coordinates).all(axis=1)

    where = " and ".join(map(sheet.label, positions))
    notes = [
        f"{sheet.path}: positions from {where}, values from {sheet.label(value)}; "
        + decision(sampling, frame),
        *sheet.notes,
    ]
    for count, what in (
        (np.sum(~placed), "position"),
        (np.sum(placed & np.isnan(values)), "value"),
    ):
        if count:
            notes.append(f"{count:,} of {len(values):,} rows have no {what}, and are gaps")
    for column in sheet.columns:
        unused = column not in (value, *reserved) and not column.is_text
        if (
            unused
            and roles.is_named(column, ".*quality|dq")
            and np.nansum(np.abs(column.parse()[0]))
        ):
            warn(
                f"{sheet.path} flags rows in its column {column.name}, and all of them are used. "
                f"To keep those where it is zero, pass --quality {column.name}."
            )

    if request.warns_of_weights:
        roles.warn_of_unused_weights(sheet, [value, *reserved], "--weights")

    def other(name: str) -> tuple[np.ndarray, str]:
        return sheet.numbers(sheet.find(name), request.missing)[placed], sheet.find(name).unit

    return Contents(
        values[placed],
        Sampling(sampling.kind, sampling.coordinates[placed]),
        unit,
        value.unit,
        frame=frame,
        first_axis=roles.first_axis(positions),
        columns=other,
        labels=lambda name: sheet.labels(name, request.missing)[placed],
        applied=frozenset({"column", "positions", "sky"}),
        notes=tuple(notes),
    )
