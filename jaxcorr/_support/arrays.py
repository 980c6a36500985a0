"""Turning what users pass into arrays, and the arithmetic that keeps float32 in range."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._support.foreign import is_sky, unit_of, with_gaps

# Arrays, masked arrays, nested lists and numbers are all accepted.
ArrayLike = Any


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def default_float() -> np.dtype:
    """float64 if JAX has it enabled, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def _gathered(x: Array) -> Array:
    """A traced array whole on each device: every sample meets every other anyway."""
    sharding = jax.typeof(x).sharding
    whole = sharding.update(spec=jax.P())
    if any(sharding.spec):
        return jax.sharding.reshard(x, whole)
    automatic = sharding.mesh.size > 1 and sharding.mesh.are_all_axes_auto
    return lax.with_sharding_constraint(x, whole) if automatic else x


def real_array(name: str, value: ArrayLike) -> Any:
    """`value` as a native NumPy array, or as a JAX array if it is traced.

    Gaps become NaN. A unit that can be used has been taken off before this.
    """
    if is_sky(value):
        raise TypeError(
            f"{name} is a SkyCoord; pass it to Sphere, as in Sphere(coordinates, edges)."
        )
    unit = unit_of(value)
    value = with_gaps(value)
    if unit and getattr(getattr(value, "dtype", None), "kind", "") not in ("m", "M"):
        warnings.warn(
            f"{name} has the unit {unit}, which is not converted: it must be that of the edges or "
            "of the map. Pass plain numbers to silence this.",
            stacklevel=3,
        )
    if isinstance(value, jax.core.Tracer):
        array: Any = _gathered(value)
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return real_array(name, [real_array(name, each) for each in value])
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged; pass rows of equal length.") from error
    numeric = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if not numeric or array.dtype.kind == "m":
        found = "None" if value is None else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, but got {found}; pass a numeric array.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def working_float(*values: Any) -> np.dtype:
    """The precision that the inputs ask for; integers, lists and Python numbers have no say."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_float()


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def require_in_range(*results: Any) -> None:
    """Raise ValueError if concrete results, from inputs that were checked, are not finite."""
    if not is_traced(results) and not all(np.isfinite(x).all() for x in results):
        raise ValueError(
            f"The result overflows {results[0].dtype}: the values are too large to square. "
            "Rescale them, mask any fill values, or use float64."
        )


def matmul(a: Any, b: Any) -> Array:
    """Matrix product at full precision: accelerators default to far fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def magnitude(x: Any) -> Array:
    """The largest |x|, or 1 if all are zero, as a constant to scale by."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)))
    return jnp.where(largest > 0, largest, 1)


def divide(top: Any, bottom: Any, where: Any) -> Array:
    """top / bottom where asked and 0 elsewhere, with finite derivatives everywhere."""
    return jnp.where(where, top / jnp.where(where, bottom, 1), 0)


def safe_sqrt(x: Any) -> Array:
    """The square root, with value and derivative 0 at and below zero. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def nan_unless(ok: Any, x: Any) -> Array:
    """`x` if `ok`, else NaN. Multiplying, not selecting, spoils the derivatives too."""
    return x * jnp.where(ok, 1, jnp.nan).astype(x.dtype)


def centre(x: Any, valid: Any) -> Array:
    """Subtract the mean over valid entries of the last axis, and zero the others."""
    x = jnp.where(valid, x, 0)
    count = jnp.maximum(jnp.sum(valid, axis=-1, keepdims=True), 1).astype(x.dtype)
    return jnp.where(valid, x - x.sum(axis=-1, keepdims=True) / count, 0)


def twin_factors(product: Array, floor: Array | float) -> Array:
    """Two factors of like size. The first is held still, so derivatives stay finite at zero."""
    first = lax.stop_gradient(jnp.sqrt(jnp.abs(product) + floor))
    return jnp.stack([first, divide(product, first, first > 0)])


def random_signs(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Random signs, 32 to a draw: four times as fast as `jax.random.rademacher`."""
    words = jax.random.bits(key, (*shape[:-1], -(-shape[-1] // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return 2 * bits.reshape(*shape[:-1], -1)[..., : shape[-1]].astype(dtype) - 1


def checked_key(key: Any) -> Any:
    """A random key, with a pointer to the mend if it is a seed."""
    if (
        isinstance(key, int | np.integer)
        or getattr(key, "shape", None) == ()
        and jnp.issubdtype(key.dtype, jnp.integer)
    ):
        seed = "seed" if is_traced(key) else key
        raise TypeError(f"key must be a JAX random key, not a number; pass jax.random.key({seed}).")
    return key
