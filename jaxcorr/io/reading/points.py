"""One table of a catalogue's objects or randoms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.formats.detect import read_sheet
from jaxcorr.io.reading.options import Options, listed
from jaxcorr.io.reading.patches import Asked
from jaxcorr.io.reading.radial import Radial
from jaxcorr.io.reading.regions.exclusions import excluded
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import decision, locate
from jaxcorr.io.reading.tables.sheets import Column, Sheet, factor_names
from jaxcorr.io.sampling import Sampling
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike, Float

# A column fills a box if its range is within this share of the side.
FILLS = 0.2


class Listed(NamedTuple):
    """One table's points."""

    path: PathLike
    sampling: Sampling
    unit: str
    frame: str
    weights: Float[np.ndarray, " points"]
    templates: Float[np.ndarray, "templates points"] | None
    labels: np.ndarray | None  # Of their patches.
    groups: np.ndarray | None
    first_axis: str
    notes: list[str]
    is_weighted: bool


def _position_columns(
    sheet: Sheet,
    choices: Sequence[Sequence[str] | None],
    weights: Column | None,
    others: list[Column],
    periodic: ArrayLike,
) -> list[Column]:
    """The table's own choice; else the first inherited one that it has; else those named so."""
    own, *inherited = map(listed, choices)
    names = own or next((x for x in inherited if x and all(map(sheet.has, x))), [])
    free = [column for column in sheet.columns if column is not weights]
    named = sheet.find_all(names) or roles.named_positions([x for x in free if not _is_empty(x)])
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


def _is_empty(column: Column) -> bool:
    return column.cells is not None and not any(column.cells())


def _third_axis(sheet: Sheet, free: list[Column], periodic: ArrayLike) -> list[Column]:
    """Beside x and y, a column such as z_rsd. In a box it is the third axis if it fills a side."""
    numeric = [x for x in free if not x.is_text and not roles.is_bookkeeping(x)]
    named = [x for x in numeric if "z" in x.words or x.key.startswith("z")]
    if periodic is None or np.size(periodic) == 2:
        if named:
            warn(
                f"{sheet.path} is taken to be in two dimensions; if {sheet.label(named[0])} is a "
                "third axis, name all three with --positions."
            )
        return []
    side = np.ravel(periodic)[-1]
    spans = {
        x: np.ptp(v[np.isfinite(v)])
        for x in numeric
        if not x.components() and np.isfinite(v := x.parse()[0]).any()
    }
    filling = [x for x, span in spans.items() if abs(span / side - 1) < FILLS]
    found = [x for x in named if x in filling]
    if len(found) != 1 and (filling or named):
        raise ValueError(
            f"The third axis of the box in {sheet.path} may be any of "
            f"{[x.name for x in filling or named]}, or none; name the axes with --positions."
        )
    return found


def _weight_column(sheet: Sheet, names: Sequence[str | None]) -> str | None:
    """The table's own choice; else the first inherited one, with those factors that it has."""
    own, *inherited = names
    for name in () if own else filter(None, inherited):
        factors = [name] if sheet.has(name) else factor_names(name)
        if found := list(filter(sheet.has, factors)):
            if len(found) < len(factors):
                warn(
                    f"{sheet.path} has only {found} of the weights {name!r}, and is weighted by "
                    "those; --random-weights and --cross-weights choose others."
                )
            return "*".join(found)
    return own


def read_points(
    path: PathLike,
    given: Options,
    position_names: Sequence[Sequence[str] | None],
    weight_names: Sequence[str | None],
    of_randoms: bool = False,
) -> Listed:
    """Each list of names starts with the table's own. It inherits the others if it has them."""
    sheet = read_sheet(path)
    missing = tuple(listed(given.missing))
    column = _weight_column(sheet, weight_names)
    patches = Asked.of(given.patches).column
    others = list(map(sheet.find, listed(given.templates)))
    templates = [sheet.numbers(each, missing) for each in others]
    weighted = None if column is None else sheet.find(column)
    others += map(sheet.find, listed(patches) + listed(given.groups))
    positions = _position_columns(sheet, position_names, weighted, others, given.periodic)
    option = "--random-weights" if of_randoms else "--weights"
    roles.warn_of_unused_weights(sheet, [weighted, *others], option, "w")
    sampling, unit, frame = locate(sheet, positions, missing, given.sky)
    weights = np.ones(len(sampling.coordinates))
    if weighted is not None:
        weights = sheet.numbers(weighted, missing)

    kept = np.isfinite(sampling.coordinates).all(axis=1) & ~np.isnan(weights)
    where = " and ".join(map(sheet.label, positions))
    weighting = "unweighted" if column is None else f"weighted by {column!r}"
    notes = [
        f"{path}: {kept.sum():,} points at {where}, {weighting}; {decision(sampling, frame)}",
        *sheet.notes,
    ]
    notes += [
        f"{path}: {sheet.label(x)} is empty" for x in sheet.columns if x.name and _is_empty(x)
    ]
    if not kept.any():
        raise ValueError(f"{path} has no rows with numbers in all of {where}, and a weight.")
    if not kept.all():
        notes.append(f"{path}: {np.sum(~kept):,} rows have no position or weight, and are left out")
    kept &= weights != 0
    for source in listed(given.exclude):
        inside, note = excluded(source, Contents(weights, sampling, unit, frame=frame), kept)
        kept &= ~inside
        notes.append(note)
    if radial := Radial.of(given):
        third = radial.column(sheet, of_randoms, len(position_names) == 1)
        roles.require_one_role(
            sheet, positions, {f"the {radial.kind}": third, "the weights": weighted}
        )
        (sampling, unit), frame = radial.positions(sheet, third, sampling, frame, given, kept), ""
        speed = radial.velocity_unit(third) if radial.kind == "redshift" else ""
        source = sheet.label(third) + f", as cz in {speed}" * bool(speed)
        notes.append(f"{path}: {radial.kind} from {source}; comoving positions in {unit}")
    rows = slice(None) if kept.all() else kept  # A large table is not copied without need.
    return Listed(
        path=path,
        sampling=Sampling(sampling.kind, sampling.coordinates[rows]),
        unit=unit,
        frame=frame,
        weights=weights[rows],
        templates=np.stack(templates)[:, rows] if templates else None,
        labels=None if patches is None else sheet.labels(patches, missing)[rows],
        groups=None if given.groups is None else sheet.labels(given.groups, missing)[rows],
        first_axis=roles.first_axis(positions),
        notes=notes,
        is_weighted=bool(np.ptp(weights[rows]) > 0) if kept.any() else False,
    )
