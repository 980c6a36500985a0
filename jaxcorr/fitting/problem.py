"""What a fit compares with a model, and where it starts."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.kernels import Kernel, in_sight
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.fitting.parameters import candidates, example_of, is_unset
from jaxcorr.models.base import parameters, with_values
from jaxcorr.models.checks import Domain, Singular, traceable
from jaxcorr.support.arithmetic import divide, magnitude, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Float, PyTree, Scalar, ShownMatrix

# When guesses are compared, separations under this share of the field count as that.
NEAREST = 1e-3
# A guess that would need a negative amplitude gets this share of its size instead.
FAINT = 1e-3


class Observed(NamedTuple):
    """The numbers that are fitted, up to a constant."""

    values: Float[Array, " entries"]
    shares: Float[Array, " entries"]  # Of the pairs; zero where invalid.
    separation: Float[Array, " entries"]


@pytree
class Problem:
    """An estimate, and the forward model of each field that it was stacked from."""

    estimate: Estimate
    forwards: Sequence[Forward]
    field_weights: ArrayLike | None
    extent: Scalar | float
    singular: bool = static()  # Whether the model is infinite at zero separation.

    @property
    def signed(self) -> bool:
        """Whether amplitudes may be negative."""
        return self.forwards[0].signed

    @property
    def copies(self) -> Scalar | float:
        """How many like fields of a stack of maps its one forward model stands for."""
        share = self.estimate.equations.share
        return 1.0 if share is None or len(self.forwards) > 1 else 1 / share

    def kernel(self, model: Kernel) -> Kernel:
        """The model as a function of pairs."""
        kernel = in_sight(model, self.estimate.bins.along)
        return Singular(kernel) if self.singular else kernel

    def _fields(self, model: Kernel) -> list[Estimate]:
        return [forward(self.kernel(model), self.estimate.means) for forward in self.forwards]

    def predict(self, model: Kernel) -> Estimate:
        """The mean estimate."""
        fields = self._fields(model)
        return fields[0] if len(fields) == 1 else stack(fields, self.field_weights, errors=None)

    def joint(
        self, model: Kernel, matrices: Sequence[ShownMatrix], reference: str | None = None
    ) -> ShownMatrix:
        """The covariance of the stack, from that of each of its fields."""
        if len(matrices) == 1:
            return matrices[0]
        fields = map(Estimate.carrying, self._fields(model), matrices, itertools.repeat(reference))
        joint = stack(fields, self.field_weights, errors="propagate")
        return cast(ShownMatrix, (joint.relative_to(reference) if reference else joint).covariance)

    @property
    def observed(self) -> Observed:
        """What is fitted."""
        data = self.estimate
        return Observed(data.correlation, data.pair_shares * data.valid, data.separation)

    def constraint(self, predicted: Estimate) -> Scalar | float:
        """w̄ if the data are of objects, whose own density divides their shape by 1 + w̄."""
        tally, equations = self.estimate.equations.tally, predicted.equations
        if tally is None or not self.forwards[0].relative:
            return 0.0
        return jnp.all(tally.shot > 0) * equations.level / equations.squared_mean

    def expected(self, model: Kernel) -> Float[Array, " entries"]:
        """The mean of the observed values."""
        predicted = self.predict(model)
        return predicted.correlation / (1 + self.constraint(predicted))

    def searched(self, model: Kernel) -> Float[Array, " entries"]:
        """`expected` as a search needs it, with its first derivatives in the model alone."""
        return self.expected(model)


def is_singular(domain: Domain, model: PyTree) -> bool:
    """Check a model that may lack values, and say whether it is infinite at zero separation."""
    return isinstance(traceable(domain, example_of(model, domain.extent)), Singular)


def starting_point(problem: Problem, model: PyTree) -> PyTree:
    """The model, with a value for any parameter that had none."""
    if not is_unset(model):
        return model
    scaled = tuple(x.value is None and x.name == "amplitude" for x in parameters(model))
    return _best_guess(problem, candidates(model, problem.extent), scaled)


def guessing_weights(observed: Observed, extent: Scalar | float) -> Float[Array, " entries"]:
    """Roots of weights between the pairs', which ignore narrow bins, and equal ones."""
    distances = jnp.maximum(observed.separation / extent, NEAREST)
    return safe_sqrt(observed.shares / observed.shares.sum() / distances)


@compiled(static="scaled", light=True)
def _best_guess(problem: Problem, guesses: PyTree, scaled: tuple[bool, ...]) -> PyTree:
    """The guess that fits best, once the amplitudes that are flagged are `scaled` together."""
    values, roots = problem.observed.values, guessing_weights(problem.observed, problem.extent)
    unit = magnitude(values)

    def weighted(shape: Array) -> Array:
        return roots * (shape - jnp.average(shape, weights=roots**2))

    target = weighted(values / unit)

    def judge(guess: Kernel) -> tuple[Array, Array]:
        shape = weighted(problem.expected(guess))
        factor = 1 / unit
        if any(scaled):
            factor = divide(matmul(shape, target), matmul(shape, shape), jnp.any(shape != 0))
        if not problem.signed:
            factor = jnp.maximum(factor, FAINT * jnp.abs(factor))
        return jnp.sum((factor * shape - target) ** 2), factor * unit

    misfits, factors = lax.map(judge, guesses)
    best = jnp.nanargmin(misfits)
    leaves = [
        (x[best] * (factors[best] if flag else 1)).astype(values.dtype)
        for x, flag in zip(jax.tree.leaves(guesses), scaled, strict=True)
    ]
    return with_values(guesses, leaves)
