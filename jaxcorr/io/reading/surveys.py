"""A survey's tables of objects and of randoms. The others inherit what is said of the objects."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from jaxcorr.io.reading.formats.detect import read_sheet, split_extension
from jaxcorr.io.reading.points import Chosen, Listed, other_columns, position_columns, read_points
from jaxcorr.io.reading.radial import Radial
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import expressions, roles
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.reading.tables.sky_names import sky_pair
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import factor_between
from jaxcorr.options.declaring import listed
from jaxcorr.options.reading import CatalogueOptions, Files, Source
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn

# A table's own choice of a column or of several, and then those that it inherits if it has them.
Names = Sequence[Source]
Axes = Sequence[Sequence[str] | None]


def read_objects(given: CatalogueOptions) -> list[Listed]:
    """The objects, and those of any second catalogue."""
    second = given.cross_weights, given.cross_randoms, given.cross_positions
    if given.cross is None and any(x is not None for x in second):
        raise ValueError("Options for a second catalogue were given, but no second one (--cross).")
    tables = [_chosen(given.path, given, [given.positions], [given.weights])]
    if given.cross is not None:
        axes = [given.cross_positions, given.positions]
        tables.append(_chosen(given.cross, given, axes, [given.cross_weights, given.weights]))
    return [read_points(x, given, "--weights") for x in tables]


def read_randoms(given: CatalogueOptions) -> list[Listed]:
    """The randoms, if there are any, and the second catalogue's own."""
    if given.randoms is None:
        return []
    axes = [given.random_positions, given.positions]
    weights = _random_columns(given.random_weights, given.weights)
    sides = [_joined(given.randoms, given, axes, weights)]
    if given.cross_randoms is not None:
        axes = [None, given.random_positions, given.cross_positions, given.positions]
        weights = _random_columns(given.random_weights, given.cross_weights, given.weights)
        sides.append(_joined(given.cross_randoms, given, axes, [None, *weights]))
    return sides


def _joined(files: Files, given: CatalogueOptions, axes: Axes, weights: Names) -> Listed:
    """Tables of randoms, end to end."""
    paths = listed(files)
    if len({(x.resolve(), part) for x, part in map(split_extension, paths)}) != max(len(paths), 1):
        raise ValueError(f"List each table of randoms once, but got {list(map(str, paths))}.")
    tables, weightings = [], set()
    for path in paths:
        chosen = _chosen(path, given, axes, weights, given.random_radial)
        weightings.add(chosen.weights and chosen.weights.name.lower())
        if len(weightings) > 1:
            raise ValueError(
                f"{path} has other columns of weights than {paths[0]}; name those that all the "
                "randoms have with --random-weights."
            )
        tables.append(read_points(chosen, given, "--random-weights"))
    first, *others = tables
    if not others:
        return first
    tables = [like(first, x, 1.0) for x in tables]

    def join(name: str) -> np.ndarray | None:
        parts = [getattr(x, name) for x in tables]
        whole = None if parts[0] is None else np.ma.concatenate(parts, axis=-1)
        return whole if whole is None or np.ma.is_masked(whole) else whole.data

    x = np.concatenate([table.sampling.coordinates for table in tables])
    return first._replace(
        is_weighted=any(table.is_weighted for table in tables),
        sampling=Sampling(first.sampling.kind, x),
        notes=[note for table in tables for note in table.notes],
        rows=tuple(each for table in tables for each in table.rows),
        **{name: join(name) for name in ("weights", "templates", "labels", "groups")},  # type: ignore[arg-type]
    )


def _chosen(
    path: PathLike, given: CatalogueOptions, axes: Axes, weights: Names, radii: str | None = None
) -> Chosen:
    """A table's columns and conditions. Only the objects' table inherits no axes."""
    sheet, radial, inherits = read_sheet(path, given.missing), Radial.of(given), len(axes) > 1
    weighted = _weights(sheet, weights)
    positions = position_columns(sheet, axes, weighted, other_columns(sheet, given), given.periodic)
    third = None
    if radial:
        is_own = radii or not inherits
        third = sheet.find(radii or radial.name) if is_own else radial.counterpart(sheet)
        roles.require_one_role(
            sheet, positions, {f"the {radial.kind}": third, "the weights": weighted}
        )
    chosen = Chosen(sheet, positions, weighted, third, listed(given.where))
    return _with_inherited_conditions(chosen, given) if inherits and given.where else chosen


