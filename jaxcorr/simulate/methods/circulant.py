"""Drawing on a lattice by filtering white noise on a torus."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, evaluate
from jaxcorr.simulate.methods.base import Method
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.fourier.torus import Corner, Torus
from jaxcorr.support.arithmetic import epsilon, safe_sqrt
from jaxcorr.support.types import Array, Float, Key, Scalar


@dataclasses.dataclass(frozen=True)
class Circulant(Method[Lattice]):
    """Exact if the covariance stays positive definite on the torus, as a short-ranged one does."""

    torus: Torus

    name = "circulant"

    def factor(self, space: Lattice, model: Kernel, dtype: np.dtype) -> tuple[Corner, Scalar]:
        lags = self.torus.lags()
        covariance = evaluate(model, space.pairs_at(lags)).astype(dtype)
        spectrum = self.torus.even_forward(covariance)
        round_off = epsilon(spectrum) * jnp.linalg.norm(spectrum) / spectrum.size**0.5
        spectrum = jnp.where(spectrum > round_off, spectrum, 0)
        error = jnp.abs(self.torus.even_inverse(spectrum) - covariance)
        return safe_sqrt(spectrum), jnp.where(space.occurs(lags), error, 0).max()

    def draw(self, space: Lattice, root: Corner, key: Key) -> Float[Array, "..."]:
        noise = jax.random.normal(key, self.torus.lengths, root.dtype)
        return self.torus.filtered(self.torus.forward(noise), root)
