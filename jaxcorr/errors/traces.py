"""The Gaussian part of a covariance, 2 tr(d_p T d_q T).

T is the covariance of the weighted residuals W s, and d_p the membership matrix. For two maps T
has a block for each two of them, and d_p is half in each of the blocks off the diagonal.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcorr.errors.assumptions import Scaled
from jaxcorr.estimator.terms import Coupling
from jaxcorr.sums.engine import Engine
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, BinMatrix, Float

# A matrix for each bin then takes several GiB.
MAX_EXACT = 5000

PairMatrix: TypeAlias = Float[Array, "samples samples"]


def require_dense(job: str, engine: Engine, itemsize: int, mend: str) -> None:
    """Refuse a job with a matrix for each bin if the geometry is too large for it."""
    if engine.space.size > MAX_EXACT:
        raise ValueError(
            f"{job} takes at most {MAX_EXACT:,} samples, but the geometry is too large, with "
            f"{engine.space.size:,}. {mend}."
        )
    size = itemsize * (3 * engine.bins.count + 6) * engine.space.size**2
    require_memory(
        f"{job} of {engine.space.size:,} samples in {engine.bins.count} bins", size, mend
    )


def pair_traces(engine: Engine, first: PairMatrix, second: PairMatrix | None = None) -> BinMatrix:
    """tr(X d_p Y d_q), with Y = X by default."""
    left = engine.neighbour_sums_of_rows(first)
    right = left if second is None else engine.neighbour_sums_of_rows(second)
    return jnp.einsum("ipj,jqi->pq", left, right, precision=lax.Precision.HIGHEST)


def exact_traces(coupling: Coupling, scaled: Scaled) -> BinMatrix:
    """The traces, with T as a matrix."""
    engine = coupling.engine
    sides = coupling.sides

    def block(i: int, j: int) -> Array:
        sigma = engine.space.matrix(scaled.kernels[i][j])
        if i == j:
            sigma += jnp.diag(jnp.broadcast_to(scaled.noises[i].variance, len(sigma)))
        half = sides[i].weighted_residual(sigma * sides[i].weights)
        return sides[j].weighted_residual(half.T * sides[j].weights)

    if len(sides) == 1:
        return 2 * pair_traces(engine, block(0, 0))
    return pair_traces(engine, block(0, 0), block(1, 1)) + pair_traces(engine, block(0, 1))
