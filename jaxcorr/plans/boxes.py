"""The plan for catalogues in a periodic box, with no randoms."""

from collections.abc import Callable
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
from jaxcorr.plans.objects import ObjectPlan, Weighting, in_range
from jaxcorr.simulate.objects import InBox, Objects
from jaxcorr.support.arrays import working_float
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import ArrayLike, Key


@pytree
class BoxPlan(ObjectPlan):
    """What `prepare_catalogue` gives without randoms. Call it on a catalogue."""

    box: Box

    @property
    def region(self) -> Periodic:
        return self.box.region

    def stating(self, *stated: bool) -> Self:
        return replace(self, box=replace(self.box, region=self.region.stating(*stated)))

    def point_sets(self) -> list[list[ArrayLike]]:
        return [[None, 1.0 if self.region.stated[0] else None, None, None]]

    @numpy_promotion
    def __call__(
        self,
        objects: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        other: ArrayLike | None = None,
        other_weights: ArrayLike | None = None,
        **others: ArrayLike | None,
    ) -> Estimate:
        """Estimate from a catalogue; the arguments are those of `estimate_catalogue`."""
        if unused := [name for name, value in others.items() if value is not None]:
            raise ValueError(f"A box takes {unused[0]} only with randoms; pass some.")
        given = [PointSet("objects", "", objects, weights, None)]
        if other is not None:
            given.append(PointSet("other", "other_", other, other_weights, None))
        elif other_weights is not None:
            raise ValueError("other_weights was given, but not the catalogue, other.")
        dtype = working_float(weights, other_weights)
        checked, largest = checked_objects(self.region, given, dtype)
        counter, ragged = self.region.counter(len(checked.labels), dtype)
        counter = counter.with_jitter(jitter_of([np.append(self.region.periods, largest)[None]]))
        return in_range(measure_box(self.box, counter, ragged, checked))

    @property
    def domain(self) -> Domain:
        bins = self.region.bins
        return Domain(
            float(np.linalg.norm(self.region.periods)) / 2, False, bins.directed, bins.along
        )

    @numpy_promotion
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
