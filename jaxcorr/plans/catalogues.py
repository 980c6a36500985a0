"""`CataloguePlan`, and the functions that make and apply one."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxcorr.bins.averages import Averages
from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.box import Box
from jaxcorr.catalogues.forward import averaged_forward, catalogue_forward, smooth_forward
from jaxcorr.catalogues.groups import PointSet, no_randoms
from jaxcorr.catalogues.objects import checked_objects, checked_weights
from jaxcorr.catalogues.options import Options, View
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.selection import RandomPairs, Randoms, Selection, select
from jaxcorr.catalogues.sums import measure_objects
from jaxcorr.catalogues.survey import Survey
from jaxcorr.errors.catalogues.cells import Division
from jaxcorr.errors.catalogues.covariance import Tables, survey_tables
from jaxcorr.errors.catalogues.modes import Modes
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.patches import nearest_sample
from jaxcorr.models.checks import Domain
from jaxcorr.plans.boxes import BoxPlan
from jaxcorr.plans.objects import ObjectPlan, Weighting, in_range
from jaxcorr.simulate.objects import AmongRandoms, Objects
from jaxcorr.sums.counter import Counter
from jaxcorr.support.arithmetic import added, divide, matmul
from jaxcorr.support.arrays import (
    is_traced,
    working_float,
)
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import is_sky
from jaxcorr.support.pytree import fill, pytree, replace, static
from jaxcorr.support.types import ArrayLike, Key


@pytree
class CataloguePlan(ObjectPlan):
    """The randoms' part of a measurement. Call it on a catalogue to get an `Estimate`.

    Made by `prepare_catalogue`, and a pytree. It and all that it is called with may be traced.
    """

    survey: Survey = static()
    randoms: Randoms
    counter: Counter
    selection: Selection

    def __repr__(self) -> str:
        return f"CataloguePlan(randoms={sum(self.survey.counts)}, bins={self.survey.bins.shown})"

    @numpy_promotion
    def __call__(
        self,
        objects: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        templates: ArrayLike | None = None,
        other: ArrayLike | None = None,
        other_weights: ArrayLike | None = None,
        other_templates: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        other_labels: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        other_groups: ArrayLike | None = None,
    ) -> Estimate:
        """Estimate from a catalogue; the arguments are those of `estimate_catalogue`."""
        has_own_randoms = len(self.randoms.sides) > 1
        options = other_weights, other_templates, other_groups, other_labels
        if other is None and (has_own_randoms or any(x is not None for x in options)):
            raise ValueError(
                "Options for a second catalogue were given, but not the catalogue, other."
            )
        given = [PointSet("objects", "", objects, weights, templates, groups, labels)]
        if other is not None:
            given.append(PointSet("other", "other_", other, *options))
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
        return in_range(result)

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

    def groups_of(self, objects: ArrayLike) -> np.ndarray:
        """The group of the random that is nearest to each object, as a mock's `groups`."""
        survey = self.survey
        if survey.groups is None:
            raise ValueError("This plan has no groups; pass random_groups to prepare_catalogue.")
        x = survey.places("objects", np.asarray(survey.read("objects", objects)))
        return np.array(survey.group_names)[survey.groups[nearest_sample(survey.space, x)]]

    @property
    def domain(self) -> Domain:
        bins = self.survey.bins
        return Domain(self.survey.extent, False, bins.directed, bins.along)

    @numpy_promotion
    def forward(self) -> Forward:
        # It costs more than an estimate, so it is kept; but a tracer must not outlive its trace.
        found = vars(self).get("_forward")
        if found is None:
            stepped = self.counter.engine.stepped()
            if self.selection.smoothing is not None:
                found = smooth_forward(self.randoms, self.selection, self.survey.space.dimensions)
            elif stepped is None:
                averages = Averages.of(self.survey.bins)
                found = averaged_forward(self.randoms, self.selection, self.counter, averages)
            else:
                found = catalogue_forward(self.randoms, self.selection, *stepped)
            if not is_traced(found):
                fill(self, _forward=found)
        return found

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
def catalogue_plan(
    given: Sequence[PointSet],
    edges: ArrayLike,
    options: Options,
    *,
    precision_of: Sequence[ArrayLike] = (),
    axes: int = 3,
    known: RandomPairs | None = None,
) -> CataloguePlan | BoxPlan:
    """The plan for one set of randoms or two. The arrays `precision_of` count as theirs do.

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
        return BoxPlan(Box.of(Periodic(edges, axes, options, given[0].weights is not None)))
    if area is not None and not 0 < area < np.inf:
        raise ValueError(f"area must be positive and finite, but got {area}.")
    survey = Survey(given, edges, options)
    arrays = [x for catalogue in given for x in (catalogue.weights, catalogue.templates)]
    counter = survey.counter()
    randoms = survey.randoms(given, working_float(*arrays, *precision_of), counter)
    has_templates = any(each.templates is not None for each in given)
    return CataloguePlan(survey, randoms, *select(randoms, counter, has_templates, known))


def named_randoms(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> list[PointSet]:
    """The randoms, and any second catalogue's, each from its positions and the rest of a set."""
    given = [PointSet("randoms", "random_", *first)]
    if second[0] is not None:
        return [*given, PointSet("other_randoms", "other_random_", *second)]
    if any(each is not None for each in second):
        raise ValueError("Options for other_randoms were given, but not other_randoms.")
    return given


