"""Putting catalogues of unlike depth on one scale, so that they can be stacked.

A catalogue's pair sums go as its density squared, which depends on its depth, its weights and its
number of randoms. Only their contrast is the same in every field.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr.estimator.equations import Equations, Tally
from jaxcorr.estimator.gathering import PerField
from jaxcorr.support.arithmetic import divide, magnitude, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Scalar


class AtOneDensity(NamedTuple):
    """Fields whose equations can be averaged."""

    equations: Equations
    factors: PerField  # What each one's C has been multiplied by.
    depths: PerField  # And what its weight must be, to count by its pairs of objects.
    objects: Scalar  # As `Equations.objects`.


@compiled(light=True)
def at_one_density(
    fields: Equations, scales: PerField, weights: PerField, stacked: PerField
) -> AtOneDensity:
    """The fields at their root-mean-square density, each with the noise of the whole stack.

    Those that are `stacked` already have that as their `Equations.objects`, and others have zero.
    """
    used = weights != 0
    means, scales = jnp.where(used[:, None], fields.means, 1), jnp.where(used, scales, 0)
    own, parts = 0 * means, jnp.ones_like(scales)
    if (tally := fields.tally) is not None:
        own, parts = jnp.where(used[:, None], tally.shot, own), jnp.where(used, tally.share, parts)
    # One over the number of objects, or for a stack over the root of their summed squares.
    noise = own / means**2 / jnp.sqrt(parts)[:, None]
    counts = jnp.where(noise > 0, divide(1, noise, noise > 0), scales[:, None] * means)
    counts = jnp.where(used & (stacked > 0), stacked, jnp.prod(safe_sqrt(counts), axis=1))
    pairs, areas = ((x / magnitude(x)) ** 2 for x in (counts, scales))
    objects = magnitude(counts) * jnp.sqrt(matmul(weights, pairs))
    pairs, areas = (x / matmul(weights, x) for x in (pairs, areas))
    shares = weights * pairs

    unit = magnitude(means)
    density = unit * jnp.sqrt(matmul(weights * areas, (means / unit) ** 2))
    share = matmul(shares**2, parts)
    alone = safe_sqrt(share * matmul(shares**2, noise**2)) * density**2
    both = jnp.prod(safe_sqrt(own), axis=1)
    shot = matmul(shares, divide(fields.shot, both, both > 0)) * jnp.prod(safe_sqrt(alone))
    factors = divide(jnp.prod(density) - shot, fields.squared_mean, used)

    common = density, shot, fields.tally and Tally(alone, share)
    means, shots, tallies = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(used), *x.shape)), common
    )
    sums = {name: (getattr(fields, name).T * factors).T for name in ("naive", "corrected", "level")}
    equations = replace(fields, means=means, shot=shots, tally=tallies, **sums)
    return AtOneDensity(equations, factors, divide(pairs, areas, used), objects)
