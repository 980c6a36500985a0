"""A pair of catalogues with their randoms, and the making of any pair of catalogues."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.averages import Averages
from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.box import Box
from jaxcorr.catalogues.forward import averaged_forward, catalogue_forward, smooth_forward
from jaxcorr.catalogues.groups import PointSet, no_randoms
from jaxcorr.catalogues.objects import checked_objects, checked_weights
from jaxcorr.catalogues.options import Options
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.selection import RandomPairs, Randoms, Selection, select
from jaxcorr.catalogues.sums import measure_objects
from jaxcorr.catalogues.survey import Survey
from jaxcorr.errors.catalogues.cells import Division
from jaxcorr.errors.catalogues.covariance import Tables, survey_tables
from jaxcorr.errors.catalogues.modes import Modes
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.models.checks import Domain
from jaxcorr.plans.boxes import BoxPair
from jaxcorr.plans.objects import ObjectPair, Weighting
from jaxcorr.simulate.objects import AmongRandoms, Objects
from jaxcorr.sums.counter import Counter
from jaxcorr.support.arithmetic import added, divide, matmul
from jaxcorr.support.arrays import (
    is_traced,
    working_float,
)
from jaxcorr.support.compiling import kept, numpy_promotion
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import ArrayLike, Key


@pytree
class SurveyPair(ObjectPair):
    """The randoms' part of a measurement: one set of them, or one for each catalogue."""

    survey: Survey = static()
    randoms: Randoms
    counter: Counter
    selection: Selection

    def __repr__(self) -> str:
        return f"randoms={sum(self.survey.counts)}, bins={self.survey.bins.shown}"

    @property
    def crossed(self) -> bool:
        return len(self.randoms.sides) > 1

    def measure(self, given: Sequence[PointSet]) -> Estimate:
        checked, _ = checked_objects(self.survey, given, self.randoms.unit.dtype)
        for k, (each, side) in enumerate(zip(given, checked.sides, strict=True)):
            if len(side.templates) != len(self.randoms.sides[-k].templates):
                raise ValueError(
                    f"{each.prefix}templates and the randoms' templates must be the same maps, at "
                    "each set's points."
                )
        result, faults = measure_objects(self.counter, self.randoms, self.selection, checked)
        if not is_traced(faults) and np.any(jax.block_until_ready(faults).lost):
            group = self.survey.group_names[np.argmax(faults.lost)]
            raise ValueError(no_randoms("objects", f"group {group!r}"))
        if not is_traced(faults) and faults.strayed:
            raise ValueError(
                "Many objects lie far from the randoms of their patch, which a slop does not "
                "allow. Label the objects and the randoms alike."
            )
        return result

    @property
    def region(self) -> Survey:
        return self.survey

    def stating(self, *stated: bool) -> Self:
        return replace(self, survey=self.survey.stating(*stated))

    def point_sets(self) -> list[list[ArrayLike]]:
        survey, found = self.survey, []
        stops = np.cumsum(survey.counts)
        sides = self.randoms.sides if is_traced(self) else jax.device_get(self.randoms.sides)
        for side, stop, count, zeros, stated in zip(
            sides, stops, survey.counts, survey.template_zeros, survey.stated, strict=True
        ):
            own = slice(stop - count, stop)
            templates = side.templates[1 : len(side.templates) - len(survey.levels[0]), own]
            templates = templates + zeros[:, None] if zeros.any() else templates
            groups = None
            if survey.groups is not None and survey.options.shells is None:
                groups = np.array(survey.group_names)[survey.groups[own]]
            found.append(
                [
                    survey.given[own],
                    side.weights[own] if stated else None,
                    templates if len(templates) else None,
                    groups,
                ]
            )
        return found

    @property
    def domain(self) -> Domain:
        bins = self.survey.bins
        return Domain(self.survey.extent, False, bins.directed, bins.along)

    @kept  # It costs more than an estimate.
    def forward(self) -> Forward:
        if self.selection.smoothing is not None:
            return smooth_forward(self.randoms, self.selection, self.survey.space.dimensions)
        if (stepped := self.counter.engine.stepped()) is not None:
            return catalogue_forward(self.randoms, self.selection, *stepped)
        averages = Averages.of(self.survey.bins)
        return averaged_forward(self.randoms, self.selection, self.counter, averages)

    def _mocks(self, model: Kernel) -> Callable[[Key, int], Objects]:
        survey, sides = self.survey, self.randoms.sides
        if len(sides) > 1:
            raise ValueError("A mock is one catalogue; draw it from a plan of one set of randoms.")
        mocks = AmongRandoms.of(model, survey.space, survey.x, survey.bins, self.randoms.unit.dtype)
        return functools.partial(mocks.draw, weights=sides[0].weights)

    def _tabulated(self) -> Tables:
        survey, forward = self.survey, self.forward()
        modes = Modes.of(survey.bins, survey.space.dimensions, survey.extent, forward.scale.dtype)
        division = Division.of(survey.space, survey.x, survey.bins)
        return survey_tables(division, self.randoms, forward, modes)

    def _weighted_noise(self, tables: Tables, weights: ArrayLike | None) -> Weighting:
        sides = self.randoms.sides
        each = added(side.weights for side in sides)  # Each side weights its own randoms alone.
        if weights is not None:
            given = PointSet("objects", "", None, weights, None)
            each = checked_weights(given, len(self.survey.x), self.randoms.unit.dtype)
        # The randoms' weights follow the weighted objects, so over `each` they follow the objects.
        alphas = jnp.stack([sides[k].normalised()[0] for k in (0, -1)])
        means = 1 / divide(alphas, each, each > 0).sum(axis=1)
        patterns = tables.cells.patterns(jnp.asarray(each)[tables.cells.division.members])
        return Weighting((matmul(alphas, each) / means)[:, None] * patterns, means)


