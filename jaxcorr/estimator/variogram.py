"""The variogram, an independent route to the same shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import ArrayLike, magnitude, matmul, nan_unless, require_in_range
from jaxcorr._compiling import lenient
from jaxcorr.estimator.describe import Given, checked_maps, describe
from jaxcorr.estimator.measurement import Setup
from jaxcorr.estimator.solve import solver
from jaxcorr.estimator.terms import make_response
from jaxcorr.geometry.base import Geometry


class Variogram(NamedTuple):
    """A variogram over the bins asked for. Invalid bins hold 0.

    Attributes:
        separation: The middle of each bin, or each node.
        semivariance: γ = C(0) − C.
        correlation: −γ less its mean over the valid bins, to compare with `Estimate.correlation`.
        valid: Whether the data determine each bin.
    """

    separation: Array
    semivariance: Array
    correlation: Array
    valid: Array


@lenient
def variogram(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> Variogram:
    """γ_p = Σ_ij d_ij(p) α_i α_j (s_i − s_j)² / 2n_p, less the bias of the noise.

    The sum runs over distinct samples. On the linear basis the result is the least-squares fit
    to the same half squared differences. Arguments are those of `estimate`.
    """
    setup = describe(geometry, Given(weights, noise_variance=noise_variance, values=values))
    result = _variogram(setup, checked_maps(setup, [values])[0][0])
    require_in_range(result.semivariance)
    return result


@jax.jit
def _variogram(setup: Setup, values: Array) -> Variogram:
    geometry, bins, field = setup.geometry.cached(setup.dtype), setup.geometry.bins, setup.fields[0]
    side = setup.projection(field)
    alpha, own = side.weights, jnp.arange(bins.count) == bins.self_bin()
    values = jnp.where(alpha != 0, side.residual(side.residual(values)), 0)
    unit = magnitude(values)
    values = values / unit
    noise = 0 if field.noise_variance is None else field.noise_variance / unit / unit
    halves = geometry.pair_sums(alpha, alpha * (values**2 - noise))
    halves += own * jnp.sum(alpha**2 * noise) - geometry.pair_sums(alpha * values)

    # H γ = halves. Taking the average over all pairs out of both sides leaves the same kind of
    # system as the estimator's, with the same treatment of undetermined bins.
    overlap = geometry.overlap(alpha)
    round_off = geometry.round_off(alpha, alpha, overlap.sum(axis=1))
    round_off += 64 * jnp.finfo(alpha.dtype).eps * own * jnp.sum(alpha**2)
    overlap -= jnp.diag(own * jnp.sum(alpha**2))
    total = jnp.where(jnp.sum(alpha != 0) > 1, overlap.sum(), 1)
    overlap, halves = overlap / total, halves / total
    n = overlap.sum(axis=1)
    response = make_response(
        overlap - jnp.outer(n, n), n, jnp.diagonal(overlap), round_off / total, n[:0]
    )
    solved = solver(response, bins)
    sums = halves - n * halves.sum()
    full = matmul(solved.inverse, sums)
    semivariance = jnp.where(solved.valid, (full + halves.sum() - matmul(n, full))[bins.visible], 0)
    sound = jnp.all(jnp.isfinite(halves))
    return Variogram(
        bins.limits()[1].astype(alpha.dtype),
        nan_unless(sound, semivariance * unit * unit),
        nan_unless(sound, -matmul(solved.shape, sums) * unit * unit),
        solved.valid & sound,
    )
