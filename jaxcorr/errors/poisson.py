"""What the third and fourth cumulants of Poisson counts add to a covariance.

The pair sums are RᵀQ_pR, with Q_p = W d_p W = A d_p A − Σ_m (z_pm u_mᵀ + u_m z_pmᵀ) and
z_pm = A K^m_p − ½ Σ_n N^mn_p u_n. Expanding Q leaves only convolutions, so any size is exact.
"""

import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import OrderOne
from jaxcorr.estimator.measurement import Measured
from jaxcorr.estimator.terms import Coupling, each_column
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.types import Array, BinMatrix, Float, Map, Neighbours


def _both_ways(x: BinMatrix) -> BinMatrix:
    return x + x.T


def _partners(coupling: Coupling, k: int) -> Float[Array, "columns bins samples"]:
    """z on map k, which goes with the other map's u."""
    here = coupling.sides[k]
    there = coupling.sides[-1 - k]
    products = coupling.products if k else coupling.products.swapaxes(0, 1)
    near = each_column(coupling.engine.neighbour_sums, there.weighted)
    return here.weights * near - matmul(products.swapaxes(1, 2), here.weighted) / 2


def _squares(coupling: Coupling, z: list[Array], gains: list[Map], kernel: Kernel) -> BinMatrix:
    """Σ_ij (Q_p)_ij (Q_q)_ij C_ij / (e_i e_j)."""
    engine = coupling.engine
    sides = coupling.sides
    u = [side.weighted for side in sides]
    h = [side.weights * gain for side, gain in zip(sides, gains, strict=True)]
    total = engine.times(kernel).overlap(h[0] * sides[0].weights, h[-1] * sides[-1].weights)
    for here in range(len(sides)):
        there = -1 - here

        def one(m: tuple[Array, Array], here: int = here, there: int = there) -> Array:
            z_m, u_m = m
            near = engine.times(kernel).neighbour_sums(h[there] * u_m)
            spread = engine.convolve(gains[there] * u_m * u[there], kernel)
            alike = matmul(z_m * gains[here], jnp.sum(z[here] * spread[:, None], axis=0).T)

            def unlike(n: tuple[Array, Array]) -> Array:
                spread = engine.convolve(gains[there] * u_m * n[0], kernel)
                return matmul(z_m * gains[here] * n[1], spread.T)

            crossed = each_column(unlike, (z[there], u[here])).sum(axis=0)
            return alike + crossed - _both_ways(matmul(near, (h[here] * z_m).T))

        # One map plays both parts.
        total += each_column(one, (z[here], u[there])).sum(axis=0) * (2 // len(sides))
    return total


def _spread(coupling: Coupling, z: list[Array], kernel: Kernel, k: int) -> Neighbours:
    """U_i = Σ_j (Q_p)_ij C_ij, for the samples i of side k."""
    engine, here, there = coupling.engine, coupling.sides[k], coupling.sides[-1 - k]
    spread = here.weights * engine.times(kernel).neighbour_sums(there.weights)
    spread -= jnp.sum(z[k] * engine.convolve(there.weighted, kernel)[:, None], axis=0)
    across = each_column(lambda m: m[1] * engine.convolve(m[0], kernel), (z[-1 - k], here.weighted))
    return spread - across.sum(axis=0)


def poisson_terms(measured: Measured, scaled: OrderOne) -> Float[Array, "pairs pairs bins bins"]:
    """The addition to the covariance of the corrected sums.

    With D the diagonal of Q, and L the noise that is subtracted for a count in each sample, it is
    EΣEᵀ + 2UEᵀ + 2EUᵀ + `_squares`, where E = D − L. Noise that is taken from each sample's own
    counts has E = 0; that from the mean rate does not.
    """
    engine, pairs = measured.engine, measured.pairs
    gains = {k: noise.gain for k, noise in enumerate(scaled.noises) if noise.gain is not None}
    couplings = [part.coupling for part in measured.parts]
    partners = [[_partners(x, k) for k in range(len(x.sides))] for x in couplings]
    total = jnp.zeros(
        (len(pairs), len(pairs), engine.bins.count, engine.bins.count), measured.dtype
    )
    excesses = {}
    for n, (a, b) in enumerate(pairs):
        if a == b and a in gains and not measured.detectors[a].projects:
            side = measured.sides[a]
            diagonal = engine.bins.self_pairs(measured.dtype)[:, None] * side.weights**2
            diagonal -= 2 * jnp.sum(partners[n][0] * side.weighted[:, None], axis=0)
            excesses[a] = _excess(diagonal * gains[a], side.weights)
    for n, ((a, b), coupling, z) in enumerate(zip(pairs, couplings, partners, strict=True)):
        kernel, ends = scaled.kernels[a][b], sorted({a, b})
        if a in gains and b in gains:
            squares = _squares(coupling, z, [gains[k] for k in ends], kernel)
            total = total.at[n, n].add(squares * 2 / len(ends))
        for k, end in enumerate(ends):
            if end in excesses:
                spread = gains[end] * _spread(coupling, z, kernel, k)
                tie, own = matmul(spread, excesses[end].T) * 2 / len(ends), pairs.index((end, end))
                total = total.at[n, own].add(tie).at[own, n].add(tie.T)
        if a in excesses and b in excesses:
            image = engine.convolve(excesses[a], kernel)
            image += scaled.noises[a].variance * excesses[a] if a == b else 0
            tie = matmul(image, excesses[b].T) * len(ends) / 2
            first, second = pairs.index((a, a)), pairs.index((b, b))
            total = total.at[first, second].add(tie).at[second, first].add(tie.T)
    return total


def _excess(diagonal: Neighbours, alpha: Map) -> Neighbours:
    """E, from D/e and the weights of the mean rate."""
    return diagonal - diagonal.sum(axis=1)[:, None] * alpha


def cumulant_terms(
    diagonal: Neighbours, spread: Neighbours, squares: BinMatrix, sigma: Array, alpha: Map | None
) -> BinMatrix:
    """The Poisson terms of one map, on the host. `alpha` gives the mean rate, if that is noise."""
    if alpha is None:
        return 2 * squares
    excess = _excess(diagonal, alpha)
    return 2 * squares + excess @ sigma @ excess.T + 2 * _both_ways(spread @ excess.T)
