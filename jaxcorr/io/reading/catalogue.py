"""From tables of objects and of randoms to a measurement."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxcorr.catalogues.groups import checked_shells
from jaxcorr.estimator.inputs import Maps
from jaxcorr.geometry.samples import MAX_POINTS
from jaxcorr.io.reading.binning import Binning
from jaxcorr.io.reading.directions import sight_notes, with_sectors
from jaxcorr.io.reading.formats.detect import split_extension
from jaxcorr.io.reading.options import Options, listed, recorded
from jaxcorr.io.reading.patches import Asked, Axes, PatchSource, in_words, read_centres
from jaxcorr.io.reading.placing import as_summed, separation_unit
from jaxcorr.io.reading.points import Listed
from jaxcorr.io.reading.radial import Radial
from jaxcorr.io.reading.slop import automatic_slop
from jaxcorr.io.reading.surveys import like, read_objects, read_randoms
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.field import SavedRandoms
from jaxcorr.io.saving.result import Result
from jaxcorr.plans.plan import CataloguePlan
from jaxcorr.sums.choice import engine_name
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import fill
from jaxcorr.support.types import ArrayLike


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
    stated: tuple[bool, ...]  # Whether each set of randoms was given weights.
    patches: int | np.ndarray | None
    axes: Axes
    settings: Settings
    inputs: tuple[Path, ...]
    read_like: Callable[[PathLike], Listed] | None  # Reads another table as the objects were read.

    @functools.cached_property
    def plan(self) -> CataloguePlan:
        """The randoms' part of the measurement."""
        edges = np.array(self.settings["edges"])
        return self.randoms.plan(edges, self.settings["basis"], self.patches).stating(*self.stated)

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


def _no_randoms(objects: Listed) -> Listed:
    """An empty table of the objects' kind."""
    sampling = Sampling(objects.sampling.kind, objects.sampling.coordinates[:0])
    return objects._replace(
        sampling=sampling,
        weights=np.zeros(0),
        templates=None,
        groups=None,
        notes=[],
        is_weighted=False,
    )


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
    random_weights: str | float | None = None,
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
    periodic: float | Sequence[float] | None = None,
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
    `random_weights=1` says that the randoms are meant to have no weights.
    """
    given = Options(**locals())
    objects = read_objects(given)
    if randoms is None and periodic is None:
        raise ValueError("A catalogue needs randoms (--randoms), unless it is a --periodic box.")
    if randoms is None and (groups is not None or shells is not None):
        raise ValueError("--groups and --shells need randoms; pass --randoms.")
    sides = read_randoms(given) or [_no_randoms(objects[0])]
    main = objects[0]
    unit, conversion = separation_unit(path, main.unit, main.frame, unit)
    objects = [like(main, table, conversion) for table in objects]
    sides = [like(main, table, conversion) for table in sides]

    settings = recorded(given)
    if sectors is not None:
        settings["first_axis"] = main.first_axis
        tables, settings["position_angle"] = _with_sectors(objects + sides, sectors)
        objects, sides = tables[: len(objects)], tables[len(objects) :]
    every_random = np.concatenate([table.sampling.coordinates for table in sides])
    sampling = dataclasses.replace(sides[0].sampling, coordinates=every_random)
    axis_count = every_random.shape[1]
    periods = None if periodic is None else np.asarray(periodic, float)
    if periods is not None and periods.shape not in ((), (axis_count,)):
        raise ValueError(
            f"--periodic has {periods.size} sides, but the positions have {axis_count} axes; give "
            "one side, or one for each axis."
        )
    sampling = dataclasses.replace(sampling, periodic=None if periods is None else periods.tolist())
    nearest = objects[0].sampling.reach(())[0]
    binning = Binning.of(given)
    if periods is not None and edges is None and max_sep is None:
        # The last node of the linear basis fades out within half the box too.
        binning = binning._replace(max_sep=periods.min() / (2 if basis == "tophat" else 5))
    field = (
        objects[0].sampling if randoms is None else dataclasses.replace(sampling, slop=slop or 0)
    )
    edges = binning.for_field(field, main.weights.shape, unit, nearest)
    sampling = sampling.seen_as(given)
    if slop is None and len(every_random) > MAX_POINTS:
        slop = automatic_slop(sampling, list(zip(objects, sides * 2, strict=False)), edges)
        warn(
            f"{len(every_random):,} randoms are over the limit of {MAX_POINTS:,} for exact sums; "
            f"using --slop {slop}, which suits these objects and bins."
        )
    sampling = as_summed(sampling, slop, engine, edges)
    described = tuple(Maps(weights=table.weights, templates=table.templates) for table in sides)

    notes = [note for table in objects + sides for note in table.notes]
    notes += sight_notes(sampling)
    if (radial := Radial.of(given)) and radial.cosmology is not None:
        settings["cosmology"] = radial.in_words()
        notes.append(f"cosmology: {settings['cosmology']}")
    lengths = " by ".join(f"{x:g}" for x in np.ravel(() if periods is None else periods))
    box = f"a periodic box of side {lengths}; " if lengths else ""
    described_randoms = "no randoms" if randoms is None else f"randoms are {sampling.describe(())}"
    notes.append(f"engine: {engine_name(sampling.engine)}")
    notes.append(f"geometry: {box}{described_randoms}")
    settings.update(edges=edges.tolist(), catalogue=True, counts=True, notes=notes)
    if randoms is None:
        settings["area"] = float(np.prod(np.broadcast_to(sampling.periodic or 0, axis_count)))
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
    files = [table.path for table in objects + sides] + listed(exclude) + listed(asked.file)

    def read_like(path: PathLike) -> Listed:
        return like(main, read_objects(Options(**vars(given) | {"path": path}))[0], conversion)

    return Catalogue(
        unit=unit,
        objects=tuple(objects),
        randoms=SavedRandoms(sampling, described, trend, area=area, groups=labels, shells=shells),
        stated=tuple(random_weights is not None or x.is_weighted for x in sides),
        patches=layout,
        axes=axes,
        settings=settings,
        inputs=tuple(split_extension(file)[0].resolve() for file in files),
        read_like=None if sectors and main.sampling.kind == "sphere" else read_like,
    )
