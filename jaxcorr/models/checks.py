"""Checking a user's model, and making it fit to pass into compiled programs."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import TOUCHING, Kernel, Lag, Sighted, in_sight, is_directional
from jaxcorr.geometry.base import Geometry, require_geometry
from jaxcorr.models.base import Model
from jaxcorr.models.coregional import Coregional, require_maps, require_one_map, term_of
from jaxcorr.support.arrays import default_float, is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Shaped


class Domain(NamedTuple):
    """Where a model will be evaluated."""

    extent: Array | float
    self_pairs: bool = True  # Whether its value at zero separation matters.
    has_directions: bool = False
    along: str = ""  # As for `Bins`.

    @classmethod
    def of(cls, geometry: Geometry, variance: bool = True) -> "Domain":
        """A geometry's. Unless the `variance` is needed, a hidden bin may absorb the self-pairs."""
        require_geometry(geometry)
        # Without sectors, steps are of separation alone.
        blind = geometry.engine.stepped() is not None and not geometry.bins.directed
        has_directions = geometry.space.has_directions and not blind
        return cls(
            geometry.extent,
            variance or geometry.bins.below == 0 and not geometry.bins.along,
            has_directions,
            geometry.bins.along,
        )

    def across(self) -> Float[Array, " trials"]:
        """A few separations, out to the field's extent, at which to try a model."""
        fractions = np.concatenate([[0], np.geomspace(1e-4, 0.1, 13)[:-1], np.linspace(0.1, 1, 19)])
        return fractions * self.extent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Function:
    """A plain function as a leafless pytree.

    The variables that a function refers to can change between calls, so compiled programs are
    reused only while its whole `program`, constants included, is the same.
    """

    function: Kernel = dataclasses.field(compare=False)
    program: Hashable

    def __call__(self, separation: Array, *second: Array) -> Array:
        return jnp.broadcast_to(self.function(separation, *second), separation.shape)


@pytree
class Singular:
    """A model that is infinite at zero separation, where it is taken as 0."""

    model: Kernel

    @property
    def directional(self) -> bool:
        """Whether the model is."""
        return is_directional(self.model)

    def __call__(self, separation: Array, *lag: Lag) -> Array:
        is_nonzero = separation > 2 * TOUCHING
        safe = jax.tree.map(lambda x: jnp.where(is_nonzero, x, 1), (separation, *lag))
        return jnp.where(is_nonzero, self.model(*safe), 0)


class CheckedModel(NamedTuple):
    """A model that is a pytree, and its values `across` the domain if they are known."""

    function: Kernel
    values: Shaped[np.ndarray, " trials"] | None


_evaluated = compiled(light=True)(lambda model, separations: model(separations))


def check_model(domain: Domain, model: Kernel, name: str = "model") -> CheckedModel:
    """Try `model` across the field's separations."""
    if not callable(model):
        raise TypeError(
            f"{name} must be a function of separation, but got {type(model).__name__}; for a "
            "table of values use models.Tabulated."
        )
    require_one_map(model, name)
    if is_directional(model) and not domain.has_directions:
        raise ValueError(
            f"{name} depends on direction, so it needs flat samples in two dimensions, and "
            "sectors if they are a catalogue or points with a slop."
        )
    separations = domain.across()
    leaves = jax.tree.leaves(model)
    given, model = model, in_sight(model, domain.along)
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
        if isinstance(model, Model):
            values = _evaluated(model, separations)
        else:
            values = model(jnp.asarray(separations))
    known = None if is_traced(values, separations) else np.broadcast_to(values, separations.shape)
    numbers = [isinstance(x, jax.Array | np.ndarray | np.number | float) for x in leaves]
    if not (numbers and all(numbers)):
        count = 1 if model is given else 2
        function = _Function(given, object() if known is None else _program(given, count))
        model = function if model is given else Sighted(function, domain.along)
    singular = getattr(model, "singular", False) or known is not None and not np.isfinite(known[0])
    bad = np.zeros(len(separations), bool) if known is None else ~np.isfinite(known)
    bad[0] = singular and domain.self_pairs
    if bad.any():
        where = separations[np.argmax(bad)] if bad[1:].any() else 0
        raise ValueError(
            f"{name} is not finite at separation {where:g}. A map's variance and simulations need "
            "a core, as in models.PowerLaw; for its expected shape, start the bins above zero."
        )
    return CheckedModel(Singular(model) if singular else model, known)


def _program(function: Kernel, arguments: int) -> Hashable:
    """The text that a function lowers to; or something unique, if that leaves anything out."""
    separations = jax.ShapeDtypeStruct((2,), default_float())
    text = jax.jit(lambda *r: function(*r)).lower(*[separations] * arguments).as_text()
    whole = "callback" not in text and "elided" not in text and "jax.const" not in text
    return (id(function), text) if whole else object()


def traceable(domain: Domain, model: Kernel, name: str = "model") -> Kernel:
    """`model`, checked, as a pytree."""
    return check_model(domain, model, name).function


def traceable_terms(domain: Domain, model: Kernel, maps: int) -> Coregional:
    """The model of so many maps, with each of its terms checked."""
    model = require_maps(model, maps)
    return model.with_terms(term_of(x.matrix, traceable(domain, x.model)) for x in model.terms)