@numpy_promotion
def catalogue_pair(
    given: Sequence[PointSet],
    edges: ArrayLike,
    options: Options,
    *,
    precision_of: Sequence[ArrayLike] = (),
    axes: int = 3,
    known: RandomPairs | None = None,
) -> ObjectPair:
    """The pair for one set of randoms or two. The arrays `precision_of` count as theirs do.

    With none it is for a box, which has so many `axes` unless its sides say otherwise.
    """
    area, periodic = options.area, options.view.periodic
    if given[0].positions is None:
        others = area, given[0].templates, given[0].groups, options.shells
        if options.sky or options.trend or len(given) > 1 or any(x is not None for x in others):
            raise ValueError(
                "Templates, a trend, groups, shells, an area and the sky need randoms."
            )
        if np.ndim(given[0].weights):
            raise ValueError("With no randoms, random_weights can only be a number.")
        axes = len(periodic) if np.ndim(periodic) else axes
        return BoxPair(Box.of(Periodic(edges, axes, options, given[0].weights is not None)))
    if area is not None and not 0 < area < np.inf:
        raise ValueError(f"area must be positive and finite, but got {area}.")
    survey = Survey(given, edges, options)
    arrays = [x for catalogue in given for x in (catalogue.weights, catalogue.templates)]
    counter = survey.counter()
    randoms = survey.randoms(given, working_float(*arrays, *precision_of), counter)
    has_templates = any(each.templates is not None for each in given)
    return SurveyPair(survey, randoms, *select(randoms, counter, has_templates, known))


def named_randoms(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> list[PointSet]:
    """The randoms, and any second catalogue's, each from its positions and the rest of a set."""
    given = [PointSet("randoms", "random_", *first)]
    if second[0] is not None:
        return [*given, PointSet("other_randoms", "other_random_", *second)]
    if any(each is not None for each in second):
        raise ValueError("Options for other_randoms were given, but not other_randoms.")
    return given
