"""`JointPlan`: what the plans for several maps and for several catalogues share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

from jaxcorr.errors.covariances import PROBES
from jaxcorr.estimator.joint_result import JointEstimate, number_of
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.fit_plans import fit_joint_plans
from jaxcorr.fitting.result import Fit
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import traceable_terms
from jaxcorr.models.coregional import Coregional
from jaxcorr.plans.base import BasePlan
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import Array, ArrayLike, Float, Key, PyTree, Scalar, ShownMatrix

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
