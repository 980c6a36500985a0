"""The Matérn function, with derivatives in its order, which JAX's Bessel functions lack."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.support.types import Array, Float, Scalar

# ln x runs over this range in the table. Beyond it the function is level to working precision.
LOWEST = -20.0
HIGHEST = 6.5
NODES = 1024
# Under this x, two samples are at one position.
ZERO = 1e-18
# The integral takes this many steps, between where its terms are e^−TAIL of their peak.
QUADRATURE = 128
TAIL = 40


def _logarithm(x: Float[Array, "*shape"], order: Scalar | float) -> Float[Array, "*shape"]:
    """ln of ∫ t^(ν−1) exp(−t − x²/4t) dt / Γ(ν), by the trapezium rule in ln t."""
    fixed = lax.stop_gradient(order)
    low = jnp.maximum(jnp.log(x**2 / 4 / (TAIL + x)), jnp.log(fixed) - TAIL / fixed - 3)
    step = (jnp.log(TAIL + x + 2.5 * fixed) - low) / (QUADRATURE - 1)
    u = low + step * jnp.arange(QUADRATURE, dtype=x.dtype)[:, None]
    terms = order * u - jnp.exp(u) - x**2 / 4 * jnp.exp(-u)
    return jax.nn.logsumexp(terms, axis=0) + jnp.log(step) - lax.lgamma(order)


def matern(x: Float[Array, "*shape"], order: Scalar | float) -> Float[Array, "*shape"]:
    """2^(1−ν) x^ν K_ν(x) / Γ(ν), interpolated from a table, since x may hold every pair."""
    step = (HIGHEST - LOWEST) / (NODES - 1)
    nodes = jnp.exp(LOWEST + step * jnp.arange(NODES, dtype=x.dtype))
    table = _logarithm(nodes, jnp.asarray(order, x.dtype))
    is_zero = x < ZERO
    place = jnp.clip((jnp.log(jnp.where(is_zero, 1, x)) - LOWEST) / step, 1, NODES - 3)
    k = jnp.floor(place).astype(int)
    t = place - k
    cubic = (t + 1) * (t - 2) * ((t - 1) * table[k] - t * table[k + 1]) / 2
    cubic += t * (t - 1) * ((t + 1) * table[k + 2] - (t - 2) * table[k - 1]) / 6
    return jnp.where(is_zero, 1, jnp.exp(cubic))
