"""A model as a fit varies it. A `Coregional` has each matrix in its factors, T = S L D Lᵀ S.

L has ones on its diagonal, and D is diagonal and not negative, so T stays positive semi-definite
within a box of parameters. S holds the maps' scales, and is not varied. A model of one map is
varied as it is, and the functions here leave it so.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.fitting.least_squares import Fisher
from jaxcorr.models.base import Model, Sum, parameters, with_values
from jaxcorr.models.coregional import Coregional, require_maps, require_one_map, term_of
from jaxcorr.models.entries import Free, Vector, free_parameters, from_vector, to_vector
from jaxcorr.models.text import parse_model
from jaxcorr.support.arithmetic import divide, factors_of, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import fill, pytree, replace
from jaxcorr.support.types import Array, ArrayLike, Float, PyTree

# A guess at a matrix keeps this share of each map's variance, so that no fit starts at a bound.
FLOOR = 0.02


class Varied(NamedTuple):
    """A user's start, and what a fit may change of it."""

    model: PyTree  # It may lack values.
    free: Free  # Of the entries that the search varies.
    reported: Free  # Of those of the fitted model.

    @classmethod
    def of(cls, model: PyTree, fixed: str | Sequence[str], maps: int) -> "Varied":
        """For a model, its text or its class. With a number of `maps`, it becomes `Coregional`."""
        model = parse_model(model) if isinstance(model, str) else model
        model = model() if isinstance(model, type) else model
        if not maps:
            require_one_map(model)
            return cls(model, *[free_parameters(model, fixed)] * 2)
        model = _as_coregional(model, maps)
        flags = iter(free_parameters(model, fixed).tolist())
        free, reported = [], []
        for matrix, part in model.terms:
            sizes = [np.size(x.value) for x in parameters(part)]
            inner = [
                next(flags) and k != _held(part) for k, n in enumerate(sizes) for _ in range(n)
            ]
            is_free = list(itertools.islice(flags, np.size(matrix)))[0]
            loadings = [is_free] * (maps * (maps - 1) // 2) or [False]
            free += inner + [is_free] * maps + loadings + [False] * (maps + 2)
            reported += inner + [is_free] * maps**2
        return cls(model, np.array(free), np.array(reported))


def _as_coregional(model: PyTree, maps: int) -> Coregional:
    """A model of one map with no amplitudes gets a matrix for each of its terms."""
    if isinstance(model, Model) and not isinstance(model, Coregional):
        terms = model.terms if isinstance(model, Sum) else (model,)
        if all(x.value is None for x in parameters(model) if x.name == "amplitude"):
            model = Coregional((None, term) for term in terms)
    model = require_maps(model, maps)
    return model.with_terms(term_of(x.matrix, _with_unit_amplitude(x.model)) for x in model.terms)


def _held(model: Kernel) -> int | None:
    """Which of its parameters does what the term's matrix does."""
    listed = [(x.name, x.owner) for x in parameters(model)]
    sizes = (k for k, (name, owner) in enumerate(listed) if owner and name == "amplitude")
    lengths = (k for k, each in enumerate(listed) if each == ("length", "purepowerlaw"))
    return next(itertools.chain(sizes, lengths), None)


def _with_unit_amplitude(model: Kernel) -> Kernel:
    values, k = [x.value for x in parameters(model)], _held(model)
    if k is None or values[k] is not None:
        return model
    return with_values(model, [*values[:k], 1.0, *values[k + 1 :]])


@pytree
class Factored(Model):
    """Stands for a `Term`. The last two let any entry of T be a parameter, as its profile needs."""

    model: Kernel
    amplitude: ArrayLike  # D
    loading: ArrayLike  # L, below its diagonal.
    scale: ArrayLike  # S
    first: ArrayLike  # The number of the map that the factors take first.
    direct: ArrayLike  # Positive if the first column of `loading` is that of L D.

    takes_name_of_part = True

    @classmethod
    def of(
        cls, model: Kernel, matrix: Array, scale: Array, first: ArrayLike = 0, direct: ArrayLike = 0
    ) -> "Factored":
        """For a matrix in units of the scales."""
        order = (np.arange(len(scale)) + first) % len(scale)
        lower, diagonal = factors_of(matrix[order][:, order])
        lower = jnp.asarray(lower).at[:, 0].multiply(jnp.where(direct, diagonal[0], 1))
        # One map has a loading too, since no leaf may be empty.
        loading = lower[np.tril_indices(len(scale), -1 if len(scale) > 1 else 0)]
        values = model, diagonal, loading, scale, first, direct
        values = jax.tree.map(lambda x: jnp.asarray(x, matrix.dtype), values)
        return fill(object.__new__(cls), **dict(zip(cls.__annotations__, values, strict=True)))

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return (self.model,)

    @property
    def matrix(self) -> Float[Array, "maps maps"]:
        """T."""
        count = len(self.scale)
        lower = jnp.eye(count, dtype=self.scale.dtype)
        if count > 1:
            rows, columns = np.tril_indices(count, -1)
            divisors = jnp.where((self.direct > 0) & (columns == 0), self.amplitude[0], 1)
            lower = lower.at[rows, columns].set(self.loading / divisors)
        lower = lower[(jnp.arange(count) - self.first.astype(int)) % count] * self.scale[:, None]
        return matmul(lower * self.amplitude, lower.T)


@compiled(light=True)
def factored(
    model: Coregional, trial: Coregional, guesses: Float[Array, "terms maps maps"]
) -> Coregional:
    """The trial's terms with the model's matrices or, if it lacks any, guesses made definite."""
    given = zip(model.matrices, guesses, strict=True)
    matrices = jnp.stack([y if x is None else x for x, y in given]).astype(guesses.dtype)
    variances = jnp.abs(matrices.diagonal(axis1=1, axis2=2))
    scales = jnp.sqrt(jnp.maximum(variances, FLOOR * variances.max(axis=0)))
    scales = jax.lax.stop_gradient(jnp.where(scales > 0, scales, 1))
    terms = []
    for stated, part, matrix, scale in zip(
        model.matrices, trial.models, matrices, scales, strict=True
    ):
        matrix = matrix / scale / scale[:, None]
        if stated is None:
            values, vectors = jnp.linalg.eigh(matrix)
            matrix = matmul(vectors * jnp.maximum(values, FLOOR), vectors.T)
        terms.append(Factored.of(part, matrix, scale))
    return model.with_terms(terms)  # type: ignore[arg-type]


@compiled(light=True)
def _multiplied(model: Coregional) -> Coregional:
    return model.with_terms(term_of(term.matrix, term.model) for term in model.terms)


def multiplied(model: PyTree) -> PyTree:
    """The inverse of `factored`."""
    return _multiplied(model) if isinstance(model, Coregional) else model


_factored_term = compiled(light=True)(Factored.of)


def holding(model: PyTree, k: int, value: float, varied: Varied) -> tuple[Coregional, Free]:
    """A start near a searched model, in which entry k of the `multiplied` one has this value.

    The flags that come with it free all else. An entry of a matrix is in the upper triangle. This
    runs on the host.
    """
    found = jax.device_get(multiplied(model))
    is_held, entries = np.arange(len(varied.reported)) == k, to_vector(found)
    moved = from_vector(found, np.where(is_held, value, entries).astype(entries.dtype))
    scale = np.max([term.scale for term in model.terms], axis=0)
    units, maps = np.outer(scale, scale), len(scale)
    # A search cannot leave a singular matrix, so each free one starts with some of them all.
    margin = FLOOR * (sum(found.matrices) / units + FLOOR * np.eye(maps))
    chosen, free = (from_vector(found, x) for x in (is_held, varied.reported))
    terms, held = [], []
    for number, own in enumerate(chosen.terms):
        matrix = found.matrices[number] / units + margin * free.matrices[number]
        a, b = divmod(int(own.matrix.argmax()), maps)
        flags = jax.tree.map(lambda x: np.zeros(np.shape(x), bool), model.terms[number])
        if own.matrix.any():  # With map a first, it is the first pivot or a loading on that.
            matrix = _with_entry(matrix, a, b, value / units[a, b])
            (flags.amplitude if a == b else flags.loading)[(b - a) * (b - a - 1) // 2] = True
        matrix = matrix.astype(scale.dtype)
        terms.append(_factored_term(moved.models[number], matrix, scale, a, a != b))
        held.append(replace(flags, model=own.model))
    others = varied.free & ~to_vector(model.with_terms(held))
    return model.with_terms(terms), others


def _with_entry(matrix: np.ndarray, a: int, b: int, value: float) -> np.ndarray:
    """A matrix near this one that has the value at (a, b), and is still positive semi-definite."""
    change, unit = value - matrix[a, b], np.eye(len(matrix))
    if a == b and change < 0:
        factors = np.where(unit[a], np.sqrt(value / matrix[a, a]), 1)
        return matrix * np.outer(factors, factors)
    direction = unit[a] + (a != b) * np.sign(change) * unit[b]
    return matrix + abs(change) * np.outer(direction, direction)


def in_matrices(model: PyTree, errors: Vector, covariance: Fisher) -> tuple[PyTree, PyTree, Array]:
    """The `multiplied` model, that of its errors, and its covariance, from a searched one's."""
    if not isinstance(model, Coregional):
        return model, from_vector(model, errors), covariance
    slopes = jax.jacfwd(lambda x: to_vector(multiplied(from_vector(model, x))))(to_vector(model))
    idle = jnp.isinf(jnp.diagonal(covariance))
    covariance = jnp.where(idle | idle[:, None], 0, covariance)
    slopes *= idle | (jnp.diagonal(covariance) != 0)
    # The matrices' entries may differ so much in size that their squares would leave float32.
    sizes = jnp.abs(slopes).max(axis=1)
    slopes = divide(slopes, sizes[:, None], sizes[:, None] > 0)
    relative = matmul(matmul(slopes, covariance), slopes.T)
    errors = sizes * safe_sqrt(jnp.diagonal(relative))
    errors = jnp.where(jnp.any((slopes != 0) & idle, axis=1), jnp.inf, errors)
    model = multiplied(model)
    return model, from_vector(model, errors), sizes[:, None] * relative * sizes
