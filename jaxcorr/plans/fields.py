"""What a `Plan` asks of the kind of data that it measures."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.covariances import PROBES
from jaxcorr.errors.error_bars import ErrorBars
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import Domain
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.types import Array, ArrayLike, Key, ShownMatrix
from jaxcorr.weights.search import Weighing


class Conditions(NamedTuple):
    """What a method needs besides the model. `Plan` documents each."""

    mean: ArrayLike = None
    key: Key | None = None
    probes: int = PROBES
    tolerance: float | None = None
    count: ArrayLike = None
    weights: ArrayLike = None
    lognormal: bool = False
    model_a: Kernel | None = None
    model_b: Kernel | None = None
    reference: str | None = None
    features: ArrayLike = None
    bias: ArrayLike = None


class Fields(abc.ABC):
    """Fields of one kind, and the pairs of them that are measured. A subclass is a pytree."""

    kind: ClassVar[str]  # The plural, for messages.
    usual_mean: ClassVar[float]  # That of `Plan.expected`.
    conditions: ClassVar[frozenset[str]]  # Those of the `Conditions` that apply.

    @classmethod
    @abc.abstractmethod
    def joined(
        cls, each: Sequence[Any], noise: Mapping[tuple[int, int], ArrayLike], patches: ArrayLike
    ) -> Self:
        """All the pairs of these single fields, with the arguments of `prepare_joint`."""

    @property
    @abc.abstractmethod
    def pairs(self) -> MapPairs:
        """The two fields of each pair."""

    @property
    @abc.abstractmethod
    def kinds(self) -> tuple[int, ...]:
        """For each pair, the first that has the same forward model."""

    @abc.abstractmethod
    def part(self, index: int) -> Self:
        """One of the pairs, alone."""

    @property
    @abc.abstractmethod
    def patches(self) -> Patches | None:
        """The patches of the jackknife, if there is one."""

    @property
    @abc.abstractmethod
    def domain(self) -> Domain:
        """Where models will be evaluated."""

    @abc.abstractmethod
    def measure(self, data: Sequence[Any], names: Sequence[str]) -> list[Estimate]:
        """Each pair's estimate, from each field's data. Any `names` are for messages."""

    @abc.abstractmethod
    def forward(self) -> Forward:
        """For one pair, the function from a model to its mean estimate."""

    @abc.abstractmethod
    def expected(self, model: Kernel, mean: Array) -> Estimate:
        """For one pair and a checked model, the mean estimate with its noise."""

    @abc.abstractmethod
    def covariance(self, model: Kernel, given: Conditions, relative: bool) -> ShownMatrix:
        """The covariance of the pairs' shapes end to end, dimensionless if `relative`."""

    @abc.abstractmethod
    def weighing(self, model: Kernel, given: Conditions) -> Weighing:
        """What finds the best weights."""

    @abc.abstractmethod
    def simulate(self, key: Key, model: Kernel, given: Conditions) -> Any:
        """Data as they would be observed."""

    @abc.abstractmethod
    def error_bars(self, plan: Any, estimate: Any, model: Kernel | None, data: Any) -> ErrorBars:
        """The errors of an estimate from a plan of these fields; see `Plan.error_bars`."""
