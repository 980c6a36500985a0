"""The Gaussian part of a covariance, 2 tr(d_p T d_q T), exactly or from random probes.

T is the covariance of the weighted residuals W s, and d_p the membership matrix. For two maps T
has a block for each two of them, and d_p is half in each of the blocks off the diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr._support.arithmetic import (
    divide,
    magnitude,
    matmul,
    random_signs,
    safe_sqrt,
    twin_factors,
)
from jaxcorr._support.limits import require_memory
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Pairs
from jaxcorr.errors.assumptions import Scaled
from jaxcorr.errors.twins import twin_fields
from jaxcorr.estimator.terms import Coupling
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.engine import Engine

MAX_EXACT = 5000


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


def pair_traces(engine: Engine, first: Array, second: Array | None = None) -> Array:
    """tr(X d_p Y d_q), with Y = X by default."""
    left = engine.neighbour_sums_of_rows(first)
    right = left if second is None else engine.neighbour_sums_of_rows(second)
    return jnp.einsum("ipj,jqi->pq", left, right, precision=lax.Precision.HIGHEST)


def exact_traces(coupling: Coupling, scaled: Scaled) -> Array:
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


def apply_covariance(coupling: Coupling, scaled: Scaled, rows: Array) -> Array:
    """T times each row. A row holds the maps end to end."""
    sides = coupling.sides
    convolve = coupling.engine.convolve
    parts = jnp.split(rows, len(sides), axis=1)
    parts = [side.weights * side.residual(x) for side, x in zip(sides, parts, strict=True)]
    images = []
    for side, kernels, noise, own in zip(sides, scaled.kernels, scaled.noises, parts, strict=True):
        image = sum(map(convolve, parts, kernels), noise.variance * own)
        images.append(side.weighted_residual(side.weights * image))
    return jnp.concatenate(images, axis=1)


class Probes(NamedTuple):
    """Rows that span the modes of T that matter most, and keys of shape (groups, fields)."""

    modes: Array
    keys: Array


class _Sparseness:
    """The kernel Σ_p d_p / n_p, up to a factor."""

    def __init__(self, coupling: Coupling) -> None:
        self.bins = coupling.engine.bins
        self.directional = coupling.engine.bins.sectors > 0
        shares = lax.stop_gradient(coupling.response.average(1))
        self.shares = shares / magnitude(shares)

    def __call__(self, separation: Array, lag: tuple[Array, ...] = ()) -> Array:
        return self.shares[self.bins.locate(Pairs(separation, separation == 0, lag))[0]]


def draw_probes(
    key: Array, coupling: Coupling, scaled: Scaled, modes: int, fields: tuple[int, int]
) -> Probes:
    """Random probes for a field."""
    first, second = jax.random.split(key)
    size = len(coupling.sides) * coupling.engine.space.size
    start = jax.random.normal(first, (min(modes, size), size), coupling.weights.dtype)
    observed = jnp.concatenate([side.weights > 0 for side in coupling.sides])

    def focus(rows: Array, _: None) -> tuple[Array, None]:
        plain, rest = jnp.split(apply_covariance(coupling, scaled, rows), [len(rows) // 4])
        # The errors come mostly from the few modes that the sparsest bins see.
        parts = jnp.split(rest, len(coupling.sides), axis=1)[::-1]
        seen = coupling.engine.convolve(jnp.concatenate(parts), _Sparseness(coupling))
        seen = jnp.concatenate(jnp.split(seen, len(parts)), axis=1) * observed
        return jnp.linalg.qr(lax.stop_gradient(jnp.concatenate([plain, seen])).T)[0].T, None

    return Probes(lax.scan(focus, start, length=2)[0], jax.random.split(second, fields))


def probed_traces(
    coupling: Coupling, scaled: Scaled, probes: Probes, shape: Array
) -> tuple[Array, Array]:
    """Jackknife pseudo-values of shape · traces · shapeᵀ, and the error of their mean's diagonal.

    Write T = FᵀF + R, with F the Nyström factor on the strong modes, and draw *twins* x and x′
    with ⟨x x′ᵀ⟩ = R. Then (xᵀd_p y)(x′ᵀd_q y′) has the mean tr(d_p R d_q R) for any two draws,
    so k of them give k² samples. The terms that hold F alone are exact: a long-ranged field has
    few modes, on which plain sampling would converge slowly.
    """
    engine = coupling.engine
    side = coupling.sides[0]
    dtype = coupling.weights.dtype
    eps = float(jnp.finfo(dtype).eps)
    count = probes.keys.shape[1]
    images = apply_covariance(coupling, scaled, probes.modes)
    core = matmul(probes.modes, images.T)
    ridge = eps**0.5 * jnp.trace(core) + jnp.finfo(dtype).tiny
    lower = jnp.linalg.cholesky(core + ridge * jnp.eye(len(core), dtype=dtype))
    factor = jax.scipy.linalg.solve_triangular(lower, images, lower=True)
    fields = None
    if len(coupling.sides) == 1 and isinstance(engine.space, Lattice):
        fields = twin_fields(engine.space, scaled.kernels[0][0], dtype)

    def filtered_twins(key: Array) -> Array:
        assert fields is not None
        first, second, third = jax.random.split(key, 3)
        noise = twin_factors(jnp.broadcast_to(scaled.noises[0].variance, engine.space.size), eps)
        rows = fields(first) + noise * random_signs(second, (engine.space.size,), dtype)
        rows = side.weighted_residual(side.weights * rows)
        # R is what remains of T once the modes are measured, with the ridge as their noise.
        seen = matmul(probes.modes, rows.T)
        seen += jnp.sqrt(ridge) * jax.random.normal(third, (len(core), 1), dtype)
        return rows - matmul(jax.scipy.linalg.solve_triangular(lower, seen, lower=True).T, factor)

    def twins(keys: Array) -> tuple[Array, Array]:
        if fields is not None:
            return tuple(lax.map(filtered_twins, keys).swapaxes(0, 1))  # type: ignore[return-value]
        sizes = lax.stop_gradient(jnp.concatenate([each.weights for each in coupling.sides]))
        signs = jax.vmap(lambda key: random_signs(key, sizes.shape, dtype))(keys)
        duals = divide(signs, sizes, sizes > 0)
        rest = apply_covariance(coupling, scaled, duals) - matmul(matmul(duals, factor.T), factor)
        return signs * sizes, rest

    def products(rows: Array) -> Array:
        sums = engine.sums_between(
            *jnp.split(jnp.concatenate([factor, rows]), len(coupling.sides), 1)
        )
        return matmul(sums + sums.swapaxes(0, 1), shape.T) / 2

    @jax.checkpoint
    def of_group(keys: Array) -> tuple[Array, Array]:
        left, right = lax.map(products, jnp.stack(twins(keys)))
        strong = len(factor)
        others = 1 - jnp.eye(count, dtype=dtype)[..., None]
        with_modes = matmul(left[:, :strong].swapaxes(1, 2), right[:, :strong])
        with_fields = matmul(
            (left[strong:, strong:] * others).swapaxes(1, 2), right[strong:, strong:]
        )
        with_fields /= count - 1
        pairs = with_fields.mean(axis=0)
        pseudo = pairs + 2 * (count - 1) / (count - 2) * (with_fields - pairs)
        pseudo += with_modes[:strong].sum(axis=0) + 2 * with_modes[strong:]
        # A jackknife counts twice what a pair scatters beyond its two fields' own means.
        each = jnp.diagonal(with_fields - pairs / 2, axis1=1, axis2=2)
        beyond = 2 * ((left * right)[strong:, strong:] - each - each[:, None]) * others
        return pseudo + pseudo.swapaxes(1, 2), 2 * jnp.mean(beyond**2, axis=(0, 1)) / (count - 1)

    pseudo, twice = lax.map(of_group, probes.keys)
    pseudo = pseudo.reshape(-1, len(shape), len(shape))
    scatter = jnp.diagonal(pseudo, axis1=1, axis2=2).var(axis=0, ddof=1)
    scatter = jnp.maximum(scatter - twice.mean(axis=0), scatter / 2)
    return pseudo, jnp.sqrt(lax.stop_gradient(scatter) / len(pseudo))


def nearest_definite(matrix: Array) -> Array:
    """Lift the negative eigenvalues that sampling leaves, keeping the unbiased derivative."""
    fixed = lax.stop_gradient(matrix)
    spread = safe_sqrt(jnp.abs(jnp.diagonal(fixed)))
    inverse = divide(1, spread, spread > 0)
    values, vectors = jnp.linalg.eigh(inverse[:, None] * fixed * inverse)
    vectors = spread[:, None] * vectors
    return matrix - matmul(vectors * jnp.minimum(values, 0), vectors.T)