def _usable(sheet: Sheet, terms: list[str], mend: str) -> list[str]:
    """The terms whose columns the table has. It must have all of a term's columns, or none."""
    known = {x: {sheet.has(name) for name in expressions.names_in(x)} for x in terms}
    if partial := [x for x in terms if len(known[x]) > 1]:
        raise ValueError(f"{sheet.path} has only some of the columns in {partial[0]!r}; {mend}.")
    return [x for x in terms if False not in known[x]]


def _weights(sheet: Sheet, names: Names) -> Column | None:
    """The table's own choice; else the first inherited one, with those factors that it has."""
    own, *inherited = (None if x is None else str(x) for x in names)
    mend = "--random-weights and --cross-weights choose others"
    for name in () if own else filter(None, inherited):
        if sheet.has(name):
            return sheet.find(name)
        factors = expressions.terms_of(name, ast.Mult) if expressions.is_expression(name) else []
        if any(map(expressions.names_in, found := _usable(sheet, factors, mend))):
            if len(found) < len(factors):
                warn(
                    f"{sheet.path} has only {found} of the weights {name!r}, and is weighted by "
                    f"those; {mend}."
                )
                name = " * ".join(x if x.isidentifier() else f"({x})" for x in found)
            return sheet.find(name)
    return None if own is None else sheet.find(own)


def _with_inherited_conditions(chosen: Chosen, given: CatalogueOptions) -> Chosen:
    """Those conditions that a table has the columns for, so a cut in magnitude spares randoms.

    The objects' positions and redshifts stand for the table's own, whatever those are called.
    """
    sheet, objects = chosen.sheet, _chosen(given.path, given, [given.positions], [None])
    counterparts = {objects.radii: chosen.radii}
    frames = {
        (len(x.positions), (pair := sky_pair(x.positions)) and pair[1]) for x in (objects, chosen)
    }
    if len(frames) == 1:
        ours, theirs = ((sky_pair(x.positions) or [x.positions])[0] for x in (objects, chosen))
        counterparts |= dict(zip(ours, theirs, strict=True))
    terms = [x for text in chosen.where for x in expressions.terms_of(text, *expressions.BOTH)]
    meant = {name: objects.sheet.find(name) for x in terms for name in expressions.names_in(x)}
    sheet.aliases = {name: own for name, x in meant.items() if (own := counterparts.get(x))}
    if lost := [
        name for name, x in meant.items() if x in objects.positions and not sheet.has(name)
    ]:
        raise ValueError(f"--where cuts on the position {lost[0]!r}, which {sheet.path} lacks.")
    usable = _usable(sheet, terms, "give it the others, or divide the condition with &")
    skipped = [
        f"{sheet.path} has no column for {x}, so is not cut by it" for x in terms if x not in usable
    ]
    sheet.notes = [*sheet.notes, *skipped]
    return chosen._replace(where=usable)


def _random_columns(own: str | float | None, *inherited: Source) -> Names:
    """The names that the randoms' weights may have; none, if they are one number.

    A whole number in text counts columns, unless it is a 1 that the objects' weights are not.
    """
    if own is None or isinstance(own, str) and not re.fullmatch(r"1|\d+\.\d*", own):
        return [own, *inherited]
    if isinstance(own, str) and own in map(str, inherited):
        return [own]
    if not 0 < float(own) < np.inf:
        raise ValueError(f"random_weights must be a column or a positive number, but is {own}.")
    return [None]


def like(first: Listed, other: Listed, conversion: float) -> Listed:
    """The other table in the first's frame, and in its unit times `conversion`."""
    x = other.sampling.coordinates
    source = frame_of(other.frame)
    target = frame_of(first.frame)
    factor = factor_between(other.unit, first.unit) if other.unit and first.unit else 1.0
    ours, theirs = ((t.sampling.kind, t.sampling.coordinates.shape[1]) for t in (first, other))
    on_earth = {first.frame == "earth", other.frame == "earth"}
    if factor is None:
        raise ValueError(
            f"The positions in {other.path} are in {other.unit}, and the objects' in {first.unit}; "
            "give both one unit."
        )
    if ours != theirs or len(on_earth) > 1 and (source, target) != (None, None):
        raise ValueError(
            f"The positions in {other.path} are not of the objects' kind; give both the same "
            "coordinates."
        )
    sampling = Sampling(first.sampling.kind, moved(x * factor, source, target))
    # Labels are numbers only in a table where all of them are.
    labels, groups = (
        y.astype(str) if x is not None and y is not None and x.dtype.kind == "U" else y
        for x, y in ((first.labels, other.labels), (first.groups, other.groups))
    )
    return other._replace(sampling=sampling.in_unit(conversion), labels=labels, groups=groups)
