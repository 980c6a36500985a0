"""Several correlated fields, each Gaussian or log-normal.

Gaussian fields are mixtures of each term's own, as the model itself says. The logarithm of a
log-normal field has the covariance log(1 + C/μ²), which is no such sum. Unless the field is weak,
that is factored as a whole: on a torus, or as one matrix.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Pairs, evaluate
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.checks import Domain, traceable_terms
from jaxcorr.models.coregional import Coregional
from jaxcorr.simulate.fields import (
    GOOD_ENOUGH,
    LOGNORMAL_LIMIT,
    ROUND_OFF_ULPS,
    Sampler,
    checked_mean,
    require_within,
    sampler,
)
from jaxcorr.simulate.methods.choice import MAX_DENSE_PIXELS, MAX_TORUS_CELLS
from jaxcorr.simulate.methods.dense import matrix_root
from jaxcorr.spaces.base import Space
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.sums.fourier.torus import Torus, torus_for
from jaxcorr.support.arithmetic import added, divide, epsilon, matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_traced, working_float
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, Float, Key, Scalar

# Tori are tried that are this many times as wide as the least.
WIDENINGS = (1, 2, 4)
# Up to this many samples of all the maps, one matrix is quicker than any other way.
FEW_SAMPLES = 1024

PerMap: TypeAlias = Float[Array, " maps"]
Fields: TypeAlias = Float[Array, "maps ..."]


@pytree
class _Target:
    """The covariance of the Gaussian fields, each of which is scaled to a variance of one."""

    model: Coregional
    means: PerMap
    lognormal: tuple[bool, ...] = static()

    def unscaled(self, values: Float[Array, "maps maps ..."]) -> Float[Array, "maps maps ..."]:
        """That of the Gaussian fields, from the model's values."""
        flags = np.array(self.lognormal)
        units = jnp.where(flags, self.means, 1)
        values = (values.T / units / units[:, None]).astype(self.means.dtype)
        both = flags & flags[:, None]
        return jnp.where(both, jnp.log1p(jnp.where(both, values, 0)), values).T

    @property
    def deviations(self) -> PerMap:
        return safe_sqrt(jnp.diagonal(self.unscaled(self.model(0.0))))

    def scaled(self, values: Float[Array, "maps maps ..."]) -> Float[Array, "maps maps ..."]:
        inverse = divide(1, self.deviations, self.deviations > 0)
        return (self.unscaled(values).T * inverse * inverse[:, None]).T

    def __call__(self, pairs: Pairs) -> Float[Array, "maps maps ..."]:
        return self.scaled(evaluate(self.model, pairs))


@pytree
class _Mixed:
    roots: Float[Array, "terms maps maps"]
    samplers: tuple[Sampler, ...]

    def __call__(self, key: Key) -> Fields:
        keys = jax.random.split(key, self.roots.shape[:2])
        return added(
            jnp.tensordot(root, lax.map(draw, each).astype(root.dtype), 1, precision="highest")
            for root, draw, each in zip(self.roots, self.samplers, keys, strict=True)
        )


@compiled(light=True)
def _mixing(target: _Target, trials: Float[Array, " trials"]) -> tuple[Array, Scalar]:
    """Each term keeps its share of the covariance at zero separation."""
    whole = target.model(0.0)
    factors = jnp.where(
        whole != 0, divide(target.scaled(whole), whole, whole != 0), _slopes(target)
    )
    matrices = jnp.stack([factors * x for x in target.model.matrices]).astype(target.means.dtype)
    roots = lax.map(matrix_root, matrices)
    values = jnp.stack([jnp.broadcast_to(x(trials), trials.shape) for x in target.model.models])
    found = jnp.tensordot(matmul(roots, roots), values, (0, 0), precision="highest")
    return roots, jnp.abs(found - target.scaled(target.model(trials))).max()


def _slopes(target: _Target) -> Float[Array, "maps maps"]:
    """The factor from a small C to the scaled covariance."""
    zero = jnp.zeros(2 * target.means.shape, target.means.dtype)
    return jax.jvp(target.scaled, (zero,), (zero + 1,))[1]


@pytree
class _OnTorus:
    roots: Float[Array, "maps maps ..."]
    torus: Torus = static()

    def __call__(self, key: Key) -> Fields:
        noise = jax.random.normal(key, (len(self.roots), *self.torus.lengths), self.roots.dtype)
        waves = lax.map(self.torus.forward, noise)

        def one(row: Array) -> Array:
            return self.torus.inverse(jnp.sum(waves * jax.vmap(self.torus.unfold)(row), axis=0))

        return lax.map(one, self.roots)


