"""Common correlation functions, as pytrees whose leaves are their parameters.

Any elementwise function of separation written with `jax.numpy` is a model too. These have the
advantage that new parameter values reuse a compiled program, and that `fit` can vary them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import ArrayLike, is_traced, real_array
from jaxcorr._compiling import lenient
from jaxcorr._foreign import unit_of
from jaxcorr._pytree import pytree, set_fields

__all__ = ["Exponential", "Gaussian", "PowerLaw", "Tabulated"]


@lenient
def _check(model: Any, length: str) -> None:
    """Make the parameters floats, and check that the one named `length` is positive."""
    for name, value in vars(model).items():
        array = real_array(name, value)
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but got {value}.")
        if name == length and not is_traced(array) and (array <= 0).any():
            raise ValueError(f"{name} must be positive, but got {value}.")
        if (
            not jnp.issubdtype(array.dtype, jnp.floating)
            or isinstance(value, list | tuple)
            or unit_of(value)
        ):
            set_fields(model, **{name: array * 1.0})


def _in_units(separation: ArrayLike, length: Any) -> Array:
    return jnp.asarray(separation) / (length * jnp.where(length > 0, 1, jnp.nan))


@pytree
class Gaussian:
    """C(r) = amplitude · exp(−r² / 2 length²)."""

    amplitude: Any
    length: Any

    def __post_init__(self) -> None:
        _check(self, "length")

    @lenient
    def __call__(self, separation: ArrayLike) -> Array:
        return self.amplitude * jnp.exp(-0.5 * _in_units(separation, self.length) ** 2)


@pytree
class Exponential:
    """C(r) = amplitude · exp(−r / length)."""

    amplitude: Any
    length: Any

    def __post_init__(self) -> None:
        _check(self, "length")

    @lenient
    def __call__(self, separation: ArrayLike) -> Array:
        return self.amplitude * jnp.exp(-_in_units(separation, self.length))


@pytree
class PowerLaw:
    """C(r) = amplitude · (1 + r²/core²)^(−slope/2), which falls as r^−slope beyond its core."""

    amplitude: Any
    core: Any
    slope: Any

    def __post_init__(self) -> None:
        _check(self, "core")

    @lenient
    def __call__(self, separation: ArrayLike) -> Array:
        return self.amplitude * (1 + _in_units(separation, self.core) ** 2) ** (-self.slope / 2)


@pytree
class Tabulated:
    """Linear interpolation of `values` at `separations`, constant beyond the table's ends."""

    separations: Any
    values: Any

    def __post_init__(self) -> None:
        _check(self, "")
        x, y = np.shape(self.separations), np.shape(self.values)
        if len(x) != 1 or x != y:
            raise ValueError(
                f"separations and values must be 1-D and of equal length, but have shapes {x}, {y}."
            )
        if not is_traced(self.separations) and (np.diff(self.separations) <= 0).any():
            raise ValueError("separations must be strictly increasing; sort the table.")

    @lenient
    def __call__(self, separation: ArrayLike) -> Array:
        values = self.values * jnp.where(jnp.all(jnp.diff(self.separations) > 0), 1, jnp.nan)
        return jnp.interp(jnp.asarray(separation), self.separations, values)
