"""Which ways to draw apply to a space."""

import dataclasses
import math

import numpy as np

from jaxcorr.bins.kernels import Kernel, is_directional
from jaxcorr.simulate.methods.base import Method, Root
from jaxcorr.simulate.methods.circulant import Circulant
from jaxcorr.simulate.methods.dense import Dense
from jaxcorr.simulate.methods.separable import Separable, SplitOff
from jaxcorr.simulate.methods.smooth import Interpolated
from jaxcorr.simulate.methods.waves import PlaneWaves
from jaxcorr.spaces.base import Space
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.spaces.subset import Subset
from jaxcorr.sums.fourier.torus import Torus, fast_length, torus_for
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Key, Scalar

# A dense root takes some tens of seconds at these sizes. Lattices have better ways.
MAX_DENSE_POINTS = 8192
MAX_DENSE_PIXELS = 4096
# Up to this many pixels a dense root is quicker than trying the other ways.
FEW_PIXELS = 256
MAX_TORUS_CELLS = 2**26
# No Gaussian is tangent in every direction, so an anisotropic model tries tori this much wider.
WIDENINGS = (2, 6)


@dataclasses.dataclass(frozen=True)
class OnSubset(Method[Subset]):
    """A method for the observed pixels of a map."""

    inner: Method

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def on_host(self) -> bool:  # type: ignore[override]
        return self.inner.on_host

    def factor(self, space: Subset, model: Kernel, dtype: np.dtype) -> tuple[Root, Scalar]:
        return self.inner.factor(space.inner, model, dtype)

    def draw(self, space: Subset, root: Root, key: Key) -> Float[Array, "..."]:
        return space.whole(self.inner.draw(space.inner, root, key))


def methods_for(space: Space, model: Kernel) -> list[Method]:
    """The methods that apply, cheapest first."""
    if isinstance(space, Lattice):
        return _on_a_lattice(space, is_directional(model))
    if isinstance(space, Subset):
        return [OnSubset(method) for method in methods_for(space.inner, model)]
    if space.size <= MAX_DENSE_POINTS:
        return [Dense()]
    if space.wraps:
        raise ValueError(
            f"The simulators take at most {MAX_DENSE_POINTS:,} points in a periodic box, but "
            f"there are {space.size:,}; simulate on a periodic Grid and read it at the points."
        )
    return [PlaneWaves()]


def _on_a_lattice(lattice: Lattice, directed: bool) -> list[Method]:
    torus = torus_for(lattice, directed)
    circulant = Circulant(torus)
    dense = [Dense()] if lattice.size <= MAX_DENSE_PIXELS else []
    if all(lattice.periodic):
        return [circulant]
    if lattice.wraps or len(lattice.shape) > 4 or lattice.size <= FEW_PIXELS:
        return [circulant, *dense]
    if directed:
        wider = [replace(torus, lengths=tuple(k * n for n in torus.lengths)) for k in WIDENINGS]
        embeddings = [Circulant(each) for each in wider if each.volume <= MAX_TORUS_CELLS]
        return [circulant, Interpolated(), *embeddings, *dense]
    roomy = _two_diagonals_across(lattice)
    split = [SplitOff(Circulant(roomy))] if roomy.volume <= MAX_TORUS_CELLS else []
    return [Separable(), circulant, Interpolated(), *split, *dense]


def _two_diagonals_across(lattice: Lattice) -> Torus:
    # With a traced spacing, pixels are taken to be square; the measured error covers that.
    steps = np.ones(len(lattice.shape)) if is_traced(lattice) else np.asarray(lattice.spacing)
    diagonals = np.linalg.norm(steps * lattice.longest_lags) / steps
    lengths = [
        1 if size == 1 else fast_length(max(2 * size, math.ceil(2 * diagonal)))
        for size, diagonal in zip(lattice.shape, diagonals, strict=True)
    ]
    return Torus(lattice.shape, tuple(lengths))
