"""Pairs of random fields on a grid whose cross-covariance is a given kernel.

The *twins* each take a square root of the kernel's spectrum, and the second takes its sign too,
so no embedding need be positive.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import matmul, random_signs, twin_factors
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel

if TYPE_CHECKING:
    from jaxcorr.geometry.grid import Grid


def _level_off(grid: Grid, values: Array) -> tuple[Array, Array]:
    """C on the lags less Σ b lag², and each axis's b, chosen to make C level where it wraps.

    A kink there would fill the twins with waves that cancel only on average. Once the mean is
    subtracted, b lag² is the covariance of a random slope of variance −2b.
    """
    curvatures = []
    for axis, (most, wraps) in enumerate(zip(grid.longest_lags, grid.periodic, strict=True)):
        rise = values.take(most, axis) - values.take(max(most - 1, 0), axis)
        b = lax.stop_gradient(rise.mean()) * (0 if wraps else 1 / (2 * most - 1))
        values -= b * jnp.minimum(abs(grid.torus.lags()[axis]), most).astype(values.dtype) ** 2
        curvatures.append(b)
    return values, jnp.stack(curvatures)


def twin_fields(grid: Grid, kernel: Kernel, dtype: Any) -> Callable[[Array], Array]:
    """A function from a key to twins, of shape (2, size), for a kernel of order one."""
    torus = grid.torus
    level, curvatures = _level_off(grid, grid.on_lags(kernel, dtype))
    roots = twin_factors(torus.even_forward(level), float(jnp.finfo(dtype).eps))
    slopes = twin_factors(-2 * curvatures, 0)
    places = jnp.indices(grid.shape, dtype).reshape(len(grid.shape), -1)

    def draw(key: Array) -> Array:
        first, second = jax.random.split(key)
        waves = torus.forward(random_signs(first, torus.lengths, dtype))
        twins = lax.map(lambda root: torus.filtered(waves, root).ravel(), roots)
        return twins + matmul(slopes * random_signs(second, curvatures.shape, dtype), places)

    return draw
