"""What a saved result keeps of each field, so that its plan can be made again."""

import dataclasses
from typing import Any

import numpy as np

from jaxcorr.estimator.inputs import Maps
from jaxcorr.io.sampling import Sampling
from jaxcorr.plans.base import BasePlan
from jaxcorr.plans.catalogues import CataloguePlan, catalogue_plan, named_randoms
from jaxcorr.plans.maps import plan_for


@dataclasses.dataclass(frozen=True)
class SavedField:
    """A measurement without its bins or its map.

    Attributes:
        sampling: Where the samples are.
        sides: The arrays that describe the map, or each of two.
        options: The plan's other keywords.
        factor: The field's weight in its stack.
    """

    sampling: Sampling
    sides: tuple[Maps, ...]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    factor: float = 1.0

    @property
    def weights(self) -> np.ndarray:
        """The first map's weights."""
        return np.asarray(self.sides[0].weights)

    def plan(self, edges: np.ndarray, basis: str) -> BasePlan:
        """The plan with these bins."""
        geometry = self.sampling.geometry(self.weights.shape, edges, basis)
        return plan_for(geometry, *self.sides, **self.options)

    def rescaled(self, length: float, values: tuple[float, float], factor: float) -> "SavedField":
        """The same with separations, each map's values and the field's weight multiplied."""

        def side(given: Maps, ratio: float) -> Maps:
            if given.exposure is not None:
                return given._replace(exposure=given.exposure / ratio)
            noise = given.noise_variance
            return given._replace(noise_variance=None if noise is None else noise * ratio**2)

        sides = tuple(map(side, self.sides, values))
        return SavedField(self.sampling.in_unit(length), sides, self.options, self.factor * factor)


class SavedRandoms(SavedField):
    """A catalogue's: the samples are its randoms, and then any second catalogue's."""

    def plan(self, edges: np.ndarray, basis: str, patches: int | None = None) -> CataloguePlan:
        first, second = (*self.sides, Maps())[:2]
        x = self.sampling.coordinates
        others = x[len(first.weights) :] if len(self.sides) > 1 else None
        given = named_randoms(
            (x[: len(first.weights)], first.weights, first.templates),
            (others, second.weights, second.templates),
        )
        return catalogue_plan(
            given,
            edges,
            sky=self.sampling.kind == "sphere",
            slop=self.sampling.options.get("slop", 0.0),
            trend=self.options["trend"],
            patches=patches,
            area=self.options["area"],
            units_per_degree=self.sampling.scale,
        )

    def rescaled(self, length: float, values: tuple[float, float], factor: float) -> "SavedRandoms":
        area = self.options["area"]
        options = {**self.options, "area": None if area is None else area / values[0]}
        return SavedRandoms(self.sampling.in_unit(length), self.sides, options, self.factor)
