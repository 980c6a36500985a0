"""Running a vmapped batch a few maps at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxcorr.support.arithmetic import ceil_div
from jaxcorr.support.types import Array, PyTree

T = TypeVar("T")


def in_chunks(function: Callable[[T, Array], Array], size: int) -> Callable[[T, Array], Array]:
    """`function(shared, values)`, which a vmap over `values` runs at most `size` maps at a time.

    Padded spectra of a whole ensemble overflow the cache, and then the memory. Derivatives are
    those of `function` itself, as a custom vmap has no reverse mode.
    """
    batched = jax.custom_batching.custom_vmap(function)

    def chunked(shared: T, values: Array) -> Array:
        count = len(values)
        if count <= size:
            return jax.vmap(function, (None, 0))(shared, values)
        # Equal chunks compile once; an exact divisor spares a padded copy of the maps.
        fitting = [k for k in range(size, size // 2, -1) if count % k == 0]
        chunk = fitting[0] if fitting else ceil_div(count, ceil_div(count, size))
        values = jnp.pad(values, ((0, -count % chunk), (0, 0), (0, 0)), "edge")
        return lax.map(lambda one: function(shared, one), values, batch_size=chunk)[:count]

    @batched.def_vmap
    def rule(count: int, is_batched: list[PyTree], shared: T, values: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(function, axes)(shared, values), True
        sharding = jax.typeof(values).sharding
        if not any(sharding.spec[:1]):
            return chunked(shared, values), True
        # Each device takes its own maps in chunks.
        maps = PartitionSpec(sharding.spec[0])
        local = jax.shard_map(
            chunked,
            mesh=sharding.mesh,
            in_specs=(PartitionSpec(), maps),
            out_specs=maps,
            check_vma=False,
        )
        return local(shared, values), True

    wrapped = jax.custom_jvp(lambda shared, values: batched(shared, values))

    def derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        # Only what varies is differentiated, so constant positions cost nothing.
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        zero = jax.custom_derivatives.SymbolicZero
        moving = [k for k, change in enumerate(changes) if not isinstance(change, zero)]

        def of_moving(*values: Array) -> Array:
            given = dict(zip(moving, values, strict=True))
            merged = [given.get(k, x) for k, x in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        return jax.jvp(of_moving, [leaves[k] for k in moving], [changes[k] for k in moving])

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped
