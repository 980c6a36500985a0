"""The estimator's exact ensemble mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import matmul
from jaxcorr.estimator.measurement import Detector, Prepared, Setup
from jaxcorr.estimator.result import Estimate, assemble, make_sums
from jaxcorr.estimator.terms import Coupling, each_column
from jaxcorr.geometry.kernels import Kernel


def signal_sums(coupling: Coupling, kernel: Kernel) -> tuple[Array, Array]:
    """tr(d_p W C W), and the average of C over all pairs.

    For the mean alone this is Σ_ij d_ij(p) α_i α_j (C_ij − 2 B¹_i + B²), in the paper's symbols.
    """
    geometry, sides = coupling.geometry, coupling.sides
    spread = [geometry.convolve(side.weighted, kernel) for side in sides]

    def mixed(k: int) -> Array:
        pairs = (sides[-1 - k].weights * spread[k], sides[k].weighted)
        return each_column(lambda x: geometry.pair_sums(*x), pairs).sum(axis=0)

    inner = matmul(spread[0], sides[-1].weighted.T)
    direct = geometry.pair_sums(sides[0].weights, sides[1].weights if sides[1:] else None, kernel)
    both = 2 * mixed(0) if len(sides) == 1 else mixed(0) + mixed(1)
    return direct - both + coupling.contracted(inner), inner[0, 0]


def expectation(
    setup: Setup, prepared: Prepared, model: Kernel, mean: Array | float = 0.0
) -> Estimate:
    """The mean estimate for a field with this C and this mean, or these two means."""
    coupling, means = prepared.coupling, jnp.broadcast_to(jnp.asarray(mean, setup.dtype), 2)
    signal, level = signal_sums(coupling, setup.blurred(model))
    noise = prepared.noise.sum(axis=0)
    if setup.counted and not setup.crossed:
        detector, rows = Detector.of(setup.fields[0]), prepared.noise
        if setup.projects:
            rows = jax.vmap(coupling.white_noise)(detector.excesses(coupling.weights))
        noise = (means[0] * rows[0] + rows[1] / detector.unit) / detector.unit
    sums = make_sums(coupling.response, signal + noise, noise, *means)
    # Not (signal + noise) − noise, which loses a faint signal.
    corrected = jnp.where(coupling.response.populated, signal, 0) + 0 * sums.corrected
    sums = sums._replace(corrected=corrected, level=level)
    return assemble(setup.geometry.bins, sums, coupling.scale, prepared.solver)
