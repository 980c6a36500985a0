"""A map with its exposure, background, weights and mask: aligning them, and rebinning."""

from typing import Any, NamedTuple

import numpy as np

from jaxcorr.io.healpix import on_pixels
from jaxcorr.io.images import same_pixels
from jaxcorr.io.samples import Samples


class Layers(NamedTuple):
    """Arrays of one shape, all zero wherever nothing is observed."""

    values: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray | None
    spurious: np.ndarray | None
    noise_variance: np.ndarray | None


def aligned(name: str, other: Samples, main: Samples) -> np.ndarray:
    """The values of `other`, after checking that it samples the same places as `main`."""
    if main.healpix is not None:
        return on_pixels(name, other, main.healpix)
    if other.healpix is not None or other.values.shape != main.values.shape:
        raise ValueError(
            f"{name} has shape {other.values.shape}, but the map has shape {main.values.shape}; "
            "they must be sampled alike."
        )
    if main.wcs is not None and other.wcs is not None and not same_pixels(main.wcs, other.wcs):
        raise ValueError(f"The WCS of {name} disagrees with the map's; reproject it onto the map.")
    ours, theirs = main.sampling, other.sampling
    assert ours is not None and theirs is not None
    tables = "grid" not in (ours.kind, theirs.kind)
    if tables and not np.array_equal(ours.coordinates, theirs.coordinates):
        raise ValueError(f"The positions in {name} differ from the map's; use the same rows.")
    return other.values


def combine(name: str, values: np.ndarray, given: dict[str, Any]) -> Layers:
    """Apply the mask and the gaps. `given` holds arrays or numbers under `read`'s names."""
    maps = {key: np.broadcast_to(value, values.shape) for key, value in given.items()}
    observed = ~np.isnan(values)
    for key, layer in maps.items():
        observed &= ~np.isnan(layer) & ((layer != 0) | (key in ("background", "noise_variance")))
    if not observed.any():
        raise ValueError(
            f"Nothing is observed in {name}: every sample is missing, masked (a mask is nonzero "
            "where data are good), or has zero weight or exposure."
        )
    for key, layer in {"counts" if "exposure" in maps else "values": values, **maps}.items():
        bad = observed & (np.isinf(layer) | ((layer < 0) & (key != "values")))
        if bad.any():
            raise ValueError(
                f"{name}: {key} is negative or infinite at {bad.sum():,} observed sample(s), first "
                f"at index {np.argwhere(bad)[0].tolist()}; correct them, or mask them."
            )
    weights = maps.get("weights", maps.get("exposure", 1.0))
    layers = (values, weights, *map(maps.get, ("exposure", "background", "noise_variance")))
    return Layers(*(None if x is None else np.where(observed, x, 0.0) for x in layers))  # type: ignore[arg-type]


def block_labels(shape: tuple[int, ...], factor: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each pixel's block, and the shape of the blocks. The last blocks may be part empty."""
    blocks = tuple(-(-size // factor) for size in shape)
    index = np.ix_(*(np.arange(size) // factor for size in shape))
    return np.ravel_multi_index(index, blocks), blocks


def merge(layers: Layers, labels: np.ndarray, shape: tuple[int, ...]) -> Layers:
    """Merge samples of equal label. Counts, exposure and weights add; values are averaged."""

    def total(x: np.ndarray) -> np.ndarray:
        return np.bincount(labels.ravel(), x.ravel(), int(np.prod(shape))).reshape(shape)

    weights = total(layers.weights)
    if layers.exposure is not None:
        spurious = None if layers.spurious is None else total(layers.spurious)
        return Layers(total(layers.values), weights, total(layers.exposure), spurious, None)
    safe, noise = np.where(weights > 0, weights, 1), layers.noise_variance
    noise = None if noise is None else total(layers.weights**2 * noise) / safe**2
    return Layers(total(layers.weights * layers.values) / safe, weights, None, None, noise)
