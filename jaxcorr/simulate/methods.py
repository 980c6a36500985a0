"""Ways to draw a Gaussian field. None suits every model, so each measures its own error.

`factor` returns a square root of the covariance, and the largest difference between the
covariance that it gives and the model's. `draw` applies that root to white noise.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcorr._arrays import divide, is_traced, matmul, safe_sqrt
from jaxcorr.geometry.base import Geometry, Kernel
from jaxcorr.geometry.fourier import Torus, along, fast_length
from jaxcorr.geometry.grid import Grid

MAX_DENSE_POINTS = 8192
MAX_DENSE_PIXELS = 4096
MAX_SPLIT_CELLS = 2**26
WAVES = 16


class Method(NamedTuple):
    """One way to simulate."""

    name: str
    factor: Callable[[Any, Kernel, Any], tuple[Any, Array]]
    draw: Callable[[Any, Any, Array], Array]


@jax.custom_jvp
def _matrix_root(matrix: Array) -> Array:
    """The symmetric square root. Unlike Cholesky's factor it exists for a singular matrix."""
    return _root_parts(matrix)[0]


def _root_parts(matrix: Array) -> tuple[Array, Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    roots = safe_sqrt(jnp.where(values > jnp.finfo(values.dtype).eps * values[-1] / 4, values, 0))
    return matmul(vectors * roots, vectors.T), roots, vectors


@_matrix_root.defjvp
def _matrix_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Divides by sums of eigenvalues' roots, where eigh's own rule divides by their differences.
    root, roots, vectors = _root_parts(primals[0])
    sums = roots[:, None] + roots
    change = matmul(vectors.T, matmul(tangents[0], vectors)) * divide(1, sums, sums > 0)
    return root, matmul(vectors, matmul(change, vectors.T))


def _dense_factor(geometry: Geometry, model: Kernel, dtype: Any) -> tuple[Array, Array]:
    covariance = model(geometry.separations()).astype(dtype)
    root = _matrix_root(covariance)
    # What was dropped is a definite matrix, so its largest entry is on the diagonal.
    return root, jnp.abs(jnp.sum(root**2, axis=1) - jnp.diagonal(covariance)).max()


def _dense_draw(geometry: Geometry, root: Array, key: Array) -> Array:
    return matmul(root, jax.random.normal(key, (len(root),), root.dtype)).reshape(geometry.shape)


def _corner_separations(grid: Grid, torus: Torus) -> Array:
    ndim = len(grid.shape)
    return grid.distance([along(jnp.arange(n), k, ndim) for k, n in enumerate(torus.corner)])


def _embed(grid: Grid, torus: Torus, covariance: Array) -> tuple[Array, Array]:
    """The root spectrum of a covariance on the torus, and its error on the field's lags."""
    spectrum = torus.even_forward(covariance)
    round_off = jnp.finfo(spectrum.dtype).eps * jnp.linalg.norm(spectrum) / spectrum.size**0.5
    spectrum = jnp.where(spectrum > round_off, spectrum, 0)
    field = tuple(slice(lag + 1) for lag in grid.longest_lags)
    return safe_sqrt(spectrum), jnp.abs(torus.even_inverse(spectrum) - covariance)[field].max()


def _filtered_noise(torus: Torus, root: Array, key: Array) -> Array:
    noise = jax.random.normal(key, torus.lengths, root.dtype)
    return torus.inverse(torus.forward(noise) * torus.unfold(root))


def _circulant_factor(grid: Grid, model: Kernel, dtype: Any) -> tuple[Array, Array]:
    return _embed(grid, grid.torus, model(_corner_separations(grid, grid.torus)).astype(dtype))


def _circulant_draw(grid: Grid, root: Array, key: Array) -> Array:
    return _filtered_noise(grid.torus, root, key)


def _expand(coefficients: Array, bases: Sequence[Any]) -> Array:
    """Apply one (pixels, modes) matrix along each axis."""
    for basis in bases:
        coefficients = matmul(jnp.moveaxis(coefficients, 0, -1), basis.T.astype(coefficients.dtype))
    return coefficients


def _chebyshev(shape: tuple[int, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each axis, Chebyshev nodes and the matrix that interpolates from them to the pixels."""
    budget, counts = {1: 256, 2: 1024}.get(len(shape), 1728), {}
    for done, axis in enumerate(np.argsort(shape)):
        counts[axis] = min(shape[axis], 256, int(budget ** (1 / (len(shape) - done)) + 1e-9))
        budget //= counts[axis]
    nodes, bases = [], []
    for axis, size in enumerate(shape):
        count, vander = counts[axis], np.polynomial.chebyshev.chebvander
        x = np.polynomial.chebyshev.chebpts1(count)
        if count == size:
            nodes.append(np.arange(size, dtype=float))
            bases.append(np.eye(size))
        else:
            nodes.append((x + 1) * (size - 1) / 2)
            at_pixels = vander(np.linspace(-1, 1, size), count - 1)
            bases.append(at_pixels @ np.linalg.inv(vander(x, count - 1)))
    return nodes, bases


def _smooth_factor(grid: Grid, model: Kernel, dtype: Any) -> tuple[Array, Array]:
    nodes, bases = _chebyshev(grid.shape)
    root = _matrix_root(model(grid.separations(nodes)).astype(dtype))
    ndim, counts = len(nodes), [len(x) for x in nodes]

    def error_from(pixel: Array) -> Array:
        rows = [jnp.asarray(basis, dtype)[pixel[k], :, None] for k, basis in enumerate(bases)]
        row = _expand(jnp.ones((1,) * ndim, dtype), rows).ravel()
        given = _expand(matmul(root, matmul(root, row)).reshape(counts), bases)
        offsets = [along(jnp.arange(n) - pixel[k], k, ndim) for k, n in enumerate(grid.shape)]
        return jnp.abs(given - model(grid.distance(offsets)).astype(dtype)).max()

    pixels = np.outer([0, 0.13, 0.31, 0.5], grid.shape).astype(int)
    return root, lax.map(error_from, pixels).max()


def _smooth_draw(grid: Grid, root: Array, key: Array) -> Array:
    nodes, bases = _chebyshev(grid.shape)
    at_nodes = matmul(root, jax.random.normal(key, (len(root),), root.dtype))
    return _expand(at_nodes.reshape([len(x) for x in nodes]), bases)


def _tangent_gaussian(grid: Grid, model: Kernel, dtype: Any) -> tuple[Any, Kernel]:
    """The factor of the Gaussian that touches C at the field's diagonal, and what C has left."""
    extent = jnp.asarray(grid.extent)
    value, slope = jax.jvp(model, (extent,), (extent,))
    falling = (value > 0) & (slope < 0)
    # (extent / length)² of the Gaussian, capped where WAVES still describe it.
    steepness = jnp.where(falling, jnp.clip(divide(-slope, value, falling), 1e-8, 64), 1)
    amplitude = jnp.where(falling, value, 0) * jnp.exp(steepness / 2)

    def rest(r: Array) -> Array:
        r = jnp.minimum(r, extent)
        return (model(r) - amplitude * jnp.exp(-steepness * (r / extent) ** 2 / 2)).astype(dtype)

    steps = grid.spacing * jnp.sqrt(steepness) / extent
    return (safe_sqrt(amplitude).astype(dtype), steps.astype(dtype)), rest


def _separable_factor(grid: Grid, model: Kernel, dtype: Any) -> tuple[Any, Array]:
    factor, rest = _tangent_gaussian(grid, model, dtype)
    return factor, jnp.abs(rest(_corner_separations(grid, grid.torus))).max()


def _separable_draw(grid: Grid, factor: Any, key: Array) -> Array:
    deviation, steps = factor
    bases = [_waves(size, steps[axis]) for axis, size in enumerate(grid.shape)]
    return deviation * _expand(
        jax.random.normal(key, (2 * WAVES,) * len(bases), steps.dtype), bases
    )


@functools.cache
def _split_method(torus: Torus) -> Method:
    """C as its tangent Gaussian, which carries the long range, plus a rest of compact support.

    The rest embeds in a torus twice the field's diagonal across.
    """

    def factor(grid: Grid, model: Kernel, dtype: Any) -> tuple[Any, Array]:
        gaussian, rest = _tangent_gaussian(grid, model, dtype)
        root, error = _embed(grid, torus, rest(_corner_separations(grid, torus)))
        return (root, gaussian), error

    def draw(grid: Grid, factors: Any, key: Array) -> Array:
        short, long = jax.random.split(key)
        return _filtered_noise(torus, factors[0], short) + _separable_draw(grid, factors[1], long)

    return Method("split", factor, draw)


def _waves(size: int, step: Array) -> Array:
    """B with B Bᵀ = exp(−(x_i − x_j)²/2) at x = step · index, by quadrature of its spectrum."""
    spacing = 2 * np.pi / (size * step + 7)
    k = (jnp.arange(WAVES, dtype=step.dtype) + 0.5) * spacing
    height = jnp.sqrt(2 * spacing / math.sqrt(2 * np.pi)) * jnp.exp(-(k**2) / 4)
    phase = jnp.arange(size, dtype=step.dtype)[:, None] * step * k
    return jnp.concatenate([height * jnp.cos(phase), height * jnp.sin(phase)], axis=1)


DENSE = Method("dense", _dense_factor, _dense_draw)
CIRCULANT = Method("circulant", _circulant_factor, _circulant_draw)
SEPARABLE = Method("separable", _separable_factor, _separable_draw)
SMOOTH = Method("smooth", _smooth_factor, _smooth_draw)


def methods_for(geometry: Geometry) -> list[Method]:
    """The methods that apply, cheapest first."""
    if not isinstance(geometry, Grid):
        if geometry.size > MAX_DENSE_POINTS:
            raise ValueError(
                f"The simulators take at most {MAX_DENSE_POINTS:,} scattered samples, but the "
                f"geometry has {geometry.size:,}; simulate on a Grid and read it at the points."
            )
        return [DENSE]
    if all(geometry.periodic):
        return [CIRCULANT]
    dense = [DENSE] * (geometry.size <= MAX_DENSE_PIXELS)
    if any(geometry.periodic) or len(geometry.shape) > 4 or geometry.size <= 256:
        return [CIRCULANT, *dense]
    # With a traced spacing, pixels are taken to be square; the measured error covers that.
    steps = np.asarray(1.0 if is_traced(geometry.spacing) else geometry.spacing)
    steps = np.broadcast_to(steps, len(geometry.shape))
    axes = zip(geometry.shape, np.linalg.norm(steps * geometry.longest_lags) / steps, strict=True)
    lengths = tuple(1 if n == 1 else fast_length(max(2 * n, math.ceil(2 * x))) for n, x in axes)
    split = [_split_method(Torus(geometry.shape, lengths))]
    return [SEPARABLE, CIRCULANT, SMOOTH, *split * (math.prod(lengths) <= MAX_SPLIT_CELLS), *dense]
