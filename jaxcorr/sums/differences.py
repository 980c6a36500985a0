"""The engine for sums of squared differences, as a variogram takes."""

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.spaces.base import Space
from jaxcorr.sums.engine import Engine, Rows
from jaxcorr.support.arithmetic import divide
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Map, Neighbours


@pytree
class Differences(Engine):
    """Its pair sums of αy are ½ Σ_ij d_ij(p) α_i α_j (y_i − y_j)², by each bin's Laplacian."""

    space: Space
    bins: Bins
    inner: Engine
    weights: Map
    degrees: Neighbours  # K_pi / α_i

    @classmethod
    def of(cls, engine: Engine, weights: Map) -> "Differences":
        """For the weights α."""
        degrees = divide(engine.neighbour_sums(weights), weights, weights != 0)
        return cls(engine.space, engine.bins, engine, weights, degrees)

    def neighbour_sums(self, a: Map) -> Neighbours:
        return self.degrees * a - self.inner.neighbour_sums(a)

    def convolve(self, rows: Rows, kernel: Kernel) -> Rows:
        return self.inner.convolve(rows, kernel)

    def times(self, kernel: Kernel) -> "Differences":
        return Differences.of(self.inner.times(kernel), self.weights)

    @property
    def work(self) -> int:
        return self.inner.work

    @property
    def maps_at_once(self) -> int:
        return self.inner.maps_at_once
