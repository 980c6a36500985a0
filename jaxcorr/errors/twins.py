"""Pairs of random fields on a lattice whose cross-covariance is a given kernel.

The *twins* each take a square root of the kernel's spectrum, and the second takes its sign too,
so no embedding need be positive.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, evaluate, is_directional
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.fourier.torus import Corner, Torus, corner_pairs, torus_for
from jaxcorr.support.arithmetic import epsilon, matmul, random_signs, twin_factors
from jaxcorr.support.types import Array, Float, Key


def _level_off(
    lattice: Lattice, torus: Torus, values: Corner
) -> tuple[Corner, Float[Array, " axes"]]:
    """C on the lags less Σ b lag², and each axis's b, chosen to make C level where it wraps.

    A kink there would fill the twins with waves that cancel only on average. Once the mean is
    subtracted, b lag² is the covariance of a random slope of variance −2b.
    """
    curvatures = []
    for axis, (most, wraps) in enumerate(zip(lattice.longest_lags, lattice.periodic, strict=True)):
        rise = values.take(most, axis) - values.take(max(most - 1, 0), axis)
        b = lax.stop_gradient(rise.mean()) * (0 if wraps else 1 / (2 * most - 1))
        values -= b * jnp.minimum(jnp.abs(torus.lags()[axis]), most).astype(values.dtype) ** 2
        curvatures.append(b)
    return values, jnp.stack(curvatures)


def twin_fields(lattice: Lattice, kernel: Kernel, dtype: np.dtype) -> Callable[[Key], Array]:
    """A function from a key to twins, of shape (2, size), for a kernel of order one."""
    torus = torus_for(lattice, is_directional(kernel))
    level, curvatures = _level_off(
        lattice, torus, evaluate(kernel, corner_pairs(lattice, torus)).astype(dtype)
    )
    roots = twin_factors(torus.even_forward(level), epsilon(level))
    slopes = twin_factors(-2 * curvatures, 0.0)
    places = jnp.indices(lattice.shape, dtype).reshape(len(lattice.shape), -1)

    def draw(key: Key) -> Array:
        first, second = jax.random.split(key)
        waves = torus.forward(random_signs(first, torus.lengths, dtype))
        twins = lax.map(lambda root: torus.filtered(waves, root).ravel(), roots)
        return twins + matmul(slopes * random_signs(second, curvatures.shape, dtype), places)

    return draw
