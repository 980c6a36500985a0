"""A map with its exposure, background, weights and templates: aligning them, and rebinning."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.reading.contents import Contents, refuse_fill_values
from jaxcorr.io.reading.formats.fits_healpix import on_pixels
from jaxcorr.io.reading.sky import require_same_pixels
from jaxcorr.io.reading.tables.sky_names import UNNAMED
from jaxcorr.io.units import factor_between
from jaxcorr.support.types import ArrayLike, Bool


class Layer(NamedTuple):
    """A map or one of its companions: its name for messages, an array or a number, and its unit."""

    name: str
    values: ArrayLike
    unit: str = ""

    def times(self, factor: ArrayLike) -> "Layer":
        """The layer with its values multiplied."""
        return self._replace(values=self.values * factor)


def at(maps: Maps, chosen: Bool[np.ndarray, "..."]) -> Maps:
    """The chosen samples, in a row."""
    return Maps(*(x if x is None else x[..., chosen] for x in maps))


def aligned(
    name: str, other: Contents, main: Contents, values: np.ndarray | None = None
) -> np.ndarray:
    """The values of `other`, or these, after checking that it samples the same places as `main`."""
    other = other if values is None else dataclasses.replace(other, values=values)
    if main.healpix is not None:
        return on_pixels(name, other, main)
    if other.healpix is not None or other.values.shape != main.values.shape:
        raise ValueError(
            f"{name} has shape {other.values.shape}, but the map has shape {main.values.shape}; "
            "they must be sampled alike."
        )
    if main.system and other.system and not main.system.equals(other.system):
        raise ValueError(f"{name} is in another reference system than the map; reproject it.")
    if main.wcs is not None and other.wcs is not None and other.wcs is not main.wcs:
        require_same_pixels(name, main.wcs, other.wcs)
    ours, theirs = main.sampling, other.sampling
    if "grid" not in (ours.kind, theirs.kind):
        if len({main.frame, other.frame} - {"earth", UNNAMED}) > 1:
            raise ValueError(f"The positions in {name} are in another frame than the map's.")
        factor = factor_between(other.unit, main.unit) if other.unit and main.unit else 1.0
        scaled = theirs.coordinates * (factor or np.nan)
        if scaled.shape != ours.coordinates.shape or not np.allclose(
            scaled, ours.coordinates, 1e-12, 0
        ):
            raise ValueError(f"The positions in {name} differ from the map's; use the same rows.")
    return other.values


def combine(own: Layer, given: dict[str, Layer], missing: tuple[float, ...]) -> Maps:
    """Apply the mask and the gaps, and check what is left. Companions go by `read`'s names."""
    layers = {"counts" if "exposure" in given else "values": own, **given}
    maps = {role: np.broadcast_to(x.values, own.values.shape) for role, x in layers.items()}
    templates = [role for role in given if role.startswith("template")]
    observed = np.ones(own.values.shape, bool)
    for role in maps.keys() - templates:
        observed &= maps[role] != 0 if role in ("mask", "weights", "exposure") else True
        observed &= ~np.isnan(maps[role])
    if not observed.any():
        raise ValueError(
            f"Nothing is observed in {own.name}: every sample is missing, masked (a mask is "
            "nonzero where data are good), or has zero weight or exposure."
        )
    for role, values in maps.items():
        if np.ndim(layers[role].values):
            refuse_fill_values(layers[role].name, values[observed], missing)
        is_signed = role == "values" or role in templates
        if (bad := observed & ~(np.isfinite(values) & (is_signed or values >= 0))).any():
            raise ValueError(
                f"{own.name}: {role} is {'NaN' if is_signed else 'negative'} or infinite at "
                f"{bad.sum():,} observed sample(s), first at index {np.argwhere(bad)[0].tolist()}; "
                "correct them, or mask them."
            )
    weights = maps.get("weights", maps.get("exposure", 1.0))
    arrays = (own.values, weights, *map(maps.get, ("exposure", "background", "noise_variance")))
    arrays += (np.stack([maps[role] for role in templates]) if templates else None,)
    return Maps(*(None if x is None else np.where(observed, x, 0.0) for x in arrays))


def block_labels(shape: tuple[int, ...], factor: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each pixel's block, and the shape of the blocks. The last blocks may be part empty."""
    blocks = tuple(-(-size // factor) for size in shape)
    index = np.ix_(*(np.arange(size) // factor for size in shape))
    return np.ravel_multi_index(index, blocks), blocks


def merge(maps: Maps, labels: np.ndarray, shape: tuple[int, ...]) -> Maps:
    """Merge samples of equal label. Counts, exposure and weights add; values and rates average."""

    def total(x: ArrayLike) -> ArrayLike:
        size = math.prod(shape)
        return None if x is None else np.bincount(labels.ravel(), x.ravel(), size).reshape(shape)

    shares = maps.weights if maps.exposure is None else maps.exposure
    whole = total(shares)

    def mean(x: ArrayLike, power: int = 1) -> ArrayLike:
        return (
            None if x is None else total(shares**power * x) / np.where(whole > 0, whole, 1) ** power
        )

    templates = None if maps.templates is None else np.stack(list(map(mean, maps.templates)))
    if maps.exposure is not None:
        return Maps(
            total(maps.values), total(maps.weights), whole, total(maps.spurious), None, templates
        )
    return Maps(mean(maps.values), whole, None, None, mean(maps.noise_variance, 2), templates)
