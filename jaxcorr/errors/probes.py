"""The Gaussian part of a covariance from random probes, for any number of samples."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Lag, Pairs
from jaxcorr.errors.assumptions import OrderOne
from jaxcorr.errors.twins import twin_fields
from jaxcorr.estimator.measurement import Measured, pairs_of
from jaxcorr.estimator.terms import Coupling, each_column
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.arithmetic import (
    added,
    divide,
    magnitude,
    matmul,
    random_signs,
    safe_sqrt,
    twin_factors,
)
from jaxcorr.support.types import Array, Float, Key, Shown, ShownMatrix

# Rows that hold the maps end to end.
Joined: TypeAlias = Float[Array, "rows joined"]
# The probes are sharpened this many times. One in PLAIN follows T alone, and the others the modes
# that the sparsest bins see, from which most of the error comes.
SHARPENINGS = 2
PLAIN = 4


def apply_covariance(measured: Measured, scaled: OrderOne, rows: Joined) -> Joined:
    """T times each row."""
    sides = measured.sides
    maps = jnp.split(rows, len(sides), axis=1)
    parts = [side.weights * side.residual(x) for side, x in zip(sides, maps, strict=True)]
    images: list[list[Array]] = [[] for _ in sides]
    for a, b in pairs_of(len(sides)):
        ends = sorted({a, b})
        sources = jnp.concatenate([parts[k] for k in ends])
        image = measured.engine.convolve(sources, scaled.kernels[a][b])
        if (noise := scaled.noise(a, b)) is not None:
            image += noise * sources
        for k, each in zip(ends[::-1], jnp.split(image, len(ends)), strict=True):
            images[k].append(each)
    totals = zip(sides, map(added, images), strict=True)
    return jnp.concatenate([side.weighted_residual(side.weights * x) for side, x in totals], axis=1)


class Probes(NamedTuple):
    """Rows that span the modes of T that matter most, and keys of shape (groups, draws)."""

    modes: Joined
    keys: Key


class _Sparseness:
    """The kernel Σ_p d_p / n_p, up to a factor."""

    def __init__(self, coupling: Coupling) -> None:
        self.bins = coupling.engine.bins
        self.directional = coupling.engine.bins.directed
        shares = lax.stop_gradient(coupling.response.average(1.0))
        self.shares = shares / magnitude(shares)

    def __call__(self, separation: Array, lag: Lag = ()) -> Array:
        return self.shares[self.bins.locate(Pairs(separation, separation == 0, lag))[0]]


def draw_probes(
    key: Key, measured: Measured, scaled: OrderOne, modes: int, draws: tuple[int, int]
) -> Probes:
    """Random probes for a field."""
    first, second = jax.random.split(key)
    sides, coupling = measured.sides, measured.parts[0].coupling
    size = len(sides) * coupling.engine.space.size
    start: Array = jax.random.normal(first, (min(modes, size), size), measured.dtype)
    observed = jnp.concatenate([side.weights > 0 for side in sides])

    def focus(rows: Array, _: None) -> tuple[Array, None]:
        plain, aimed = jnp.split(apply_covariance(measured, scaled, rows), [len(rows) // PLAIN])
        parts = jnp.split(aimed, len(sides), axis=1)
        parts = parts if coupling.sides[1:] == () else parts[::-1]  # A map meets the other alone.
        seen = coupling.engine.convolve(jnp.concatenate(parts), _Sparseness(coupling))
        seen = jnp.concatenate(jnp.split(seen, len(parts)), axis=1) * observed
        return jnp.linalg.qr(lax.stop_gradient(jnp.concatenate([plain, seen])).T)[0].T, None

    return Probes(lax.scan(focus, start, length=SHARPENINGS)[0], jax.random.split(second, draws))


def probed_traces(
    measured: Measured, scaled: OrderOne, probes: Probes, shapes: Float[Array, "pairs each bins"]
) -> tuple[Float[Array, "draws shown shown"], Shown]:
    """Jackknife pseudo-values of the traces for the pairs' shapes, and their mean's errors.

    Write T = FᵀF + R, with F the Nyström factor on the strong modes, and draw *twins* x and x′
    with ⟨x x′ᵀ⟩ = R. Then (xᵀd_p y)(x′ᵀd_q y′) has the mean tr(d_p R d_q R) for any two draws,
    so k of them give k² samples. The terms that hold F alone are exact: a long-ranged field has
    few modes, on which plain sampling would converge slowly.
    """
    engine, sides, dtype = measured.engine, measured.sides, measured.dtype
    side = sides[0]
    eps = float(jnp.finfo(dtype).eps)
    count = probes.keys.shape[1]
    images = apply_covariance(measured, scaled, probes.modes)
    core = matmul(probes.modes, images.T)
    ridge = eps**0.5 * jnp.trace(core) + jnp.finfo(dtype).tiny
    lower = jnp.linalg.cholesky(core + ridge * jnp.eye(len(core), dtype=dtype))
    factor = jax.scipy.linalg.solve_triangular(lower, images, lower=True)
    draw_twins = None
    if len(sides) == 1 and isinstance(engine.space, Lattice):
        draw_twins = twin_fields(engine.space, scaled.kernels[0][0], dtype)

    def filtered_twins(key: Key) -> Array:
        assert draw_twins is not None
        first, second, third = jax.random.split(key, 3)
        noise = twin_factors(jnp.broadcast_to(scaled.noises[0].variance, engine.space.size), eps)
        rows = draw_twins(first) + noise * random_signs(second, (engine.space.size,), dtype)
        rows = side.weighted_residual(side.weights * rows)
        # R is what remains of T once the modes are measured, with the ridge as their noise.
        seen = matmul(probes.modes, rows.T)
        seen += jnp.sqrt(ridge) * jax.random.normal(third, (len(core), 1), dtype)
        return rows - matmul(jax.scipy.linalg.solve_triangular(lower, seen, lower=True).T, factor)

    def twins(keys: Key) -> tuple[Array, Array]:
        if draw_twins is not None:
            first, second = lax.map(filtered_twins, keys).swapaxes(0, 1)
            return first, second
        sizes = lax.stop_gradient(jnp.concatenate([each.weights for each in sides]))
        signs = jax.vmap(lambda key: random_signs(key, sizes.shape, dtype))(keys)
        duals = divide(signs, sizes, sizes > 0)
        images = apply_covariance(measured, scaled, duals) - matmul(matmul(duals, factor.T), factor)
        return signs * sizes, images

    def products(rows: Array) -> Array:
        rows = jnp.concatenate([factor, rows])
        maps = rows.reshape(len(rows), len(sides), -1).swapaxes(0, 1)

        def of_pair(each: tuple[Array, Array]) -> Array:
            (a, b), shape = each
            sums = engine.sums_between(*((maps[a], maps[b]) if len(sides) > 1 else maps))
            return matmul(sums + sums.swapaxes(0, 1), shape.T) / 2

        found = each_column(of_pair, (np.array(measured.pairs), shapes))
        return jnp.moveaxis(found, 0, 2).reshape(len(rows), len(rows), -1)

    @jax.checkpoint
    def of_group(keys: Key) -> tuple[Array, Array]:
        left, right = lax.map(products, jnp.stack(twins(keys)))
        strong = len(factor)
        others = 1 - jnp.eye(count, dtype=dtype)[..., None]
        with_modes = matmul(left[:, :strong].swapaxes(1, 2), right[:, :strong])
        with_draws = matmul(
            (left[strong:, strong:] * others).swapaxes(1, 2), right[strong:, strong:]
        )
        with_draws /= count - 1
        pairs = with_draws.mean(axis=0)
        pseudo = pairs + 2 * (count - 1) / (count - 2) * (with_draws - pairs)
        pseudo += with_modes[:strong].sum(axis=0) + 2 * with_modes[strong:]
        # A jackknife counts twice what a pair scatters beyond its two draws' own means.
        own = jnp.diagonal(with_draws - pairs / 2, axis1=1, axis2=2)
        beyond = 2 * ((left * right)[strong:, strong:] - own - own[:, None]) * others
        return pseudo + pseudo.swapaxes(1, 2), 2 * jnp.mean(beyond**2, axis=(0, 1)) / (count - 1)

    pseudo, twice = lax.map(of_group, probes.keys)
    pseudo = pseudo.reshape(-1, *pseudo.shape[-2:])
    scatter = jnp.diagonal(pseudo, axis1=1, axis2=2).var(axis=0, ddof=1)
    scatter = jnp.maximum(scatter - twice.mean(axis=0), scatter / 2)
    return pseudo, jnp.sqrt(lax.stop_gradient(scatter) / len(pseudo))


def nearest_definite(matrix: ShownMatrix) -> ShownMatrix:
    """Lift the negative eigenvalues that sampling leaves, keeping the unbiased derivative."""
    fixed = lax.stop_gradient(matrix)
    spread = safe_sqrt(jnp.abs(jnp.diagonal(fixed)))
    inverse = divide(1, spread, spread > 0)
    values, vectors = jnp.linalg.eigh(inverse[:, None] * fixed * inverse)
    vectors = spread[:, None] * vectors
    return matrix - matmul(vectors * jnp.minimum(values, 0), vectors.T)
