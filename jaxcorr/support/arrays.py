"""Turning what users pass into arrays, and the checks that every layer makes."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.foreign import holds_times, is_sky, unit_of, with_gaps
from jaxcorr.support.types import Array, ArrayLike, Flag, Float, Int, Key, PyTree, Scalar, Shaped

# An array of more entries than this is worth keeping on the device.
LARGE = 2**20
# A zero is far from some numbers if it lies this many times their range away.
FAR = 100


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def module_for(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is traced, and otherwise NumPy, which needs no compiling."""
    return jnp if is_traced(trees) else np


def totals_by(
    labels: Int[Array, " entries"], count: int, values: Shaped[Array, " entries"] | None = None
) -> Shaped[Array, " labels"]:
    """The sum of the values with each of so many labels, or their number. It may be traced."""
    if is_traced(labels, values):
        return jnp.bincount(labels, values, length=count)
    return np.bincount(labels, values, minlength=count)


def is_false(flag: Flag | np.bool_ | bool) -> bool:
    """Whether a flag is known to be false, as a traced one never is."""
    return not is_traced(flag) and not np.asarray(flag)


def default_float() -> np.dtype:
    """float64 if JAX has it enabled, otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def placed(tree: PyTree) -> PyTree:
    """A host's pytree with its large 32-bit arrays on the device, or each call would copy them."""

    def place(x: np.ndarray) -> Array:
        large = isinstance(x, np.ndarray) and x.size > LARGE and x.itemsize == 4
        return jax.device_put(x) if large else x

    with jax.ensure_compile_time_eval():
        return jax.tree.map(place, tree)


def _gathered(x: jax.Array) -> jax.Array:
    """A traced array whole on each device: every sample meets every other anyway."""
    sharding = jax.typeof(x).sharding
    whole = sharding.update(spec=jax.P())
    if any(sharding.spec):
        return jax.sharding.reshard(x, whole)
    automatic = sharding.mesh.size > 1 and sharding.mesh.are_all_axes_auto
    return lax.with_sharding_constraint(x, whole) if automatic else x


def real_array(name: str, value: ArrayLike) -> Shaped[Array, "..."]:
    """`value` as a native NumPy array, or as a JAX array if it is traced.

    Gaps become NaN. A unit that can be used has been taken off before this.
    """
    if is_sky(value):
        raise TypeError(
            f"{name} is a SkyCoord; pass it to Sphere, as in Sphere(coordinates, edges)."
        )
    unit = unit_of(value)
    value = with_gaps(value)
    if unit and not holds_times(value):
        raise TypeError(
            f"{name} has the unit {unit}, which cannot be converted here; pass plain numbers in "
            f"the unit of the edges or of the map, as with to_value."
        )
    if isinstance(value, jax.core.Tracer):
        array: Array = _gathered(value)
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


def far_zeros(rows: Shaped[Array, "rows n"], seen: ArrayLike) -> Shaped[Array, " rows"]:
    """The middle of each row whose zero is far beyond its range, and 0 for any other."""
    xp = module_for(rows, seen)
    rows = (lax.stop_gradient(rows) if is_traced(rows) else rows) * 1.0
    low, high = (xp.min(xp.where(seen, x, np.inf), axis=1) for x in (rows, -rows))
    with np.errstate(invalid="ignore"):
        middle = low / 2 - high / 2
        return xp.where(xp.abs(middle) > FAR * (-high - low), middle, 0)


def working_float(*values: ArrayLike) -> np.dtype:
    """The precision that the inputs ask for; integers, lists and Python numbers have no say."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_float()


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def require_in_range(*results: Float[Array, "..."]) -> None:
    """Raise ValueError if concrete results, from inputs that were checked, are not finite."""
    if is_traced(results):
        return
    # Ctrl-C can end JAX's own wait, but not NumPy's.
    if not all(np.isfinite(x).all() for x in jax.block_until_ready(results)):
        raise ValueError(
            f"The result overflows {results[0].dtype}: the values are too large to square. "
            "Rescale them, mask any fill values, or use float64."
        )


def least_squarable(dtype: np.dtype) -> float:
    """The least size whose square is not lost in this precision.

    A bin's sum is that square times its share of the pairs, which may be as small as the round-off.
    """
    limits = jnp.finfo(dtype)
    return math.sqrt(float(limits.tiny) / float(limits.eps))


def squarable(name: str, values: Float[Array, "..."], size: Scalar) -> Float[Array, "..."]:
    """The values, unless their squares, of this size squared, would be lost in their precision."""
    ok = ~((size > 0) & (size < least_squarable(values.dtype)))
    if is_false(ok):
        raise ValueError(
            f"{name} varies by only {size:.2g}, which is too little to square in {values.dtype}; "
            "rescale it, or use float64 with jax_enable_x64."
        )
    return nan_unless(ok, values) if is_traced(ok) else values


def checked_key(key: Key) -> Key:
    """A random key, with a pointer to the mend if it is a seed."""
    is_number = getattr(key, "shape", None) == () and jnp.issubdtype(key.dtype, jnp.integer)
    if is_number or isinstance(key, int):
        seed = "seed" if is_traced(key) else key
        raise TypeError(f"key must be a JAX random key, not a number; pass jax.random.key({seed}).")
    return key


def key_or_default(key: Key | None) -> Key:
    """A user's key, or a fixed one."""
    return jax.random.key(0) if key is None else checked_key(key)
