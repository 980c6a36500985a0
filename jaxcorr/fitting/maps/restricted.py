"""The Gaussian likelihood of maps, blind to their means, their templates and their trends.

Write Σ = UUᵀ + R, with U what the knots explain; an exact likelihood has none. Whitening the
columns X = [U, F, y] by R, block by block, gives XᵀR⁻¹X. Once U's unit prior is added, its Cholesky
factor holds ln|Σ| − ln|R|, then ln|FᵀΣ⁻¹F|, and last the root of the generalised residual squares.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxcorr.bins.kernels import Kernel, Pairs, evaluate
from jaxcorr.errors.samples import TRUSTED
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.measurement import Measured, noise_matrices, pairs_of, shared_noises
from jaxcorr.estimator.templates import Projection
from jaxcorr.fitting.maps.blocks import NOBODY, Blocks
from jaxcorr.geometry.psf import Psf, blurred, psf_between
from jaxcorr.models.coregional import Coregional
from jaxcorr.spaces.base import Space
from jaxcorr.support.arithmetic import added, divide, epsilon, magnitude, matmul, nan_unless
from jaxcorr.support.compiling import compiled
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Bool, Float, Int, Map, PyTree, Scalar

# A fitted rate counts as at least this share of the mean one, for its shot noise.
LEAST_RATE = 0.1
# Typical values are those of about so many samples, and spacings those of so many.
TYPICAL, SPACED = 1024, 64
# Lengths are sought from a thousandth of the extent, or from the samples' spacing if that is less.
SPACINGS = 1e3

Members: TypeAlias = Int[Array, " width"]


class Whitened(NamedTuple):
    """One block."""

    columns: Float[Array, "own unknowns"]  # X at the block's own samples.
    log_determinant: Scalar
    cancelled: Scalar  # The summed squares of each sample's variance over what is left of it.


class Factor(NamedTuple):
    """All the blocks."""

    lower: Float[Array, "unknowns unknowns"]  # The Cholesky factor of XᵀR⁻¹X with its priors.
    log_determinant: Scalar  # ln|R|
    round_off: Scalar  # The typical relative error in a sample's variance, given earlier ones.

    @property
    def deviance(self) -> Scalar:
        """−2 ln L of one map, less a constant."""
        diagonal = jnp.diagonal(self.lower)
        return self.log_determinant + 2 * jnp.log(diagonal[:-1]).sum() + diagonal[-1] ** 2 - 1


@pytree
class Restricted:
    """Maps as their likelihood needs them: end to end, each scaled to be of order one."""

    space: Space
    psfs: tuple[Psf | None, ...]
    blocks: Blocks
    columns: Float[Array, "joined columns"]  # F, orthonormal or zero, and then y.
    noise: Float[Array, " joined"]
    shared_noise: Float[Array, "samples maps maps"] | None  # Between the maps at one sample.
    units: Float[Array, " maps"]
    freedoms: Float[Array, " maps"]  # The observed samples, less the columns of F.
    trust: Float[Array, " joined"]  # One, or less where the noise is out of all proportion.
    extents: Float[Array, " 2"]  # As an `Extent`.

    def in_blocks(self, blocks: Blocks) -> "Restricted":
        """These maps, taken in other blocks."""
        return replace(self, blocks=blocks)

    @property
    def freedom(self) -> Scalar:
        """That of all the maps."""
        return self.freedoms.sum()

    def pairs_between(self, rows: Int[Array, " rows"], columns: Int[Array, " others"]) -> Pairs:
        """Those of the samples at some places of the joined maps."""
        return self.space.pairs_between(rows % self.space.size, columns % self.space.size)

    def _terms(self, model: Kernel) -> Sequence[tuple[Array, Kernel]]:
        """Matrices, and the kernels that they multiply, once those are blurred."""
        if not isinstance(model, Coregional):
            return [(np.ones((1, 1), self.units.dtype), blurred(self.psfs[0], model))]
        if all(psf is None for psf in self.psfs):
            return list(zip(model.matrices, model.models, strict=True))
        terms = []
        for a, b in pairs_of(len(self.psfs)):
            matrix = np.zeros((len(self.psfs),) * 2, self.units.dtype)
            matrix[a, b] = matrix[b, a] = 1
            terms.append((matrix, blurred(psf_between(self.psfs, a, b), model[a, b])))
        return terms

    def whitener(self, model: Kernel) -> Callable[[Members], Whitened]:
        """The function that whitens one block."""
        terms, size = self._terms(model), self.space.size
        knots = self.blocks.knots
        given = self.blocks.given

        def covariance(rows: Array, columns: Array, latent: bool = False) -> Array:
            pairs = self.pairs_between(rows, columns)
            if latent:  # A knot has no nugget.
                pairs = Pairs(pairs.separation, False, pairs.lag)
            a, b = (rows[:, None] // size, columns // size) if len(self.units) > 1 else (0, 0)
            values = added(jnp.asarray(x)[a, b] * evaluate(kernel, pairs) for x, kernel in terms)
            units = jnp.asarray(self.units)
            values = values.astype(units.dtype) / units[a] / units[b]
            if self.shared_noise is not None and not latent:
                values += pairs.same * jnp.asarray(self.shared_noise)[columns % size, a, b]
            return jnp.where((rows != NOBODY)[:, None] & (columns != NOBODY), values, 0)

        if knots is not None:
            among = covariance(knots, knots, latent=True)
            identity = jnp.eye(len(knots), dtype=among.dtype)
            # Knots with a little noise are as valid, and can be factorised however smooth C is.
            jitter = epsilon(among) ** 0.4 * (1 + lax.stop_gradient(among.diagonal().max()))
            root = jnp.linalg.cholesky(among + jitter * identity)
            inverse = solve_triangular(root, identity, lower=True)

        def whiten(members: Members) -> Whitened:
            here = members != NOBODY
            rest = covariance(members, members) + jnp.diag(jnp.where(here, self.noise[members], 1))
            variances = jnp.diagonal(rest)[given:]
            columns = jnp.where(here[:, None], self.columns[members], 0)
            if knots is not None:
                explained = matmul(covariance(members, knots, latent=True), inverse.T)
                rest -= matmul(explained, explained.T)
                columns = jnp.concatenate([explained, columns], axis=1)
            lower = jnp.linalg.cholesky(rest, symmetrize_input=False)
            pivots = jnp.diagonal(lower)[given:]
            logs = 2 * jnp.log(pivots).sum()
            cancelled = lax.stop_gradient(jnp.sum((variances / pivots**2) ** 2))
            if not given:
                return Whitened(solve_triangular(lower, columns, lower=True), logs, cancelled)
            own = jnp.eye(len(lower), dtype=lower.dtype)[:, given:]
            rows = solve_triangular(lower, own, lower=True, trans=1).T
            return Whitened(matmul(rows, columns), logs, cancelled)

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

    def factor(self, model: Kernel, maps: int = 1) -> Factor:
        """The factorisation for this model. X ends in so many `maps`."""
        whiten = self.whitener(model)

        def products(group: Array) -> tuple[Array, Array, Array]:
            # Not vmap: on the CPU, batches of factorisations can wait for each other's threads.
            columns, logs, cancelled = lax.map(whiten, group)
            columns = columns.reshape(-1, columns.shape[-1])
            return matmul(columns.T, columns), logs.sum(), cancelled.sum()

        gram, logs, cancelled = self.total(products)
        # A template that repeats others is zero, and a prior keeps it from making this singular.
        # The one on y does the same for a map that the templates describe in full.
        idle = jnp.all(self.columns == 0, axis=0).at[-maps:].set(True)
        prior = jnp.append(jnp.ones(len(gram) - len(idle), bool), idle).astype(gram.dtype)
        lower = jnp.linalg.cholesky(gram + jnp.diag(prior))
        return Factor(lower, logs, epsilon(gram) * jnp.sqrt(cancelled / self.freedom))

    def deviance(self, model: Kernel) -> Scalar:
        """−2 ln L, less a constant."""
        return self.factor(model).deviance


class _Alone(NamedTuple):
    """One map's part of a `Restricted`."""

    basis: Float[Array, "samples columns"]
    residual: Map
    noise: Map
    trust: Map
    unit: Scalar
    freedom: Scalar


