"""From files to a geometry and its arrays."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcorr._arrays import ArrayLike, whole_number
from jaxcorr._files import PathLike
from jaxcorr.estimates import estimate, estimate_counts, estimate_cross, estimate_cross_counts
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.edges import checked_edges, linear_edges, log_edges
from jaxcorr.geometry.scattered import require_count
from jaxcorr.io.bundles import Source, read_bundle
from jaxcorr.io.healpix import centres
from jaxcorr.io.layers import Layers, block_labels, merge
from jaxcorr.io.results import Result, SavedField
from jaxcorr.io.samples import Samples, Sampling, Selection, parse_unit

DEFAULT_BINS = 32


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
        unit: The unit of separations.
        value_unit: The unit of the values, or of the rate.
    """

    geometry: Geometry
    values: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray | None
    spurious: np.ndarray | None
    noise_variance: np.ndarray | None
    unit: str
    value_unit: str
    _other: Layers | None
    _sampling: Sampling
    _settings: dict[str, Any]
    _inputs: tuple[Path, ...]

    def measure(self) -> Result:
        """Run the estimator that suits the data, and label the result for saving."""
        grid, b = self.geometry, self._other
        if b is not None and self.exposure is not None:
            result = estimate_cross_counts(
                grid,
                self.values,
                b.values,
                self.exposure,
                b.exposure,
                spurious_a=self.spurious,
                spurious_b=b.spurious,
                weights_a=self.weights,
                weights_b=b.weights,
            )
        elif b is not None:
            result = estimate_cross(grid, self.values, b.values, self.weights, b.weights)
        elif self.exposure is not None:
            result = estimate_counts(
                grid, self.values, self.exposure, spurious=self.spurious, weights=self.weights
            )
        else:
            result = estimate(grid, self.values, self.weights, noise_variance=self.noise_variance)
        fields = () if b is not None else (SavedField(self._sampling, self.weights, 1.0),)
        return Result(result, self.unit, self.value_unit, self._settings, fields, self._inputs)


def read(
    path: PathLike,
    edges: ArrayLike | None = None,
    *,
    exposure: Source = None,
    background: Source = None,
    weights: Source = None,
    mask: Source = None,
    noise_variance: Source = None,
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
    unit: str | None = None,
    rebin: int | None = None,
    column: str | None = None,
    positions: tuple[str, ...] | None = None,
    plane: int | None = None,
    energy: tuple[float, float] | None = None,
    energy_column: str | None = None,
) -> Observation:
    """Read a FITS image, an event list, a HEALPix map, a `.npy` array or a table.

    The keywords are the options of `jaxcorr estimate`, and the manual's page on files describes
    them. Each further map is a path, a number or, for a table, the name of one of its columns.
    An `exposure` means that the map holds counts; pass 1 if there is no exposure map.
    """
    settings = {key: _recorded(value) for key, value in locals().items() if value is not None}
    selection = Selection(column, positions, plane, energy, energy_column, unit in ("pix", "pixel"))
    factor = None if rebin is None else whole_number("rebin", rebin)
    names = ("exposure", "background", "weights", "mask", "noise_variance")
    first = dict(zip(names, (exposure, background, weights, mask, noise_variance), strict=True))
    others = (cross_exposure, cross_background, cross_weights, cross_mask)
    if cross is None and any(source is not None for source in others):
        raise ValueError("Options for a second map were given, but no second map (--cross).")

    bundles = [read_bundle(path, first, selection, factor)]
    main = bundles[0].samples
    if energy is not None and not main.events:
        raise ValueError(f"{path} is not an event list, so it has no energies to select.")
    if cross is not None:
        # The second map shares whatever it is not given, but for the background.
        shared = {**first, "background": None, "noise_variance": None}
        shared.update((k, v) for k, v in zip(names, others, strict=False) if v is not None)
        bundles.append(read_bundle(cross, shared, selection, factor, main))
        settings["cross_unit"] = bundles[1].value_unit
    sides = [bundle.layers for bundle in bundles]
    if (sides[0].exposure is None) != (sides[-1].exposure is None):
        raise ValueError("Both maps must hold counts, or neither; give both an exposure.")

    sampling, sides = _place(main, sides, factor)
    unit, conversion = _conversion(path, main.unit, unit)
    sampling, shape = sampling.in_unit(conversion), sides[0].values.shape
    if edges is None:
        edges = _default_edges(sampling, shape, bins, min_sep, max_sep, log, zero_lag)
    elif bins is not None or min_sep is not None or max_sep is not None or log or zero_lag:
        raise ValueError("Explicit edges leave no room for other options on the bins; drop some.")
    settings.update(edges=checked_edges(edges).tolist(), title=main.title)
    settings["counts"] = sides[0].exposure is not None
    if settings["counts"] and (size := _pixel_size(main, conversion)):
        settings["pixel_size"] = size
    geometry = sampling.geometry(shape, edges, basis)
    other = sides[1] if cross is not None else None
    inputs = tuple(file for bundle in bundles for file in bundle.inputs)
    value_unit = bundles[0].value_unit
    return Observation(geometry, *sides[0], unit, value_unit, other, sampling, settings, inputs)


