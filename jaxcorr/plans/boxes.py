"""A pair of catalogues in a periodic box, with no randoms."""

import itertools
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.box import Box, measure_box
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.objects import checked_objects, checked_weights
from jaxcorr.catalogues.periodic import Periodic
from jaxcorr.catalogues.positions import jitter_of
from jaxcorr.errors.catalogues.cells import one_cell
from jaxcorr.errors.catalogues.covariance import ShotNoise, Tables
from jaxcorr.errors.catalogues.modes import Modes
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.models.checks import Domain
from jaxcorr.plans.objects import ObjectPair, Weighting
from jaxcorr.simulate.objects import InBox, Objects
from jaxcorr.support.arrays import working_float
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import ArrayLike, Key


@pytree
class BoxPair(ObjectPair):
    """The box's part of a measurement."""

    box: Box

    @property
    def region(self) -> Periodic:
        return self.box.region

    def stating(self, *stated: bool) -> Self:
        return replace(self, box=replace(self.box, region=self.region.stating(*stated)))

    def point_sets(self) -> list[list[ArrayLike]]:
        return [[None, 1.0 if self.region.stated[0] else None, None, None]]

    def __repr__(self) -> str:
        return f"sides={self.region.periods.tolist()}, bins={self.region.bins.shown}"

    def measure(self, given: Sequence[PointSet]) -> Estimate:
        for each, name in itertools.product(given, ("templates", "groups", "labels")):
            if getattr(each, name) is not None:
                raise ValueError(f"A box takes {each.prefix}{name} only with randoms; pass some.")
        dtype = working_float(*(each.weights for each in given))
        checked, largest = checked_objects(self.region, given, dtype)
        counter, ragged = self.region.counter(len(checked.labels), dtype)
        counter = counter.with_jitter(jitter_of([np.append(self.region.periods, largest)[None]]))
        return measure_box(self.box, counter, ragged, checked)

    @property
    def domain(self) -> Domain:
        bins = self.region.bins
        return Domain(
            float(np.linalg.norm(self.region.periods)) / 2, False, bins.directed, bins.along
        )

    def forward(self) -> Forward:
        return self.box.forward()

    def _mocks(self, model: Kernel) -> Callable[[Key, int], Objects]:
        box = self.region
        return InBox.of(model, box.periods, getattr(box.sight, "axis", None), box.bins).draw

    def _tabulated(self) -> Tables:
        sides, forward = self.region.periods, self.forward()
        extent, dtype = float(self.domain.extent), forward.scale.dtype
        cells = one_cell(
            self.region.space, np.prod(sides / extent), len(forward.solver.valid), dtype
        )
        modes = Modes.of(self.region.bins, len(sides), extent, dtype)
        return Tables(forward, cells, modes, ShotNoise(*np.zeros((3, 1), dtype)))

    def _weighted_noise(self, tables: Tables, weights: ArrayLike | None) -> Weighting:
        given = PointSet("objects", "", None, weights, None)
        count = np.size(given.weights) if np.ndim(given.weights) else 2
        sample = checked_weights(given, count, tables.forward.scale.dtype)
        mean = sample.mean()
        return Weighting(jnp.full((2, 1), jnp.mean((sample / mean) ** 2)), jnp.full(2, mean))
