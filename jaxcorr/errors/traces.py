"""The Gaussian part of a covariance, 2 tr(d_p T d_q T).

T is the covariance of the weighted residuals W s, and d_p the membership matrix. For several maps
T has a block for each two of them, and the covariance of the sums of the pairs ab and cd is
tr(T_ca d_p T_bd d_q) + tr(T_da d_p T_bc d_q).
"""

import itertools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.errors.assumptions import OrderOne
from jaxcorr.estimator.measurement import Measured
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
    return _trace(left, right)


def _trace(left: Array, right: Array) -> BinMatrix:
    return jnp.einsum("ipj,jqi->pq", left, right, precision=lax.Precision.HIGHEST)


def exact_traces(measured: Measured, scaled: OrderOne) -> Float[Array, "pairs pairs bins bins"]:
    """The traces, with T as a matrix."""
    engine, sides = measured.engine, measured.sides

    def block(a: int, b: int) -> Array:
        sigma = engine.space.matrix(scaled.kernels[a][b])
        if (noise := scaled.noise(a, b)) is not None:
            sigma += jnp.diag(jnp.broadcast_to(noise, len(sigma)))
        half = sides[a].weighted_residual(sigma * sides[a].weights)
        return sides[b].weighted_residual(half.T * sides[b].weights)

    def least(a: int, b: int, c: int, d: int) -> tuple[tuple[int, int], ...]:
        """One of the equal forms of tr(T_ab d_p T_cd d_q)."""
        return min(((a, b), (c, d)), ((d, c), (b, a)))

    above = list(itertools.combinations_with_replacement(measured.pairs, 2))
    terms = [(least(c, a, b, d), least(d, a, b, c)) for (a, b), (c, d) in above]
    traces = sorted(set(itertools.chain(*terms)))
    blocks = sorted(set(itertools.chain(*traces)))
    upper = {pair: block(*pair) for pair in {(min(x), max(x)) for x in blocks}}
    matrices = [upper[a, b] if a <= b else upper[b, a].T for a, b in blocks]
    if len(blocks) == 1:
        return 2 * pair_traces(engine, matrices[0])[None, None]
    near = lax.map(engine.neighbour_sums_of_rows, jnp.stack(matrices))
    chosen = np.array([[blocks.index(x) for x in trace] for trace in traces])
    found = lax.map(jax.checkpoint(lambda k: _trace(near[k[0]], near[k[1]])), chosen)
    found = found[np.array([[traces.index(x) for x in both] for both in terms])].sum(axis=1)
    rows, columns = np.triu_indices(len(measured.pairs))
    total = jnp.zeros((len(measured.pairs),) * 2 + found.shape[1:], found.dtype)
    return total.at[columns, rows].set(found.mT).at[rows, columns].set(found)
