"""From a file's own sampling to the one that is measured: rebinned, pruned and converted."""

import dataclasses

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.contents import Contents
from jaxcorr.io.reading.formats.fits_healpix import centres
from jaxcorr.io.reading.ground import System
from jaxcorr.io.reading.maps import at, block_labels, merge
from jaxcorr.io.reading.sky import true_positions
from jaxcorr.io.reading.tables.sky_names import UNNAMED
from jaxcorr.io.sampling import Sampling
from jaxcorr.io.units import EARTH_KM_PER_DEGREE, canonical, factor_between, parse_unit
from jaxcorr.sums.choice import checked_engine
from jaxcorr.support.files import PathLike
from jaxcorr.support.messages import warn

# The slop for a large input: the first where every bin is wider than this share of its upper edge,
# as logarithmic ones are, and otherwise the second. Narrow bins show finer structure.
WIDE_BIN, WIDE_SLOP, NARROW_SLOP = 0.15, 0.3, 0.1


def merging(main: Contents, factor: int) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """If samples are to be merged: the one that each goes into, and the shape of those."""
    if factor == 1:
        return None
    if main.healpix is not None:
        if factor & (factor - 1) or factor > main.healpix[0]:
            raise ValueError(f"rebin must be a power of two up to NSIDE, but is {factor}.")
        pixels, labels = np.unique(main.healpix[1] // factor**2, return_inverse=True)
        return labels, pixels.shape
    if main.sampling.kind != "grid":
        raise ValueError("A table has no pixels to rebin; drop --rebin.")
    return block_labels(main.values.shape, factor)


def place(
    main: Contents, sides: list[Maps], factor: int
) -> tuple[Sampling, list[Maps], np.ndarray]:
    """Rebin, and drop scattered samples that no map observes. The flags are for those kept."""
    sampling = main.sampling
    if (blocks := merging(main, factor)) is not None:
        sides = [merge(side, *blocks) for side in sides]
    used = np.any([side.weights > 0 for side in sides], axis=0)
    if main.healpix is not None:
        nside, pixels = main.healpix[:2]
        pixels = pixels if blocks is None else np.unique(pixels // factor**2)
        return centres(nside // factor, pixels[used]), [at(side, used) for side in sides], used
    if sampling.kind == "grid":
        if not main.curved:
            return sampling.in_unit(factor), sides, np.ones_like(used)
        # The middles of the blocks, on the WCS's own axes.
        sizes = main.wcs.pixel_shape[::-1]
        starts = [np.arange(0, n, factor) for n in sizes]
        axes = [(x + np.minimum(x + factor, n) - 1) / 2 for x, n in zip(starts, sizes, strict=True)]
        pixels = np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")][::-1], axis=1)
        sampling = true_positions(main.wcs, pixels)
    if main.unprojects and main.system is not None:
        metres = 1e3 * main.system.km_per_degree
        sampling = Sampling("sphere", main.system.lonlat(sampling.coordinates), metres)
    used &= np.isfinite(sampling.coordinates).all(axis=1).reshape(used.shape)
    kept = dataclasses.replace(sampling, coordinates=sampling.coordinates[used.ravel()])
    return kept, [at(side, used) for side in sides], used


def as_summed(
    sampling: Sampling, slop: float | None, engine: str | None, edges: np.ndarray
) -> Sampling:
    """The sampling with its engine and the slop asked for, or one if it is too large without."""
    engine = checked_engine("auto" if engine is None else engine)
    if sampling.kind == "grid" and engine != "auto":
        warn("--engine does not apply to a grid, whose sums are FFTs, and is ignored.")
    if slop is None and sampling.takes_too_long(edges[-1]):
        slop = WIDE_SLOP if np.all(np.diff(edges) > WIDE_BIN * edges[1:]) else NARROW_SLOP
        warn(
            f"{len(sampling.coordinates):,} points have so many pairs in these bins that exact "
            f"sums would take very long; using --slop {slop}."
        )
    return dataclasses.replace(sampling, slop=slop or 0.0, engine=engine)


def pixel_size(main: Contents, conversion: float) -> float | None:
    """The area or volume that a rate of counts refers to: one pixel, before any rebinning."""
    if main.healpix is not None:
        return float(np.degrees(conversion) ** 2 * np.pi / 3 / main.healpix.nside**2)
    if main.sampling.kind == "grid":
        return float(np.prod(main.sampling.coordinates * conversion / main.cell))
    return None


def separation_unit(
    path: PathLike, native: str, frame: str, wanted: str | None, system: System | None = None
) -> tuple[str, float]:
    """The unit of separations, and the factor from the file's own."""
    wanted = None if wanted is None else str(wanted)
    if wanted is None or wanted == native:
        if native == "pix" and wanted is None:
            warn(f"{path} has no WCS, so separations are in pixels.")
        return native, 1.0
    if parse_unit(wanted) is None:
        raise ValueError(f"{wanted!r} is not a unit; try deg, arcmin, arcsec, km, d or pix.")
    if not native:
        return canonical(wanted), 1.0
    if frame in ("earth", UNNAMED) and (per_km := factor_between("km", wanted)):
        return canonical(wanted), (system.km_per_degree if system else EARTH_KM_PER_DEGREE) * per_km
    if (factor := factor_between(native, wanted)) is None:
        found = "in pixels, as it has no WCS" if native == "pix" else f"in {native}"
        raise ValueError(f"Separations in {path} are {found}, and cannot be given in {wanted}.")
    return canonical(wanted), factor
