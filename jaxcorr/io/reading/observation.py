"""From files to a geometry and its arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.bins.edges import MAX_BINS
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.variogram import variogram_of
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.psf import sharp
from jaxcorr.io.reading.binning import Binning
from jaxcorr.io.reading.companions import Accompanied, read_accompanied, read_psf
from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.directions import sight_notes, with_sectors
from jaxcorr.io.reading.formats.detect import is_file, split_extension
from jaxcorr.io.reading.groups import map_groups
from jaxcorr.io.reading.options import flag_of
from jaxcorr.io.reading.patches import Asked, Axes, in_words, map_patches
from jaxcorr.io.reading.placing import as_summed, pixel_size, place, separation_unit
from jaxcorr.io.reading.sky import frame_of, on_the_sky
from jaxcorr.io.saving.arrays import Settings
from jaxcorr.io.saving.field import SavedMaps
from jaxcorr.io.saving.result import Result
from jaxcorr.options.declaring import keywords_of, listed
from jaxcorr.options.reading import MapOptions
from jaxcorr.plans.plan import Plan
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import ArrayLike

CROSS_OPTIONS = ("exposure", "background", "weights", "mask", "column", "positions")
COMPANIONS = ("exposure", "background", "weights", "mask", "noise_variance", "quality")


@dataclasses.dataclass(frozen=True)
class Observation:
    """A geometry and its arrays, which are zero wherever nothing is observed. Made by `read`.

    Attributes:
        geometry: Where the samples are, and the bins.
        values: The map, or the counts.
        weights: The weights; zero marks gaps and masked samples.
        exposure: The exposure if the map holds counts, otherwise None.
        spurious: The expected background counts, or None.
        noise_variance: The white-noise variance, or None.
        templates: The templates, or None.
        unit: The unit of separations.
        value_unit: The unit of the values, or of the rate.
    """

    geometry: Geometry
    values: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray | None
    spurious: np.ndarray | None
    noise_variance: np.ndarray | None
    templates: np.ndarray | None
    unit: str
    value_unit: str
    # The rest are for the library's own use.
    other: Maps | None  # The second map of a cross-correlation.
    described: SavedMaps
    settings: Settings
    inputs: tuple[Path, ...]
    contents: Contents  # Of the map's file.
    kept: np.ndarray  # Which of those the geometry holds, unless they were rebinned.
    patches: int | np.ndarray | None
    axes: Axes

    @property
    def notes(self) -> list[str]:
        """Which columns and geometry were used, and what was left out."""
        return list(self.settings["notes"])

    @property
    def maps(self) -> tuple[Maps, ...]:
        """The map with its companions, and any second one."""
        first = Maps(*(getattr(self, name) for name in Maps._fields))
        return (first,) if self.other is None else (first, self.other)

    @property
    def field(self) -> SavedMaps:
        """The measurement without the maps' values."""
        sides = tuple(maps._replace(values=None) for maps in self.maps)
        return dataclasses.replace(self.described, sides=sides)

    @functools.cached_property
    def plan(self) -> Plan:
        """The plan of this measurement."""
        return self.field.plan_on(self.geometry, self.patches)

    def measure(self) -> Result:
        """Run the estimator that suits the data, and label the result for saving."""
        given = [maps.values for maps in self.maps]
        estimate, settings, variogram = self.plan(*given), self.settings, None
        if settings.get("variogram"):
            variogram = variogram_of(self.plan.measurement, given, estimate)
        if self.plan.patches is not None:
            settings = {**settings, "errors": in_words(self.plan.patches.count)}
        return Result(
            estimate,
            self.unit,
            self.value_unit,
            settings,
            variogram=variogram,
            fields=(self.field,),
            inputs=self.inputs,
        )


@keywords_of(MapOptions)
def read(path: PathLike, edges: ArrayLike | None = None, **options: Any) -> Observation:
    """Read a FITS image, an event list, a HEALPix map, a raster, a `.npy` array or a table.

    The keywords are the options of `jaxcorr estimate`. Each further map is a path, a number or,
    for a table, the name of one of its columns. An `exposure` means that the map holds counts;
    pass 1 if there is no exposure map.
    """
    return _observation(MapOptions.of(path=path, edges=edges, **options))


def read_exposure(keywords: Settings) -> Observation:
    """`read` with these keywords, where the file is the exposure of a map yet to be made."""
    return _observation(MapOptions(**keywords), is_exposure=True)


def _observation(given: MapOptions, is_exposure: bool = False) -> Observation:
    """The observation for the arguments of `read`."""
    second = {name: getattr(given, f"cross_{name}") for name in CROSS_OPTIONS}
    second = {name: source for name, source in second.items() if source is not None}
    if given.cross is None:
        if second:
            raise ValueError("Options for a second map were given, but no second map (--cross).")
        return observations(given, [], is_exposure)[0]
    # The second map shares whatever it is not given, but for the background and the noise.
    second = {"path": given.cross, "background": None, "noise_variance": None, **second}
    first, other = observations(given, [second], is_exposure)
    settings = first.settings | {"cross_unit": other.value_unit}
    return dataclasses.replace(first, other=other.maps[0], settings=settings)


