"""`JointPlan`: what the plans for several maps and for several catalogues share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

from jaxcorr.errors.covariances import PROBES
from jaxcorr.estimator.assembly import showing_self_pairs
from jaxcorr.estimator.expectation import forwards_for
from jaxcorr.estimator.joint_result import JointEstimate, number_of
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.dependence import require_independent_bins
from jaxcorr.fitting.factors import as_joint_model, free_entries, in_matrices, multiplied
from jaxcorr.fitting.fit import Covariance, solve
from jaxcorr.fitting.joint import JointProblem, finished_jointly, joint_start
from jaxcorr.fitting.likelihood import without_field_zero
from jaxcorr.fitting.matching import require_match
from jaxcorr.fitting.problem import Problem, is_singular
from jaxcorr.fitting.result import Fit, spoilt_unless
from jaxcorr.fitting.verdict import warn_of_faults
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import traceable_terms
from jaxcorr.models.coregional import Coregional
from jaxcorr.plans.base import BasePlan, covariance_source, needs_self_pairs, whitening
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arrays import module_for, real_array
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Float, Key, PyTree, Scalar, ShownMatrix

# The joint covariance is costly, and a start from every pair is close, so it is found twice.
ROUNDS = 2
NOT_FOR_TRACERS = (
    "Several catalogues have no {}. Take their joint covariance from patches, or from a stack of "
    "mocks, and fit the bins."
)


class JointPlan(abc.ABC):
    """The measurement of every pair of several maps or catalogues. It is made by `prepare_joint`.

    Call it on a list of maps, or on an array with the maps along its first axis, to get a
    `JointEstimate`. For catalogues it takes a list of positions and, as `weights`, `templates`,
    `labels` and `groups`, lists of what each plan would take. `plan[a, b]` is the plan of one
    pair. Models are `models.Coregional`. It is a pytree.
    """

    names: tuple[str, ...]
    __call__: Callable[..., JointEstimate]

    @property
    @abc.abstractmethod
    def plans(self) -> list[BasePlan]:
        """That of each of the `pairs`."""

    @property
    @abc.abstractmethod
    def patches(self) -> Patches | None:
        """The patches of the jackknife, if there is one."""

    @property
    @abc.abstractmethod
    def kinds(self) -> tuple[int, ...]:
        """For each pair, the first that has the same forward model."""

    @abc.abstractmethod
    def _means(self, mean: ArrayLike | None) -> list[ArrayLike]:
        """Each map's, for `expected`."""

    @property
    def pairs(self) -> MapPairs:
        """The two maps of each pair, in the order of a result."""
        return pairs_of(len(self.names))

    def __getitem__(self, pair: tuple[int | str, int | str]) -> Any:
        a, b = (number_of(key, self.names) for key in pair)
        if a > b:
            raise IndexError(f"A pair's plan takes its maps in order; ask for plan[{b}, {a}].")
        return self.plans[self.pairs.index((a, b))]

    def __repr__(self) -> str:
        return f"JointPlan({list(self.names)})"

    def _listed(self, name: str, given: Sequence[ArrayLike] | None) -> list[ArrayLike]:
        """An argument that has an entry for each map."""
        if isinstance(given, dict):
            if set(given) != set(self.names):
                raise ValueError(
                    f"{name} has the keys {list(given)}, but the plan has {list(self.names)}."
                )
            return [given[each] for each in self.names]
        if given is not None and (not hasattr(given, "__len__") or len(given) != len(self.names)):
            raise ValueError(
                f"The plan is for {len(self.names)} maps or catalogues, so {name} must be a list "
                "with an entry for each. Use jax.vmap for a batch."
            )
        return [None if given is None else given[k] for k in range(len(self.names))]

    @numpy_promotion
    def expected(self, model: Coregional, *, mean: ArrayLike | None = None) -> JointEstimate:
        """The ensemble mean of the estimate. `mean` is one number, or one for each map."""
        plans, means = self.plans, self._means(mean)
        model = traceable_terms(plans[0].domain, model, len(self.names))
        found = [
            plan.expected(model[a, b], mean=means[a] if a == b else [means[a], means[b]])
            for plan, (a, b) in zip(plans, self.pairs, strict=True)
        ]
        return JointEstimate(tuple(found), self.names)

    def covariance(
        self,
        model: Coregional,
        *,
        mean: ArrayLike | None = None,
        key: Key | None = None,
        probes: int = PROBES,
        reference: str | None = None,
    ) -> ShownMatrix:
        """The covariance of the flat `correlation`. The arguments are those of `Plan.covariance`.

        It is exact up to 3,000 samples in all the maps together, and stochastic beyond. If any
        map holds counts, `mean` has an entry for each map, which may be None for the others.
        """
        raise ValueError(NOT_FOR_TRACERS.format("model covariance"))

    def simulate(
        self,
        key: Key,
        model: Coregional,
        *,
        mean: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> Float[Array, "maps ..."]:
        """The maps as they would be observed, along a first axis. See `Plan.simulate`."""
        raise ValueError(NOT_FOR_TRACERS.format("joint mocks"))

    def map_log_likelihood(self, maps: Sequence[ArrayLike], model: Coregional) -> Scalar:
        """The restricted log-likelihood of all the maps. See `Plan.map_log_likelihood`."""
        raise ValueError(NOT_FOR_TRACERS.format("likelihood of their positions"))

    def fit_map(
        self, maps: Sequence[ArrayLike], model: PyTree, fixed: str | Sequence[str] = ()
    ) -> Fit:
        """Fit a model, given as for `fit`, to the maps themselves by `map_log_likelihood`."""
        raise ValueError(NOT_FOR_TRACERS.format("likelihood of their positions"))

    def variograms(self, maps: Sequence[ArrayLike]) -> dict[tuple[int, int], Variogram]:
        """The variogram of each map and the cross-variogram of each two, by their `pairs`."""
        raise ValueError("Variograms are of maps of values, and not of catalogues.")

    def showing_self_pairs(self) -> Self:
        """As for one map."""
        raise ValueError("A catalogue has no self-pairs, so no nugget; drop it from the model.")

    def covariance_for(self, found: JointEstimate, model: Coregional) -> ShownMatrix:
        """The covariance that a model implies for an estimate from this plan."""
        return self.covariance(model)

    def fit(
        self,
        estimate: JointEstimate,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
    ) -> Fit:
        """Fit one model to all the pairs of an estimate from this plan, or of a stack of them.

        Args:
            estimate: The measurement.
            model: The starting point, a `models.Coregional`. Text such as "exponential+nugget",
                or a model of one map with its amplitudes left out, gets a matrix for each term.
            covariance: As for `Plan.fit`, for the flat `correlation`.
            w_covariance: Or, the covariance of the flat `w`.
            fixed: Names of parameters to hold, such as "length" or "nugget.matrix".
        """
        return fit_joint_plans(
            estimate, model, [self], covariance=covariance, w_covariance=w_covariance, fixed=fixed
        )


@numpy_promotion
def fit_joint_plans(
    asked: JointEstimate,
    model: PyTree,
    plans: Sequence[JointPlan],
    *,
    covariance: Covariance = None,
    w_covariance: ArrayLike | None = None,
    fixed: str | Sequence[str] = (),
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> Fit:
    """As `fit_plans`."""
    if not isinstance(asked, JointEstimate) or asked.valid.ndim != 1:
        raise TypeError("estimate must be one JointEstimate; stack a batch, or use jax.vmap.")
    maps = len(asked.names)
    if not all(isinstance(plan, JointPlan) and len(plan.names) == maps for plan in plans):
        raise ValueError(f"The estimate is of {maps} maps; fit it with its own joint plan.")
    first = asked.estimates[0]
    if first.is_catalogue:  # Several have no model covariance.
        first = replace(first, prefers_model=False)
    source = covariance_source(first, covariance, w_covariance)
    if w_covariance is not None:
        units = [x.equations.squared_mean for x in asked.estimates]
        unit = module_for(units).repeat(
            module_for(units).stack(units), len(asked.valid) // len(units)
        )
        covariance = real_array("w_covariance", w_covariance) * unit * unit[:, None]
    model = as_joint_model(model, maps)
    own, free = free_entries(model, maps, fixed)
    independent = require_independent_bins(asked)
    fitted = without_field_zero(asked)
    if source != "given" and needs_self_pairs(asked.estimates[0], model):
        fitted = JointEstimate(tuple(map(showing_self_pairs, asked.estimates)), asked.names)
        plans, source = [plan.showing_self_pairs() for plan in plans], "model"
    problem = joint_problem(fitted, plans, model, field_weights, strict)

    def matrix_of(trial: Coregional) -> ArrayLike:
        trial = multiplied(trial)
        if callable(covariance):
            return covariance(trial)
        return problem.stacked(trial, [plan.covariance_for(fitted, trial) for plan in plans])

    if covariance is None and fitted.error is not None and any(problem.singular):
        source = "estimate"  # The model has no covariance.
    varies = source == "model" or callable(covariance)
    whiten = whitening(fitted, matrix_of if varies else covariance)
    sizes = [x.jackknife_parts for x in fitted.estimates]
    is_noisy = source == "estimate" and sizes[0] is not None
    parts = module_for(sizes).stack(sizes).min() if is_noisy else None
    solution = solve(problem, joint_start(problem, model), free, whiten, parts, ROUNDS)
    if covariance is None and source == "model" and fitted.error is not None:
        solution = solution.widened(fitted, free)
    fit = in_matrices(solution.fit, free)._replace(covariance_source=source)
    relative = problem.problems[0].forwards[0].relative
    fit = finished_jointly(fit, problem.predictions(fit.model), asked, relative)
    warn_of_faults(fit, own, plans[0].plans[0].domain, "these bins")
    return spoilt_unless(independent, fit)


def joint_problem(
    found: JointEstimate,
    plans: Sequence[JointPlan],
    model: Coregional,
    field_weights: ArrayLike | None = None,
    strict: bool = True,
) -> JointProblem:
    """What a fit of this model compares."""
    kinds = list(zip(*(plan.kinds for plan in plans), strict=True))
    firsts = tuple(map(kinds.index, kinds))
    fields = [plan.plans for plan in plans]
    domain = fields[0][0].domain
    shared = {k: [field[k].forward() for field in fields] for k in set(firsts)}
    problems = []
    for k, estimate in zip(firsts, found.estimates, strict=True):
        forwards = forwards_for(estimate, shared[k])
        estimate = require_match(estimate, forwards, field_weights, strict)
        problems.append(Problem(estimate, forwards, field_weights, domain.extent, False))
    singular = tuple(is_singular(domain, each) for each in model.models)
    return JointProblem(problems, found.pairs, firsts, singular)
