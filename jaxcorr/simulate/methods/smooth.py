"""Drawing a smooth field at a few nodes, and interpolating it to a lattice."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, evaluate
from jaxcorr.simulate.methods.base import Method
from jaxcorr.simulate.methods.dense import Square, matrix_root
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.fourier.torus import along
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.types import Array, Float, Key, Scalar

# The most nodes in one and two dimensions, and beyond: their dense root takes about a second.
MOST_NODES = {1: 256, 2: 1024}
MOST_NODES_BEYOND = 12**3
# The error is measured from the pixels this far along the diagonal, which avoid the nodes.
TRIAL_PLACES = (0, 0.13, 0.31, 0.5)


def expand(coefficients: Float[Array, "..."], bases: Sequence[Array]) -> Float[Array, "..."]:
    """Apply one (pixels, modes) matrix along each axis."""
    for basis in bases:
        coefficients = matmul(jnp.moveaxis(coefficients, 0, -1), basis.T.astype(coefficients.dtype))
    return coefficients


def _chebyshev(shape: tuple[int, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each axis, Chebyshev nodes and the matrix that interpolates from them to the pixels."""
    budget = MOST_NODES.get(len(shape), MOST_NODES_BEYOND)
    counts = {}
    for done, axis in enumerate(np.argsort(shape).tolist()):
        fair_share = int(budget ** (1 / (len(shape) - done)) + 1e-9)
        counts[axis] = min(shape[axis], MOST_NODES[1], fair_share)
        budget //= counts[axis]
    nodes = []
    bases = []
    vander = np.polynomial.chebyshev.chebvander
    for axis, size in enumerate(shape):
        count = counts[axis]
        x = np.polynomial.chebyshev.chebpts1(count)
        if count == size:
            nodes.append(np.arange(size, dtype=float))
            bases.append(np.eye(size))
        else:
            nodes.append((x + 1) * (size - 1) / 2)
            at_pixels = vander(np.linspace(-1, 1, size), count - 1)
            bases.append(at_pixels @ np.linalg.inv(vander(x, count - 1)))
    return nodes, bases


class Interpolated(Method[Lattice]):
    """Suits any covariance that is smooth at zero and long next to a pixel."""

    name = "smooth"

    def factor(self, space: Lattice, model: Kernel, dtype: np.dtype) -> tuple[Square, Scalar]:
        nodes, bases = _chebyshev(space.shape)
        root = matrix_root(evaluate(model, space.pairs_spanned_by(nodes)).astype(dtype))
        ndim = len(nodes)

        def error_from(pixel: Array) -> Array:
            rows = [jnp.asarray(basis, dtype)[pixel[k], :, None] for k, basis in enumerate(bases)]
            row = expand(jnp.ones((1,) * ndim, dtype), rows).ravel()
            given = expand(matmul(root, matmul(root, row)).reshape([len(x) for x in nodes]), bases)
            offsets = [along(jnp.arange(n) - pixel[k], k, ndim) for k, n in enumerate(space.shape)]
            return jnp.abs(given - evaluate(model, space.pairs_at(offsets)).astype(dtype)).max()

        return root, lax.map(error_from, np.outer(TRIAL_PLACES, space.shape).astype(int)).max()

    def draw(self, space: Lattice, root: Square, key: Key) -> Float[Array, "..."]:
        nodes, bases = _chebyshev(space.shape)
        at_nodes = matmul(root, jax.random.normal(key, (len(root),), root.dtype))
        return expand(at_nodes.reshape([len(x) for x in nodes]), bases)
