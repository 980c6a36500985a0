"""Immutable pytrees."""

import dataclasses
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark an attribute as part of the tree's structure rather than a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def fill(target: T, **attributes: object) -> T:
    """Fill in a frozen instance; for use in constructors only."""
    vars(target).update(attributes)
    return target


def replace(original: T, **changes: object) -> T:
    """A copy with some attributes changed, made without running the constructor."""
    return fill(object.__new__(type(original)), **{**vars(original), **changes})


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """From an object to these attributes. Every compiled call flattens trees, so it is quick."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda tree: tuple(getattr(tree, name) for name in names)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds trees with placeholder leaves, so unflattening skips the constructor, which is
    then free to check and convert its arguments. No leaf may have size zero, which `lax.map` and
    checkpoint libraries refuse: what is absent is None.
    """
    decorate = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))
    fields = dataclasses.fields(decorate(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]
    children_of, structure_of = _getter(leaves), _getter(fixed)

    def flatten(tree: T) -> tuple[tuple[object, ...], tuple[Hashable, ...]]:
        return children_of(tree), structure_of(tree)

    def with_keys(tree: T) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
        children, structure = flatten(tree)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[object]) -> T:
        values = zip(fixed + leaves, (*structure, *children), strict=True)
        return fill(object.__new__(cls), **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


def are_equal(first: object, second: object) -> "bool | jax.Array":
    """Whether two trees have one structure and equal leaves. The answer may be traced."""
    (ours, structure), (theirs, other) = map(jax.tree.flatten, (first, second))
    if structure != other:  # type: ignore[operator]
        return False
    same: Any = True
    for x, y in zip(ours, theirs, strict=True):
        if x is y:
            continue
        if np.shape(x) != np.shape(y):
            return False
        if isinstance(x, jax.core.Tracer) or isinstance(y, jax.core.Tracer):
            same &= jax.numpy.array_equal(x, y, equal_nan=True)
        elif not np.array_equal(x, y, equal_nan=True):
            return False
    return same
