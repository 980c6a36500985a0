"""The models themselves."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Lag, is_directional
from jaxcorr.models.base import Model, Values
from jaxcorr.models.bessel import matern
from jaxcorr.support.arithmetic import safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import ArrayLike


def _in_units(separation: Values, length: ArrayLike) -> Values:
    return separation / (length * jnp.where(length > 0, 1, jnp.nan))


@pytree
class Gaussian(Model):
    """C(r) = amplitude · exp(−r² / 2 length²)."""

    amplitude: ArrayLike = None
    length: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return self.amplitude * jnp.exp(-0.5 * _in_units(separation, self.length) ** 2)


@pytree
class Exponential(Model):
    """C(r) = amplitude · exp(−r / length)."""

    amplitude: ArrayLike = None
    length: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return self.amplitude * jnp.exp(-_in_units(separation, self.length))


@pytree
class Matern(Model):
    """C(r) = amplitude · 2^(1−ν) x^ν K_ν(x) / Γ(ν), with ν the smoothness and x = √(2ν) r / length.

    It is the `Exponential` of the same length at ν = ½, and tends to the `Gaussian` as ν grows.
    """

    amplitude: ArrayLike = None
    length: ArrayLike = None
    smoothness: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        x = jnp.sqrt(2 * self.smoothness) * _in_units(separation, self.length)
        return self.amplitude * matern(x, self.smoothness)


@pytree
class Spherical(Model):
    """C(r) = amplitude · (1 − 3x/2 + x³/2) with x = r / length, and 0 beyond that range."""

    amplitude: ArrayLike = None
    length: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        x = jnp.minimum(_in_units(separation, self.length), 1)
        return self.amplitude * (1 - x) ** 2 * (1 + x / 2)


@pytree
class Nugget(Model):
    """Each sample's own variance, `amplitude`. Two samples share none, even at one position."""

    amplitude: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return self.amplitude * jnp.where(separation == 0, 1, 0 * separation)


@pytree
class PowerLaw(Model):
    """C(r) = amplitude · (1 + r²/core²)^(−slope/2), which falls as r^−slope beyond its core."""

    amplitude: ArrayLike = None
    core: ArrayLike = None
    slope: ArrayLike = None

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return self.amplitude * (1 + _in_units(separation, self.core) ** 2) ** (-self.slope / 2)


@pytree
class PurePowerLaw(Model):
    """ξ(r) = (r / length)^−slope, as for galaxies.

    It has no variance, so a map takes it only for the expected shape in bins that start above
    zero. A catalogue takes it everywhere.
    """

    length: ArrayLike = None
    slope: ArrayLike = None

    @property
    def singular(self) -> bool:
        return True

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return _in_units(separation, self.length) ** -self.slope


@pytree
class Tabulated(Model):
    """Linear interpolation of `values` at `separations`, constant beyond the table's ends."""

    separations: ArrayLike
    values: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        x = np.shape(self.separations)
        y = np.shape(self.values)
        if len(x) != 1 or x != y:
            raise ValueError(
                f"separations and values must be 1-D and of equal length, but have shapes {x}, {y}."
            )
        if not is_traced(self.separations) and (np.diff(self.separations) <= 0).any():
            raise ValueError("separations must be strictly increasing; sort the table.")

    def _at(self, separation: Values, *lag: Lag) -> Values:
        values = self.values * jnp.where(jnp.all(jnp.diff(self.separations) > 0), 1, jnp.nan)
        return jnp.interp(separation, self.separations, values)


@pytree
class Anisotropic(Model):
    """A model of the plane whose lengths hold along `angle`, and are `ratio` times that across it.

    The angle is in radians, from the first axis towards the second. Called with separations
    alone it gives C along that angle; with a lag, as in `model(r, (dx, dy))`, in any direction.
    """

    model: Kernel
    ratio: ArrayLike = None
    angle: ArrayLike = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.model, Model) or is_directional(self.model):
            raise TypeError("Anisotropic takes an isotropic model from jaxcorr.models.")

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return (self.model,)

    @property
    def directional(self) -> bool:
        return True

    def _at(self, separation: Values, *lag: Lag) -> Values:
        if not lag:
            return self.model(separation)
        x, y = lag[0]
        cosine = jnp.cos(self.angle)
        sine = jnp.sin(self.angle)
        # Shares of the separation, whose squares stay in float32's range.
        x, y = (side / jnp.where(separation > 0, separation, 1) for side in (x, y))
        across = _in_units(y * cosine - x * sine, self.ratio)
        stretch = safe_sqrt((x * cosine + y * sine) ** 2 + across**2)
        return self.model(separation * jnp.where(stretch > 0, stretch, 1))
