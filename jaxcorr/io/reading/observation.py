"""From files to a geometry and its arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.geometry.base import Geometry
from jaxcorr.io.reading.binning import Binning
from jaxcorr.io.reading.companions import Source, read_accompanied, read_psf
from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.directions import with_sectors
from jaxcorr.io.reading.formats.detect import split_extension
from jaxcorr.io.reading.placing import pixel_size, place, separation_unit, with_slop
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.saving.field import SavedField
from jaxcorr.io.saving.result import Result
from jaxcorr.plans.maps import Plan, plan_for
from jaxcorr.support.arrays import whole_number
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike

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
    _other: Maps | None
    _sampling: Sampling
    _options: dict[str, Any]
    _settings: dict[str, Any]
    _inputs: tuple[Path, ...]
    _contents: Contents
    _kept: np.ndarray  # Which of those the geometry holds, unless they were rebinned.

    @property
    def notes(self) -> list[str]:
        """Which columns and geometry were used, and what was left out."""
        return list(self._settings["notes"])

    @property
    def _sides(self) -> tuple[Maps, ...]:
        return tuple(
            Maps(None, x.weights, x.exposure, x.spurious, x.noise_variance, x.templates)
            for x in (self, self._other)
            if x is not None
        )

    @functools.cached_property
    def plan(self) -> Plan:
        """The plan of this measurement."""
        return plan_for(self.geometry, *self._sides, **self._options)

    def measure(self) -> Result:
        """Run the estimator that suits the data, and label the result for saving."""
        result = self.plan(self.values, None if self._other is None else self._other.values)
        field = SavedField(self._sampling, self._sides, self._options)
        return Result(result, self.unit, self.value_unit, self._settings, (field,), self._inputs)


def read(
    path: PathLike,
    edges: ArrayLike | None = None,
    *,
    exposure: Source = None,
    background: Source = None,
    weights: Source = None,
    mask: Source = None,
    quality: Source = None,
    noise_variance: Source = None,
    templates: Source | Sequence[Source] = None,
    trend: int = 0,
    free_background: bool = False,
    psf: PathLike | None = None,
    exclude: PathLike | Sequence[PathLike] | None = None,
    missing: float | Sequence[float] | None = None,
    cross: PathLike | None = None,
    cross_exposure: Source = None,
    cross_background: Source = None,
    cross_weights: Source = None,
    cross_mask: Source = None,
    bins: int | None = None,
    min_sep: float | None = None,
    max_sep: float | None = None,
    log: bool = False,
    zero_lag: bool = False,
    basis: str = "tophat",
    sectors: int | None = None,
    slop: float | None = None,
    unit: str | None = None,
    rebin: int | None = None,
    column: str | None = None,
    positions: tuple[str, ...] | None = None,
    plane: int | None = None,
    energy: tuple[float, float] | None = None,
    energy_column: str | None = None,
    _is_exposure: bool = False,
) -> Observation:
    """Read a FITS image, an event list, a HEALPix map, a `.npy` array or a table.

    The keywords are the options of `jaxcorr estimate`, and the manual's page on files describes
    them. Each further map is a path, a number or, for a table, the name of one of its columns.
    An `exposure` means that the map holds counts; pass 1 if there is no exposure map.
    """
    given = dict(locals())
    settings = {
        key: recorded(value) for key, value in given.items() if value is not None and key[0] != "_"
    }
    binning = Binning(edges, bins, min_sep, max_sep, log, zero_lag)
    unit = None if unit is None else str(unit)
    request = _request(given, binning)
    first = {name: given[name] for name in COMPANIONS}
    first |= {f"template {k}": source for k, source in enumerate(listed(templates), 1)}
    second = {
        name: given[f"cross_{name}"]
        for name in COMPANIONS[:4]
        if given[f"cross_{name}"] is not None
    }
    if cross is None and second:
        raise ValueError("Options for a second map were given, but no second map (--cross).")
    if free_background and background is None and cross_background is None:
        raise ValueError("--free-background fits the level of a background; pass --background too.")

    found = [read_accompanied(path, first, listed(exclude), request, is_exposure=_is_exposure)]
    main = found[0].contents
    if cross is not None:
        # The second map shares whatever it is not given, but for the background and the noise.
        shared = {**first, "background": None, "noise_variance": None, **second}
        found.append(read_accompanied(cross, shared, listed(exclude), request, main))
        settings["cross_unit"] = found[1].value_unit
    if len({each.maps.exposure is None for each in found}) > 1:
        raise ValueError("Both maps must hold counts, or neither; give both an exposure.")
    _warn_of_unused(path, request, {option for each in found for option in each.contents.applied})

    sampling, sides, kept = place(main, [each.maps for each in found], request.rebin)
    unit, conversion = separation_unit(path, main.unit, main.frame, unit)
    sampling = sampling.in_unit(conversion)
    shape = sides[0].values.shape
    if sectors is not None:
        sampling, settings["position_angle"] = with_sectors(main, sampling, sectors)
    sampling = with_slop(sampling, slop)
    edges = binning.for_field(sampling, shape, unit)
    geometry = sampling.geometry(shape, edges, basis)
    options: dict[str, Any] = {"trend": trend, "free_background": free_background}
    inputs = [file for each in found for file in each.inputs]
    if psf is not None:
        options["psf"] = read_psf(psf, main, main.cell if main.area is not None else rebin or 1)
        inputs.append(split_extension(psf)[0].resolve())

    notes = [note for each in found for note in each.notes]
    why = " (the pixels' true positions, as a flat grid would err by over 1%)" * main.curved
    notes.append(f"geometry: {sampling.describe(shape)}{why}")
    settings.update(edges=edges.tolist(), title=main.title, notes=list(dict.fromkeys(notes)))
    settings["counts"] = sides[0].exposure is not None
    if settings["counts"] and (size := pixel_size(main, conversion)):
        settings.update(pixel_size=size, pixel_axes=2 if main.healpix else main.values.ndim)
    other = sides[1] if cross is not None else None
    return Observation(
        geometry,
        *sides[0],
        unit,
        found[0].value_unit,
        other,
        sampling,
        options,
        settings,
        tuple(inputs),
        main,
        kept,
    )


def listed(value: Any) -> list[Any]:
    """One option or several as a list."""
    return (
        []
        if value is None
        else list(value)
        if isinstance(value, list | tuple | np.ndarray)
        else [value]
    )


def recorded(value: Any) -> Any:
    """An option as plain JSON data."""
    if isinstance(value, list | tuple):
        return [recorded(each) for each in value]
    return (
        np.asarray(value).tolist()
        if np.asarray(value).dtype.kind in "biuf" and not hasattr(value, "unit")
        else str(value)
    )


def _request(given: dict[str, Any], binning: Binning) -> Request:
    energy = given["energy"]
    if energy is not None:
        energy = tuple(float(x.to_value("keV") if hasattr(x, "unit") else x) for x in energy)
        if not energy[0] < energy[1]:
            raise ValueError(f"The energy range must rise, but is {energy[0]:g} to {energy[1]:g}.")
    return Request(
        given["column"],
        None if given["positions"] is None else tuple(listed(given["positions"])),
        given["plane"],
        energy,
        given["energy_column"],
        tuple(map(float, listed(given["missing"]))),
        None if given["rebin"] is None else whole_number("rebin", given["rebin"]),
        pixels=given["unit"] in ("pix", "pixel"),
        bins=min(binning.about, 2000) * (given["sectors"] or 1),
    )


def _warn_of_unused(path: PathLike, request: Request, applied: set[str]) -> None:
    if request.energy is not None and "energy" not in applied:
        raise ValueError(f"{path} is not an event list or a cube, so it has no energies to select.")
    for option in ("column", "positions", "plane", "energy_column"):
        if getattr(request, option) is not None and option not in applied:
            warn(f"--{option.replace('_', '-')} does not apply to {path}, and is ignored.")
