"""Functions of a pair of samples.

A kernel is called with separations. One whose `directional` attribute is true also takes the lag
vector, as one array for each axis, and must not change when that vector changes sign.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, Bool, Float, Real

Kernel: TypeAlias = Callable[..., Array]
PerPair: TypeAlias = Float[Array, "*#pairs"]
Lag: TypeAlias = tuple[PerPair, ...]

# A kernel takes distinct samples at one position to be this far apart, so they differ by a nugget.
TOUCHING = 1e-30


class Pairs(NamedTuple):
    """Pairs of samples, as arrays that broadcast together."""

    separation: PerPair
    same: Bool[Array, "*#pairs"] | bool  # Whether a sample is paired with itself.
    lag: Lag


def is_directional(kernel: object) -> bool:
    """Whether `kernel` depends on more than the separation."""
    return bool(getattr(kernel, "directional", False))


def evaluate(kernel: Kernel, pairs: Pairs) -> Real[Array, "..."]:
    """The kernel's value for each pair."""
    separation = jnp.where(pairs.same | (pairs.separation != 0), pairs.separation, TOUCHING)
    return kernel(separation, pairs.lag) if is_directional(kernel) else kernel(separation)


def along_angle(kernel: Kernel, separation: PerPair, angle: PerPair | float) -> Real[Array, "..."]:
    """The kernel in a plane, at an angle from the first axis. Zero separation is a self-pair."""
    lag = separation * jnp.cos(angle), separation * jnp.sin(angle)
    return evaluate(kernel, Pairs(separation, separation == 0, lag))


class Mapped:
    """`function` of a kernel's values."""

    def __init__(self, kernel: Kernel, function: Callable[[Array], Array]) -> None:
        self.kernel = kernel
        self.function = function
        self.directional = is_directional(kernel)

    def __call__(self, separation: Array, *lag: Lag) -> Array:
        return self.function(self.kernel(separation, *lag))


def takes_two(kernel: object) -> bool:
    """Whether it is a function of (s, μ) or (r_p, π), and not of the separation alone."""
    if is_directional(kernel) or not callable(kernel):
        return False
    try:
        inspect.signature(kernel).bind(0.0)
    except TypeError:
        return True
    except ValueError:  # It has no signature.
        pass
    return False


@pytree
class Sighted:
    """A function of (s, μ) or (r_p, π) as a kernel, for lags of (π, r_p)."""

    model: Kernel
    along: str = static()

    directional = True

    def __call__(self, separation: Array, lag: Lag | None = None) -> Array:
        along, across = (0 * separation, separation) if lag is None else map(jnp.abs, lag)
        separation, along, across = jnp.broadcast_arrays(separation, along, across)
        if self.along == "pi":
            return self.model(across, along)
        return self.model(separation, along / jnp.where(separation > 0, separation, 1))


def in_sight(kernel: Kernel, along: str) -> Kernel:
    """The kernel, as a function of the lag if it takes two arguments and bins are `along` one."""
    return Sighted(kernel, along) if along and takes_two(kernel) else kernel
