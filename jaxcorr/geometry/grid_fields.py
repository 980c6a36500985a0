"""The ways to draw a Gaussian field on a grid."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr._support.arrays import is_traced
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, evaluate, is_directional
from jaxcorr.geometry.methods import DENSE, Method, matrix_root
from jaxcorr.sums.fourier.torus import Torus, along, fast_length

if TYPE_CHECKING:
    from jaxcorr.geometry.grid import Grid

MAX_DENSE_PIXELS = 4096
MAX_SPLIT_CELLS = 2**26
WAVES = 16


def _corner_separations(grid: Grid, torus: Torus) -> Array:
    return grid.pairs_at(torus.lags()).separation


def _embed(grid: Grid, torus: Torus, covariance: Array) -> tuple[Array, Array]:
    """The root spectrum of a covariance on the torus, and its error on the field's lags."""
    spectrum = torus.even_forward(covariance)
    round_off = jnp.finfo(spectrum.dtype).eps * jnp.linalg.norm(spectrum) / spectrum.size**0.5
    spectrum = jnp.where(spectrum > round_off, spectrum, 0)
    error = jnp.abs(torus.even_inverse(spectrum) - covariance)
    return safe_sqrt(spectrum), jnp.where(grid.occurs(torus.lags()), error, 0).max()


def _filtered_noise(torus: Torus, root: Array, key: Array) -> Array:
    noise = jax.random.normal(key, torus.lengths, root.dtype)
    return torus.filtered(torus.forward(noise), root)


@functools.cache
def _circulant_method(torus: Torus) -> Method:
    def factor(grid: Grid, model: Kernel, dtype: Any) -> tuple[Array, Array]:
        return _embed(grid, torus, evaluate(model, grid.pairs_at(torus.lags())).astype(dtype))

    return Method("circulant", factor, lambda _, root, key: _filtered_noise(torus, root, key))


def _expand(coefficients: Array, bases: Sequence[Any]) -> Array:
    """Apply one (pixels, modes) matrix along each axis."""
    for basis in bases:
        coefficients = matmul(jnp.moveaxis(coefficients, 0, -1), basis.T.astype(coefficients.dtype))
    return coefficients


def _chebyshev(shape: tuple[int, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each axis, Chebyshev nodes and the matrix that interpolates from them to the pixels."""
    budget = {1: 256, 2: 1024}.get(len(shape), 1728)
    counts = {}
    for done, axis in enumerate(np.argsort(shape)):
        counts[axis] = min(shape[axis], 256, int(budget ** (1 / (len(shape) - done)) + 1e-9))
        budget //= counts[axis]
    nodes = []
    bases = []
    for axis, size in enumerate(shape):
        count = counts[axis]
        vander = np.polynomial.chebyshev.chebvander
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
    root = matrix_root(evaluate(model, grid.pairs_of_lattice(nodes)).astype(dtype))
    ndim = len(nodes)
    counts = [len(x) for x in nodes]

    def error_from(pixel: Array) -> Array:
        rows = [jnp.asarray(basis, dtype)[pixel[k], :, None] for k, basis in enumerate(bases)]
        row = _expand(jnp.ones((1,) * ndim, dtype), rows).ravel()
        given = _expand(matmul(root, matmul(root, row)).reshape(counts), bases)
        offsets = [along(jnp.arange(n) - pixel[k], k, ndim) for k, n in enumerate(grid.shape)]
        return jnp.abs(given - evaluate(model, grid.pairs_at(offsets)).astype(dtype)).max()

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


SEPARABLE = Method("separable", _separable_factor, _separable_draw)
SMOOTH = Method("smooth", _smooth_factor, _smooth_draw)


def methods_for(grid: Grid, model: Kernel) -> list[Method]:
    """The methods that apply, cheapest first."""
    torus = grid.suited_to(model).torus
    circulant = _circulant_method(torus)
    dense = [DENSE] * (grid.size <= MAX_DENSE_PIXELS)
    if all(grid.periodic):
        return [circulant]
    if grid.wraps or len(grid.shape) > 4 or grid.size <= 256:
        return [circulant, *dense]
    if is_directional(model):
        # No Gaussian is tangent in every direction, so long ranges need a wider torus.
        wider = [type(torus)(grid.shape, tuple(k * n for n in torus.lengths)) for k in (2, 6)]
        embeddings = [_circulant_method(each) for each in wider if each.volume <= MAX_SPLIT_CELLS]
        return [circulant, SMOOTH, *embeddings, *dense]
    # With a traced spacing, pixels are taken to be square; the measured error covers that.
    steps = np.asarray(1.0 if is_traced(grid.spacing) else grid.spacing)
    steps = np.broadcast_to(steps, len(grid.shape))
    axes = zip(grid.shape, np.linalg.norm(steps * grid.longest_lags) / steps, strict=True)
    lengths = tuple(1 if n == 1 else fast_length(max(2 * n, math.ceil(2 * x))) for n, x in axes)
    split = [_split_method(Torus(grid.shape, lengths))]
    return [SEPARABLE, circulant, SMOOTH, *split * (math.prod(lengths) <= MAX_SPLIT_CELLS), *dense]
