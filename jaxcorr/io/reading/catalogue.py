"""From tables of objects and of randoms to a measurement."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcorr.catalogues.groups import checked_shells
from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.binning import Binning
from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.directions import sight_notes, with_sectors
from jaxcorr.io.reading.formats.detect import read_sheet, split_extension
from jaxcorr.io.reading.groups import have_copied_distances
from jaxcorr.io.reading.options import Options, listed, recorded
from jaxcorr.io.reading.patches import Asked, Axes, PatchSource, in_words, read_centres
from jaxcorr.io.reading.placing import as_summed, separation_unit
from jaxcorr.io.reading.radial import Radial
from jaxcorr.io.reading.regions.exclusions import excluded
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import decision, locate
from jaxcorr.io.reading.tables.sheets import Column, Sheet
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.field import SavedRandoms
from jaxcorr.io.saving.result import Result
from jaxcorr.io.units import factor_between
from jaxcorr.plans.boxes import BoxPlan
from jaxcorr.plans.catalogues import CataloguePlan
from jaxcorr.sums.choice import engine_name
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import fill
from jaxcorr.support.types import ArrayLike, Float

# So many shells are suggested for a survey that needs them.
SHELLS = 50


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


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """Objects and their randoms. Made by `read_catalogue`.

    Attributes:
        unit: The unit of separations.
    """

    unit: str
    # The rest are for the library's own use.
    objects: tuple[Listed, ...]  # One catalogue, or two.
    randoms: SavedRandoms
    patches: int | np.ndarray | None
    axes: Axes
    settings: Settings
    inputs: tuple[Path, ...]
    read_like: Callable[[PathLike], Listed] | None  # Reads another table as the objects were read.

    @functools.cached_property
    def plan(self) -> CataloguePlan | BoxPlan:
        """The randoms' part of the measurement."""
        edges = np.array(self.settings["edges"])
        return self.randoms.plan(edges, self.settings["basis"], self.patches)

    @property
    def value_unit(self) -> str:
        """That of the density."""
        axes = self.randoms.sampling.coordinates.shape[1]
        volume = f"({self.unit}){axes}" if "/" in self.unit else f"{self.unit}{axes}"
        return f"1 / {volume}" if "area" in self.settings and self.unit else ""

    def with_objects(self, path: PathLike) -> "Catalogue":
        """Another table of objects, with the same randoms and plan."""
        if self.read_like is None:
            raise ValueError("Sectors on the sky take one catalogue at a time.")
        table, shared = self.read_like(path), self.settings["notes"][len(self.objects[0].notes) :]
        settings = {**self.settings, "path": str(path), "notes": table.notes + shared}
        inputs = split_extension(path)[0].resolve(), *self.inputs[1:]
        other = dataclasses.replace(self, objects=(table,), settings=settings, inputs=inputs)
        return fill(other, plan=self.plan)

    def measure(self) -> Result:
        """Run the estimator, and label the result for saving."""
        density = self.value_unit
        settings = dict(self.settings)
        first, *others = self.objects
        keywords = {"templates": first.templates, "labels": first.labels, "groups": first.groups}
        for other in others:
            settings["cross_unit"] = density
            keywords |= {
                "other": other.sampling.coordinates,
                "other_weights": other.weights,
                "other_templates": other.templates,
                "other_labels": other.labels,
                "other_groups": other.groups,
            }
        if self.plan.patches is not None:
            settings["errors"] = in_words(self.plan.patches.count)
        estimate = self.plan(first.sampling.coordinates, first.weights, **keywords)
        return Result(
            estimate, self.unit, density, settings, fields=(self.randoms,), inputs=self.inputs
        )


def _position_columns(
    sheet: Sheet,
    choices: Sequence[Sequence[str] | None],
    weights: Column | None,
    others: list[Column],
) -> list[Column]:
    """The table's own choice; else the first inherited one that it has; else those named so."""
    own, *inherited = map(listed, choices)
    names = own or next((x for x in inherited if x and all(map(sheet.has, x))), [])
    free = [column for column in sheet.columns if column is not weights]
    named = list(map(sheet.find, names)) or roles.named_positions(free)
    if not named and (numbers := [x for x in inherited if x and all(map(str.isdigit, x))]):
        named = list(map(sheet.find, numbers[0]))
    free = [column for column in free if column not in others]
    if not named and (any(column.name for column in free) or len(free) > 3):
        raise ValueError(
            f"{sheet.path} has the columns {sheet.names}; say which are the positions with "
            "--positions, --random-positions or --cross-positions."
        )
    roles.require_one_role(sheet, named, {"the weights": weights})
    return named or free


