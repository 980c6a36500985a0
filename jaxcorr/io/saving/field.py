"""What a saved result keeps of each field, so that its plan can be made again."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxcorr.catalogues.options import Options, View
from jaxcorr.estimator.comparable import Conversion
from jaxcorr.estimator.inputs import Maps
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.psf import FinePsf
from jaxcorr.io.sampling import Sampling
from jaxcorr.plans.catalogues import catalogue_plan
from jaxcorr.plans.maps import plan_for
from jaxcorr.plans.plan import CataloguePlan, Plan
from jaxcorr.plans.surveys import named_randoms
from jaxcorr.support.types import ArrayLike, Float


@dataclasses.dataclass(frozen=True)
class SavedField(abc.ABC):
    """A measurement without its bins or its data.

    Attributes:
        sampling: Where the samples are.
        sides: The arrays that describe the map or the randoms, or each of two.
        trend: The degree of the polynomials that are removed.
        factor: The field's weight in its stack.
        groups: Each sample's label, or None.
        staircase: Whether it was measured with no smooth correction, as it was before version 5.
    """

    sampling: Sampling
    sides: tuple[Maps, ...]
    trend: int = 0
    factor: float = 1.0
    groups: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    staircase: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def weights(self) -> Float[np.ndarray, "..."]:
        """The first side's weights."""
        return np.asarray(self.sides[0].weights)

    def rebinned(self, factor: int) -> Self:
        """The field with any bins of μ or π merged, so many at a time."""
        mu, pi = self.sampling.mu, self.sampling.pi
        sampling = dataclasses.replace(
            self.sampling, mu=mu and mu // factor, pi=pi and pi[::factor]
        )
        return dataclasses.replace(self, sampling=sampling)

    @abc.abstractmethod
    def plan(self, edges: np.ndarray, basis: str) -> Plan:
        """The plan with these bins."""

    @abc.abstractmethod
    def rescaled(self, length: float, sides: Sequence[Conversion]) -> Self:
        """The field with its separations multiplied by `length`, and each side converted."""


@dataclasses.dataclass(frozen=True)
class SavedMaps(SavedField):
    """The field of one map or two."""

    free_background: bool = False
    psf: np.ndarray | None = None
    merged: int = 1  # How many of the PSF's pixels lie along a side of the map's.

    def plan_on(self, geometry: Geometry, patches: ArrayLike = None) -> Plan:
        """The plan, if its geometry is at hand."""
        return plan_for(
            geometry,
            *self.sides,
            trend=self.trend,
            psf=FinePsf(self.psf, self.merged)
            if self.psf is not None and self.merged > 1
            else self.psf,
            free_background=self.free_background,
            patches=patches,
            groups=self.groups,
        )

    def plan(self, edges: np.ndarray, basis: str) -> Plan:
        return self.plan_on(self.sampling.geometry(self.weights.shape, edges, basis))

    def rescaled(self, length: float, sides: Sequence[Conversion]) -> Self:
        def converted(maps: Maps, by: Conversion) -> Maps:
            maps = maps._replace(weights=maps.weights * by.weights)
            if maps.exposure is not None:
                return maps._replace(exposure=maps.exposure / by.values)
            noise = maps.noise_variance
            return maps._replace(noise_variance=None if noise is None else noise * by.values**2)

        found = tuple(map(converted, self.sides, sides))
        return dataclasses.replace(self, sampling=self.sampling.in_unit(length), sides=found)


@dataclasses.dataclass(frozen=True)
class SavedRandoms(SavedField):
    """The field of a catalogue: its randoms and any second one's. A box may have none."""

    area: float | None = None
    shells: np.ndarray | None = None

    def plan(self, edges: np.ndarray, basis: str, patches: ArrayLike = None) -> CataloguePlan:
        first, second = (*self.sides, Maps())[:2]
        ours, others = np.split(self.sampling.coordinates, [len(first.weights)])
        labels = [None] * 2 if self.groups is None else np.split(self.groups, [len(ours)])
        given = named_randoms(
            (ours, first.weights, first.templates, labels[0]) if len(ours) else (None,) * 3,
            (others, second.weights, second.templates, labels[1]) if len(others) else (None,) * 3,
        )
        sampling = self.sampling
        options = Options(
            sky=sampling.kind == "sphere",
            basis=basis,
            slop=sampling.slop,
            trend=self.trend,
            patches=patches,
            area=self.area,
            sectors=sampling.sectors,
            view=View(
                mu=sampling.mu,
                pi=sampling.pi,
                line_of_sight=sampling.line_of_sight,
                periodic=sampling.periodic,
            ),
            units_per_degree=sampling.scale,
            engine=sampling.engine,
            shells=self.shells,
        )
        return catalogue_plan(given, edges, options, axes=ours.shape[1])

    def rescaled(self, length: float, sides: Sequence[Conversion]) -> Self:
        area = None if self.area is None else self.area / sides[0].values
        shells = None if self.shells is None else self.shells * length
        return dataclasses.replace(
            self, sampling=self.sampling.in_unit(length), area=area, shells=shells
        )
