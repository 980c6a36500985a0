"""Older results are stacked and fitted as they were measured, which no migration can change.

Before version 5 there was no smooth correction. Before version 4, the pairs beyond the bins of μ
or π had no direction.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.sight import SightBins
from jaxcorr.catalogues.selection import selection_in
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.measurement import coupling_in
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solve import solver
from jaxcorr.plans.catalogue_fields import CatalogueFields
from jaxcorr.plans.map_fields import MapFields
from jaxcorr.plans.plan import CataloguePlan, Plan
from jaxcorr.plans.surveys import SurveyPair
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Float, Scalar

# With a slop, a result's ragged bins or its grid's blocks may be another release's. Its response
# then differs from that of its plan by up to these shares of the largest pair weight.
RAGGED, BLOCKS = 0.05, 1e-3


def as_staircase(plan: Plan) -> Plan:
    """The plan without its smooth correction, to fit a result that was measured so."""
    fields = plan.fields
    if isinstance(fields, MapFields) and (measured := fields.measured.parts[0]).coupling.smoothing:
        plain = coupling_in(measured.geometry, measured.detectors, None)
        return Plan(MapFields(replace(measured, coupling=plain)))
    pair = fields.first if isinstance(fields, CatalogueFields) else None
    if isinstance(pair, SurveyPair) and pair.selection.smoothing:
        counter = pair.survey.counter()
        pair = replace(pair, counter=counter, selection=selection_in(pair.randoms, counter, None))
        return CataloguePlan(CatalogueFields((pair,)))
    return plan


def undivided(estimate: Estimate) -> Estimate:
    """One pair's estimate, with the equations that it would have if far pairs had no direction."""
    if not estimate.bins.hides_directions:
        return estimate
    equations = estimate.equations
    bins, response, fold = _folded(estimate.bins, equations.response)
    sums = {name: fold @ np.asarray(getattr(equations, name)) for name in ("naive", "corrected")}
    return estimate.with_origin(bins=bins, equations=replace(equations, response=response, **sums))


@dataclasses.dataclass(frozen=True)
class UndividedPlan:
    """For a fit, the plan of one pair whose forward model gives far pairs no direction."""

    plan: Plan

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plan, name)

    @property
    def plans(self) -> list["UndividedPlan"]:
        """It is that of its only pair."""
        return [self]

    def showing_self_pairs(self) -> "UndividedPlan":
        """The plan with its hidden bin of self-pairs shown."""
        return UndividedPlan(self.plan.showing_self_pairs())

    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""
        forward = self.plan.forward()
        if not forward.bins.hides_directions:
            return forward
        bins, response, fold = _folded(forward.bins, forward.response)
        signal, solved = _FoldedSums(forward.signal, fold), solver(response, bins)
        return replace(forward, bins=bins, response=response, solver=solved, signal=signal)


@pytree
class _FoldedSums:
    """A model's pair sums in fewer bins, and its average over all pairs."""

    signal: Callable[[Kernel], tuple[Array, Scalar]]
    fold: Float[Array, "fewer bins"]

    def __call__(self, model: Kernel) -> tuple[Array, Scalar]:
        sums, level = self.signal(model)
        return matmul(self.fold, sums), level


def _folded(bins: Bins, response: Response) -> tuple[Bins, Response, np.ndarray]:
    """The bins whose hidden rings are whole, their response, and which of these bins each holds."""
    assert isinstance(bins, SightBins)
    whole, cells = replace(bins, hidden_divisions=1), bins.first_hidden
    owners = np.r_[:cells, cells + bins.rings()[0][cells:]]
    fold = np.eye(whole.count, dtype=response.normal.dtype)[:, owners]
    vectors = {
        x: fold @ np.asarray(getattr(response, x)) for x in ("pair_weight", "norm", "round_off")
    }
    normal = fold @ np.asarray(response.normal) @ fold.T
    return whole, replace(response, normal=normal, **vectors), fold
