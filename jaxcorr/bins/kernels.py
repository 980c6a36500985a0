"""Functions of a pair of samples.

A kernel is called with separations. One whose `directional` attribute is true also takes the lag
vector, as one array for each axis, and must not change when that vector changes sign.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcorr._support.types import Array

Kernel = Callable[..., Array]


class Pairs(NamedTuple):
    """Pairs of samples, as arrays that broadcast together."""

    separation: Array
    same: Any  # Whether a sample is paired with itself.
    lag: tuple[Array, ...]


def is_directional(kernel: Any) -> bool:
    """Whether `kernel` depends on more than the separation."""
    return bool(getattr(kernel, "directional", False))


def evaluate(kernel: Kernel, pairs: Pairs) -> Array:
    """The kernel's value for each pair."""
    if is_directional(kernel):
        return kernel(pairs.separation, pairs.lag)
    return kernel(pairs.separation)


class Mapped:
    """`function` of a kernel's values."""

    def __init__(self, kernel: Kernel, function: Callable[[Array], Array]) -> None:
        self.kernel = kernel
        self.function = function
        self.directional = is_directional(kernel)

    def __call__(self, *where: Any) -> Array:
        return self.function(self.kernel(*where))
