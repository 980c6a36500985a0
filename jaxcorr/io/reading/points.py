"""One table of a catalogue's objects or randoms."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcorr.io.reading.contents import Contents, Rows
from jaxcorr.io.reading.patches import Asked
from jaxcorr.io.reading.radial import Radial
from jaxcorr.io.reading.regions.exclusions import excluded
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import are_placed, decision, locate
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.sampling import Sampling
from jaxcorr.options.declaring import listed
from jaxcorr.options.reading import CatalogueOptions
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import ArrayLike, Float

# A column fills a box if its range is within this share of the side.
FILLS = 0.2


class Listed(NamedTuple):
    """The points of one table, or of several that are joined."""

    path: PathLike  # The first file.
    sampling: Sampling
    unit: str
    frame: str
    weights: Float[np.ndarray, " points"]
    templates: Float[np.ndarray, "templates points"] | None
    labels: np.ndarray | None  # Of their patches. These and the groups may be masked.
    groups: np.ndarray | None
    first_axis: str
    notes: list[str]
    is_weighted: bool  # Whether the weights differ.
    rows: tuple[Rows, ...]  # Of each file.


class Chosen(NamedTuple):
    """A table, the columns that have a role, and the conditions on its rows."""

    sheet: Sheet
    positions: list[Column]
    weights: Column | None
    radii: Column | None
    where: list[str]


def other_columns(sheet: Sheet, given: CatalogueOptions) -> list[Column]:
    """Those of the templates, the patches and the groups."""
    names = listed(given.templates) + listed(Asked.of(given.patches).column) + listed(given.groups)
    return list(map(sheet.find, names))


def position_columns(
    sheet: Sheet,
    choices: Sequence[Sequence[str] | None],
    weights: Column | None,
    others: list[Column],
    periodic: ArrayLike,
) -> list[Column]:
    """The table's own choice; else the first inherited one that it has; else those named so."""
    own, *inherited = map(listed, choices)
    names = own or next((x for x in inherited if x and all(map(sheet.has, x))), [])
    free = [column for column in sheet.columns if column != weights]
    named = sheet.find_all(names) or roles.named_positions(
        [x for x in free if not roles.is_empty(sheet, x)]
    )
    if not named and (numbers := [x for x in inherited if x and all(map(str.isdigit, x))]):
        named = list(map(sheet.find, numbers[0]))
    free = [column for column in free if column not in others]
    if not named and (any(column.name for column in free) or len(free) > 3):
        raise ValueError(
            f"{sheet.path} has the columns {sheet.names}; say which are the positions with "
            "--positions, --random-positions or --cross-positions."
        )
    roles.require_one_role(sheet, named, {"the weights": weights})
    if not names and len(named) == 2 and roles.is_named(named[0], roles.X):
        named += _third_axis(sheet, [x for x in free if x not in named], periodic)
    return named or free


def _third_axis(sheet: Sheet, free: list[Column], periodic: ArrayLike) -> list[Column]:
    """Beside x and y, a column such as z_rsd. In a box it is the third axis if it fills a side."""
    numeric = [x for x in free if not x.is_text and not roles.is_bookkeeping(x)]
    named = [x for x in numeric if "z" in x.words or re.fullmatch("z(rsd|real|red)", x.key)]
    if periodic is None or np.size(periodic) == 2:
        if named and periodic is None:
            raise ValueError(
                f"{sheet.label(named[0])} of {sheet.path} may or may not be a third axis; name the "
                "two or three axes with --positions."
            )
        return []
    numeric = [x for x in numeric if x.sample.ndim == 1]
    sheet.fetch(numeric)
    side = np.ravel(periodic)[-1]
    spans = {
        x: np.ptp(v[np.isfinite(v)]) for x in numeric if np.isfinite(v := sheet.floats(x)).any()
    }
    filling = [x for x, span in spans.items() if abs(span / side - 1) < FILLS]
    found = [x for x in named if x in filling]
    if len(found) != 1 and (filling or named):
        raise ValueError(
            f"The third axis of the box in {sheet.path} may be any of "
            f"{[x.name for x in filling or named]}, or none; name the axes with --positions."
        )
    return found


def read_points(chosen: Chosen, given: CatalogueOptions, flag: str) -> Listed:
    """The rows that are selected, and have a position and a weight, which `flag` chooses."""
    sheet, positions, weighted, third, conditions = chosen
    path, templates = sheet.path, list(map(sheet.find, listed(given.templates)))
    roles.warn_of_unused_weights(sheet, [weighted, *other_columns(sheet, given)], flag, "w")
    tested = [sheet.find(f"({x})") for x in conditions]
    used = [x for x in (*positions, weighted, third, *templates, *tested) if x]
    sheet.fetch(used)
    sheet = sheet.selected(conditions)
    sampling, unit, frame = locate(sheet, positions, given.sky)
    kept = are_placed(sampling)
    weights = sheet.numbers(weighted) if weighted else np.ones(len(kept))
    radii = sheet.numbers(third) if third else weights
    kept &= ~np.isnan(weights) & ~np.isnan(radii)

    where = " and ".join(map(sheet.label, positions))
    weighting = f"weighted by {sheet.label(weighted)}" if weighted else "unweighted"
    count, radial = np.count_nonzero(kept), Radial.of(given)
    needed = f"position, {radial.kind} or weight" if radial else "position or weight"
    if not count:
        raise ValueError(f"{path} has no rows with numbers: each lacks a {needed} ({where}).")
    notes = [f"{path}: {count:,} points at {where}, {weighting}; {decision(sampling, frame)}"]
    notes += sheet.notes
    notes += [f"{path}: {x.name!r} is empty" for x in sheet.columns if roles.is_empty(sheet, x)]
    if count < len(kept):
        notes.append(f"{path}: {len(kept) - count:,} rows have no {needed}, and are left out")
    kept &= weights != 0
    for source in listed(given.exclude):
        inside, note = excluded(source, Contents(weights, sampling, unit, frame=frame), kept)
        kept &= ~inside
        notes.append(note)
    rows = slice(None) if kept.all() else kept  # A large table is not copied without need.
    sheet.refuse_fill_values(used, rows)
    sampling = Sampling(sampling.kind, sampling.coordinates[rows])
    if radial and third:
        if sampling.kind != "sphere":
            raise ValueError(f"A {radial.kind} needs positions on the sky, but {path} has none.")
        x, unit, note = radial.positions(path, third, radii[rows], sampling.coordinates, frame)
        sampling, frame, notes = Sampling("points", x), "", [*notes, note]
    labels, groups = (
        None if name is None else sheet.labels(str(name))[rows]
        for name in (Asked.of(given.patches).column, given.groups)
    )
    return Listed(
        path=path,
        sampling=sampling,
        unit=unit,
        frame=frame,
        weights=weights[rows],
        templates=np.stack([sheet.numbers(x)[rows] for x in templates]) if templates else None,
        labels=labels,
        groups=groups,
        first_axis=roles.first_axis(positions),
        notes=notes,
        is_weighted=bool(weighted and kept.any() and np.ptp(weights[rows])),
        rows=(Rows(path, sheet.rows, kept),),
    )
