"""What all models share: the check on their parameters, sums, and the parameters' names."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import unit_of
from jaxcorr._support.pytree import fill, pytree
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.kernels import is_directional

POSITIVE = ("length", "core", "smoothness", "ratio")


class Model:
    """A function of separation whose fields are its parameters, or further models."""

    @lenient
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or name in ("model", "terms"):
                continue
            if name == "angle" and unit_of(value):
                value = value.to_value("rad")
            array = real_array(name, value)
            if not is_traced(array) and not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite, but got {value}.")
            if name in POSITIVE and not is_traced(array) and (array <= 0).any():
                raise ValueError(f"{name} must be positive, but got {value}.")
            plain = jnp.issubdtype(array.dtype, jnp.floating) and not isinstance(
                value, list | tuple
            )
            fill(self, **{name: value if plain and not unit_of(value) else array * 1.0})

    @property
    def parts(self) -> tuple[Any, ...]:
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

    def _at(self, separation: Array, *lag: Any) -> Array:
        raise NotImplementedError

    @lenient
    def __call__(self, separation: ArrayLike, *lag: Any) -> Array:
        if unset := [name for name, value in vars(self).items() if value is None]:
            raise TypeError(
                f"{type(self).__name__} has no value for {unset}; only fit can do without."
            )
        return self._at(jnp.asarray(separation), *lag)

    def __add__(self, other: Any) -> "Sum":
        if not callable(other):
            return NotImplemented
        other = (
            other
            if isinstance(other, Model | jax.tree_util.Partial)
            else jax.tree_util.Partial(other)
        )
        return Sum(
            tuple(
                x
                for each in (self, other)
                for x in (each.terms if isinstance(each, Sum) else [each])
            )
        )


@pytree
class Sum(Model):
    """The result of `+` between models. They are its `terms`, as in `fit.model.terms[0].length`."""

    terms: tuple[Any, ...]

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.terms

    def _at(self, separation: Array, *lag: Any) -> Array:
        first, *rest = (term(separation, *lag[: is_directional(term)]) for term in self.terms)
        return sum(rest, first)


class Parameter(NamedTuple):
    """One leaf of a model."""

    name: str
    owner: str  # The kind of model that holds it, numbered if there are several; "" if a user's.
    value: Any


def parameters(model: Any) -> list[Parameter]:
    """A model's parameters in the order of its leaves, those that are unset included."""
    seen: Counter[str] = Counter()

    def walk(node: Any) -> Iterator[Parameter]:
        if not isinstance(node, Model):
            for path, leaf in jax.tree.leaves_with_path(node):
                yield Parameter(jax.tree_util.keystr(path[-1:], simple=True), "", leaf)
            return
        kind = type(node).__name__.lower()
        seen[kind] += 1
        owner = kind + (str(seen[kind]) if seen[kind] > 1 else "")
        for part in node.parts:
            yield from walk(part)
        for name in node.__dataclass_fields__:  # type: ignore[attr-defined]
            if name not in ("model", "terms"):
                yield Parameter(name, owner, getattr(node, name))

    return list(walk(model))


def with_values(model: Any, values: list[Any]) -> Any:
    """The model with these values for its `parameters`."""
    unset = (lambda x: x is None) if isinstance(model, Model) else None
    return jax.tree.unflatten(jax.tree.structure(model, is_leaf=unset), values)
