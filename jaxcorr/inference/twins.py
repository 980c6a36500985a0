"""Sampling tr(d_p R d_q R) on a grid, from pairs of random fields.

If ⟨x x′ᵀ⟩ = R, and y and y′ are an independent draw, then (xᵀd_p y)(x′ᵀd_q y′) has that trace as
its mean. The *twins* x and x′ each take a square root of C's spectrum, and x′ takes its sign too,
so no embedding need be positive. A pair of fields costs no transform of its own, and all bins
come at once: many more samples fit in the time that rows of signs would take.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcorr._arrays import divide, matmul
from jaxcorr.geometry.fourier import along
from jaxcorr.geometry.grid import Grid
from jaxcorr.inference.moments import Moments

# Every two of this many fields make a pair.
GROUP = 8


def _split(product: Array, floor: Array | float) -> Array:
    """Two factors of like size. The first is held still, so derivatives stay finite at zero."""
    first = lax.stop_gradient(jnp.sqrt(jnp.abs(product) + floor))
    return jnp.stack([first, divide(product, first, first > 0)])


def _signs(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """Random signs, 32 to a draw."""
    words = jax.random.bits(key, (*shape[:-1], -(-shape[-1] // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return 2 * bits.reshape(*shape[:-1], -1)[..., : shape[-1]].astype(dtype) - 1


def _level_off(grid: Grid, values: Array) -> tuple[Array, Array]:
    """C on the lags less Σ b lag², and each axis's b, chosen to make C level where it wraps.

    A kink there would fill the twins with waves that cancel only on average. Once the mean is
    subtracted, b lag² is the covariance of a random slope of variance −2b.
    """
    curvatures = []
    for axis, (most, wraps) in enumerate(zip(grid.longest_lags, grid.periodic, strict=True)):
        rise = values.take(most, axis) - values.take(max(most - 1, 0), axis)
        b = lax.stop_gradient(rise.mean()) * (0 if wraps else 1 / (2 * most - 1))
        lags = jnp.minimum(jnp.arange(values.shape[axis]), most).astype(values.dtype)
        values -= b * along(lags**2, axis, values.ndim)
        curvatures.append(b)
    return values, jnp.stack(curvatures)


def twin_samples(
    keys: Array, grid: Grid, alpha: Array, scaled: Moments, deflate: Callable[[Array, Array], Array]
) -> Array:
    """One sample of 2 tr(d_p R d_q R) for each key. `deflate(key, twins)` turns T into R."""
    torus, eps = grid.torus, float(jnp.finfo(alpha.dtype).eps)
    level, curvatures = _level_off(grid, grid.on_lags(scaled.kernel, alpha.dtype))
    filters = jax.vmap(torus.unfold)(_split(torus.even_forward(level), eps))
    slopes = _split(-2 * curvatures, 0)
    places = jnp.indices(grid.shape, alpha.dtype).reshape(len(grid.shape), -1)
    noises = _split(scaled.excess, eps * alpha**2)

    def draw(key: Array) -> Array:
        first, second, third, fourth = jax.random.split(key, 4)
        waves = torus.forward(_signs(first, torus.lengths, alpha.dtype))
        twins = lax.map(lambda each: torus.inverse(waves * each).ravel(), filters)
        twins += matmul(slopes * _signs(second, curvatures.shape, alpha.dtype), places)
        twins = alpha * twins + noises * _signs(third, alpha.shape, alpha.dtype)
        return deflate(fourth, twins - twins.sum(axis=1, keepdims=True) * alpha)

    @jax.checkpoint
    def of_group(key: Array) -> Array:
        fields = lax.map(draw, jax.random.split(key, GROUP))
        left, right = lax.map(grid.sums_between, fields.swapaxes(0, 1))
        sample = matmul(left.T, right) / len(left)
        return sample + sample.T

    return lax.map(of_group, keys)
