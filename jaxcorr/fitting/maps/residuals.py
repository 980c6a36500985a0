"""Whether a model describes a map: its whitened residuals should show no correlation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxcorr.bins.kernels import Kernel
from jaxcorr.fitting.maps.blocks import NOBODY
from jaxcorr.fitting.maps.restricted import Restricted
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, Float, Index, Int, Scalar

# Pairs within a block go in so many bins, this many to an octave, down from the field's extent.
RINGS, PER_OCTAVE = 48, 2
# A bin with fewer pairs than this is left out.
FEWEST_PAIRS = 8
# So are those beyond this many neighbours of each sample. Their sums hang on a few modes, and
# would raise false alarms.
NEIGHBOURS = 32
# Tails are heavy if the kurtosis is this many of its standard errors above a Gaussian's.
HEAVY = 2


class Misfit(NamedTuple):
    """What the whitened residuals say of a fit."""

    chi2: Scalar  # Of their variance, and of their products by separation.
    terms: Index
    tails: Scalar  # What their kurtosis adds to the variance of the logarithm of their variance.
    round_off: Scalar  # As for a `Factor`.


@compiled()
def misfit(data: Restricted, model: Kernel) -> Misfit:
    """Each term of χ² is judged by the scatter of its products, so skewed values raise no alarm."""
    whiten = data.whitener(model)
    lower, _, round_off = data.factor(model)
    # The knots' best values would take out some noise too. Drawn from their posterior, they do not.
    is_knot = jnp.arange(len(lower) - 1) < len(lower) - data.columns.shape[1]
    scatter = is_knot * jax.random.normal(jax.random.key(0), is_knot.shape, jnp.float32)
    amplitudes = solve_triangular(lower[:-1, :-1], lower[-1, :-1] + scatter, lower=True, trans=1)

    def moments(members: Int[Array, " width"]) -> Float[Array, "terms 3"]:
        residuals = matmul(whiten(members).columns, jnp.append(-amplitudes, 1))
        own = members[data.blocks.given :]
        octaves = jnp.log2(data.space.extent / data.pairs_between(own, own).separation)
        rings = jnp.clip(PER_OCTAVE * octaves, 0, RINGS - 1).astype(int)
        same = jnp.eye(len(own), dtype=bool)
        counted = jnp.tril((own != NOBODY)[:, None] & (own != NOBODY))
        products = jnp.outer(residuals, residuals) - same
        rings = jnp.where(counted, jnp.where(same, RINGS, rings), NOBODY).ravel()
        powers = (products, products**2, jnp.ones_like(products))
        return jnp.stack([jax.ops.segment_sum(x.ravel(), rings, RINGS + 1) for x in powers], axis=1)

    sums, squares, pairs = data.total(lambda group: jax.lax.map(moments, group).sum(axis=0)).T
    nearer = jnp.cumsum(pairs[::-1])[::-1] - pairs[-1]
    used = (pairs >= FEWEST_PAIRS) & (2 * nearer <= NEIGHBOURS * pairs[-1])
    second = 1 + sums[-1] / pairs[-1]
    fourth = squares[-1] / pairs[-1] + 2 * second - 1
    excess = divide(fourth, second**2, second > 0) - 3
    tails = jnp.where(excess > HEAVY * jnp.sqrt(24 / pairs[-1]), excess / pairs[-1], 0)
    return Misfit(divide(sums**2, squares, used).sum(), used.sum(), tails, round_off)
