"""A theory of which a fit changes only the height and the scale."""

import dataclasses
from collections.abc import Hashable

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel, Lag, is_directional, takes_two
from jaxcorr.models.base import Model, Values
from jaxcorr.models.entries import is_unset
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.pytree import fill, pytree
from jaxcorr.support.types import ArrayLike


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Held:
    """A model as a pytree with no leaves. Compiled programs are reused for an equal one."""

    model: Kernel = dataclasses.field(compare=False)
    identity: Hashable

    def __repr__(self) -> str:
        return getattr(self.model, "__name__", type(self.model).__name__)


@pytree
class Scaled(Model):
    """C(r) = amplitude · model(dilation · r). These two are its only parameters.

    For a table of the matter's ξ, the amplitude is the square of the bias.

    Examples:
        >>> theory = jc.models.Scaled(jc.models.Tabulated([0, 10], [1, 0]), 4.0, 2.0)
        >>> float(theory(2.5))
        2.0
    """

    model: Kernel | _Held
    amplitude: ArrayLike = None
    dilation: ArrayLike = None

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.model.model if isinstance(self.model, _Held) else self.model
        if not callable(model) or takes_two(model) or is_traced(model) or is_unset(model):
            raise TypeError(
                "Scaled takes a function of separation alone, whose own parameters are all given "
                "and not traced. Write any other as jax.tree_util.Partial(function, name=value)."
            )
        leaves, structure = jax.tree.flatten(model)
        values = (x if callable(x) else np.asarray(x, float).tobytes() for x in leaves)
        fill(self, model=_Held(model, (structure, *values)))

    @property
    def directional(self) -> bool:
        return is_directional(self.model.model)  # type: ignore[union-attr]

    @property
    def singular(self) -> bool:
        return getattr(self.model.model, "singular", False)  # type: ignore[union-attr]

    def _at(self, separation: Values, *lag: Lag) -> Values:
        given = jax.tree.map(lambda x: x * self.dilation, (separation, *lag * self.directional))
        return self.amplitude * self.model.model(*given)  # type: ignore[union-attr]
