"""What a fit to bins compares with a model, for one pair of maps or for many."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxcorr.bins.kernels import Kernel, in_sight
from jaxcorr.errors.catalogues.tables import Tables
from jaxcorr.estimator.expectation import Forward, forwards_for, mean_estimate
from jaxcorr.estimator.joint_result import joined
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.fitting.likelihood import require_one
from jaxcorr.fitting.matching import require_match
from jaxcorr.fitting.parameters import example_of
from jaxcorr.models.checks import Domain, Singular, traceable
from jaxcorr.models.coregional import Coregional, term_of
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Float, PyTree, Scalar, ShownMatrix

Entries: TypeAlias = Float[Array, " entries"]  # The pairs' bins, end to end.
# For each pair and each term of a model, with a matrix of ones: its `FittedPair.shape`.
Shapes: TypeAlias = Float[Array, "pairs terms shown_and_1"]


@runtime_checkable
class Fittable(Protocol):
    """What a fit to bins needs of the plan of a field."""

    @property
    def plans(self) -> Sequence[Any]:
        """That of each pair. Such a plan has a `forward()`."""

    @property
    def kinds(self) -> tuple[int, ...]:
        """For each pair, the first that has the same forward model."""

    @property
    def domain(self) -> Domain:
        """Where models will be evaluated."""

    def showing_self_pairs(self) -> Self:
        """The plan with its hidden bin of self-pairs shown, as a nugget needs."""

    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        """The covariance that a model implies for an estimate of maps."""

    def measurement_of(self, estimate: Estimate, model: Kernel) -> Measurement:
        """That of one map, with any noise that its estimate holds beyond this model."""

    def tables(self) -> Tables | None:
        """What the covariance of catalogues needs."""


class Observed(NamedTuple):
    """The numbers that are fitted, up to a constant for each pair."""

    values: Entries
    shares: Entries  # Of the pairs of samples; zero where invalid.
    separation: Entries


@pytree
class FittedPair:
    """One pair's estimate, and the forward model of each field that it was stacked from."""

    estimate: Estimate
    forwards: Sequence[Forward]
    field_weights: ArrayLike | None = None

    @property
    def is_relative(self) -> bool:
        """Whether its models are dimensionless, as a catalogue's are."""
        return self.forwards[0].relative

    @property
    def unit(self) -> Scalar | float:
        """The C that a model of one stands for."""
        return self.estimate.means.prod() if self.is_relative else 1.0

    def predict(self, kernel: Kernel, means: Array) -> Estimate:
        """The mean estimate."""
        fields = [forward(kernel, means) for forward in self.forwards]
        return fields[0] if len(fields) == 1 else stack(fields, self.field_weights, errors=None)

    def shape(self, kernel: Kernel) -> Float[Array, " shown_and_1"]:
        """The mean shape in its `unit`, and then w̄ if objects divide theirs by 1 + w̄, or else 0."""
        predicted = self.predict(kernel, jnp.ones_like(self.estimate.means))
        tally, equations = self.estimate.equations.tally, predicted.equations
        if tally is None or not self.is_relative:
            return jnp.pad(predicted.correlation, (0, 1))
        constraint = jnp.all(tally.shot > 0) * equations.level / equations.squared_mean
        return jnp.append(predicted.correlation, constraint)


