"""Catalogues, as the fields of a plan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.merging import require_few
from jaxcorr.catalogues.box import BoxPair
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.pair import ObjectPair
from jaxcorr.catalogues.tracers import Tracers
from jaxcorr.errors.catalogues.covariance import Expected, catalogue_covariance, expecting
from jaxcorr.errors.catalogues.tables import Tables, tables_of
from jaxcorr.errors.error_bars import ErrorBars
from jaxcorr.estimator.expectation import Forward, mean_estimate
from jaxcorr.estimator.measurement import maps_in, pairs_of
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.catalogue_errors import catalogue_errors
from jaxcorr.geometry.patches import Patches, nearest_sample
from jaxcorr.models.checks import Domain
from jaxcorr.plans.fields import Conditions, Fields
from jaxcorr.plans.surveys import SurveyPair
from jaxcorr.plans.tracers import pairs_between
from jaxcorr.simulate.objects import MockMaker
from jaxcorr.sums.engine import MapPairs
from jaxcorr.support.arrays import is_traced, least_squarable
from jaxcorr.support.compiling import kept
from jaxcorr.support.pytree import pytree, static
from jaxcorr.support.types import Array, ArrayLike, Key, ShownMatrix
from jaxcorr.weights.catalogues import CatalogueWeights


@pytree
class CatalogueFields(Fields):
    """Catalogues with randoms or in a box. Pairs with the same randoms share their sums."""

    distinct: tuple[ObjectPair, ...]
    chosen: tuple[int, ...] = static(default=(0,))  # Which of them each pair has.

    kind = "catalogues"
    usual_mean = 1.0
    conditions = frozenset(Conditions._fields) - {"mean", "key", "probes", "tolerance"}

    @classmethod
    def joined(
        cls,
        each: Sequence["CatalogueFields"],
        noise: Mapping[tuple[int, int], ArrayLike],
        patches: ArrayLike,
    ) -> "CatalogueFields":
        if noise:
            raise ValueError("noise_covariance is for maps. Catalogues find their shared objects.")
        return cls(*pairs_between([x.first for x in each], patches))

    def __repr__(self) -> str:
        return repr(self.first)

    @property
    def first(self) -> ObjectPair:
        """The first pair, which may be the only one."""
        return self.distinct[0]

    @property
    def is_box(self) -> bool:
        """Whether there are no randoms."""
        return isinstance(self.first, BoxPair)

    @property
    def pairs(self) -> MapPairs:
        return ((0, 1),) if self.first.crossed else pairs_of(maps_in(len(self.chosen)))

    @property
    def tracers(self) -> Tracers:
        """The catalogues, as their covariance and their mocks need them."""
        return Tracers(self.distinct, self.chosen, self.pairs)

    @property
    def kinds(self) -> tuple[int, ...]:
        return tuple(map(self.chosen.index, self.chosen))

    def part(self, index: int) -> "CatalogueFields":
        return CatalogueFields((self.distinct[self.chosen[index]],))

    @property
    def patches(self) -> Patches | None:
        return self.first.region.patches

    @property
    def domain(self) -> Domain:
        return self.tracers.domain

    def measure(self, data: Sequence[PointSet], names: Sequence[str]) -> list[Estimate]:
        pairs = self.pairs
        if not names:  # One set of randoms serves one catalogue or two.
            is_crossed = data[1].positions is not None
            if not is_crossed and (self.first.crossed or any(x is not None for x in data[1][2:])):
                raise ValueError(
                    "Options for a second catalogue were given, but not the catalogue, other."
                )
            pairs = ((0, int(is_crossed)),)
        found = []
        for (a, b), k in zip(pairs, self.chosen, strict=True):
            given = [data[a]] if a == b else [data[a], PointSet("other", "other_", *data[b][2:])]
            found.append(_squarable(self.distinct[k].measure(given)))
        return found

    def forward(self) -> Forward:
        return self.first.forward()

    @kept
    def tables(self) -> Tables:
        """What the covariance needs of the randoms or the box."""
        require_few(self.first.region.bins, "A model's covariance")
        return tables_of(self.tracers)

    def expected(self, model: Kernel, mean: Array) -> Estimate:
        forward = self.forward()
        return mean_estimate(forward, model, mean.astype(forward.scale.dtype))

    def covariance(self, model: Kernel, given: Conditions, relative: bool) -> ShownMatrix:
        expected = self._expecting(model, given)
        return catalogue_covariance(expected, given.lognormal, given.reference, relative)

    def _expecting(self, model: Kernel, given: Conditions) -> Expected:
        known = given.count, given.weights, given.model_a, given.model_b
        return expecting(self.tracers, self.tables(), model, *known)

    def weighing(self, model: Kernel, given: Conditions) -> CatalogueWeights:
        return CatalogueWeights.of(self._expecting(model, given), given.features, given.bias)

    def simulate(self, key: Key, model: Kernel, given: Conditions) -> Array | list[Array]:
        return self._mock_maker()(key, model, given.count)

    @kept
    def _mock_maker(self) -> MockMaker:
        return MockMaker(self.tracers)

    def error_bars(self, plan: Any, estimate: Any, model: Kernel | None, data: Any) -> ErrorBars:
        return ErrorBars(*catalogue_errors(estimate, plan, model))

    def groups_of(self, objects: ArrayLike) -> np.ndarray:
        """The group of the random that is nearest to each object."""
        if not isinstance(self.first, SurveyPair) or (survey := self.first.survey).groups is None:
            raise ValueError("This plan has no groups; pass random_groups to prepare_catalogue.")
        x = survey.places("objects", np.asarray(survey.read("objects", objects)))
        return np.array(survey.group_names)[survey.groups[nearest_sample(survey.space, x)]]


def _squarable(result: Estimate) -> Estimate:
    """The result, unless it is concrete and its density is too low to square."""
    dtype = result.correlation.dtype
    if (
        not is_traced(result)
        and np.asarray(result.means, float).prod() < least_squarable(dtype) ** 2
    ):
        raise ValueError(
            f"The density of objects is {np.min(result.means):.2g}, which is too low to square in "
            f"{dtype}; rescale the weights or the area, or use float64."
        )
    return result
