"""Fits to the bins of several maps together."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.expectation import mean_estimate
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.fitting.factors import factored, trial_models
from jaxcorr.fitting.problem import Observed, Problem, guessing_weights
from jaxcorr.fitting.result import Fit, finished
from jaxcorr.models.checks import Singular
from jaxcorr.models.coregional import Coregional, term_of
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arithmetic import divide, magnitude, matmul
from jaxcorr.support.arrays import module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Scalar, ShownMatrix

# Keeps a first guess finite where two terms have one shape.
RIDGE = 1e-6


@pytree
class JointProblem:
    """As a `Problem`, for every pair of maps. Pairs of one kind have one forward model."""

    problems: Sequence[Problem]
    pairs: MapPairs = static()
    kinds: tuple[int, ...] = static()  # As for a `Joint`.
    singular: tuple[bool, ...] = static()  # For each term.

    signed = False

    @property
    def extent(self) -> Scalar | float:
        """As for a `Problem`."""
        return self.problems[0].extent

    @property
    def observed(self) -> Observed:
        """What is fitted."""
        return jax.tree.map(lambda *x: jnp.concatenate(x), *(x.observed for x in self.problems))

    def shapes(self, models: Sequence[Kernel]) -> Float[Array, "pairs terms shown_and_1"]:
        """Each pair's mean estimate and then its `constraint`, for each term's matrix of ones."""

        def of_kind(problem: Problem) -> Array:
            if problem.forwards[0].relative:
                equations = replace(
                    problem.estimate.equations, means=jnp.ones_like(problem.estimate.means)
                )
                problem = replace(
                    problem, estimate=problem.estimate.with_origin(equations=equations)
                )
            each = zip(models, self.singular, strict=True)
            found = [replace(problem, singular=y).predict(x) for x, y in each]
            return jnp.stack([jnp.append(x.correlation, problem.constraint(x)) for x in found])

        found = {kind: of_kind(self.problems[kind]) for kind in set(self.kinds)}
        return jnp.stack([found[kind] for kind in self.kinds])

    def expected(self, model: Coregional) -> Float[Array, " entries"]:
        """The mean of the observed values."""
        return self._mixed(model, self.shapes(model.models))

    def searched(self, model: Coregional) -> Float[Array, " entries"]:
        """As for a `Problem`."""
        # The matrices have many entries, whose derivatives need not go through the sums.
        inner, unravel = ravel_pytree(model.models)
        still = lax.stop_gradient(inner)
        if len(inner):
            slopes, shapes = jax.jacfwd(lambda x: (self.shapes(unravel(x)),) * 2, has_aux=True)(
                still
            )
            shapes += matmul(slopes, inner - still)
        else:
            shapes = self.shapes(model.models)
        return self._mixed(model, shapes)

    def _mixed(
        self, model: Coregional, shapes: Float[Array, "pairs terms shown_and_1"]
    ) -> Float[Array, " entries"]:
        entries = jnp.stack(model.matrices, axis=-1)[tuple(np.transpose(self.pairs))]
        mixed = jnp.sum(entries[..., None] * shapes, axis=1)
        factors = [x.estimate.means.prod() if x.forwards[0].relative else 1 for x in self.problems]
        return (mixed[:, :-1].T * jnp.array(factors) / (1 + mixed[:, -1])).T.ravel()

    def predict(self, model: Coregional) -> Any:
        """Nothing: `predictions` makes them after the search."""
        return None

    def _fields(self, model: Coregional) -> list[list[Estimate]]:
        """Each pair's mean estimate in each field."""
        each = zip(model.terms, self.singular, strict=True)
        model = model.with_terms(
            term_of(x.matrix, Singular(x.model) if y else x.model) for x, y in each
        )
        return [
            [
                mean_estimate(forward, model[pair], problem.estimate.means)
                for forward in problem.forwards
            ]
            for pair, problem in zip(self.pairs, self.problems, strict=True)
        ]

    def predictions(self, model: Coregional) -> list[Estimate]:
        """Each pair's mean estimate."""
        weights = self.problems[0].field_weights
        return [
            x[0] if len(x) == 1 else stack(x, weights, errors=None) for x in self._fields(model)
        ]

    def stacked(self, model: Coregional, matrices: Sequence[ShownMatrix]) -> ShownMatrix:
        """The covariance of the stack, from that of each of its fields."""
        if len(matrices) == 1:
            return matrices[0] / self.problems[0].copies
        names = tuple(map(str, range(len(model.matrices[0]))))
        fields = (JointEstimate(x, names) for x in zip(*self._fields(model), strict=True))
        carried = list(map(JointEstimate.with_covariance, fields, matrices))
        found = stack(carried, self.problems[0].field_weights, errors="propagate").covariance
        assert found is not None
        return found