def _read_points(
    path: PathLike,
    given: Options,
    position_names: Sequence[Sequence[str] | None],
    weight_names: Sequence[str | None],
    of_randoms: bool = False,
) -> Listed:
    """Each list of names starts with the table's own. It inherits the others if it has them."""
    sheet = read_sheet(path)
    missing = tuple(listed(given.missing))
    own, *inherited = weight_names
    column = own or next((name for name in inherited if name and sheet.has(name)), None)
    patches = Asked.of(given.patches).column
    others = list(map(sheet.find, listed(given.templates)))
    templates = [sheet.numbers(each, missing) for each in others]
    weighted = None if column is None else sheet.find(column)
    others += map(sheet.find, listed(patches) + listed(given.groups))
    positions = _position_columns(sheet, position_names, weighted, others)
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
    if not kept.all():
        notes.append(f"{path}: {np.sum(~kept):,} rows have no position or weight, and are left out")
    kept &= weights != 0
    for source in listed(given.exclude):
        inside, note = excluded(source, Contents(weights, sampling, unit, frame=frame), kept)
        kept &= ~inside
        notes.append(note)
    if radial := Radial.of(given):
        third = radial.column(sheet, of_randoms)
        roles.require_one_role(
            sheet, positions, {f"the {radial.kind}": third, "the weights": weighted}
        )
        (sampling, unit), frame = radial.positions(sheet, third, sampling, frame, given), ""
        notes.append(
            f"{path}: {radial.kind} from {sheet.label(third)}; comoving positions in {unit}"
        )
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
    )


def _no_randoms(objects: Listed) -> Listed:
    """An empty table of the objects' kind."""
    sampling = Sampling(objects.sampling.kind, objects.sampling.coordinates[:0])
    return objects._replace(
        sampling=sampling, weights=np.zeros(0), templates=None, groups=None, notes=[]
    )


def _like(first: Listed, other: Listed, conversion: float) -> Listed:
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
    return other._replace(sampling=sampling.in_unit(conversion))


def _with_sectors(tables: list[Listed], sectors: int) -> tuple[list[Listed], list[float] | None]:
    """The tables on one flat projection, and the position angles of `with_sectors`."""
    parts = [table.sampling.coordinates for table in tables]
    joint = dataclasses.replace(tables[0].sampling, coordinates=np.concatenate(parts))
    flat, compass = with_sectors(None, joint, sectors)
    parts = np.split(flat.coordinates, np.cumsum([len(x) for x in parts[:-1]]))
    samplings = [dataclasses.replace(flat, coordinates=x) for x in parts]
    return [x._replace(sampling=y) for x, y in zip(tables, samplings, strict=True)], compass


