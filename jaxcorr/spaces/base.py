"""What the rest of the library may ask about the samples' places."""

import abc
import math

import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.support.types import Array, Float, Int, Map, Real, Scalar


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
    @abc.abstractmethod
    def extent(self) -> Scalar:
        """An upper bound on the separations; NaN if traced positions were bad."""

    @abc.abstractmethod
    def pairs_among(self, samples: Int[Array, " chosen"]) -> Pairs:
        """Every pair of the samples with these indices, in square arrays."""

    @abc.abstractmethod
    def offsets(self, weights: Map) -> Float[Array, "axes samples"]:
        """Coordinates about the weighted centre, in units of separation."""

    def all_pairs(self) -> Pairs:
        """Every pair."""
        return self.pairs_among(jnp.arange(self.size))

    def matrix(self, kernel: Kernel) -> Real[Array, "samples samples"]:
        """The kernel for every pair."""
        return evaluate(kernel, self.all_pairs())
