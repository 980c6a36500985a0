"""Checking maps against a geometry.

A bad value raises if it is concrete. If it is traced it becomes NaN, which spoils the result.
Maps come back flat, and zero wherever nothing is observed. One number may stand for a whole map,
and stays one number, so that no large constant enters a compiled program.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import nan_unless
from jaxcorr._support.arrays import is_traced, real_array, working_float
from jaxcorr._support.foreign import UNSEEN, with_gaps
from jaxcorr._support.types import ArrayLike
from jaxcorr.geometry.base import Geometry, require_geometry


class Field(NamedTuple):
    """One map's checked description. It has an exposure if it holds counts."""

    weights: Any
    exposure: Any = None
    spurious: Any = None
    noise_variance: Any = None
    templates: Any = None  # (count, size)


def _module(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


def flat_map(geometry: Geometry, name: str, value: ArrayLike, dtype: Any, scalar: bool) -> Any:
    """`value` flattened and cast, after a check of its shape."""
    array = real_array(name, with_gaps(value))
    if array.shape != geometry.shape and not (scalar and array.ndim == 0):
        batch = array.shape[-len(geometry.shape) :] == geometry.shape
        mend = "use jax.vmap for a batch of maps" if batch else "pass one value for each sample"
        raise ValueError(
            f"{name} has shape {array.shape}, but the geometry has shape {geometry.shape}; {mend}."
        )
    with np.errstate(over="ignore"):  # Overflow gives infinity, which `clean` reports.
        array = array.astype(dtype)
    return array.ravel() if array.ndim else array


def clean(geometry: Geometry, name: str, array: Any, observed: Any, signed: bool = False) -> Any:
    """`array` with unobserved samples zeroed, after a check of the others."""
    xp = _module(array, observed)
    finite = xp.isfinite(array)
    good = finite if signed else finite & (array >= 0)
    if xp is jnp:
        good &= jnp.abs(array / UNSEEN - 1) > 1e-5
        return nan_unless(good | ~observed, jnp.where(observed, array, 0))
    problems = (
        (f"NaN or infinite (masked, UNSEEN or beyond {array.dtype})", finite, "fill them in"),
        ("negative", good, "correct them"),
    )
    for found, fine, mend in problems:
        bad = observed & ~fine
        if bad.any():
            bad = np.broadcast_to(bad, (geometry.size,))
            first = [int(i) for i in np.unravel_index(np.argmax(bad), geometry.shape)]
            raise ValueError(
                f"{name} is {found} at {bad.sum():,} observed sample(s), first at index {first}; "
                f"{mend}, or leave them out with zero weight, a footprint or a masked array."
            )
    return np.where(observed, array, array.dtype.type(0))


def check_map(
    geometry: Geometry, name: str, value: ArrayLike, weights: Any, *, kind: str = "values"
) -> Any:
    """A map of "values" (any sign), "counts" (not negative) or "levels" (also one number)."""
    array = flat_map(geometry, name, value, weights.dtype, scalar=kind == "levels")
    return clean(geometry, name, array, weights != 0, signed=kind == "values")


def split_level(geometry: Geometry, name: str, value: ArrayLike, weights: Any) -> tuple[Any, Any]:
    """A map less one of its values, and that value: a large mean then survives float32."""
    array = real_array(name, with_gaps(value))
    level = 0.0
    narrowed = weights.dtype == np.float32 and array.dtype != np.float32
    if narrowed and array.shape == geometry.shape and not is_traced(array, weights):
        level = float(array.flat[np.argmax(weights)])
        array, level = (array.astype(float) - level, level) if np.isfinite(level) else (array, 0.0)
    with np.errstate(over="ignore"):
        return check_map(geometry, name, array, weights), weights.dtype.type(level)


def check_noise(geometry: Geometry, noise_variance: ArrayLike | None, weights: Any) -> Any:
    """The white-noise variance, or None."""
    if noise_variance is None:
        return None
    return check_map(geometry, "noise_variance", noise_variance, weights, kind="levels")


def check_templates(geometry: Geometry, templates: ArrayLike | None, weights: Any) -> Any:
    """The templates as rows, or None. One map may stand for a set of one."""
    if templates is None or isinstance(templates, list | tuple) and not templates:
        return None
    array = real_array("templates", with_gaps(templates))
    array = array[None] if array.shape == geometry.shape else array
    if array.shape[1:] != geometry.shape:
        raise ValueError(
            f"templates has shape {array.shape}, but must have shape "
            f"(T, {', '.join(map(str, geometry.shape))}): T maps like the geometry's."
        )
    if is_traced(array, weights):
        return clean(
            geometry,
            "templates",
            array.reshape(-1, geometry.size).astype(weights.dtype),
            weights != 0,
            signed=True,
        )
    rows = [check_map(geometry, f"templates[{k}]", x, weights) for k, x in enumerate(array)]
    return np.stack(rows) if rows else None


def check_field(
    geometry: Geometry,
    weights: ArrayLike | None,
    *maps: ArrayLike | None,
    exposure: ArrayLike | None = None,
    spurious: ArrayLike | None = None,
    dtype: Any = None,
    suffix: str = "",
) -> Field:
    """Work out which samples are observed, and their weights.

    The other `maps` of the same field are not checked here, but their masks and their precision
    count. `suffix` completes the arguments' names in messages.
    """
    require_geometry(geometry)
    everything = [with_gaps(each) for each in (weights, exposure, spurious, *maps)]
    dtype = working_float(*everything) if dtype is None else dtype
    observed: Any = np.True_ if geometry.footprint is None else geometry.footprint.ravel()
    for each in everything:
        if isinstance(each, np.ma.MaskedArray) and each.shape == geometry.shape:
            observed = observed & ~np.ma.getmaskarray(each).ravel()

    given = {"exposure" + suffix: exposure, "weights" + suffix: weights}
    levels = {
        name: flat_map(geometry, name, value, dtype, scalar=True)
        for name, value in given.items()
        if value is not None
    }
    for level in levels.values():
        observed = observed & (level != 0)
    if not is_traced(observed) and not observed.any():
        raise ValueError(
            f"Nothing is observed: every sample is masked, outside the footprint, or has zero "
            f"weights{suffix} or exposure{suffix}; give at least one sample a positive weight."
        )
    levels = {name: clean(geometry, name, level, observed) for name, level in levels.items()}
    exposure = levels.get("exposure" + suffix)
    default = observed.astype(dtype) if exposure is None else exposure
    weights = levels.get("weights" + suffix, default)
    if spurious is not None:
        spurious = check_map(geometry, "spurious" + suffix, spurious, weights, kind="levels")
    return Field(weights, exposure, spurious)
