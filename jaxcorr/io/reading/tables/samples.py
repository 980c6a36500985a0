"""From a table's columns to positions and values."""

import numpy as np

from jaxcorr.io.reading.contents import Contents, Request, Rows
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.cells import NUMBER, as_angles, compact_dates
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import EQUINOX, SKY, UNNAMED, on_the_sphere
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import canonical, factor_between, parse_unit
from jaxcorr.support.messages import warn

# Hours that are read as degrees make a field 15 times too narrow. One that is this many times as
# tall as it is wide is suspect, if it has enough rows to have a shape.
NARROW, SHAPED_ROWS = 2, 10
# Up to this share of the rows may repeat a site on another date or at another depth, as checks do.
REVISITS = 0.2


def _is_right_ascension(column: Column) -> bool:
    return roles.is_named(column, SKY["icrs"][0]) or "ra" in column.words


def _degrees(sheet: Sheet, column: Column) -> tuple[np.ndarray, bool]:
    """An angle from numbers or sexagesimal text, and whether its unit is stated."""
    unit = "hourangle" if canonical(column.unit) == "h" else column.unit
    hours = canonical(unit) == "hourangle" or not unit and _is_right_ascension(column)
    if not column.inputs and (cells := sheet.cells(column)).dtype == object:
        angles = as_angles(cells, sheet.where, hours, sheet.missing)
        if angles is not None:
            return angles, True
    if (factor := factor_between(unit or "deg", "deg")) is None:
        raise ValueError(
            f"{sheet.label(column)} of {sheet.path} has the unit {unit!r}, which is no angle; if "
            "the positions are flat, pass --flat."
        )
    numbers = sheet.numbers(column)
    return numbers if factor == 1 else numbers * factor, bool(unit)


def _may_be_hours(ra: np.ndarray, dec: np.ndarray) -> bool:
    """Whether they are within 0 to 24, and either go right round or make a narrow field."""
    if len(ra) < SHAPED_ROWS or (ra[:SHAPED_ROWS] > 24).any() or np.isnan(ra + dec).all():
        return False
    low, high, height = np.nanmin(ra), np.nanmax(ra), np.nanmax(dec) - np.nanmin(dec)
    return bool(0 <= low < high <= 24 and (high - low > 23 or height > NARROW * (high - low)))


def sky_positions(sheet: Sheet, pair: list[Column]) -> np.ndarray:
    """Longitudes and latitudes in degrees."""
    sheet.fetch(pair)
    (lon, is_stated), (lat, _) = (_degrees(sheet, column) for column in pair)
    if not is_stated and _is_right_ascension(pair[0]) and _may_be_hours(lon, lat):
        ra, dec = (x.name for x in pair)
        raise ValueError(
            f"{ra!r} of {sheet.path} has no unit, and may be in hours or in degrees; pass "
            f"--positions '{ra}[h],{dec}' or --positions '{ra}[deg],{dec}'."
        )
    return np.stack([lon, lat], axis=1)


def locate(
    sheet: Sheet, columns: list[Column], sky: bool | None = None
) -> tuple[Sampling, str, str]:
    """Where the rows are, with NaN for no position; the unit of separations; and the frame."""
    sheet.fetch(columns)
    if found := on_the_sphere(sheet, columns, sky):
        pair, frame = found
        if frame == "icrs" and not EQUINOX.search(pair[0].name):
            frame = sheet.frame or frame
        return Sampling("sphere", sky_positions(sheet, pair)), "deg", frame
    axes, names = [], []
    for column in columns:
        values, is_dated = sheet.parsed(column)
        if len(columns) == 1 and not is_dated and parse_unit(column.unit) is None:
            days = compact_dates(values, roles.is_named(column, roles.DATE))
            values, is_dated = (values, False) if days is None else (days, True)
        is_julian = not column.unit and roles.is_named(column, "[mbh]?jd.*")
        names.append("d" if is_dated or is_julian else canonical(column.unit))
        if (factor := factor_between(names[-1], names[0])) is None:
            raise ValueError(
                f"The positions in {sheet.path} mix the units {names}, which do not convert."
            )
        axes.append(values if factor == 1 else values * factor)
    return Sampling("points", np.stack(axes, axis=1)), names[0], ""


def are_placed(sampling: Sampling) -> np.ndarray:
    """Which rows have a position."""
    return np.logical_and.reduce([np.isfinite(axis) for axis in sampling.coordinates.T])