def observations(
    given: MapOptions, others: Sequence[Settings], is_exposure: bool = False
) -> list[Observation]:
    """That map, and on its geometry one more for each set of changes to the arguments."""
    each_map = [given, *(given.but(**changes) for changes in others)]
    settings = given.recorded()
    binning = Binning.of(given)
    asked = Asked.of(given.patches)
    grouped = None if is_file(given.groups) else given.groups
    reserved = frozenset(listed(asked.column) + listed(grouped))
    requests = [_request(each, binning)._replace(reserved=reserved) for each in each_map]
    found = _read_maps(each_map, requests, is_exposure)
    main, request = found[0].contents, requests[0]

    sampling, sides, kept = place(main, [each.maps for each in found], request.rebin)
    wanted = None if given.unit is None else str(given.unit)
    unit, conversion = separation_unit(given.path, main.unit, main.frame, wanted, main.system)
    sampling = sampling.in_unit(conversion)
    if given.sectors is not None:
        sampling, settings["position_angle"] = with_sectors(main, sampling, given.sectors)
        settings["first_axis"] = main.first_axis
    shape = sides[0].values.shape
    edges = binning.for_maps(
        dataclasses.replace(sampling, slop=given.slop or 0.0), sides, unit, given.variogram
    )
    sampling = as_summed(sampling, given.slop, given.engine, edges).seen_as(given)
    settings["basis"] = given.basis or "tophat"
    geometry = sampling.geometry(shape, edges, settings["basis"])

    inputs = [file for each in found for file in each.inputs]
    frame = frame_of(main.wcs) if on_the_sky(main.wcs) and not main.is_raster else None
    axes = Axes(sampling, unit, main.frame if frame is None else frame.name)
    patches = map_patches(asked, main, kept, axes)
    inputs += [split_extension(file)[0].resolve() for file in listed(asked.file)]
    groups = None
    if given.groups is not None:
        observed = np.any([each.maps.weights > 0 for each in found], axis=0)
        groups = map_groups(given.groups, main, observed, request.rebin, kept)
        groups = groups if sampling.kind == "grid" else groups[kept]
        inputs += [] if grouped else [split_extension(given.groups)[0].resolve()]
    psfs = [None if each.psf is None else read_psf(each.psf, main) for each in each_map]
    inputs += [split_extension(each.psf)[0].resolve() for each in each_map if each.psf is not None]
    merged = main.cell if main.area is not None else given.rebin or 1
    if merged > 1:
        psfs = [sharp(shape) if psf is None else psf for psf in psfs]

    notes = [note for each in found for note in each.notes]
    why = (
        " (the pixels' true positions, as a flat grid would err by over 1%)"
        if main.curved and main.wcs is not None and not main.is_raster
        else ""
    )
    notes += [f"engine: {geometry.engine.name}", f"geometry: {sampling.describe(shape)}{why}"]
    notes += sight_notes(sampling)
    settings.update(edges=edges.tolist(), title=main.title, notes=list(dict.fromkeys(notes)))
    settings["counts"] = sides[0].exposure is not None
    if settings["counts"] and (size := pixel_size(main, conversion)):
        settings.update(pixel_size=size, pixel_axes=2 if main.healpix else main.values.ndim)
    return [
        Observation(
            geometry=geometry,
            **side._asdict(),
            unit=unit,
            value_unit=each.value_unit,
            other=None,
            described=SavedMaps(
                sampling,
                (),
                given.trend,
                groups=groups,
                free_background=given.free_background
                and (side.spurious is not None or given.cross is not None),
                psf=psf,
                merged=merged,
            ),
            settings=settings
            | {x: own.recorded().get(x) for x in changes if changes[x] is not None},
            inputs=tuple(inputs),
            contents=main,
            kept=kept,
            patches=patches,
            axes=axes,
        )
        for each, side, psf, own, changes in zip(
            found, sides, psfs, each_map, [{}, *others], strict=True
        )
    ]


def _read_maps(
    each_map: Sequence[MapOptions], requests: Sequence[Request], is_exposure: bool
) -> list[Accompanied]:
    """Each map with its companions, on the samples of the first."""
    first = each_map[0]
    if first.free_background and all(each.background is None for each in each_map):
        raise ValueError("--free-background fits the level of a background; pass --background too.")
    templates = {f"template {k}": source for k, source in enumerate(listed(first.templates), 1)}
    found: list[Accompanied] = []
    for given, request in zip(each_map, requests, strict=True):
        sources = {name: getattr(given, name) for name in COMPANIONS} | templates
        main = found[0].contents if found else None
        is_apart = given.path != first.path
        if is_apart:
            request = request._replace(reserved=frozenset())
        exclude, is_first = listed(first.exclude), not found
        found.append(
            read_accompanied(
                given.path, sources, exclude, request, main, is_exposure and is_first, is_apart
            )
        )
    if len({each.maps.exposure is None for each in found}) > 1:
        raise ValueError("Both maps must hold counts, or neither; give both an exposure.")
    applied = {option for each in found for option in each.contents.applied}
    _refuse_unused(first.path, requests[0], applied)
    return found


def _request(given: MapOptions, binning: Binning) -> Request:
    energy = None
    if given.energy is not None:
        low, high = (float(x.to_value("keV") if hasattr(x, "unit") else x) for x in given.energy)
        if not low < high:
            raise ValueError(f"The energy range must rise, but is {low:g} to {high:g}.")
        energy = low, high
    return Request(
        column=given.column,
        positions=None if given.positions is None else tuple(listed(given.positions)),
        sky=given.sky,
        plane=given.plane,
        energy=energy,
        energy_column=given.energy_column,
        missing=tuple(map(float, listed(given.missing))),
        rebin=None if given.rebin is None else whole_number("rebin", given.rebin),
        pixels=given.unit in ("pix", "pixel"),
        bins=1 if given.slop else min(binning.about, MAX_BINS) * (given.sectors or 1),
    )


def _refuse_unused(path: PathLike, request: Request, applied: set[str]) -> None:
    if request.energy is not None and "energy" not in applied:
        raise ValueError(f"{path} is not an event list or a cube, so it has no energies to select.")
    for option in ("column", "positions", "plane", "energy_column", "sky"):
        if (value := getattr(request, option)) is not None and option not in applied:
            raise ValueError(f"{flag_of(option, value)} does not apply to {path}; drop it.")
