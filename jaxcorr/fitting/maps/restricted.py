"""The Gaussian likelihood of a map, blind to its mean, its templates and its trend.

Write Σ = UUᵀ + R, with U what the knots explain; an exact likelihood has none. Whitening the
columns X = [U, F, y] by R, block by block, gives XᵀR⁻¹X. Once U's unit prior is added, its Cholesky
factor holds ln|Σ| − ln|R|, then ln|FᵀΣ⁻¹F|, and last the root of the generalised residual squares.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.fitting.maps.blocks import NOBODY, Blocks
from jaxcorr.geometry.psf import Psf
from jaxcorr.spaces.base import Space
from jaxcorr.support.arithmetic import epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.compiling import compiled
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Int, Map, PyTree, Scalar

# A fitted rate counts as at least this share of the mean one, for its shot noise.
LEAST_RATE = 0.1

Members: TypeAlias = Int[Array, " width"]


class Whitened(NamedTuple):
    """One block."""

    columns: Float[Array, "own unknowns"]  # X at the block's own samples.
    log_determinant: Scalar


@pytree
class Restricted:
    """A map as its likelihood needs it, in a unit that makes it of order one."""

    space: Space
    psf: Psf | None
    blocks: Blocks
    columns: Float[Array, "samples columns"]  # F, orthonormal or zero, and then y.
    noise: Map
    unit: Scalar
    freedom: Scalar  # The number of observed samples, less that of the columns of F.

    def in_blocks(self, blocks: Blocks) -> "Restricted":
        """The same map, taken in other blocks."""
        return replace(self, blocks=blocks)

    @property
    def variance(self) -> Scalar:
        """That of the map less its templates, in `unit`²."""
        return jnp.sum(self.columns[:, -1] ** 2) / self.freedom

    def whitener(self, model: Kernel) -> Callable[[Members], Whitened]:
        """The function that whitens one block."""
        kernel = model if self.psf is None else self.psf.blur_kernel(model)
        knots = self.blocks.knots
        given = self.blocks.given

        def covariance(rows: Array, columns: Array, latent: bool = False) -> Array:
            pairs = self.space.pairs_between(rows, columns)
            if latent:  # A knot has no nugget.
                pairs = Pairs(pairs.separation, False, pairs.lag)
            values = evaluate(kernel, pairs).astype(self.unit.dtype) / self.unit / self.unit
            return jnp.where((rows != NOBODY)[:, None] & (columns != NOBODY), values, 0)

        if knots is not None:
            among = covariance(knots, knots, latent=True)
            identity = jnp.eye(len(knots), dtype=among.dtype)
            # Knots with a little noise are as valid, and can be factorised however smooth C is.
            jitter = epsilon(among) ** 0.4 * (1 + lax.stop_gradient(among[0, 0]))
            root = jnp.linalg.cholesky(among + jitter * identity)
            inverse = solve_triangular(root, identity, lower=True)

        def whiten(members: Members) -> Whitened:
            here = members != NOBODY
            rest = covariance(members, members) + jnp.diag(jnp.where(here, self.noise[members], 1))
            columns = jnp.where(here[:, None], self.columns[members], 0)
            if knots is not None:
                explained = matmul(covariance(members, knots, latent=True), inverse.T)
                rest -= matmul(explained, explained.T)
                columns = jnp.concatenate([explained, columns], axis=1)
            lower = jnp.linalg.cholesky(rest, symmetrize_input=False)
            logs = 2 * jnp.log(jnp.diagonal(lower)[given:]).sum()
            if not given:
                return Whitened(solve_triangular(lower, columns, lower=True), logs)
            own = jnp.eye(len(lower), dtype=lower.dtype)[:, given:]
            rows = solve_triangular(lower, own, lower=True, trans=1).T
            return Whitened(matmul(rows, columns), logs)

        return whiten

    def total(self, function: Callable[[Int[Array, "blocks width"]], PyTree]) -> PyTree:
        """The sum of a function over the groups of blocks that are used."""
        members = self.blocks.members
        if len(members) == 1:
            return function(members[0])
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, members[0]))

        @jax.checkpoint
        def term(k: Array, group: Array) -> PyTree:
            return lax.cond(k < self.blocks.used, function, lambda _: nothing, group)

        def add(total: PyTree, each: tuple[Array, Array]) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, term(*each)), None

        return lax.scan(add, nothing, (jnp.arange(len(members)), members))[0]

    def factor(
        self, model: Kernel, maps: int = 1
    ) -> tuple[Float[Array, "unknowns unknowns"], Scalar]:
        """The Cholesky factor of XᵀR⁻¹X with its priors, and ln|R|. X ends in so many `maps`."""
        whiten = self.whitener(model)

        def products(group: Array) -> tuple[Array, Array]:
            # Not vmap: on the CPU, batches of factorisations can wait for each other's threads.
            columns, logs = lax.map(whiten, group)
            columns = columns.reshape(-1, columns.shape[-1])
            return matmul(columns.T, columns), logs.sum()

        gram, logs = self.total(products)
        # A template that repeats others is zero, and a prior keeps it from making this singular.
        # The one on y does the same for a map that the templates describe in full.
        idle = jnp.all(self.columns == 0, axis=0).at[-maps:].set(True)
        prior = jnp.append(jnp.ones(len(gram) - len(idle), bool), idle).astype(gram.dtype)
        return jnp.linalg.cholesky(gram + jnp.diag(prior)), logs

    def deviance(self, model: Kernel) -> Scalar:
        """−2 ln L, less a constant."""
        lower, logs = self.factor(model)
        diagonal = jnp.diagonal(lower)
        return logs + 2 * jnp.log(diagonal[:-1]).sum() + diagonal[-1] ** 2 - 1


@compiled(light=True)
def restricted(measurement: Measurement, values: Map, blocks: Blocks) -> Restricted:
    """For a checked map. Counts are taken as a Gaussian rate with the Poisson variance."""
    detector = measurement.detectors[0]
    side = measurement.coupling.sides[0]
    observed = side.weights != 0
    signal = detector.signal(values)
    basis = orthonormalise(side.columns * observed)
    residual = side.residual(signal) * observed
    for _ in range(2):  # The second pass removes the first one's round-off.
        residual -= matmul(matmul(basis.rows, residual), basis.rows)
    size = magnitude(residual)
    noise = jnp.zeros_like(residual)
    if measurement.counted:
        assert detector.exposure is not None
        counts = (signal - side.residual(signal)) * (detector.exposure / detector.unit)
        counts += detector.background
        typical = jnp.sum(values) * (detector.exposure / detector.unit)
        typical /= jnp.sum(observed * (detector.exposure / detector.unit))
        noise += jnp.maximum(counts, LEAST_RATE * typical) * (detector.gain / size) ** 2
    elif detector.noise_variance is not None:
        noise += detector.noise_variance / size / size
    return Restricted(
        space=measurement.geometry.space,
        psf=measurement.psf,
        blocks=blocks,
        columns=jnp.concatenate([basis.rows, residual[None] / size]).T,
        noise=noise,
        unit=nan_unless(jnp.isfinite(side.scale), size / detector.unit),
        freedom=(observed.sum() - jnp.sum(basis.norms > 0)).astype(residual.dtype),
    )


@compiled()
def log_density(data: Restricted, model: Kernel) -> Scalar:
    """ln L, as the density of the map's orthonormal contrasts."""
    constant = data.freedom * (float(np.log(2 * np.pi)) + 2 * jnp.log(data.unit))
    return -(data.deviance(model) + constant) / 2
