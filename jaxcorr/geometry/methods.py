"""Ways to draw a Gaussian field. None suits every model, so each measures its own error.

`factor` returns a square root of the covariance, and the largest difference between the
covariance that it gives and the model's. `draw` applies that root to white noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr._support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr._support.compiling import lenient
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel


class Method(NamedTuple):
    """One way to simulate."""

    name: str
    factor: Callable[[Any, Kernel, Any], tuple[Any, Array]]
    draw: Callable[[Any, Any, Array], Array]
    on_host: bool = False  # Whether `factor` needs the model's values.


@jax.custom_jvp
@lenient
def matrix_root(matrix: Array) -> Array:
    """The symmetric square root. Unlike Cholesky's factor it exists for a singular matrix."""
    return _root_parts(matrix)[0]


def _root_parts(matrix: Array) -> tuple[Array, Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    roots = safe_sqrt(jnp.where(values > jnp.finfo(values.dtype).eps * values[-1] / 4, values, 0))
    return matmul(vectors * roots, vectors.T), roots, vectors


@matrix_root.defjvp
@lenient
def _matrix_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Divides by sums of eigenvalues' roots, where eigh's own rule divides by their differences.
    root, roots, vectors = _root_parts(primals[0])
    sums = roots[:, None] + roots
    change = matmul(vectors.T, matmul(tangents[0], vectors)) * divide(1, sums, sums > 0)
    return root, matmul(vectors, matmul(change, vectors.T))


def _dense_factor(geometry: Any, model: Kernel, dtype: Any) -> tuple[Array, Array]:
    covariance = geometry.matrix(model).astype(dtype)
    root = matrix_root(covariance)
    # What was dropped is a definite matrix, so its largest entry is on the diagonal.
    return root, jnp.abs(jnp.sum(root**2, axis=1) - jnp.diagonal(covariance)).max()


def _dense_draw(geometry: Any, root: Array, key: Array) -> Array:
    return matmul(root, jax.random.normal(key, (len(root),), root.dtype)).reshape(geometry.shape)


DENSE = Method("dense", _dense_factor, _dense_draw)
