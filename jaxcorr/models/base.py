"""What all models share: the check on their parameters, sums, and the parameters' names."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Lag, is_directional
from jaxcorr.support.arithmetic import added
from jaxcorr.support.arrays import is_traced, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import unit_of
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import Array, ArrayLike, PyTree, Real

POSITIVE = ("length", "core", "smoothness", "ratio", "dilation")
# These attributes hold further models, and all others hold parameters.
PARTS = ("model", "terms")

Values: TypeAlias = Real[Array, "..."]


class Model:
    """A function of separation whose fields are its parameters, or further models."""

    takes_name_of_part = False  # Whether its parameters are named as those of the model within.

    @numpy_promotion
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or name in PARTS:
                continue
            if name == "angle" and unit_of(value):
                value = value.to_value("rad")
            array = real_array(name, value)
            if not is_traced(array) and not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite, but got {value}.")
            if name in POSITIVE and not is_traced(array) and (array <= 0).any():
                raise ValueError(f"{name} must be positive, but got {value}.")
            # A Python float stays one, so that it takes the precision of what it meets.
            is_plain = not isinstance(value, list | tuple) and not unit_of(value)
            if not (is_plain and jnp.issubdtype(array.dtype, jnp.floating)):
                value = array * 1.0
            fill(self, **{name: value})

    @property
    def parts(self) -> tuple[Kernel, ...]:
        """The models that this one is made of."""
        return ()

    @property
    def directional(self) -> bool:
        """Whether it depends on the lag's direction."""
        return any(map(is_directional, self.parts))

    @property
    def singular(self) -> bool:
        """Whether it is infinite at zero separation."""
        return any(getattr(part, "singular", False) for part in self.parts)

    def _at(self, separation: Values, *lag: Lag) -> Values:
        raise NotImplementedError

    @numpy_promotion
    def __call__(self, separation: ArrayLike, *lag: Lag) -> Values:
        if unset := [name for name, value in vars(self).items() if value is None]:
            raise TypeError(
                f"{type(self).__name__} has no value for {unset}; only fit can do without."
            )
        return self._at(jnp.asarray(separation), *lag)

    def __add__(self, other: Kernel) -> "Sum":
        if not callable(other):
            return NotImplemented
        if not isinstance(other, Model | jax.tree_util.Partial):
            other = jax.tree_util.Partial(other)
        return Sum((*_terms(self), *_terms(other)))


def _terms(model: Kernel) -> tuple[Kernel, ...]:
    return model.terms if isinstance(model, Sum) else (model,)


@pytree
class Sum(Model):
    """The result of `+` between models. They are its `terms`, as in `fit.model.terms[0].length`."""

    terms: tuple[Kernel, ...]

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.terms

    def _at(self, separation: Values, *lag: Lag) -> Values:
        return added(
            x(separation, *lag) if is_directional(x) else x(separation) for x in self.terms
        )


class Parameter(NamedTuple):
    """One leaf of a model."""

    name: str
    owner: str  # The kind of model that holds it, numbered if there are several; "" if a user's.
    value: ArrayLike


def parameters(model: PyTree) -> list[Parameter]:
    """A model's parameters in the order of its leaves, those that are unset included."""
    seen: Counter[str] = Counter()

    def walk(node: PyTree) -> Iterator[Parameter]:
        if not isinstance(node, Model):
            for path, leaf in jax.tree.leaves_with_path(node):
                yield Parameter(jax.tree_util.keystr(path[-1:], simple=True), "", leaf)
            return
        kind = type(node).__name__.lower()
        seen[kind] += 1
        owner = kind + (str(seen[kind]) if seen[kind] > 1 else "")
        yield from (within := [each for part in node.parts for each in walk(part)])
        if node.takes_name_of_part and within and within[0].owner:
            owner = within[0].owner
        for name in node.__dataclass_fields__:  # type: ignore[attr-defined]
            if name not in PARTS:
                yield Parameter(name, owner, getattr(node, name))

    return list(walk(model))


def with_values(model: PyTree, values: Sequence[ArrayLike]) -> PyTree:
    """The model with these values for its `parameters`."""
    unset = (lambda x: x is None) if isinstance(model, Model) else None
    return jax.tree.unflatten(jax.tree.structure(model, is_leaf=unset), values)