def prepare_catalogue(
    randoms: ArrayLike,
    edges: ArrayLike,
    *,
    random_weights: ArrayLike | None = None,
    sky: bool = False,
    basis: str = "tophat",
    slop: float = 0.0,
    random_templates: ArrayLike | None = None,
    trend: int = 0,
    patches: ArrayLike | None = None,
    area: float | None = None,
    other_randoms: ArrayLike | None = None,
    other_random_weights: ArrayLike | None = None,
    other_random_templates: ArrayLike | None = None,
    sectors: int | None = None,
    mu: int | None = None,
    pi: ArrayLike | None = None,
    line_of_sight: int | None = None,
    periodic: ArrayLike | None = None,
    engine: str = "auto",
    mesh: Mesh | None = None,
    random_groups: ArrayLike | None = None,
    other_random_groups: ArrayLike | None = None,
    shells: ArrayLike | None = None,
) -> CataloguePlan | BoxPlan:
    """Do the randoms' part of `estimate_catalogue` once, for any number of catalogues.

    Args:
        randoms: Unclustered positions that follow the survey's footprint and selection: (R, D).
            A box that is `periodic` on every axis may have None.
        edges: Increasing bin edges, in the positions' unit or in degrees on the sky.
        random_weights: The randoms' weights. Without them, objects are refused if they follow the
            randoms only when they are not weighted. A number, such as 1, says that this is meant.
        sky: Whether positions are (longitude, latitude) in degrees. A SkyCoord implies it.
        basis: "tophat" for ordinary bins, or "linear" for a piecewise-linear function whose nodes
            are the edges. That has derivatives in the objects' positions.
        slop: The largest rms error in a separation, as a share of its bin's width. Up to 0.3 is
            useful; 0 is exact, and takes at most a million randoms.
        random_templates: Maps to project out of the density, at the randoms: (T, R).
        trend: Also project out the polynomials up to this degree.
        patches: For jackknife errors: a number of patches, their centres as (P, D) positions, or
            a label for each random, followed by those of any `other_randoms`. A box with no
            randoms takes a number of sub-boxes, or the number along each axis.
        area: The area or volume that the randoms cover. Without it densities are in objects for
            each random.
        other_randoms: For a cross-correlation, the second catalogue's randoms if it has its own.
        other_random_weights: Their weights.
        other_random_templates: The templates at them.
        sectors: As for `Grid`, for flat positions in two dimensions.
        mu: In three dimensions, divide each bin into this many equal ones of |μ|.
        pi: Or, the edges of |π|. `edges` are then those of r_p.
        line_of_sight: An axis; by default, from the origin to each pair's midpoint.
        periodic: The side of a periodic box, or one for each axis. Without randoms, one side
            means three axes.
        engine: As for `Points`.
        mesh: As for `Points`.
        random_groups: Each random's group, a whole number or text. The randoms are then scaled to
            the objects within each group, and the estimate is corrected for that.
        other_random_groups: Those of `other_randoms`.
        shells: Or, take as groups the shells of distance from the origin: their width, or their
            edges. Randoms that take their redshifts from the objects need this.
    """
    given = named_randoms(
        (randoms, random_weights, random_templates, random_groups),
        (other_randoms, other_random_weights, other_random_templates, other_random_groups),
    )
    view = View(mu, pi, line_of_sight, periodic)
    options = Options(
        sky, basis, slop, trend, patches, area, sectors, view, 1.0, engine, mesh, shells
    )
    return catalogue_plan(given, edges, options)