def _recorded(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else np.asarray(value).tolist()


def _place(main: Samples, sides: list[Layers], rebin: int | None) -> tuple[Sampling, list[Layers]]:
    """Rebin, and drop scattered samples that no map observes."""
    sampling, factor = main.sampling, rebin or 1
    if sampling is not None and sampling.kind == "grid":
        if factor == 1 or main.area is not None:
            return sampling, sides
        labels, shape = block_labels(main.values.shape, factor)
        return sampling.in_unit(factor), [merge(side, labels, shape) for side in sides]
    if main.healpix is not None:
        if factor & (factor - 1) or factor > main.healpix.nside:
            raise ValueError(f"rebin must be a power of two up to NSIDE, but is {factor}.")
        pixels, labels = np.unique(main.healpix.pixels // factor**2, return_inverse=True)
        sides = sides if factor == 1 else [merge(side, labels, pixels.shape) for side in sides]
    elif factor > 1:
        raise ValueError("A table has no pixels to rebin; drop --rebin.")
    used = np.any([side.weights > 0 for side in sides], axis=0)
    require_count(int(used.sum()))
    if main.healpix is not None:
        sampling = centres(main.healpix.nside // factor, pixels[used])
    else:
        assert sampling is not None
        sampling = Sampling(sampling.kind, sampling.coordinates[used])
    return sampling, [Layers(*(x if x is None else x[used] for x in side)) for side in sides]  # type: ignore[arg-type]


def _pixel_size(main: Samples, conversion: float) -> float | None:
    """The area or volume that a rate of counts refers to: one pixel, before any rebinning."""
    if main.healpix is not None:
        return float(np.degrees(conversion) ** 2 * np.pi / 3 / main.healpix.nside**2)
    if main.sampling is not None and main.sampling.kind == "grid":
        return float(np.prod(main.sampling.coordinates * conversion / main.cell))
    return None


def _conversion(path: Any, native: str, wanted: str | None) -> tuple[str, float]:
    """The unit of separations, and the factor from the file's own."""
    if wanted is None or wanted == native:
        if native == "pix" and wanted is None:
            warnings.warn(f"{path} has no WCS, so separations are in pixels.", stacklevel=3)
        return native, 1.0
    source, target = parse_unit(native), parse_unit(wanted)
    if target is None:
        raise ValueError(f"{wanted!r} is not a unit; try deg, arcmin, arcsec, d or pix.")
    if source is None or not source.is_equivalent(target):
        found = {"pix": "in pixels, as it has no WCS", "": "of unknown unit"}.get(
            native, f"in {native}"
        )
        raise ValueError(f"Separations in {path} are {found}, and cannot be given in {wanted}.")
    return target.to_string(), float(source.to(target))


def _default_edges(
    sampling: Sampling,
    shape: tuple[int, ...],
    bins: int | None,
    lower: float | None,
    upper: float | None,
    log: bool,
    zero_lag: bool,
) -> np.ndarray:
    nearest, widest = sampling.reach(shape)
    if widest == 0:
        raise ValueError("The observed samples all lie at one position; there are no separations.")
    lower = (nearest if log else 0.0) if lower is None else lower
    upper = widest if upper is None else upper
    if bins is None and 0 <= lower < upper < np.inf:
        # No bin so narrow that it falls between neighbouring separations.
        steps = 3 * np.log(upper / max(lower, nearest)) if log else (upper - lower) / nearest
        bins = int(np.clip(min(steps, np.prod(shape) / 2), 2, DEFAULT_BINS))
    return (log_edges if log else linear_edges)(lower, upper, bins or 0, zero_lag=zero_lag)
