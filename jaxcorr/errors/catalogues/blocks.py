"""The covariance of `field_w` for any pairs of catalogues, and the bias from their own densities.

With Σ for the covariance of two catalogues' densities, shot noise included, the pairs ab and cd
have the covariance tr(Q_ab Σ_bd Q_cdᵀ Σ_ca) + tr(Q_ab Σ_bc Q_cd Σ_da). One catalogue is the case in
which all four are the same.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, evaluate, in_sight
from jaxcorr.errors.catalogues.modes import Profile
from jaxcorr.errors.catalogues.tables import PairForms, ShotNoise, Tables
from jaxcorr.errors.cells import CellMatrix, PerCell
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.estimator.solve import to_the_field
from jaxcorr.support.arithmetic import added, divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, Float, PyTree, Shown, ShownMatrix

# The bias of one field is of second order in w. Taken further than this, it would let a stronger
# model give a weaker estimate, and a fit run away.
MOST_EXCESS = 0.05

# The numbers of two catalogues. They may be traced.
Two: TypeAlias = Sequence[ArrayLike]


class _Seen(NamedTuple):
    """The model of each two catalogues, in the order of `pairs_of`, as the field shows it."""

    shapes: Float[Array, "every shown"]  # A large stack's, in the field's zero.
    levels: Float[Array, " every"]  # What those lack.
    profiles: Float[Array, "every angles radii"]  # The models less their levels.
    scales: Float[Array, " every"]  # A factor on the profiles, which the shapes have had.


class _Densities(NamedTuple):
    """What each term needs of the densities of each two catalogues."""

    matrices: Float[Array, "tracers tracers cells cells"]
    powers: Float[Array, "tracers tracers modes"]
    near: Float[Array, "tracers tracers distances"]  # These two are from `Modes.beside_pairs`.
    far: Float[Array, "tracers tracers shown distances"]
    objects: ShotNoise
    noise: ShotNoise  # With that of the randoms.
    variances: Float[Array, "tracers tracers cells"]  # What that gives each cell's density.
    densities: Float[Array, "tracers tracers cells"]  # The geometric mean of the two weights'.


def _numbering(tracers: int) -> np.ndarray:
    """The place of each two catalogues in `pairs_of`, in either order."""
    places = np.zeros((tracers, tracers), int)
    for k, (a, b) in enumerate(pairs_of(tracers)):
        places[a, b] = places[b, a] = k
    return places


def _for_each(function: Callable[..., PyTree], rows: np.ndarray) -> PyTree:
    """One program for many rows of numbers. A single row stays static, so equal terms are one."""
    if len(rows) == 1:
        return jax.tree.map(lambda x: x[None], function(*rows[0].tolist()))
    return lax.map(jax.checkpoint(lambda row: function(*row)), rows)


def _as_seen(tables: Tables, models: Sequence[Kernel], lognormal: bool) -> _Seen:
    every = pairs_of(len(tables.owners))
    forwards = dict(zip(tables.pairs, tables.forwards, strict=True))

    def one(pair: tuple[int, int], model: Kernel) -> tuple[Shown, Array, Profile]:
        forward = forwards.get(pair, tables.forwards[0])
        sums, level = forward.right_side(model)
        shape = matmul(to_the_field(forward.solver, forward.response, forward.bins), sums)
        return shape, level, tables.modes.profile(model) - level

    found = [one(*each) for each in zip(every, models, strict=True)]
    shapes, levels, profiles = map(jnp.stack, zip(*found, strict=True))
    if not lognormal:
        return _Seen(shapes, levels, profiles, jnp.ones_like(levels))
    # A log-normal field over its own mean is the same for any multiple of 1 + w. Each catalogue
    # brings the root of its own factor, which keeps the densities' covariance definite.
    own = levels[np.diagonal(_numbering(len(tables.owners)))][np.array(every)]
    scales = lax.rsqrt(jnp.prod(1 + own, axis=1))
    return _Seen(shapes / (1 + levels[:, None]), levels, profiles, scales)


def _densities(
    tables: Tables, models: Sequence[Kernel], seen: _Seen, objects: ShotNoise, lognormal: bool
) -> _Densities:
    modes, tracers = tables.modes, len(tables.owners)
    places, dtype = _numbering(tracers), seen.profiles.dtype
    profiles = seen.scales[:, None, None] * seen.profiles
    powers: Array = jax.vmap(modes.power)(profiles)[places]
    # No density has a negative power, and one that has none shares none.
    has_power = jnp.diagonal(powers).T > 0
    powers = jnp.where(has_power[:, None] & has_power, powers, 0)

    centres = tables.division.centres.all_pairs()
    between: Array = jnp.stack([evaluate(model, centres).astype(dtype) for model in models])
    between = seen.scales[:, None, None] * (between - seen.levels[:, None, None])
    within = jax.vmap(modes.within, (0, None))(profiles, tables.division.volumes.astype(dtype))
    matrices = jnp.where(centres.same, within[:, None], between)
    shares = jnp.stack([each.shares for each in tables.tracers])
    if lognormal:
        every = np.array(pairs_of(tracers))
        matrices = _for_each(functools.partial(_damped, matrices[places], shares), every)
    is_turned = np.tri(tracers, k=-1, dtype=bool)[..., None, None]
    matrices = jnp.where(is_turned, matrices[places].swapaxes(2, 3), matrices[places])

    near, far = (x[places] for x in jax.vmap(modes.beside_pairs)(profiles))
    noise, both = objects + tables.noise_of_randoms(), safe_sqrt(shares[:, None] * shares)
    variances, densities = (
        divide(noise, both, both > 0),
        both / tables.division.volumes.astype(dtype),
    )
    return _Densities(matrices, powers, near, far, objects, noise, variances, densities)


def _damped(matrices: Array, shares: Array, a: ArrayLike, b: ArrayLike) -> CellMatrix:
    """What two log-normal fields, each over its own mean, show of the footprint's modes.

    A mode that is stronger than usual also raises the mean. If it holds a variance λ, the estimate
    sees λ − 2λ² of it, and so answers a change in it by 1 − 4λ. Each field brings half of that.
    """

    def own(k: ArrayLike) -> CellMatrix:
        return (matrices[k, k] - matmul(matrices[k, k], shares[k])[:, None]) * shares[k]

    damping = jnp.eye(shares.shape[1], dtype=shares.dtype) + 2 * (own(a) + own(b))
    return jnp.linalg.solve(damping, matrices[a, b])


def _of_clustering(
    found: _Densities, left: PairForms, others: Array, right: PairForms, swapped: bool, *ends: Two
) -> ShownMatrix:
    """One of the two traces, less the part of two noises.

    `others` are Q_cdᵀ or, if the ends of that pair are `swapped`, Q_cd.
    """
    (a, b), (c, d) = ends

    def traces(x: Array, y: Array) -> Array:
        return matmul(x.reshape(len(x), -1), y.swapaxes(1, 2).reshape(len(y), -1).T)

    ours, theirs = matmul(left.forms, found.matrices[b, d]), matmul(others, found.matrices[c, a])
    coarse = traces(ours, theirs + others * found.variances[a, c])
    coarse += traces(left.forms * found.variances[b, d], theirs)

    joining = left.roots * (right.roots.swapaxes(1, 2) if swapped else right.roots)

    def in_modes(power: Array, first: PerCell, second: PerCell) -> ShownMatrix:
        """Each bin's variance follows what these amount to at the two ends of its pairs."""
        roots = safe_sqrt(matmul(matmul(joining, second), first))
        return roots[:, None] * matmul(left.waves * power, right.waves.T) * roots

    fine = in_modes(
        found.powers[a, c] * found.powers[b, d], found.densities[a, c], found.densities[b, d]
    )
    fine += in_modes(found.powers[a, c], found.densities[a, c], found.noise[b, d])
    fine += in_modes(found.powers[b, d], found.noise[a, c], found.densities[b, d])
    return coarse + matmul(matmul(left.response, fine), right.response.T)