def _alone(detector: Detector, side: Projection, values: Map) -> _Alone:
    """Counts are taken as a Gaussian rate with the Poisson variance."""
    observed = side.weights != 0
    signal = detector.signal(values)
    basis = orthonormalise(side.columns * observed)
    residual = side.residual(signal) * observed
    size = magnitude(residual)
    noise = jnp.zeros_like(residual)
    if detector.exposure is not None:
        counts = (signal - side.residual(signal)) * (detector.exposure / detector.unit)
        counts += detector.background
        typical = jnp.sum(values) * (detector.exposure / detector.unit)
        typical /= jnp.sum(observed * (detector.exposure / detector.unit))
        noise += jnp.maximum(counts, LEAST_RATE * typical) * (detector.gain / size) ** 2
    elif detector.noise_variance is not None:
        noise += detector.noise_variance / size / size
    # A few samples with huge errors must set neither the map's level nor its unit.
    trust, rows = observed.astype(noise.dtype), basis.rows
    variance = detector.noise_variance
    if detector.exposure is not None or variance is not None and np.ndim(variance):
        trust = _trust(lax.stop_gradient(residual / size), lax.stop_gradient(noise), observed)
        rows = orthonormalise(basis.rows, trust**2).rows
    for _ in range(2):  # The second pass removes the first one's round-off.
        residual -= matmul(matmul(rows, trust**2 * residual), rows)
    noise *= (size / (size := magnitude(residual * jnp.sqrt(trust)))) ** 2
    unit = nan_unless(jnp.isfinite(side.scale), size / detector.unit)
    freedom = (observed.sum() - jnp.sum(basis.norms > 0)).astype(residual.dtype)
    return _Alone(basis.rows.T, residual / size, noise, trust, unit, freedom)


