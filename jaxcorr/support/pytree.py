"""Immutable pytrees."""

import dataclasses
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
    if isinstance(original, tuple):  # Until a fit is a plain pytree.
        return original._replace(**changes)  # type: ignore[attr-defined]
    if hasattr(original, "with_origin"):  # Until the last callers use these themselves.
        if changes.keys() & {"equations", "value_units"}:
            return original.with_origin(**changes)
        if "estimates" in changes:
            changes = {"prefers_model": changes["estimates"][0].prefers_model}  # type: ignore[index]
    return fill(object.__new__(type(original)), **{**vars(original), **changes})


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

    def flatten(tree: T) -> tuple[list[object], tuple[Hashable, ...]]:
        children = [getattr(tree, name) for name in leaves]
        return children, tuple(getattr(tree, name) for name in fixed)

    def with_keys(tree: T) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
        children, structure = flatten(tree)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[object]) -> T:
        values = zip(fixed + leaves, (*structure, *children), strict=True)
        return fill(object.__new__(cls), **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


def with_attributes(*names: str, fixed: tuple[str, ...] = ()) -> Callable[[type[T]], type[T]]:
    """Make a subclass of a named tuple a pytree with further leaves and `fixed` attributes.

    It does not unpack them, and its `_replace` keeps them or changes them.
    """

    def register(cls: Any) -> type[T]:
        def with_keys(tree: Any) -> tuple[list[tuple[Hashable, object]], Hashable]:
            children = {**tree._asdict(), **{name: vars(tree).get(name) for name in names}}
            keyed = [(jax.tree_util.GetAttrKey(name), x) for name, x in children.items()]
            return keyed, tuple(getattr(tree, name) for name in fixed)  # type: ignore[return-value]

        def unflatten(structure: Any, children: Iterable[object]) -> T:
            leaves = list(children)
            further = zip(names + fixed, (*leaves[-len(names) :], *structure), strict=True)
            return fill(tuple.__new__(cls, leaves[: -len(names)]), **dict(further))

        def replaced(tree: Any, **changes: object) -> T:
            further = {name: changes.pop(name, getattr(tree, name)) for name in names + fixed}
            return fill(super(cls, tree)._replace(**changes), **further)

        cls._replace = replaced
        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten)
        return cls

    return register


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
