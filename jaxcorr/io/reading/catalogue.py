"""From tables of objects and of randoms to a measurement."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.binning import Binning
from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.exclusions import excluded
from jaxcorr.io.reading.formats.detect import read_sheet, split_extension
from jaxcorr.io.reading.observation import listed, recorded
from jaxcorr.io.reading.placing import separation_unit, with_slop
from jaxcorr.io.reading.sky import frame_of, moved
from jaxcorr.io.reading.tables import roles
from jaxcorr.io.reading.tables.samples import locate
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.field import SavedRandoms
from jaxcorr.io.saving.result import Result
from jaxcorr.io.units import factor_between
from jaxcorr.plans.catalogues import CataloguePlan
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import ArrayLike


class Listed(NamedTuple):
    """One table's points."""

    where: Contents
    weights: np.ndarray
    templates: np.ndarray | None
    notes: list[str]


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """Objects and their randoms. Made by `read_catalogue`.

    Attributes:
        unit: The unit of separations.
    """

    unit: str
    _objects: dict[str, Any]
    _randoms: SavedRandoms
    _patches: int | None
    _settings: dict[str, Any]
    _inputs: tuple[Path, ...]

    @functools.cached_property
    def plan(self) -> CataloguePlan:
        """The randoms' part of the measurement."""
        return self._randoms.plan(np.array(self._settings["edges"]), "tophat", self._patches)

    def measure(self) -> Result:
        """Run the estimator, and label the result for saving."""
        axes = self._randoms.sampling.coordinates.shape[1]
        density = f"1 / {self.unit}{axes}" if "area" in self._settings and self.unit else ""
        settings = self._settings | ({"cross_unit": density} if "other" in self._objects else {})
        return Result(
            self.plan(**self._objects), self.unit, density, settings, (self._randoms,), self._inputs
        )


def _read_points(
    path: PathLike, weights: str | None, optional: bool, options: dict[str, Any]
) -> Listed:
    sheet = read_sheet(path)
    missing = tuple(listed(options["missing"]))
    named = [sheet.find(name) for name in listed(options["positions"])] or roles.named_positions(
        sheet.columns
    )
    if not named and (any(c.name for c in sheet.columns) or len(sheet.columns) > 3):
        raise ValueError(
            f"{path} has the columns {sheet.names}; say which are the positions with --positions."
        )
    named = named or sheet.columns
    sampling, unit, frame = locate(sheet, named, missing)
    if optional and weights is not None and weights.lower() not in map(str.lower, sheet.names):
        weights = None
    arrays = [
        np.ones(len(sampling.coordinates))
        if weights is None
        else sheet.numbers(sheet.find(weights), missing)
    ]
    arrays += [sheet.numbers(sheet.find(name), missing) for name in listed(options["templates"])]
    kept = np.isfinite(sampling.coordinates).all(axis=1) & ~np.isnan(arrays[0])
    notes = [
        f"{path}: {kept.sum():,} points at {' and '.join(map(sheet.label, named))}, "
        f"{'unweighted' if weights is None else f'weighted by {weights!r}'}"
    ]
    notes += [f"{path}: {np.sum(~kept):,} rows have no position or weight, and are left out"] * (
        not kept.all()
    )
    kept &= arrays[0] != 0
    where = Contents(arrays[0], sampling, unit, frame=frame)
    for source in listed(options["exclude"]):
        inside, note = excluded(source, where)
        kept = kept & ~inside
        notes = [*notes, note]
    if not kept.all():
        arrays = [x[kept] for x in arrays]
        sampling = Sampling(sampling.kind, sampling.coordinates[kept])
    return Listed(
        dataclasses.replace(where, sampling=sampling),
        arrays[0],
        np.stack(arrays[1:]) if arrays[1:] else None,
        notes,
    )


