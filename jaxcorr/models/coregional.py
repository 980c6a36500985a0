"""The model of several maps: a sum of matrices, each times a model of one."""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Lag, is_directional
from jaxcorr.models.base import Model, Sum, Values
from jaxcorr.support.arithmetic import epsilon, nan_unless
from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import Array, ArrayLike, Flag, Float, Scalar


def is_semidefinite(matrix: Float[Array, "*batch maps maps"]) -> Flag:
    """Whether matrices are symmetric and have no negative variance, but for round-off."""
    xp = module_for(matrix)
    matrix = jax.lax.stop_gradient(matrix) if is_traced(matrix) else matrix
    roots = xp.sqrt(xp.abs(matrix.diagonal(axis1=-2, axis2=-1)))
    roots = xp.where(roots > 0, roots, xp.finfo(matrix.dtype).tiny ** 0.25)
    scaled = matrix / roots[..., None] / roots[..., None, :]
    slack = epsilon(matrix) ** 0.5
    is_symmetric = xp.all(xp.abs(scaled - scaled.swapaxes(-1, -2)) <= slack)
    return xp.asarray(is_symmetric & xp.all(xp.linalg.eigvalsh(scaled) >= -slack))


@pytree
class Term(Model):
    """A matrix times a model. It unpacks as (matrix, model)."""

    model: Kernel
    matrix: ArrayLike

    takes_name_of_part = True

    def __iter__(self) -> Iterator[ArrayLike]:
        return iter((self.matrix, self.model))

    def __getitem__(self, index: int) -> ArrayLike:
        return tuple(self)[index]

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return (self.model,)

    def _at(self, separation: Values, *lag: Lag) -> Values:
        values = self.model(separation, *(lag if is_directional(self.model) else ()))
        return jnp.reshape(self.matrix, np.shape(self.matrix) + (1,) * separation.ndim) * values


def term_of(matrix: ArrayLike, model: Kernel) -> Term:
    """A term that is not checked."""
    return fill(object.__new__(Term), model=model, matrix=matrix)


@pytree
class Coregional(Sum):
    """C_ab(r) = Σ_k T^k_ab c_k(r) for several maps: the linear model of coregionalisation.

    It is made from a list of pairs (T, c). Each T is a positive semi-definite matrix with a row
    for each map, or None if a fit is to find it. Each c is a model of one map, whose amplitude a
    fit holds. `model[a, b]` is the model of one pair, and `model(r)` has the shape (maps, maps).

    Examples:
        >>> model = jc.models.Coregional([([[4, 1], [1, 1]], jc.models.Exponential(1.0, 5.0))])
        >>> float(model[0, 1](0.0)), float(model.coefficient(0, 1))
        (1.0, 0.5)
    """

    terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[tuple[ArrayLike, Kernel]]) -> None:
        found = tuple(map(_checked_term, terms))
        sizes = {len(term.matrix) for term in found if term.matrix is not None}
        if not found or len(sizes) > 1:
            raise ValueError(
                f"Coregional needs one term or more, with matrices of one size, but has "
                f"{len(found)} of the sizes {sorted(sizes)}."
            )
        fill(self, terms=found)

    @property
    def matrices(self) -> tuple[Array, ...]:
        """Each term's T."""
        return tuple(term.matrix for term in self.terms)

    @property
    def models(self) -> tuple[Kernel, ...]:
        """Each term's c."""
        return tuple(term.model for term in self.terms)

    def __getitem__(self, pair: tuple[int, int]) -> Sum:
        if any(matrix is None for matrix in self.matrices):
            raise TypeError("Coregional has no value for a matrix; only fit can do without.")
        count = len(self.matrices[0])
        if np.shape(pair) != (2,) or not all(-count <= k < count for k in pair):
            raise IndexError(f"A model of {count} maps takes two of their numbers, not {pair}.")
        return Sum(tuple(term_of(term.matrix[pair], term.model) for term in self.terms))

    def __add__(self, other: Kernel) -> "Coregional":
        if not isinstance(other, Coregional):
            return NotImplemented
        return Coregional((x.matrix, x.model) for x in (*self.terms, *other.terms))

    def with_terms(self, terms: Iterable[Term]) -> "Coregional":
        """A model of other terms, which are not checked."""
        return fill(object.__new__(Coregional), terms=tuple(terms))

    @numpy_promotion
    def coefficient(self, a: int, b: int, term: int | None = None) -> Scalar:
        """The correlation coefficient of two maps at one place: in all, or in one term alone.

        `fit.derived(lambda model: model.coefficient(0, 1))` gives it with its error.
        """
        matrix = self(0.0) if term is None else jnp.asarray(self.terms[term].matrix)
        return matrix[a, b] / jnp.sqrt(matrix[a, a]) / jnp.sqrt(matrix[b, b])


def _checked_term(given: tuple[ArrayLike, Kernel]) -> Term:
    if not isinstance(given, tuple | list | Term) or len([*given]) != 2 or not callable(given[1]):
        raise TypeError("Coregional takes a list of pairs, each of a matrix and then a model.")
    matrix, model = given
    if isinstance(model, Coregional):
        raise TypeError("A term of Coregional takes a model of one map; add two with + instead.")
    model = (
        model if isinstance(model, Model | jax.tree_util.Partial) else jax.tree_util.Partial(model)
    )
    term = Term(model, matrix)
    if matrix is None:
        return term
    matrix = term.matrix
    if np.ndim(matrix) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"A matrix of Coregional must be square, but has shape {np.shape(matrix)}."
        )
    if is_traced(ok := is_semidefinite(matrix)):
        return term_of(nan_unless(ok, matrix), model)
    if not ok:
        raise ValueError(
            f"A matrix of Coregional must be symmetric and positive semi-definite, as a "
            f"covariance is, but {np.asarray(matrix).tolist()} is not."
        )
    return term


def require_maps(model: object, count: int) -> Coregional:
    """The model, unless it is not one of so many maps."""
    if not isinstance(model, Coregional):
        raise TypeError(
            f"{count} maps need a models.Coregional with a {count} by {count} matrix for each "
            f"term, but the model is a {type(model).__name__}."
        )
    for matrix in model.matrices:
        if matrix is not None and np.shape(matrix) != (count, count):
            raise ValueError(
                f"The model has the wrong size: its matrices have shape {np.shape(matrix)}, but "
                f"there are {count} maps."
            )
    return model


def require_one_map(model: object, name: str = "model") -> None:
    """Refuse a model of several maps."""
    if isinstance(model, Coregional):
        raise ValueError(
            f"{name} has the wrong size: it is for several maps, and this is for one. Pass one "
            "pair's, as in model[0, 0], or use prepare_joint."
        )
