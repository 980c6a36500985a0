"""The covariance of a catalogue's `field_w`, and the bias that its own density gives it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, in_sight
from jaxcorr.bins.membership import ball_volume
from jaxcorr.catalogues.selection import Randoms
from jaxcorr.errors.catalogues.cells import CellForms, Division, cells_of
from jaxcorr.errors.catalogues.modes import Modes, PerMode, Profile
from jaxcorr.errors.cells import CellMatrix, PerCell
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.solve import to_the_field
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Index, Scalar, Shown, ShownMatrix

# The bias of one field is of second order in w. Taken further than this, it would let a stronger
# model give a weaker estimate, and a fit run away.
MOST_EXCESS = 0.05


class ShotNoise(NamedTuple):
    """White noise in the first catalogue, in the second, and between them.

    An auto-correlation has the same in all three. Each is Σu² for normalised weights u, or 1/N if
    they are even, times the `CellForms.patterns` of the weights.
    """

    first: PerCell
    second: PerCell
    shared: PerCell


@pytree
class Tables:
    """All that the covariance needs of a plan."""

    forward: Forward
    cells: CellForms
    modes: Modes
    randoms: ShotNoise


@compiled()
def survey_tables(division: Division, randoms: Randoms, forward: Forward, modes: Modes) -> Tables:
    """The tables for one set of randoms or two."""
    sides = randoms.sides
    cells = cells_of(division, randoms, forward, modes.lags, modes.extent)
    squares = jnp.stack([jnp.sum(sides[k].normalised()[0] ** 2) for k in (0, -1)])
    first, second = squares[:, None] * cells.patterns(cells.alphas)
    return Tables(forward, cells, modes, ShotNoise(first, second, first * (len(sides) == 1)))


class _Field(NamedTuple):
    """One correlation function, as each term needs it."""

    shape: Shown  # In the field's zero.
    level: Scalar  # What that lacks.
    profile: Profile
    power: PerMode
    matrix: CellMatrix
    sign: Index  # −1 if two catalogues avoid each other.


def _as_seen(
    forward: Forward, modes: Modes, model: Kernel, lognormal: bool
) -> tuple[Shown, Profile, Scalar, Scalar | int]:
    """A large stack's shape, the model less its level, that level, and a factor on all three."""
    sums, level = forward.right_side(model)
    shape = matmul(to_the_field(forward.solver, forward.response, forward.bins), sums)
    # A log-normal field over its own mean is the same for any multiple of 1 + w.
    return shape, modes.profile(model) - level, level, 1 / (1 + level) if lognormal else 1


def _field(tables: Tables, model: Kernel, lognormal: bool) -> _Field:
    modes, model = tables.modes, in_sight(model, tables.forward.bins.along)
    shape, profile, level, scale = _as_seen(tables.forward, modes, model, lognormal)
    within = modes.within(profile, tables.cells.division.volumes.astype(profile.dtype))
    matrix = tables.cells.matrix(model, within + level) - level
    sign = jnp.where(jnp.sum(profile[:, 0] - profile[:, -1]) < 0, -1, 1)
    power = sign * modes.power(sign * scale * profile)
    if lognormal:
        matrix, level = sign * _damped(sign * scale * matrix, tables.cells.weights), 0 * level
    return _Field(scale * shape, level, scale * profile, power, matrix, sign)


def _damped(matrix: CellMatrix, weights: Array) -> CellMatrix:
    """What a log-normal field over its own mean shows of each of the footprint's modes.

    A mode that is stronger than usual also raises the mean. If it holds a variance λ, the estimate
    sees λ − 2λ² of it, and so answers a change in it by 1 − 4λ.
    """
    shares = weights.mean(axis=0)
    matrix -= matmul(matrix, shares)[:, None]
    matrix -= matmul(shares, matrix)
    return jnp.linalg.solve(jnp.eye(len(shares), dtype=matrix.dtype) + 4 * matrix * shares, matrix)


def _local_weights(tables: Tables) -> tuple[PerCell, Scalar]:
    """Each cell's share of the close pairs, and the volume of an even field that has as many."""
    weights = tables.cells.weights
    overlap = weights[0] * weights[1] / tables.cells.division.volumes.astype(weights.dtype)
    return overlap / overlap.sum(), 1 / overlap.sum()


def _missed(tables: Tables, shares: PerCell) -> PerMode:
    """The share of each mode's variance that the cells smooth away."""
    division, modes = tables.cells.division, tables.modes
    volume = jnp.exp(matmul(shares, jnp.log(division.volumes)))
    finest = 2 * np.pi * (ball_volume(modes.ndim) * volume) ** (-1 / modes.ndim)
    kept = jnp.exp(-2 * modes.numbers**2 * matmul(shares, tables.cells.blurs) / modes.ndim)
    return (1 - kept * (modes.numbers < finest)).astype(shares.dtype)


