"""The plan for catalogues in a periodic box, with no randoms."""

import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.box import Box
from jaxcorr.catalogues.survey import PointSet
from jaxcorr.estimator.expectation import Forward, mean_estimate
from jaxcorr.estimator.result import Estimate
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.plans.base import BasePlan
from jaxcorr.support.arrays import real_array, require_in_range, working_float
from jaxcorr.support.compiling import lenient
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import ArrayLike, ShownMatrix


@pytree
class BoxPlan(BasePlan):
    """What `prepare_catalogue` gives without randoms. Call it on a catalogue."""

    box: Box

    patches = None

    @lenient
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
        result = self.box.measure(given, working_float(weights, other_weights))
        require_in_range(result.correlation)
        return result

    @property
    def domain(self) -> Domain:
        bins = self.box.bins
        return Domain(float(np.linalg.norm(self.box.sides)) / 2, False, bins.directed, bins.along)

    @lenient
    def forward(self) -> Forward:
        return self.box.forward()

    def showing_self_pairs(self) -> "BoxPlan":
        raise ValueError("A catalogue has no self-pairs, so no nugget; drop it from the model.")

    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        raise ValueError(
            "The estimate has no errors, and a catalogue's do not follow from its model; stack "
            "several boxes, pass covariance, or pass randoms and patches."
        )

    @lenient
    def expected(self, model: Kernel, *, mean: ArrayLike = 1.0) -> Estimate:
        """The mean estimate for a dimensionless ξ, at this number of objects for each volume."""
        model = traceable(self.domain, model)
        return mean_estimate(self.forward(), model, real_array("mean", mean) * 1.0)