@pytree
class Problem:
    """The pairs that are fitted together. Several take a `Coregional` model."""

    pairs: Sequence[FittedPair]
    extent: Scalar | float
    ends: MapPairs = static()  # The two maps of each pair.
    names: tuple[str, ...] = static()  # As an estimate's.
    kinds: tuple[int, ...] = static()  # As a plan's.
    singular: tuple[int, ...] = static()  # The model's `singular_terms`.

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        plans: Sequence[Fittable],
        singular: tuple[int, ...],
        field_weights: ArrayLike | None = None,
        leeway: float = 0.0,
    ) -> "Problem":
        """For the plans of the estimate's fields, which must match it within this `leeway`."""
        estimates, fields = estimate.estimates, [plan.plans for plan in plans]
        alike = list(zip(*(plan.kinds for plan in plans), strict=True))
        kinds = tuple(map(alike.index, alike))
        shared = {k: [field[k].forward() for field in fields] for k in set(kinds)}
        pairs = []
        for k, each in zip(kinds, estimates, strict=True):
            forwards = forwards_for(each, shared[k])
            each = require_match(each, forwards, field_weights, leeway)
            pairs.append(FittedPair(each, forwards, field_weights))
        if len(plans) > 1 and estimates[0].equations.depths is not None:
            kinds = tuple(range(len(pairs)))  # Each pair has weighted the fields in its own way.
        return cls(pairs, plans[0].domain.extent, estimate.pairs, estimate.names, kinds, singular)

    @property
    def estimate(self) -> Estimate:
        """That of all the pairs."""
        return joined([pair.estimate for pair in self.pairs], self.names)

    @property
    def places(self) -> np.ndarray:
        """The number of the pair of each two maps, in either order."""
        rows, columns = np.transpose(self.ends)
        places = np.zeros((columns[-1] + 1,) * 2, int)
        places[rows, columns] = places[columns, rows] = range(len(rows))
        return places

    @property
    def signed(self) -> bool:
        """Whether amplitudes may be negative, as for a cross-correlation alone."""
        return self.pairs[0].forwards[0].signed

    @property
    def observed(self) -> Observed:
        """What is fitted."""
        estimates = [pair.estimate for pair in self.pairs]
        each = [(x.correlation, x.pair_shares * x.valid, x.separation) for x in estimates]
        return Observed(*map(jnp.concatenate, zip(*each, strict=True)))

    @property
    def units(self) -> Float[Array, " pairs"]:
        """The observed value that a model of one stands for."""
        return jnp.array([pair.unit for pair in self.pairs], self.pairs[0].estimate.means.dtype)

    def _evaluable(self, models: Sequence[Kernel]) -> list[Kernel]:
        """The model's terms as functions of pairs of samples."""
        seen = [in_sight(x, self.pairs[0].estimate.bins.along) for x in models]
        return [Singular(x) if k in self.singular else x for k, x in enumerate(seen)]

    def kernels(self, model: PyTree) -> list[Kernel]:
        """Each pair's model, as a function of pairs of samples."""
        models = self._evaluable(terms_of(model))
        if not isinstance(model, Coregional):
            return models
        whole = model.with_terms(map(term_of, model.matrices, models))
        return [whole[ends] for ends in self.ends]

    def shapes(self, models: Sequence[Kernel]) -> Shapes:
        """Those of these terms. Pairs of one kind share theirs."""
        models = self._evaluable(models)
        found = {k: jnp.stack(list(map(self.pairs[k].shape, models))) for k in set(self.kinds)}
        return jnp.stack([found[k] for k in self.kinds])

    def mixed(self, model: PyTree, shapes: Shapes) -> Entries:
        """The mean of the observed values, from the `shapes` of the model's terms."""
        if isinstance(model, Coregional):
            shapes *= jnp.stack(model.matrices, axis=-1)[*np.transpose(self.ends), :, None]
        whole = shapes.sum(axis=1)
        return (whole[:, :-1] * self.units[:, None] / (1 + whole[:, -1:])).ravel()

    def expected(self, model: PyTree) -> Entries:
        """The mean of the observed values."""
        return self.mixed(model, self.shapes(terms_of(model)))

    def searched(self, model: PyTree) -> Entries:
        """`expected` as a search needs it, with its first derivatives in the model alone."""
        if not (isinstance(model, Coregional) and jax.tree.leaves(model.models)):
            return self.expected(model)
        # The matrices have many entries, whose derivatives need not go through the sums.
        inner, unravel = ravel_pytree(model.models)
        still = lax.stop_gradient(inner)
        slopes, shapes = jax.jacfwd(lambda x: (self.shapes(unravel(x)),) * 2, has_aux=True)(still)
        return self.mixed(model, shapes + matmul(slopes, inner - still))

    def stacked(
        self, model: PyTree, matrices: Sequence[ShownMatrix], reference: str | None = None
    ) -> ShownMatrix:
        """The covariance of the stack, from that of one field of each plan."""
        if len(matrices) == 1:
            return matrices[0]
        pairs, fields = list(zip(self.pairs, self.kernels(model), strict=True)), []
        for k, matrix in enumerate(matrices):
            means = [mean_estimate(x.forwards[k], kernel, x.estimate.means) for x, kernel in pairs]
            fields.append(joined(means, self.names).carrying(matrix, reference))
        whole = stack(fields, self.pairs[0].field_weights, errors="propagate")
        return cast(ShownMatrix, (whole.relative_to(reference) if reference else whole).covariance)


def require_fitting(estimate: Estimate, plans: Sequence[Fittable]) -> None:
    """Refuse a batch of estimates, or plans for other pairs than the estimate's."""
    if any(len(plan.kinds) != len(require_one(estimate).pairs) for plan in plans):
        raise ValueError(
            f"The estimate is of {len(estimate.names)} maps; use its own joint plan."
            if estimate.names
            else "The estimate is of one pair; use that pair's plan, as in plan[0, 0]."
        )


def terms_of(model: PyTree) -> Sequence[PyTree]:
    """The models that a `Coregional` has matrices for. Any other model is one term."""
    return model.models if isinstance(model, Coregional) else (model,)


def singular_terms(domain: Domain, model: PyTree) -> tuple[int, ...]:
    """Check a model that may lack values, and number its terms that are infinite at zero."""
    example = example_of(model, domain.extent)
    checked = [traceable(domain, x) for x in terms_of(example)]
    return tuple(k for k, x in enumerate(checked) if isinstance(x, Singular))
