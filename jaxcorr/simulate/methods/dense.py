"""Drawing with the square root of the whole covariance matrix."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.simulate.methods.base import Method
from jaxcorr.spaces.base import Space
from jaxcorr.support.arithmetic import divide, epsilon, matmul, safe_sqrt
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import Array, Float, Key, Scalar

Square: TypeAlias = Float[Array, "n n"]


@jax.custom_jvp
@numpy_promotion
def matrix_root(matrix: Square) -> Square:
    """The symmetric square root. Unlike Cholesky's factor it exists for a singular matrix."""
    return _root_parts(matrix)[0]


def _root_parts(matrix: Square) -> tuple[Square, Float[Array, " n"], Square]:
    values, vectors = jnp.linalg.eigh(matrix)
    roots = safe_sqrt(jnp.where(values > epsilon(values) * values[-1] / 4, values, 0))
    return matmul(vectors * roots, vectors.T), roots, vectors


@matrix_root.defjvp
@numpy_promotion
def _matrix_root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    # Divides by sums of eigenvalues' roots, where eigh's own rule divides by their differences.
    root, roots, vectors = _root_parts(primals[0])
    sums = roots[:, None] + roots
    change = matmul(vectors.T, matmul(tangents[0], vectors)) * divide(1, sums, sums > 0)
    return root, matmul(vectors, matmul(change, vectors.T))


class Dense(Method[Space]):
    """Exact for any model, but its cost grows as the cube of the samples."""

    name = "dense"

    def factor(self, space: Space, model: Kernel, dtype: np.dtype) -> tuple[Square, Scalar]:
        covariance = space.matrix(model).astype(dtype)
        root = matrix_root(covariance)
        # What was dropped is a definite matrix, so its largest entry is on the diagonal.
        return root, jnp.abs(jnp.sum(root**2, axis=1) - jnp.diagonal(covariance)).max()

    def draw(self, space: Space, root: Square, key: Key) -> Float[Array, "..."]:
        return matmul(root, jax.random.normal(key, (len(root),), root.dtype)).reshape(space.shape)