def _of_clustering(
    tables: Tables, fields: tuple[_Field, _Field], noises: tuple[PerCell, PerCell], swapped: bool
) -> ShownMatrix:
    """tr(Q Σ₂ Qᵀ Σ₁) or, if `swapped`, tr(Q Σ₂ Q Σ₁), less the part of two noises."""
    cells, modes, forward = tables.cells, tables.modes, tables.forward
    weights = cells.weights
    weights = jnp.stack([safe_sqrt(weights[0] * weights[1])] * 2) if swapped else weights
    variances = divide(jnp.stack(noises), weights, weights > 0)
    forms = cells.forms
    others = forms if swapped or not forward.signed else forms.swapaxes(1, 2)

    def traces(a: Array, b: Array) -> Array:
        return matmul(a.reshape(len(a), -1), b.swapaxes(1, 2).reshape(len(b), -1).T)

    right, left = matmul(forms, fields[1].matrix), matmul(others, fields[0].matrix)
    coarse = traces(right, left + others * variances[0]) + traces(forms * variances[1], left)

    shares, volume = _local_weights(tables)
    power = (
        fields[0].power * fields[1].power * jnp.sum(shares**2 / cells.division.volumes)
        + fields[1].power * matmul(shares**2, variances[0])
        + fields[0].power * matmul(shares**2, variances[1])
    )
    # Near an edge a bin has fewer pairs, and so more noise.
    pairs = forward.response.pair_weight[forward.bins.visible] * volume
    windows = modes.windows * safe_sqrt(divide(modes.volumes, pairs, pairs > 0))[:, None]
    fine = matmul(windows * (modes.measure * _missed(tables, shares) * power), windows.T)
    return coarse + _measured(forward, fine.astype(coarse.dtype))


def _measured(forward: Forward, covariance: ShownMatrix) -> ShownMatrix:
    """The covariance of the shape that is measured, if C varies by this much in the shown bins."""
    solution = to_the_field(forward.solver, forward.response, forward.bins)
    response = matmul(solution, forward.response.normal[:, forward.bins.visible])
    return matmul(matmul(response, covariance), response.T)


def _of_shot_noise(
    tables: Tables, field: _Field, objects: ShotNoise, total: ShotNoise
) -> ShownMatrix:
    forward = tables.forward

    def pairs(noise: ShotNoise) -> Shown:
        both = noise.first[:, None] * noise.second + noise.shared[:, None] * noise.shared
        return jnp.sum(tables.cells.pairs * both, axis=(1, 2))

    roots = safe_sqrt(pairs(total) + pairs(objects) * jnp.maximum(field.shape + field.level, -1))
    solution = roots[:, None] * to_the_field(forward.solver, forward.response, forward.bins)
    return matmul(matmul(solution, forward.response.normal), solution.T)


def _beside_pairs(forward: Forward, modes: Modes, profile: Profile) -> tuple[Array, Array, Array]:
    lags = jnp.hypot(*modes.lags[:, forward.bins.visible])
    return modes.beside_pairs(profile, forward.response.pair_weight, lags)


def _of_peaks(tables: Tables, field: _Field) -> ShownMatrix:
    """A log-normal field's products of three and four w."""
    shares, near, far = _beside_pairs(tables.forward, tables.modes, field.profile)
    local, volume = _local_weights(tables)
    shares *= jnp.maximum(near, 0) * volume * jnp.sum(local**2 / tables.cells.division.volumes)
    far = jnp.maximum(far, 0)
    # Between the two far ends w is about the smaller of the two: their harmonic mean is definite.
    products, sums = far[:, None] * far, far[:, None] + far
    peaks = matmul(products * (4 + divide(2 * products, sums, sums > 0)), shares)
    return _measured(tables.forward, peaks.astype(far.dtype))


@compiled(static="lognormal")
def field_covariance(
    tables: Tables,
    model: Kernel,
    autos: tuple[Kernel, ...],
    objects: ShotNoise,
    lognormal: bool,
    peaks: float = 1.0,
) -> ShownMatrix:
    """For a Gaussian or a log-normal field. Two catalogues may have `autos` that are not `model`.

    A log-normal field multiplies each pair's part by 1 + w and adds the products of three and four
    w, weighted by `peaks`. Its terms in one w are those of the density, and cancel when the
    estimate divides by that.
    """
    field = _field(tables, model, lognormal)
    first, second = [_field(tables, x, lognormal) for x in autos] or (field, field)
    total = ShotNoise(*map(jnp.add, objects, tables.randoms))
    # Without `autos` each catalogue's own field is the model, made positive. Moving that sign to
    # the noise lets both terms share their products of matrices.
    sign = 1 if autos else field.sign
    noises = sign * total.first, sign * total.second
    covariance = _of_clustering(tables, (first, second), noises, False)
    covariance += _of_clustering(tables, (field, field), (total.shared,) * 2, True)
    if lognormal:
        factors = jnp.maximum(1 + field.shape, 0)
        covariance = factors[:, None] * (covariance + peaks * _of_peaks(tables, field)) * factors
    covariance += _of_shot_noise(tables, field, objects, total)
    return (covariance + covariance.T) / 2


def field_bias(forward: Forward, modes: Modes, model: Kernel) -> Shown:
    """The mean `field_w` of one log-normal field, less that of a large stack.

    It comes of dividing by the field's own density, which is high wherever there are many pairs.
    """
    shape, profile, _, scale = _as_seen(forward, modes, model, True)
    shares, near, far = _beside_pairs(forward, modes, scale * profile)
    excess = jnp.clip(matmul(far, shares * near), -0.5, MOST_EXCESS)
    return (1 + scale * shape) * ((1 + excess) ** -2 - 1) * forward.solver.valid