def estimate_catalogue(
    objects: ArrayLike,
    randoms: ArrayLike,
    edges: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    random_weights: ArrayLike | None = None,
    sky: bool = False,
    basis: str = "tophat",
    slop: float = 0.0,
    templates: ArrayLike | None = None,
    other: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    other_templates: ArrayLike | None = None,
    random_templates: ArrayLike | None = None,
    trend: int = 0,
    patches: ArrayLike | None = None,
    area: float | None = None,
    other_randoms: ArrayLike | None = None,
    other_random_weights: ArrayLike | None = None,
    other_random_templates: ArrayLike | None = None,
    sectors: int | None = None,
    labels: ArrayLike | None = None,
    other_labels: ArrayLike | None = None,
    mu: int | None = None,
    pi: ArrayLike | None = None,
    line_of_sight: int | None = None,
    periodic: ArrayLike | None = None,
    engine: str = "auto",
    mesh: Mesh | None = None,
    groups: ArrayLike | None = None,
    random_groups: ArrayLike | None = None,
    other_groups: ArrayLike | None = None,
    other_random_groups: ArrayLike | None = None,
    shells: ArrayLike | None = None,
) -> Estimate:
    """The shape of a catalogue's correlation function: `w`, beside Landy–Szalay in `naive_w`.

    The arguments that are not listed here are those of `prepare_catalogue`.

    Args:
        objects: Positions, of shape (N, D) or (N,), or a SkyCoord. They may be traced.
        weights: The objects' weights. One of zero is no object, wherever it lies.
        templates: The maps of `random_templates`, at the objects: (T, N).
        other: A second catalogue, to cross-correlate. Objects at the same place in both are one.
        other_weights: Its weights.
        other_templates: The templates at its objects.
        labels: Each object's patch, named as in `patches`. By default it is that of the nearest
            centre or, if the randoms have labels, of the nearest random.
        other_labels: Those of the second catalogue.
        groups: Each object's group, named as in `random_groups`.
        other_groups: Those of the second catalogue.

    Examples:
        >>> objects, randoms = np.split(np.random.default_rng(0).random((1100, 2)), [100])
        >>> result = jc.estimate_catalogue(objects, randoms, [0, 0.2, 0.5, 1.5])
        >>> bool(abs(result.naive_w).max() < 0.2)  # They are not clustered.
        True
    """
    given = named_randoms(
        (randoms, random_weights, random_templates, random_groups),
        (other_randoms, other_random_weights, other_random_templates, other_random_groups),
    )
    sky, view = sky or is_sky(objects), View(mu, pi, line_of_sight, periodic)
    plan = catalogue_plan(
        given,
        edges,
        Options(sky, basis, slop, trend, patches, area, sectors, view, 1.0, engine, mesh, shells),
        precision_of=(weights, templates, other_weights, other_templates),
        axes=(*np.shape(objects), 1)[1],
    )
    return plan(
        objects,
        weights,
        templates=templates,
        other=other,
        other_weights=other_weights,
        other_templates=other_templates,
        labels=labels,
        other_labels=other_labels,
        groups=groups,
        other_groups=other_groups,
    )