def _trust(values: Map, noise: Map, observed: Bool[Array, " samples"]) -> Map:
    step = max(1, len(values) // TYPICAL) | 1

    def median(x: Array) -> Array:
        return jnp.nanmedian(jnp.where(observed, x, jnp.nan)[::step])

    most = TRUSTED * (median(noise) + median((values - median(values)) ** 2))
    return jnp.where((noise > most) & (most > 0), divide(most, noise, noise > 0), observed)


def _extents(space: Space, blocks: Blocks) -> Float[Array, " 2"]:
    members = jnp.asarray(blocks.members)[0, 0, blocks.given :]
    some = members[:: max(1, len(members) // SPACED)]
    separations = space.pairs_between(some % space.size, members % space.size).separation
    usable = (separations > 0) & (members != NOBODY) & (some != NOBODY)[:, None]
    spacing = jnp.nanmedian(jnp.nanmin(jnp.where(usable, separations, jnp.nan), axis=1))
    return lax.stop_gradient(jnp.stack([jnp.fmin(space.extent, SPACINGS * spacing), space.extent]))


@compiled(light=True)
def restricted(measured: Measured, maps: Sequence[Map], blocks: Blocks) -> Restricted:
    """The likelihood of checked maps."""
    each = map(_alone, measured.detectors, measured.sides, maps)
    bases, residuals, noises, trusts, units, freedoms = zip(*each, strict=True)
    space = measured.geometry.space
    shared = {(a, b): x / units[a] / units[b] for (a, b), x in shared_noises(measured).items()}
    return Restricted(
        space=space,
        psfs=tuple(detector.psf for detector in measured.detectors),
        blocks=blocks,
        columns=jnp.column_stack([block_diag(*bases), jnp.concatenate(residuals)]),
        noise=jnp.concatenate(noises),
        shared_noise=noise_matrices([None] * len(units), shared, space.size) if shared else None,
        units=jnp.stack(units),
        freedoms=jnp.stack(freedoms),
        trust=jnp.concatenate(trusts),
        extents=_extents(space, blocks),
    )


@compiled()
def log_density(data: Restricted, model: Kernel) -> tuple[Scalar, Scalar]:
    """ln L, as the density of the map's orthonormal contrasts, and its `Factor.round_off`."""
    constant = jnp.sum(data.freedoms * (float(np.log(2 * np.pi)) + 2 * jnp.log(data.units)))
    factor = data.factor(model)
    return -(factor.deviance + constant) / 2, factor.round_off
