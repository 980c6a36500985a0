"""A `Coregional` model as a fit varies it: each matrix by its Cholesky factors, T = S L D Lᵀ S.

L has ones on its diagonal, and D is diagonal and not negative, so T stays positive semi-definite
within a box of parameters. S holds the maps' scales, and is not varied.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.fitting.parameters import (
    Extent,
    Free,
    as_model,
    candidates,
    entry_names,
    free_parameters,
    from_vector,
    to_vector,
)
from jaxcorr.fitting.result import Fit
from jaxcorr.models.base import Model, Sum, parameters, with_values
from jaxcorr.models.coregional import Coregional, require_maps, term_of
from jaxcorr.support.arithmetic import divide, factors_of, matmul, safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.messages import warn
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import Array, ArrayLike, Bool, Float, PyTree

# A guess at a matrix keeps this share of each map's variance, so that no fit starts at a bound.
FLOOR = 0.02


@pytree
class Factored(Model):
    """Stands for a `Term`."""

    model: Kernel
    amplitude: ArrayLike  # D
    loading: ArrayLike  # L, below its diagonal.
    scale: ArrayLike  # S

    takes_name_of_part = True

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return (self.model,)

    @property
    def matrix(self) -> Float[Array, "maps maps"]:
        """T."""
        count = len(self.scale)
        lower = jnp.eye(count, dtype=self.scale.dtype)
        if count > 1:  # One map has a loading too, since no leaf may be empty.
            lower = lower.at[np.tril_indices(count, -1)].set(self.loading)
        lower *= self.scale[:, None]
        return matmul(lower * self.amplitude, lower.T)


def as_joint_model(model: PyTree, maps: int) -> Coregional:
    """A user's start. A model of one map with no amplitudes gets a matrix for each of its terms."""
    model = as_model(model)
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


def free_entries(
    model: Coregional, maps: int, fixed: str | Sequence[str]
) -> tuple[Free, Bool[np.ndarray, " factors"]]:
    """Flags for what is free: of the model itself, and of its `factored` form."""
    flags = iter(free_parameters(model, fixed).tolist())
    own, of_factors = [], []
    for term in model.terms:
        sizes = [np.size(x.value) for x in parameters(term.model)]
        inner = [
            next(flags) and k != _held(term.model) for k, n in enumerate(sizes) for _ in range(n)
        ]
        is_free = [next(flags) for _ in range(np.size(term.matrix))][0]
        own += inner + [is_free] * maps**2
        loadings = [is_free] * (maps * (maps - 1) // 2) or [False]
        of_factors += inner + [is_free] * maps + loadings + [False] * maps
    return np.array(own), np.array(of_factors)


def trial_models(model: Coregional, extent: Extent) -> tuple[Kernel, ...]:
    """The terms' own models as a batch, with guesses for what is unset."""
    return jax.tree.map(jnp.asarray, candidates(Sum(model.models), extent)).terms


def factored(model: Coregional, guesses: Float[Array, "terms maps maps"]) -> Coregional:
    """The model with these guesses, made definite, for any matrices that it lacks."""
    given = zip(model.matrices, guesses, strict=True)
    matrices = jnp.stack([y if x is None else x for x, y in given]).astype(guesses.dtype)
    variances = jnp.abs(matrices.diagonal(axis1=1, axis2=2))
    scales = jnp.sqrt(jnp.maximum(variances, FLOOR * variances.max(axis=0)))
    scales = jax.lax.stop_gradient(jnp.where(scales > 0, scales, 1))
    terms = []
    for term, matrix, scale in zip(model.terms, matrices, scales, strict=True):
        matrix = matrix / scale / scale[:, None]
        if term.matrix is None:
            values, vectors = jnp.linalg.eigh(matrix)
            matrix = matmul(vectors * jnp.maximum(values, FLOOR), vectors.T)
        lower, diagonal = factors_of(matrix)
        loading = lower[np.tril_indices(len(scale), -1 if len(scale) > 1 else 0)]
        inner = jax.tree.map(lambda x: jnp.asarray(x, guesses.dtype), term.model)
        terms.append(
            fill(
                object.__new__(Factored),
                model=inner,
                amplitude=diagonal,
                loading=loading,
                scale=scale,
            )
        )
    return model.with_terms(terms)  # type: ignore[arg-type]


def multiplied(model: Coregional) -> Coregional:
    """The inverse of `factored`."""
    return model.with_terms(term_of(term.matrix, term.model) for term in model.terms)


def in_matrices(fit: Fit, free: Free) -> Fit:
    """A fit of factors as one of the matrices themselves. It warns of any that is singular."""
    if not is_traced(fit):
        lost = (
            free
            & (entry_names(fit.model) == "amplitude")
            & (to_vector(jax.device_get(fit.model)) <= 0)
        )
        listed = parameters(fit.model)
        owners = np.repeat([x.owner for x in listed], [np.size(x.value) for x in listed])
        for owner in dict.fromkeys(owners[lost]):
            warn(
                f"{owner}.matrix is singular, at the limit of its range: in that term some map has "
                "no variance of its own, so its errors are one-sided."
            )
    return _in_matrices(fit)


@compiled(light=True)
def _in_matrices(fit: Fit) -> Fit:
    slopes = jax.jacfwd(lambda x: to_vector(multiplied(from_vector(fit.model, x))))(
        to_vector(fit.model)
    )
    idle = jnp.isinf(jnp.diagonal(fit.covariance))
    covariance = jnp.where(idle | idle[:, None], 0, fit.covariance)
    slopes *= idle | (jnp.diagonal(covariance) != 0)
    # The matrices' entries may differ so much in size that their squares would leave float32.
    sizes = jnp.abs(slopes).max(axis=1)
    slopes = divide(slopes, sizes[:, None], sizes[:, None] > 0)
    relative = matmul(matmul(slopes, covariance), slopes.T)
    errors = sizes * safe_sqrt(jnp.diagonal(relative))
    model = multiplied(fit.model)
    return fit._replace(
        model=model,
        errors=from_vector(
            model, jnp.where(jnp.any((slopes != 0) & idle, axis=1), jnp.inf, errors)
        ),
        covariance=sizes[:, None] * relative * sizes,
    )
