"""Older results are stacked and fitted as they were measured, which no migration can change.

Before version 5 there was no smooth correction. Before version 4, the pairs beyond the bins of μ
or π had no direction.
"""

from jaxcorr.catalogues.selection import selection_in
from jaxcorr.estimator.measurement import coupling_in
from jaxcorr.estimator.rebin import Rebinning
from jaxcorr.estimator.result import Estimate
from jaxcorr.plans.catalogue_fields import CatalogueFields
from jaxcorr.plans.map_fields import MapFields
from jaxcorr.plans.plan import CataloguePlan, Plan
from jaxcorr.plans.surveys import SurveyPair
from jaxcorr.support.pytree import replace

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
    whole = replace(estimate.bins, hidden_divisions=1)
    equations = Rebinning.for_pair(estimate, whole).equations(estimate.equations)
    return estimate.with_origin(bins=whole, equations=equations, left_out=None)