def decision(sampling: Sampling, frame: str) -> str:
    """What the positions were taken to be."""
    if sampling.kind != "sphere":
        return "the positions are flat"
    return "the positions are on the sphere" + f" ({frame})" * (frame not in ("earth", UNNAMED))


def _refuse_several_maps(
    sheet: Sheet, levels: list[Column], x: np.ndarray, rows: np.ndarray
) -> None:
    """Refuse rows that share their places `x`, but differ in one of these dates or depths."""
    for column in levels:
        if len(np.unique(x[:, 0])) >= (1 - REVISITS) * len(x):  # This is much quicker to see.
            return
        cells = np.asarray(sheet.cells(column))[rows]
        numbered = np.unique(
            cells.astype(str) if cells.dtype == object else cells, return_inverse=True
        )
        places, visits = (len(np.unique(y, axis=0)) for y in (x, np.c_[x, numbered[1]]))
        if visits - places > REVISITS * len(x):
            name = column.name if column.name.isidentifier() else f"`{column.name}`"
            first = str(cells[0]) if NUMBER.fullmatch(str(cells[0])) else f'"{cells[0]}"'
            raise ValueError(
                f"{sheet.path} has rows at one place that differ in {column.name!r}, so it holds "
                f"several maps. Choose one, as with --where '{name} == {first}'; or pool them "
                "with --groups and that column; or add it to --positions."
            )


def read_table(sheet: Sheet, request: Request) -> Contents:
    """Samples from a table."""
    sheet.missing = request.missing
    conditions = [sheet.find(f"({x})") for x in request.where]
    given, weights = (
        None if x is None else sheet.find(str(x)) for x in (request.column, request.weights)
    )
    named = [*map(sheet.find, request.reserved), *[weights] * bool(weights)]
    reserved = [x for column in named if column for x in column.inputs or [column]]
    asked = sheet.find_all(request.positions or ())
    roles.require_one_role(sheet, asked, {"the value": given, "the weights": weights})
    tested = [x for condition in conditions for x in condition.inputs]
    positions, value = roles.choose(sheet, given, asked, reserved, tested)
    sheet.fetch([*positions, value, weights, *conditions])
    sheet = sheet.selected(request.where)
    values = sheet.numbers(value)
    sampling, unit, frame = locate(sheet, positions, request.sky)
    placed = are_placed(sampling)
    seen = placed & ~np.isnan(values)
    computed = [x for x in (value, *named) if x and x.inputs]
    sheet.refuse_fill_values([*positions, *tested, *computed], seen)

    where = " and ".join(map(sheet.label, positions))
    notes = request.notes
    notes += [
        f"{sheet.path}: positions from {where}, values from {sheet.label(value)}; "
        + decision(sampling, frame),
        *sheet.notes,
    ]
    for count, what in ((np.sum(~placed), "position"), (np.sum(placed & ~seen), "value")):
        if count:
            notes.append(f"{count:,} of {len(values):,} rows have no {what}, and are gaps")
    unused = [x for x in sheet.columns if x not in (value, *value.inputs, *positions, *reserved)]
    if not any(map(roles.is_level, reserved)):  # The user has then seen to them.
        levels = list(filter(roles.is_level, unused))
        _refuse_several_maps(sheet, levels, sampling.coordinates[seen], seen)
    for column in unused:
        is_flag = roles.is_named(column, ".*quality|dq") and not column.is_text
        if is_flag and column not in tested and np.nansum(np.abs(sheet.floats(column))):
            warn(
                f"{sheet.path} flags rows in its column {column.name}, and all of them are used. "
                f"To keep those where it is zero, pass --quality {column.name}."
            )
    if request.warns_of_weights:
        roles.warn_of_unused_weights(sheet, [value, *reserved], "--weights")

    request.applied.update({"column", "positions", "sky", "where"})
    return Contents(
        values[placed],
        Sampling(sampling.kind, sampling.coordinates[placed]),
        unit,
        value.unit,
        frame=frame,
        first_axis=roles.first_axis(positions),
        columns=lambda name: (sheet.numbers(x := sheet.find(name))[placed], x.unit),
        labels=lambda name: sheet.labels(name)[placed],
        rows=Rows(sheet.path, sheet.rows, placed),
    )