def read_catalogue(
    path: PathLike,
    randoms: PathLike | None,
    edges: ArrayLike | None = None,
    *,
    weights: str | None = None,
    random_weights: str | None = None,
    templates: str | Sequence[str] | None = None,
    trend: int = 0,
    exclude: PathLike | Sequence[PathLike] | None = None,
    missing: float | Sequence[float] | None = None,
    cross: PathLike | None = None,
    cross_weights: str | None = None,
    cross_randoms: PathLike | None = None,
    positions: tuple[str, ...] | None = None,
    unit: str | None = None,
    slop: float | None = None,
    patches: PatchSource = None,
    area: float | None = None,
    bins: int | None = None,
    min_sep: float | None = None,
    max_sep: float | None = None,
    log: bool = False,
    zero_lag: bool = False,
    sectors: int | None = None,
    sky: bool | None = None,
    random_positions: tuple[str, ...] | None = None,
    cross_positions: tuple[str, ...] | None = None,
    mu: int | None = None,
    pi: ArrayLike | None = None,
    line_of_sight: int | None = None,
    periodic: float | None = None,
    redshift: str | None = None,
    distance: str | None = None,
    random_radial: str | None = None,
    cosmology: object = None,
    engine: str | None = None,
    basis: str = "tophat",
    groups: str | None = None,
    shells: ArrayLike | None = None,
) -> Catalogue:
    """Read objects and randoms from tables.

    The keywords are the options of `jaxcorr estimate --randoms`. Weights, templates and groups are
    names of columns. A table with no names of its own takes the objects' columns, if it has them.
    """
    given = Options(**locals())
    if cross is None and any(
        x is not None for x in (cross_weights, cross_randoms, cross_positions)
    ):
        raise ValueError("Options for a second catalogue were given, but no second one (--cross).")
    objects = [_read_points(path, given, [positions], [weights])]
    if cross is not None:
        objects.append(
            _read_points(cross, given, [cross_positions, positions], [cross_weights, weights])
        )
    if randoms is None and periodic is None:
        raise ValueError("A catalogue needs randoms (--randoms), unless it is a --periodic box.")
    if randoms is None and (groups is not None or shells is not None):
        raise ValueError("--groups and --shells need randoms; pass --randoms.")
    if randoms is None:
        sides = [_no_randoms(objects[0])]
    else:
        names = [random_positions, positions]
        sides = [_read_points(randoms, given, names, [random_weights, weights], of_randoms=True)]
    if cross_randoms is not None:
        names = [None, random_positions, cross_positions, positions]
        columns = [None, random_weights, cross_weights, weights]
        sides.append(_read_points(cross_randoms, given, names, columns, of_randoms=True))
    main = objects[0]
    unit, conversion = separation_unit(path, main.unit, main.frame, unit)
    objects = [_like(main, table, conversion) for table in objects]
    sides = [_like(main, table, conversion) for table in sides]

    settings = recorded(given)
    if sectors is not None:
        settings["first_axis"] = main.first_axis
        tables, settings["position_angle"] = _with_sectors(objects + sides, sectors)
        objects, sides = tables[: len(objects)], tables[len(objects) :]
    every_random = np.concatenate([table.sampling.coordinates for table in sides])
    sampling = dataclasses.replace(sides[0].sampling, coordinates=every_random)
    sampling = as_summed(sampling, slop, engine)
    sampling = dataclasses.replace(sampling, periodic=periodic).seen_as(given)
    nearest = objects[0].sampling.reach(())[0]
    binning = Binning.of(given)
    if periodic is not None and edges is None and max_sep is None:
        # The last node of the linear basis fades out within half the box too.
        binning = binning._replace(max_sep=periodic / (2 if basis == "tophat" else 5))
    field = objects[0].sampling if randoms is None else sampling
    edges = binning.for_field(field, main.weights.shape, unit, nearest)
    described = tuple(Maps(weights=table.weights, templates=table.templates) for table in sides)

    notes = [note for table in objects + sides for note in table.notes]
    notes += sight_notes(sampling)
    if (radial := Radial.of(given)) and radial.cosmology is not None:
        settings["cosmology"] = radial.in_words()
        notes.append(f"cosmology: {settings['cosmology']}")
    box = "" if periodic is None else f"a periodic box of side {periodic:g}; "
    described_randoms = "no randoms" if randoms is None else f"randoms are {sampling.describe(())}"
    notes.append(f"engine: {engine_name(sampling.engine)}")
    notes.append(f"geometry: {box}{described_randoms}")
    settings.update(edges=edges.tolist(), catalogue=True, counts=True, notes=notes)
    if randoms is None:
        settings["area"] = sampling.periodic and sampling.periodic ** every_random.shape[1]
    else:
        crowding = sides[0].weights.mean() ** (1 / every_random.shape[1])
        settings["random_spacing"] = sampling.reach(())[0] / crowding
    asked = Asked.of(patches)
    axes = Axes(sampling, unit, main.frame)
    layout = asked.number if asked.file is None else read_centres(asked.file, axes)
    if asked.column is not None:
        layout = np.concatenate([np.asarray(table.labels) for table in sides])
    labels = None if groups is None else np.concatenate([np.asarray(x.groups) for x in sides])
    shells = None if shells is None else checked_shells(shells, unit)
    is_in_space = sampling.kind == "points" and every_random.shape[1] == 3 and periodic is None
    ours = objects[0].sampling.coordinates, sides[0].sampling.coordinates
    if is_in_space and shells is None and groups is None and have_copied_distances(*ours):
        depth = np.ptp(np.linalg.norm(ours[0], axis=1))
        warn(
            "The randoms' redshifts are copies of the objects', which removes all clustering along "
            "the mean line of sight and biases the result low (the radial integral constraint). "
            f"Pass --shells with a width, such as --shells {depth / SHELLS:.2g}, to allow for that."
        )
    files = [table.path for table in objects + sides] + listed(exclude) + listed(asked.file)

    def read_like(path: PathLike) -> Listed:
        return _like(main, _read_points(path, given, [positions], [weights]), conversion)

    return Catalogue(
        unit=unit,
        objects=tuple(objects),
        randoms=SavedRandoms(sampling, described, trend, area=area, groups=labels, shells=shells),
        patches=layout,
        axes=axes,
        settings=settings,
        inputs=tuple(split_extension(file)[0].resolve() for file in files),
        read_like=None if sectors and main.sampling.kind == "sphere" else read_like,
    )