@compiled(static="torus")
def _on_torus(target: _Target, space: Lattice, torus: Torus) -> tuple[_OnTorus, Scalar]:
    lags = torus.lags()
    covariance = target(space.pairs_at(lags))
    spectra = jax.vmap(jax.vmap(torus.even_forward))(covariance)
    roots = jax.vmap(matrix_root)(spectra.reshape(*spectra.shape[:2], -1).T)
    squares, roots = (x.T.reshape(spectra.shape) for x in (matmul(roots, roots), roots))
    error = jnp.abs(jax.vmap(jax.vmap(torus.even_inverse))(squares) - covariance)
    return _OnTorus(roots, torus), jnp.where(space.occurs(lags), error, 0).max()


@pytree
class _DenseRoot:
    root: Float[Array, "joined joined"]
    shape: tuple[int, ...] = static()

    def __call__(self, key: Key) -> Fields:
        noise = jax.random.normal(key, (len(self.root),), self.root.dtype)
        return matmul(self.root, noise).reshape(-1, *self.shape)


@compiled()
def _whole(target: _Target, space: Space) -> tuple[_DenseRoot, Scalar]:
    size = len(target.means) * space.size
    covariance = target(space.all_pairs()).swapaxes(1, 2).reshape(size, size)
    root = matrix_root(covariance)
    return _DenseRoot(root, space.shape), jnp.abs(
        jnp.sum(root**2, axis=1) - covariance.diagonal()
    ).max()


@pytree
class JointSampler:
    """Several fields ready to be drawn: call it with a key."""

    draw: Callable[[Key], Fields]  # Those of `_Target`.
    deviations: PerMap
    means: PerMap
    lognormal: tuple[bool, ...] = static()

    def __call__(self, key: Key) -> Fields:
        fields = self.draw(key).T * self.deviations
        logs = jnp.where(np.array(self.lognormal), fields - self.deviations**2 / 2, 0)
        return jnp.where(
            np.array(self.lognormal), self.means * jnp.exp(logs), self.means + fields
        ).T


def joint_sampler(
    geometry: Geometry,
    model: Coregional,
    means: Sequence[ArrayLike],
    lognormal: tuple[bool, ...],
    tolerance: float | None = None,
) -> JointSampler:
    """A sampler of several maps, each with a mean and a flag. A traced model tries one way."""
    domain = Domain.of(geometry)
    model = traceable_terms(domain, model, len(means))
    dtype = working_float(*means, *jax.tree.leaves(model))
    checked = list(map(checked_mean, means, lognormal))
    is_known = not is_traced(geometry, model, checked)
    limit = LOGNORMAL_LIMIT if tolerance is None else tolerance

    def mixed() -> tuple[_Mixed, Scalar]:
        roots, error = _mixing(target, domain.across())
        zero = np.zeros((), dtype)
        return _Mixed(
            roots, tuple(sampler(geometry, x, zero, tolerance=tolerance) for x in model.models)
        ), error

    with jax.core.eval_context() if is_known else contextlib.nullcontext():
        target = _Target(model, jnp.stack(checked).astype(dtype), lognormal)
        draw, error = None, jnp.asarray(np.inf, dtype)
        for way in _ways(target, geometry.space, mixed):
            tried, miss = way()
            miss = jnp.maximum(miss - ROUND_OFF_ULPS * epsilon(miss), 0)
            if draw is None or miss < error:
                draw, error = tried, jnp.nan_to_num(miss, nan=np.inf)
            if is_traced(error) or error <= GOOD_ENOUGH:
                break
        deviations = nan_unless(error <= limit, target.deviations)
    if not is_traced(error):
        require_within(float(error), limit, any(lognormal))
    assert draw is not None
    return JointSampler(draw, deviations, target.means, lognormal)


def _ways(
    target: _Target, space: Space, mixed: Callable[[], tuple[_Mixed, Scalar]]
) -> Iterator[Callable[[], tuple[Callable[[Key], Fields], Scalar]]]:
    """In the order in which they are tried."""
    maps = len(target.means)
    if any(target.lognormal):
        if maps * space.size <= FEW_SAMPLES:
            yield functools.partial(_whole, target, space)
            return
        if isinstance(space, Lattice):
            least = torus_for(space, target.model.directional)
            for factor in WIDENINGS[: 1 if all(space.periodic) else None]:
                axes = zip(least.lengths, space.periodic, strict=True)
                torus = replace(
                    least, lengths=tuple(n if wraps else factor * n for n, wraps in axes)
                )
                if factor == 1 or torus.volume * maps**2 <= MAX_TORUS_CELLS:
                    yield functools.partial(_on_torus, target, space, torus)
        if maps * space.size <= MAX_DENSE_PIXELS:
            yield functools.partial(_whole, target, space)
            return
    yield mixed
