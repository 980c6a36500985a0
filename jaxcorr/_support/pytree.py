"""Immutable pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def fill(target: T, **fields: Any) -> T:
    """Fill in a frozen instance; for use in constructors only."""
    vars(target).update(fields)
    return target


def replace(original: T, **changes: Any) -> T:
    """A copy with some fields changed, made without running the constructor."""
    return fill(object.__new__(type(original)), **{**vars(original), **changes})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds trees with placeholder leaves, so unflattening skips the constructor, which is
    then free to check and convert its arguments.
    """
    decorate = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))
    fields = dataclasses.fields(decorate(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in leaves]
        return children, tuple(getattr(tree, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        values = zip(fixed + leaves, (*structure, *children), strict=True)
        return fill(object.__new__(cls), **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)  # type: ignore[arg-type]
    return cls
