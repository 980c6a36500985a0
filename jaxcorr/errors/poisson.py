"""What the third and fourth cumulants of Poisson counts add to a covariance.

The pair sums are RᵀQ_pR, with Q_p = W d_p W = A d_p A − Σ_m (z_pm u_mᵀ + u_m z_pmᵀ) and
z_pm = A K^m_p − ½ Σ_n N^mn_p u_n. Expanding Q leaves only convolutions, so any size is exact.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import Scaled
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


def poisson_terms(coupling: Coupling, scaled: Scaled, from_counts: bool) -> BinMatrix:
    """The addition to the covariance of the corrected sums.

    The noise that is subtracted comes from the mean rate or, if `from_counts`, from each sample.
    """
    engine = coupling.engine
    side = coupling.sides[0]
    kernel = scaled.kernels[0][-1]
    z = [_partners(coupling, k) for k in range(len(coupling.sides))]
    gains = [noise.gain for noise in scaled.noises if noise.gain is not None]
    squares = _squares(coupling, z, gains, kernel)
    if len(coupling.sides) == 2:
        return squares  # The two maps' noise is independent, but its level is not.

    variance = scaled.noises[0].variance
    gain = gains[0]
    alpha = side.weights
    u = side.weighted
    own_pair = engine.bins.self_pairs(alpha.dtype)[:, None] * alpha**2
    diagonal = (own_pair - 2 * jnp.sum(z[0] * u[:, None], 0)) * gain  # D/e
    spread = alpha * engine.times(kernel).neighbour_sums(alpha)
    spread -= jnp.sum(z[0] * engine.convolve(u, kernel)[:, None], axis=0)
    spread -= each_column(lambda m: m[1] * engine.convolve(m[0], kernel), (z[0], u)).sum(axis=0)
    spread *= gain  # U/e

    def times_sigma(rows: Array) -> Array:
        return engine.convolve(rows, kernel) + variance * rows

    return cumulant_terms(diagonal, spread, squares, times_sigma, None if from_counts else alpha)


def cumulant_terms(
    diagonal: Neighbours,
    spread: Neighbours,
    squares: BinMatrix,
    times_sigma: Callable[[Array], Array],
    alpha: Map | None,
) -> BinMatrix:
    """The terms from D/e, U/e and `_squares`. `alpha` gives the mean rate, if that is the noise."""
    dot = np.matmul if isinstance(diagonal, np.ndarray) else matmul
    tie = times_sigma(diagonal) + 2 * spread  # Cov(RᵀQ_pR, R_i)
    fourth = _both_ways(dot(tie + 2 * spread, diagonal.T) + 2 * squares) / 2

    # The subtracted noise is linear in R, so it varies, and is tied to the quadratic form.
    if alpha is None:
        linear = diagonal
        own = dot(diagonal, (tie - 2 * spread).T)
    else:
        v = diagonal.sum(axis=1)
        linear = v[:, None] * alpha
        own = v[:, None] * v * dot(times_sigma(alpha[None])[0], alpha)
    return fourth - _both_ways(dot(tie, linear.T)) + own
