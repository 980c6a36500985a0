"""Checking a user's model, and making it fit to pass into compiled programs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import default_float, is_traced
from jaxcorr.geometry.base import Geometry, require_geometry
from jaxcorr.geometry.kernels import Kernel


def across(geometry: Geometry) -> Any:
    """A few separations, from zero to the field's extent, at which to try a model."""
    fractions = np.concatenate([[0], np.geomspace(1e-4, 0.1, 13)[:-1], np.linspace(0.1, 1, 19)])
    return fractions * geometry.extent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Function:
    """A plain function as a leafless pytree.

    The variables that a function refers to can change between calls, so compiled programs are
    reused only while its whole `program`, constants included, is the same.
    """

    function: Kernel = dataclasses.field(compare=False)
    program: Any

    def __call__(self, separation: Array) -> Array:
        return jnp.broadcast_to(self.function(separation), separation.shape)


@dataclasses.dataclass(frozen=True)
class CheckedModel:
    """A model that is a pytree, and whether its values are known at this point of a trace."""

    function: Kernel
    concrete: bool


def check_model(geometry: Geometry, model: Any, name: str = "model") -> CheckedModel:
    """Try `model` across the field's separations."""
    require_geometry(geometry)
    if not callable(model):
        raise TypeError(
            f"{name} must be a function of separation, but got {type(model).__name__}; for a "
            "table of values use models.Tabulated."
        )
    if isinstance(model, _Function):
        model = model.function
    separations = across(geometry)
    try:
        shape = jax.eval_shape(lambda r: jnp.asarray(model(r)), separations).shape
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"JAX cannot trace {name}; write it with jax.numpy instead of numpy, math or `if`, "
            "or tabulate it with models.Tabulated."
        ) from error
    if shape not in ((), separations.shape):
        raise ValueError(f"{name} must give one value for each separation, but gave shape {shape}.")
    with jax.ensure_compile_time_eval():
        values = model(jnp.asarray(separations))
    concrete = not is_traced(values, geometry)
    if concrete and not np.isfinite(values).all():
        where = separations[np.argmin(np.isfinite(values))]
        raise ValueError(
            f"{name} is not finite at separation {where:g}; it must be finite from 0 across the "
            "field. A power law needs a core: see models.PowerLaw."
        )
    leaves = jax.tree.leaves(model)
    if leaves and all(isinstance(x, jax.Array | np.ndarray | np.number | float) for x in leaves):
        return CheckedModel(model, concrete)
    return CheckedModel(_Function(model, _program(model) if concrete else object()), concrete)


def _program(function: Kernel) -> object:
    """The text that a function lowers to; or something unique, if that leaves anything out."""
    separations = jax.ShapeDtypeStruct((2,), default_float())
    text = jax.jit(lambda r: function(r)).lower(separations).as_text()
    whole = "callback" not in text and "elided" not in text and "jax.const" not in text
    return (id(function), text) if whole else object()


def traceable(geometry: Geometry, model: Any, name: str = "model") -> Kernel:
    """`model`, checked, as a pytree."""
    return check_model(geometry, model, name).function