def _crowding(tables: Tables, left: PairForms, right: PairForms) -> Array:
    """One over the volume in which close pairs of both kinds lie."""
    return jnp.sum(left.close * right.close / tables.division.volumes).astype(left.close.dtype)


def _of_peaks(
    tables: Tables, found: _Densities, left: PairForms, right: PairForms, first: Two, second: Two
) -> ShownMatrix:
    """A log-normal field's products of three and four w."""
    shares = safe_sqrt(left.distances * left.volume * right.distances * right.volume)
    # What is below a catalogue's own level is no peak.
    is_near, is_far = (jnp.moveaxis(jnp.diagonal(x), -1, 0) > 0 for x in (found.near, found.far))

    def far(x: ArrayLike, y: ArrayLike) -> Array:
        return jnp.where(is_far[x] & is_far[y], found.far[x, y], 0)

    def term(a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike) -> ShownMatrix:
        """For the ends a and c at each distance from each other."""
        near = jnp.where(is_near[a] & is_near[c], found.near[a, c], 0)
        # Between the far ends w is about the smaller of two: their harmonic mean is definite.
        x, y = far(b, d)[:, None], far(b, d)
        fourth = divide(2 * x * y, x + y, x * y > 0)
        return matmul(far(b, c)[:, None] * far(a, d) * (1 + fourth / 4), shares * near)

    peaks = added(term(*first[::i], *second[::j]) for i in (1, -1) for j in (1, -1))
    return matmul(matmul(left.response, peaks), right.response.T) * _crowding(tables, left, right)


def _of_shot_noise(
    found: _Densities, left: PairForms, right: PairForms, first: Two, second: Two, w: Shown
) -> ShownMatrix:
    """The part of two noises, from the pairs of points that both estimates count."""
    a, b = first

    def variance(noise: ShotNoise) -> Shown:
        def term(roots: Array, c: ArrayLike, d: ArrayLike) -> Shown:
            return jnp.sum(left.roots * roots * noise[a, c][:, None] * noise[b, d], axis=(1, 2))

        return term(right.roots, *second) + term(right.roots.swapaxes(1, 2), *second[::-1])

    roots = safe_sqrt(variance(found.noise) + variance(found.objects) * jnp.maximum(w, -1))
    return roots[:, None] * (left.white + right.white) / 2 * roots


@compiled(static="lognormal")
def pairs_covariance(
    tables: Tables,
    models: Sequence[Kernel],
    objects: ShotNoise,
    lognormal: bool,
    peaks: float = 1.0,
) -> Float[Array, "entries entries"]:
    """That of the pairs' `field_w`, end to end. There is a model for each two catalogues.

    A log-normal field multiplies each pair's part by 1 + w and adds the products of three and four
    w, weighted by `peaks`. Its terms in one w are those of the density, and cancel when the
    estimate divides by that.
    """
    models = [in_sight(model, tables.forwards[0].bins.along) for model in models]
    seen = _as_seen(tables, models, lognormal)
    found = _densities(tables, models, seen, objects, lognormal)
    forms = jax.tree.map(lambda *x: jnp.stack(x), *(each for _, each in tables.distinct))
    places = _numbering(len(tables.owners))
    w = (seen.shapes if lognormal else seen.shapes + seen.levels[:, None])[places]

    def block(*numbers: ArrayLike) -> ShownMatrix:
        (k, a, b), (m, c, d) = numbers[:3], numbers[3:]
        left, right = (jax.tree.map(lambda x, k=k: x[k], forms) for k in (k, m))
        # With one set of randoms every Q is symmetric.
        turned = right.forms if len(tables.sets) == 1 else right.forms.swapaxes(1, 2)
        matrix = _of_clustering(found, left, turned, right, False, (a, b), (c, d))
        matrix += _of_clustering(found, left, right.forms, right, True, (a, b), (d, c))
        if lognormal:
            matrix += peaks * _of_peaks(tables, found, left, right, (a, b), (c, d))
            matrix *= jnp.maximum(1 + w[a, b], 0)[:, None] * jnp.maximum(1 + w[c, d], 0)
        return matrix + _of_shot_noise(found, left, right, (a, b), (c, d), (w[a, b] + w[c, d]) / 2)

    numbers = np.column_stack([tables.chosen, tables.pairs])
    rows, columns = np.triu_indices(len(numbers))
    upper = _for_each(block, np.hstack([numbers[rows], numbers[columns]]))
    whole = jnp.zeros((len(numbers), len(numbers), *upper.shape[1:]), upper.dtype)
    upper = jnp.where((rows == columns)[:, None, None], upper / 2, upper)
    whole = whole.at[rows, columns].set(upper)
    whole = whole.swapaxes(1, 2).reshape(len(numbers) * upper.shape[1], -1)
    return whole + whole.T


def pairs_bias(tables: Tables, models: Sequence[Kernel]) -> Float[Array, " entries"]:
    """The mean `field_w` of one log-normal field less that of a large stack, pair after pair.

    It comes of dividing by each catalogue's own density, which is high where there are many pairs.
    """
    models = [in_sight(model, tables.forwards[0].bins.along) for model in models]
    seen, places = _as_seen(tables, models, True), _numbering(len(tables.owners))
    near, far = jax.vmap(tables.modes.beside_pairs)(seen.scales[:, None, None] * seen.profiles)

    def bias(pair: tuple[int, int], k: int) -> Shown:
        (forward, forms), own = tables.distinct[k], places[pair]
        excesses = (matmul(far[own], forms.distances * near[places[x, x]]) for x in pair)
        first, second = (1 + jnp.clip(x, -0.5, MOST_EXCESS) for x in excesses)
        return (1 + seen.shapes[own]) * (1 / (first * second) - 1) * forward.solver.valid

    return jnp.concatenate(list(map(bias, tables.pairs, tables.chosen)))
