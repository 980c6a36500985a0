"""`CataloguePlan`, and the functions that make and apply one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcorr._support.arrays import (
    is_traced,
    real_array,
    require_in_range,
    whole_number,
    working_float,
)
from jaxcorr._support.compiling import lenient
from jaxcorr._support.foreign import is_sky
from jaxcorr._support.types import ArrayLike
from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues import sums
from jaxcorr.catalogues.survey import Survey
from jaxcorr.estimator.expectation import Forward, mean_estimate
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.templates import checked_trend, spanned_degrees
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.plans.base import BasePlan


@dataclasses.dataclass(frozen=True, eq=False)
class CataloguePlan(BasePlan):
    """The randoms' part of a measurement. Call it on a catalogue to get an `Estimate`.

    Made by `prepare_catalogue`. Positions are sorted on the host, so close over the plan and the
    positions instead of passing them into `jit`; weights and templates may be traced.
    """

    survey: Survey
    randoms: sums.Randoms
    _selections: sums.Selection
    _kept: list[Forward] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        return f"CataloguePlan(randoms={sum(self.survey.counts)}, bins={self.survey.bins.shown})"

    @lenient
    def __call__(
        self,
        objects: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        templates: ArrayLike | None = None,
        other: ArrayLike | None = None,
        other_weights: ArrayLike | None = None,
        other_templates: ArrayLike | None = None,
    ) -> Estimate:
        """Estimate from a catalogue; the arguments are those of `estimate_catalogue`."""
        survey = self.survey
        randoms = self.randoms
        layout = self.survey.layout
        if other is None and (
            len(randoms.sides) > 1 or other_weights is not None or other_templates is not None
        ):
            raise ValueError(
                "Options for a second catalogue were given, but not the catalogue, other."
            )
        given = [
            ("objects", "", objects, weights, templates),
            ("other", "other_", other, other_weights, other_templates),
        ]
        sides = []
        placed = []
        for k, (name, prefix, positions, u, maps) in enumerate(given[: 1 + (other is not None)]):
            x, ordered, cloud = survey.place(name, positions, -k)
            padding = 0, len(cloud.slots) - len(x)
            side = survey.weighted(prefix, x, u, maps, randoms.unit.dtype, padding)
            if len(side.templates) != len(randoms.sides[-k].templates):
                raise ValueError(
                    f"{prefix}templates and the randoms' templates must be the same maps, at each "
                    f"set's points."
                )
            sides.append(side)
            placed.append((ordered, cloud))
        first, cloud = placed[0]
        last, others = placed[-1]
        between = layout.discs(cloud, None if other is None else others, layout.links(first, last))
        from_randoms = tuple(
            layout.discs(each, randoms.discs.targets, layout.links(ordered, survey.sorted))
            for ordered, each in placed
        )
        result = sums.measure(
            randoms, self._selections, sums.Objects(tuple(sides), between, from_randoms)
        )
        require_in_range(result.correlation)
        return result

    @property
    def domain(self) -> Domain:
        return Domain(self.survey.extent, self_pairs=False)

    @lenient
    def forward(self) -> Forward:
        if self._kept:
            return self._kept[0]
        forward = sums.forward(self.randoms, self._selections, self.survey.steps)
        self._kept.extend([] if is_traced(forward) else [forward])
        return forward

    def showing_self_pairs(self) -> "CataloguePlan":
        raise ValueError("A catalogue has no self-pairs, so no nugget; drop it from the model.")

    def covariance_for(self, estimate: Estimate, model: Any) -> jax.Array:
        raise ValueError(
            "The estimate has no errors, and a catalogue's do not follow from its model; pass "
            "patches (--patches) or covariance, or stack several fields."
        )

    @lenient
    def expected(self, model: Kernel, *, mean: ArrayLike = 1.0) -> Estimate:
        """The mean estimate, as a large stack gives it, for a dimensionless ξ or w as `model`.

        `mean` is the density, in objects for each random or each unit of `area`.
        """
        mean = real_array("mean", mean).astype(self.randoms.unit.dtype)
        return mean_estimate(self.forward(), traceable(self.domain, model), mean)


_spanned = jax.jit(spanned_degrees, static_argnames="curved")


@lenient
def prepare_catalogue(
    randoms: ArrayLike,
    edges: ArrayLike,
    *,
    random_weights: ArrayLike | None = None,
    sky: bool = False,
    slop: float = 0.0,
    random_templates: ArrayLike | None = None,
    trend: int = 0,
    patches: int | None = None,
    area: float | None = None,
    other_randoms: ArrayLike | None = None,
    other_random_weights: ArrayLike | None = None,
    other_random_templates: ArrayLike | None = None,
    _precision: Sequence[Any] = (),
    _per_degree: float = 1.0,
) -> CataloguePlan:
    """Do the randoms' part of `estimate_catalogue` once, for any number of catalogues.

    Args:
        randoms: Unclustered positions that follow the survey's footprint and selection: (R, D).
        edges: Increasing bin edges, in the positions' unit or in degrees on the sky.
        random_weights: The randoms' weights.
        sky: Whether positions are (longitude, latitude) in degrees. A SkyCoord implies it.
        slop: The scale of the error in a separation, as a share of its bin's width. Up to 0.3 is
            useful; 0 is exact, and takes at most a million randoms.
        random_templates: Maps to project out of the density, at the randoms: (T, R).
        trend: Also project out the polynomials up to this degree.
        patches: The number of patches for jackknife errors. Each costs one more estimate.
        area: The area or volume that the randoms cover. Without it densities are in objects for
            each random, and fields stack only if their randoms are equally dense.
        other_randoms: For a cross-correlation, the second catalogue's randoms if it has its own.
        other_random_weights: Their weights.
        other_random_templates: The templates at them.
    """
    given = {"randoms": (randoms, random_weights, random_templates)}
    if other_randoms is not None:
        given["other_randoms"] = (other_randoms, other_random_weights, other_random_templates)
    elif other_random_weights is not None or other_random_templates is not None:
        raise ValueError("Options for other_randoms were given, but not other_randoms.")
    if area is not None and not 0 < area < np.inf:
        raise ValueError(f"area must be positive and finite, but got {area}.")
    count = 0 if patches is None else whole_number("patches", patches, 2)
    survey = Survey(
        {name: x[0] for name, x in given.items()},
        edges,
        sky,
        slop,
        checked_trend(trend),
        count,
        _per_degree,
    )
    dtype = working_float(*(x for each in given.values() for x in each[1:]), *_precision)

    sides = []
    spans = []
    start = 0
    for (name, (_, weights, templates)), size in zip(given.items(), survey.counts, strict=True):
        padding = start, len(survey.x) - start - size
        side = survey.weighted(
            name[:-1] + "_", survey.x[start : start + size], weights, templates, dtype, padding
        )
        spanned: Any = np.ones(1 + survey.trend, bool)
        if templates is not None:
            offsets = (survey.offsets(survey.x) / survey.extent).astype(dtype)
            spanned = _spanned(
                offsets, side.weights / side.weights.sum(), side.templates, curved=survey.sky
            )
        sides.append(side)
        spans.append(spanned)
        start += size

    discs = survey.layout.among(survey.sorted)
    unit: Any = (
        np.ones((), dtype) if area is None else (area / sides[0].weights.sum()).astype(dtype)
    )
    prepared = sums.Randoms(survey.bins, jax.device_put(discs), tuple(sides), tuple(spans), unit)
    return CataloguePlan(survey, prepared, sums.selections(prepared, count))


def estimate_catalogue(
    objects: ArrayLike,
    randoms: ArrayLike,
    edges: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    random_weights: ArrayLike | None = None,
    sky: bool = False,
    slop: float = 0.0,
    templates: ArrayLike | None = None,
    other: ArrayLike | None = None,
    other_weights: ArrayLike | None = None,
    other_templates: ArrayLike | None = None,
    **options: Any,
) -> Estimate:
    """The shape of a catalogue's correlation function: `w`, beside Landy–Szalay in `naive_w`.

    Args:
        objects: Positions, of shape (N, D) or (N,), or a SkyCoord.
        randoms: See `prepare_catalogue`.
        edges: See `prepare_catalogue`.
        weights: The objects' weights.
        random_weights: See `prepare_catalogue`.
        sky: See `prepare_catalogue`.
        slop: See `prepare_catalogue`.
        templates: The maps of `random_templates`, at the objects: (T, N).
        other: A second catalogue, which shares no object with the first, to cross-correlate.
        other_weights: Its weights.
        other_templates: The templates at its objects.
        **options: The other keywords of `prepare_catalogue`, such as `patches`.

    Examples:
        >>> objects, randoms = np.split(np.random.default_rng(0).random((1100, 2)), [100])
        >>> result = jc.estimate_catalogue(objects, randoms, [0, 0.2, 0.5, 1.5])
        >>> bool(abs(result.naive_w).max() < 0.2)  # They are not clustered.
        True
    """
    arrays = {
        "templates": templates,
        "other_weights": other_weights,
        "other_templates": other_templates,
    }
    options |= {"random_weights": random_weights, "_precision": [weights, *arrays.values()]}
    plan = prepare_catalogue(randoms, edges, sky=sky or is_sky(objects), slop=slop, **options)
    return plan(objects, weights, other=other, **arrays)
