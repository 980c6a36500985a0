"""The search for weights, and the variance as a function of them, for any kind of field.

A kind of field gives a *copy*: a pytree that takes a factor on each field's weights at some of its
points, and gives the `Trial` of those weights. A large field's copy works on a few hundred cells.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.cells import PerCell
from jaxcorr.support.arithmetic import divide, matmul, nan_unless
from jaxcorr.support.arrays import is_false, real_array
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Float, Int, Scalar
from jaxcorr.weights.descent import History, descend
from jaxcorr.weights.objective import Search, Trial
from jaxcorr.weights.smooth import Smooth, Where, bounded_factor

# The most steps on a copy, unless a user says otherwise.
STEPS = 48

PerPoint: TypeAlias = Float[Array, " _points"]
Copy: TypeAlias = Callable[[Sequence[Array]], Trial]


class Support(NamedTuple):
    """The points of one field at which a copy takes the factor."""

    labels: Int[Array, " _points"]  # Their cells.
    signal: PerPoint  # Each one's share of its cell's signal.
    noise: PerPoint  # And of the variance of its noise.

    @classmethod
    def of(cls, labels: Array, signal: PerPoint, noise: PerPoint, cells: int) -> "Support":
        """For points that bring these amounts, in any unit."""

        def shares(x: PerPoint) -> PerPoint:
            whole = jax.ops.segment_sum(x, labels, cells)[labels]
            return divide(x, whole, whole > 0)

        return cls(labels, shares(signal), shares(noise))

    def factors(self, factor: PerPoint, cells: int) -> tuple[PerCell, PerCell]:
        """Those on each cell's signal, and on the variance of its noise."""

        def mean(shares: PerPoint, values: PerPoint) -> PerCell:
            return 1 + jax.ops.segment_sum(shares * (values - 1), self.labels, cells)

        return mean(self.signal, factor), mean(self.noise, factor**2)


def best_numbers(
    copy: Copy,
    model: Kernel,
    search: Search,
    functions: Sequence[Smooth],
    places: Sequence[Where],
    steps: int,
) -> tuple[list[Array], History]:
    """The numbers of each field's function, which a copy takes at these places; and the history."""
    shares = [jax.vmap(each.shares)(x) for each, x in zip(functions, places, strict=True)]
    limits = np.cumsum([each.shape[1] for each in shares])

    def value(numbers: Array) -> Scalar:
        each = zip(functions, shares, jnp.split(numbers, limits[:-1]), strict=True)
        factors = [bounded_factor(matmul(x, own), function.span) for function, x, own in each]
        return search.goal(copy(factors), model)

    best, history = descend(value, jnp.zeros(limits[-1], shares[0].dtype), search.optimizer, steps)
    return [*jnp.split(best, limits[:-1])], history


@compiled(static="search")
def objective_of(copy: Copy, model: Kernel, factors: Sequence[Array], search: Search) -> Scalar:
    """The objective for these factors on the weights."""
    return search.goal(copy(factors), model)


@pytree
class Variance:
    """The objective of `Plan.optimize` as a function of the weights. Made by `Plan.variance`.

    Call it on weights at the samples or the randoms, or on a list of them for several fields. It
    gives the objective over its size for the plan's own weights, so one less this is the gain. It
    is a pytree, and works under `jit`, `vmap` and `grad`. A weight of zero in the plan stays so.
    """

    copy: Copy
    model: Kernel
    starts: tuple[Array, ...]  # The plan's own weights, in the shapes that a user gives.
    size: Scalar
    search: Search = static()
    is_listed: bool = static()

    @classmethod
    def of(
        cls, copy: Copy, model: Kernel, starts: Sequence[Array], search: Search, is_listed: bool
    ) -> "Variance":
        """For a copy that takes the factors at every point."""
        ones = [np.ones(x.size, x.dtype) for x in starts]
        size = jnp.abs(objective_of(copy, model, ones, search=search))
        return cls(copy, model, tuple(starts), size, search, is_listed)

    @numpy_promotion
    def __call__(self, weights: Any) -> Scalar:
        given = weights if self.is_listed else [weights]
        if not hasattr(given, "__len__") or len(given) != len(self.starts):
            raise ValueError(
                f"weights must be a list with an entry for each of {len(self.starts)}."
            )
        factors = list(map(_factor_on, self.starts, given))
        return objective_of(self.copy, self.model, factors, search=self.search) / self.size


def _factor_on(start: Array, given: ArrayLike) -> PerPoint:
    """A user's weights over the plan's, with a mean of one."""
    weights = checked_column("weights", given, start.shape, start.dtype, start != 0)
    ok = (weights >= 0).all() & (weights > 0).any()
    if is_false(ok):
        raise ValueError("weights must not be negative, and some must be positive.")
    factor = divide(weights / weights.sum(), start / start.sum(), start != 0)
    return nan_unless(ok, factor).ravel()


def checked_column(
    name: str, given: ArrayLike, shape: tuple[int, ...], dtype: np.dtype, live: Array
) -> Array:
    """A user's values at the points that have weight, and zero at the others."""
    values = real_array(name, given).astype(dtype)
    if values.shape[: len(shape)] != shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but must have an entry for each point: {shape}."
        )
    xp = jnp if isinstance(values, jax.Array) or isinstance(live, jax.Array) else np
    values = xp.where(live.T, values.T, 0).T
    if is_false(xp.isfinite(values).all()):
        raise ValueError(f"{name} holds NaN or infinity; give every point a finite value.")
    return values


@pytree
class OptimizedWeights:
    """The result of `Plan.optimize`. For two fields or more, each entry of a list is one's.

    Attributes:
        weights: The best weights, which are at most one, and zero where nothing is observed.
            A catalogue's are at its randoms, and hold any weights that those had.
        gain: The fraction by which the objective fell; never negative.
        history: The objective at each step of the search, over its size at the first.
    """

    weights: Any
    gain: Scalar
    history: History
    functions: tuple[Callable[[ArrayLike, ArrayLike], Array], ...] = ()  # Of each catalogue.

    @numpy_promotion
    def weights_at(self, where: Any, bias: Any = None) -> Any:
        """The weights of a catalogue's objects. Multiply them by any that the objects had.

        Args:
            where: Their positions or, if the search had `features`, those.
            bias: Their bias, if the search had one.
        """
        if not self.functions:
            raise ValueError("A map's weights are at its samples alone; take them from weights.")
        if len(self.functions) == 1:
            return self.functions[0](where, bias)
        biases = [None] * len(self.functions) if bias is None else bias
        if not len(where) == len(biases) == len(self.functions):
            raise ValueError(
                f"Pass lists with an entry for each of {len(self.functions)} catalogues."
            )
        return [
            each(*x)
            for each, x in zip(self.functions, zip(where, biases, strict=True), strict=True)
        ]


class Weighing(Protocol):
    """The weights of one kind of field. The `model` is that whose parameters may be the goal."""

    @property
    def shown(self) -> int:
        """The number of bins in each pair."""

    def variance(self, model: Kernel, search: Search) -> Variance:
        """The objective as a function of the weights."""

    def optimize(self, model: Kernel, search: Search) -> OptimizedWeights:
        """The best weights."""