def _like(first: Contents, name: PathLike, other: Contents) -> np.ndarray:
    """The other's positions in the first's unit and frame."""
    assert first.sampling is not None and other.sampling is not None
    x = other.sampling.coordinates
    frames = [frame_of(each.frame) for each in (other, first)]
    factor = factor_between(other.unit, first.unit) if other.unit and first.unit else 1.0
    alike = (
        first.sampling.kind == other.sampling.kind
        and x.shape[1] == first.sampling.coordinates.shape[1]
    )
    if not alike or factor is None or (frames[0] is None) != (frames[1] is None):
        raise ValueError(
            f"The positions in {name} are not of the objects' kind; give both the same coordinates."
        )
    return moved(x * factor, *frames)


def read_catalogue(
    path: PathLike,
    randoms: PathLike,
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
    patches: int | None = None,
    area: float | None = None,
    bins: int | None = None,
    min_sep: float | None = None,
    max_sep: float | None = None,
    log: bool = False,
    zero_lag: bool = False,
) -> Catalogue:
    """Read objects and randoms from FITS, text or Parquet tables.

    The keywords are the options of `jaxcorr estimate --randoms`. Weights and templates are names
    of columns. The randoms take the objects' column of weights if they have one of that name.
    """
    given = dict(locals())
    settings = {key: recorded(value) for key, value in given.items() if value is not None}
    if cross is None and (cross_weights is not None or cross_randoms is not None):
        raise ValueError("Options for a second catalogue were given, but no second one (--cross).")
    wanted = {
        "objects": (path, weights, False),
        "other": (cross, cross_weights or weights, cross_weights is None),
        "randoms": (randoms, random_weights or weights, random_weights is None),
        "other_randoms": (
            cross_randoms,
            random_weights or cross_weights or weights,
            random_weights is None,
        ),
    }
    found = {
        key: _read_points(source, column, optional, given)
        for key, (source, column, optional) in wanted.items()
        if source is not None
    }  # type: ignore[arg-type, call-arg]
    main = found["objects"].where
    assert main.sampling is not None
    unit, conversion = separation_unit(path, main.unit, main.frame, unit)
    places = {
        key: Sampling(main.sampling.kind, _like(main, str(wanted[key][0]), each.where)).in_unit(
            conversion
        )
        for key, each in found.items()
    }

    sides = [key for key in found if "randoms" in key]
    sampling = dataclasses.replace(
        places["randoms"], coordinates=np.concatenate([places[key].coordinates for key in sides])
    )
    sampling = with_slop(sampling, slop)
    notes = [note for each in found.values() for note in each.notes]
    nearest = places["objects"].reach(())[0]
    edges = Binning(edges, bins, min_sep, max_sep, log, zero_lag).for_field(
        sampling, found["objects"].weights.shape, unit, nearest
    )
    options = {"trend": trend, "area": area, "catalogue": True}
    field = SavedRandoms(
        sampling,
        tuple(Maps(weights=found[key].weights, templates=found[key].templates) for key in sides),
        options,
    )
    objects: dict[str, Any] = {}
    for key, prefix in [("objects", ""), ("other", "other_")][: 1 + (cross is not None)]:
        objects |= {
            key: places[key].coordinates,
            f"{prefix}weights": found[key].weights,
            f"{prefix}templates": found[key].templates,
        }
    settings.update(
        edges=edges.tolist(),
        catalogue=True,
        counts=True,
        notes=[*notes, f"geometry: randoms are {sampling.describe(())}"],
    )
    settings["random_spacing"] = sampling.reach(())[0] / found["randoms"].weights.mean() ** (
        1 / sampling.coordinates.shape[1]
    )
    if patches:
        settings["errors"] = (
            f"jackknife over {patches} patches, too small where the correlation length nears a "
            f"patch's size"
        )
    files = [source for source, *_ in wanted.values() if source is not None] + listed(exclude)
    return Catalogue(
        unit,
        objects,
        field,
        patches,
        settings,
        tuple(split_extension(x)[0].resolve() for x in files),
    )
