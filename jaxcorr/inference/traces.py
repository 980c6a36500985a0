"""The Gaussian part of a covariance, 2 tr(d_p T d_q T), exactly or from random probes.

T is the covariance of the weighted residuals α_i (s_i − mean), and d_p the membership matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcorr._arrays import divide, matmul, safe_sqrt
from jaxcorr._limits import require_memory
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.inference.moments import Moments
from jaxcorr.inference.twins import twin_samples

MAX_EXACT = 5000


def require_dense(job: str, geometry: Geometry, itemsize: int, mend: str) -> None:
    """Refuse a job with a matrix for each bin if the geometry is too large for it."""
    if geometry.size > MAX_EXACT:
        raise ValueError(
            f"{job} takes at most {MAX_EXACT:,} samples, but the geometry is too large, with "
            f"{geometry.size:,}. {mend}."
        )
    size = itemsize * (3 * geometry.bins.count + 6) * geometry.size**2
    require_memory(f"{job} of {geometry.size:,} samples in {geometry.bins.count} bins", size, mend)


def pair_traces(geometry: Geometry, matrix: Array) -> Array:
    """tr(d_p X d_q X) for a symmetric matrix X."""
    products = geometry.neighbour_sums_of_rows(matrix)
    return jnp.einsum("ipj,jqi->pq", products, products, precision=lax.Precision.HIGHEST)


def exact_traces(geometry: Geometry, alpha: Array, scaled: Moments) -> Array:
    """2 tr(d_p T d_q T), with T as a matrix."""
    weighted = alpha[:, None] * scaled.kernel(geometry.separations()) * alpha
    weighted += jnp.diag(scaled.excess)
    weighted -= jnp.outer(weighted.sum(axis=1), alpha)
    return 2 * pair_traces(geometry, weighted - jnp.outer(alpha, weighted.sum(axis=0)))


def _apply(geometry: Geometry, alpha: Array, scaled: Moments, rows: Array) -> Array:
    """T times each row."""
    rows = rows - matmul(rows, alpha)[:, None]
    rows = alpha * geometry.convolve(alpha * rows, scaled.kernel) + scaled.excess * rows
    return rows - rows.sum(axis=1, keepdims=True) * alpha


class Probes(NamedTuple):
    """Rows that roughly span T's strongest modes, and the sources of the samples.

    Each source is a row of random signs or, on a grid, a key for a group of random fields.
    """

    modes: Array
    sources: Array


def draw_probes(
    key: Array, geometry: Geometry, alpha: Array, scaled: Moments, modes: int, samples: int
) -> Probes:
    """Random probes for a field."""
    first, second = jax.random.split(key)
    start = jax.random.normal(first, (min(modes, geometry.size), geometry.size), alpha.dtype)
    strong = jnp.linalg.qr(lax.stop_gradient(_apply(geometry, alpha, scaled, start)).T)[0].T
    if isinstance(geometry, Grid):
        return Probes(strong, jax.random.split(second, samples))
    flips = jax.random.rademacher(second, (samples, geometry.size), alpha.dtype)
    return Probes(strong, flips * (alpha > 0))


def probed_traces(
    geometry: Geometry, alpha: Array, scaled: Moments, probes: Probes
) -> tuple[Array, Array]:
    """The traces as an exact part, and one unbiased sample of the rest for each source.

    Write T = FᵀF + R, with F the Nyström factor on the strong modes. Every term that holds F is
    summed exactly, and only tr(d R d R) is sampled. A long-ranged field has few modes, on which
    plain sampling would converge slowly.
    """
    images = _apply(geometry, alpha, scaled, probes.modes)
    core = matmul(probes.modes, images.T)
    ridge = jnp.finfo(core.dtype).eps ** 0.5 * jnp.trace(core) + jnp.finfo(core.dtype).tiny
    lower = jnp.linalg.cholesky(core + ridge * jnp.eye(len(core), dtype=core.dtype))
    factor = jax.scipy.linalg.solve_triangular(lower, images, lower=True)

    def rest(rows: Array) -> Array:
        return _apply(geometry, alpha, scaled, rows) - matmul(matmul(rows, factor.T), factor)

    @jax.checkpoint
    def of_mode(mode: Array) -> Array:
        near = geometry.neighbour_sums(mode)
        along = matmul(near, factor.T)
        return 2 * matmul(near, rest(near).T) + matmul(along, along.T)

    @jax.checkpoint
    def of_signs(signs: Array) -> Array:
        near = geometry.neighbour_sums(rest(signs[None])[0])
        sample = matmul(geometry.neighbour_sums(signs), rest(near).T)
        return sample + sample.T

    def deflate(key: Array, rows: Array) -> Array:
        # R is what remains of T once the modes are measured, with the ridge as their noise.
        noise = jnp.sqrt(ridge) * jax.random.normal(key, (len(core), 1), core.dtype)
        seen = matmul(probes.modes, rows.T) + noise
        return rows - matmul(jax.scipy.linalg.solve_triangular(lower, seen, lower=True).T, factor)

    known = 2 * lax.map(of_mode, factor).sum(axis=0)
    if isinstance(geometry, Grid):
        return known, twin_samples(probes.sources, geometry, alpha, scaled, deflate)
    return known, lax.map(of_signs, probes.sources)


def nearest_definite(matrix: Array) -> Array:
    """Lift the negative eigenvalues that sampling leaves, keeping the unbiased derivative."""
    fixed = lax.stop_gradient(matrix)
    spread = safe_sqrt(jnp.abs(jnp.diagonal(fixed)))
    inverse = divide(1, spread, spread > 0)
    values, vectors = jnp.linalg.eigh(inverse[:, None] * fixed * inverse)
    vectors = spread[:, None] * vectors
    return matrix - matmul(vectors * jnp.minimum(values, 0), vectors.T)