@compiled(light=True)
def joint_start(problem: JointProblem, model: Coregional) -> Coregional:
    """The factored start. What is unset comes from each pair's own least squares."""
    maps = problem.pairs[-1][0] + 1
    observed = [each.observed for each in problem.problems]
    dtype = observed[0].values.dtype
    if not any(x is None for x in jax.tree.leaves(model, is_leaf=lambda x: x is None)):
        return factored(model, jnp.zeros((len(model.terms), maps, maps), dtype))
    roots = jnp.stack([guessing_weights(each, problem.extent) for each in observed])
    values = jnp.stack([each.values for each in observed])
    units = jax.vmap(magnitude)(values)

    def of_pair(shapes: Array, values: Array, roots: Array) -> tuple[Array, Array]:
        rows: Array = jnp.concatenate([values[None], shapes])
        rows = roots * (rows - jnp.average(rows, axis=1, weights=roots**2)[:, None])
        norms = jnp.linalg.norm(rows, axis=1)
        rows = divide(rows, norms[:, None], norms[:, None] > 0)
        target, design = rows[0], rows[1:]
        normal = matmul(design, design.T) + RIDGE * jnp.eye(len(design), dtype=dtype)
        found = jnp.linalg.solve(normal, matmul(design, target))
        return divide(found * norms[0], norms[1:], norms[1:] > 0), jnp.sum(
            (matmul(found, design) - target) ** 2
        )

    def judge(models: Sequence[Kernel]) -> tuple[Array, Array]:
        shapes = problem.shapes(models)[..., :-1]
        sizes = jax.vmap(magnitude)(shapes)
        entries, misfits = jax.vmap(of_pair)(
            shapes / sizes[:, None, None], values / units[:, None], roots
        )
        own = np.array([a == b for a, b in problem.pairs])
        # A length that needs a negative variance is no start.
        return entries * (units / sizes)[:, None], jnp.sum(
            (misfits + (entries < 0).any(axis=1) * misfits) * own
        )

    trials = trial_models(model, problem.extent)
    entries, misfits = lax.map(
        lambda k: judge(jax.tree.map(lambda x: x[k], trials)), jnp.arange(count_of(trials))
    )
    best = jnp.nanargmin(misfits)
    rows, columns = np.transpose(problem.pairs)
    guesses = jnp.zeros((maps, maps, len(model.terms)), dtype)
    guesses = (
        guesses.at[rows, columns]
        .set(entries[best].astype(dtype))
        .at[columns, rows]
        .set(entries[best].astype(dtype))
    )
    inner = jax.tree.map(lambda x: x[best], trials)
    return factored(model.with_terms(map(term_of, model.matrices, inner)), guesses.T)


def count_of(batch: object) -> int:
    """The length of a batch of models."""
    return next((len(x) for x in jax.tree.leaves(batch)), 1)


def finished_jointly(
    fit: Fit, predictions: Sequence[Estimate], asked: JointEstimate, relative: bool
) -> Fit:
    """As `finished`. The offsets are flat, as `correlation` is."""
    each = [
        finished(fit._replace(model=fit.model[pair], predicted=predicted), estimate, relative)
        for pair, predicted, estimate in zip(asked.pairs, predictions, asked.estimates, strict=True)
    ]

    def flat(name: str) -> Array | None:
        values = [getattr(x, name) for x in each]
        xp, shape = module_for(values), asked.estimates[0].valid.shape
        return (
            None
            if values[0] is None
            else xp.concatenate([xp.broadcast_to(x, shape) for x in values])
        )

    return fit._replace(
        predicted=JointEstimate(tuple(x.predicted for x in each), asked.names),
        **{name: flat(name) for name in ("offset", "w_offset", "integral_constraint")},
    )
