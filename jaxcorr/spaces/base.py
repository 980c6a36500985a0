"""What the rest of the library may ask about the samples' places."""

import abc
import math
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.support.types import Array, Float, Int, Map, Real, Scalar

# Positions on the host: as a user gives them, or embedded so that distance is Euclidean.
Places: TypeAlias = Float[np.ndarray, "_points _axes"]
# The same, or traced.
Anywhere = TypeVar("Anywhere", bound=Array)


class Space(abc.ABC):
    """A set of samples with a separation between each two. They are numbered in a flat row."""

    shape: tuple[int, ...]  # Of a user's map.

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    @property
    def wraps(self) -> bool:
        """Whether any axis is periodic."""
        return False

    @property
    def has_directions(self) -> bool:
        """Whether pairs have a lag vector in a plane, as anisotropic models need."""
        return False

    @property
    def dimensions(self) -> int:
        """The number of directions in which the samples spread."""
        return max(1, sum(n > 1 for n in self.shape))

    @property
    @abc.abstractmethod
    def extent(self) -> Scalar:
        """An upper bound on the separations; NaN if traced positions were bad."""

    @abc.abstractmethod
    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " columns"]) -> Pairs:
        """The pairs of the samples with some indices and those with others, as matrices."""

    @abc.abstractmethod
    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        """Coordinates about the weighted centre, in units of separation."""

    @abc.abstractmethod
    def places_of(self, samples: Int[np.ndarray, " points"]) -> Places:
        """The embedded positions of some samples."""

    def depths_of(self, samples: Int[np.ndarray, " points"]) -> list[Float[np.ndarray, " points"]]:
        """Any coordinates whose differences are the parts of a lag, in the space's own unit."""
        return []

    def embedded(self, given: Anywhere) -> Anywhere:
        """Positions in a user's coordinates, embedded as the samples are."""
        return given

    def as_given(self, places: Places) -> Places:
        """The inverse of `embedded`."""
        return places

    def all_pairs(self) -> Pairs:
        """Every pair."""
        return self.pairs_between(*[jnp.arange(self.size)] * 2)

    def matrix(self, kernel: Kernel) -> Real[Array, "samples samples"]:
        """The kernel for every pair."""
        return evaluate(kernel, self.all_pairs())
