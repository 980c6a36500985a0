"""The functions that make a catalogue's plan, and apply it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.options import Options, View
from jaxcorr.estimator.result import Estimate
from jaxcorr.plans.catalogue_fields import CatalogueFields
from jaxcorr.plans.plan import CataloguePlan, plan_of
from jaxcorr.plans.surveys import catalogue_pair, named_randoms
from jaxcorr.support.foreign import is_sky
from jaxcorr.support.types import ArrayLike


def catalogue_plan(
    given: Sequence[PointSet], edges: ArrayLike, options: Options, **keywords: Any
) -> CataloguePlan:
    """The plan for these randoms, with the arguments of `catalogue_pair`."""
    return plan_of(CatalogueFields((catalogue_pair(given, edges, options, **keywords),)))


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
) -> CataloguePlan:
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
            useful; with 0 the bins are exact, and many randoms' pairs beyond them go by cells.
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
    view = View(mu=mu, pi=pi, line_of_sight=line_of_sight, periodic=periodic)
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
    sky, view = (
        sky or is_sky(objects),
        View(mu=mu, pi=pi, line_of_sight=line_of_sight, periodic=periodic),
    )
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
