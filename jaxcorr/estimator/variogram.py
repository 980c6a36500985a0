"""The variogram, an independent route to the same shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import ArrayLike, magnitude, matmul, nan_unless
from jaxcorr.estimator.inputs import Field, check_field, check_map, check_noise
from jaxcorr.estimator.measurement import Setup, coupled
from jaxcorr.estimator.solve import solver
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


def variogram(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> Variogram:
    """γ_p = Σ_ij d_ij(p) α_i α_j (s_i − s_j)² / 2n_p, less the bias of the noise.

    Self-pairs are included, as everywhere, and count as zero. On the linear basis the result is
    the least-squares fit to the same half squared differences. Arguments are those of `estimate`.
    """
    weights = check_field(geometry, weights, values, noise_variance).weights
    values = check_map(geometry, "values", values, weights)
    return _variogram(geometry, values, weights, check_noise(geometry, noise_variance, weights))


@jax.jit
def _variogram(geometry: Geometry, values: Array, weights: Array, noise: Any) -> Variogram:
    coupling = coupled(Setup(geometry, (Field(weights),))).coupling
    geometry, alpha, bins = coupling.geometry, coupling.weights, geometry.bins
    values = jnp.where(alpha != 0, values - jnp.sum(alpha * values), 0)
    unit = magnitude(values)
    values, noise = values / unit, 0 if noise is None else noise / unit / unit
    halves = geometry.pair_sums(alpha, alpha * (values**2 - noise))
    halves += coupling.self_pairs * jnp.sum(alpha**2 * noise) - geometry.pair_sums(alpha * values)

    # H γ = halves. Taking the average over all pairs out of both sides leaves the same kind of
    # system as the estimator's, with the same treatment of undetermined bins.
    n, populated = coupling.response.pair_weight, coupling.response.populated
    overlap = jnp.diag(n) if bins.basis == "tophat" else geometry.overlap(alpha)
    normal = jnp.where(populated[:, None] & populated, overlap - jnp.outer(n, n), 0)
    solved = solver(coupling.response._replace(normal=normal), bins)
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
