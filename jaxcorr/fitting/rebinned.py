"""A plan as the fit to a rebinned estimate sees it: counted in its own bins, and then merged."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.merging import Merging, like, require_few
from jaxcorr.catalogues.region import Region
from jaxcorr.errors.catalogues.tables import Tables, tables_of
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.rebin import Rebinning, in_wider_bins
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solve import solver
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Scalar, ShownMatrix


def in_bins_of(estimate: Estimate, plan: Any) -> Any:
    """The plan, rebinned if the estimate's bins can be made from its own."""
    wanted = estimate.bins
    require_few(wanted, "A model's fit or covariance")
    bins = plan.region.bins if plan.is_catalogue else plan.measurement.geometry.bins
    is_narrower = (
        wanted.is_rebinned
        and (bins.basis, bins.along, bins.sectors) == ("tophat", wanted.along, wanted.sectors)
        and bins.layout != wanted.layout
        and not (bins.shown % wanted.shown or bins.divisions % wanted.divisions)
    )
    # Before format version 4, and in a stack with a box, far pairs had no direction.
    is_undivided = bins.layout == wanted.layout and bins.hides_directions > wanted.hides_directions
    return RebinnedPlan(plan, wanted) if is_narrower or is_undivided else plan


@dataclasses.dataclass(frozen=True)
class _Rebinned:
    """A plan of one pair, or a pair of catalogues, in wider bins."""

    original: Any
    wanted: Bins

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)

    @property
    def region(self) -> Region:
        region = copy.copy(self.original.region)
        region.bins = like(region.bins, self.wanted)
        return region

    def forward(self) -> Forward:
        return _merged(self.original.forward(), self.wanted)


class RebinnedPlan(_Rebinned):
    """It is `Fittable`, and no pair is counted again."""

    @property
    def plans(self) -> list["RebinnedPlan"]:
        """That of each pair."""
        return [RebinnedPlan(plan, self.wanted) for plan in self.original.plans]

    def showing_self_pairs(self) -> "RebinnedPlan":
        """The plan with its hidden bin of self-pairs shown."""
        return RebinnedPlan(self.original.showing_self_pairs(), self.wanted)

    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix | None:
        """The covariance that a model implies for a rebinned estimate of maps."""
        matrix = self.original.covariance_for(estimate, model)
        return in_wider_bins(self.original.expected(model).carrying(matrix), self.wanted).covariance

    def tables(self) -> Tables | None:
        """What the covariance of catalogues needs, in the wider bins."""
        if not self.original.is_catalogue:
            return None
        tracers = self.original.fields.tracers
        return tables_of(tracers._replace(plans=[_Rebinned(x, self.wanted) for x in tracers.plans]))


@pytree
class _MergedSums:
    """A model's pair sums in wider bins, and its average over all pairs."""

    signal: Callable[[Kernel], tuple[Array, Scalar]]
    bins: Bins
    wide: Bins

    def __call__(self, model: Kernel) -> tuple[Array, Scalar]:
        sums, level = self.signal(model)
        return Merging.between(self.bins, self.wide).summed(sums), level


@compiled(light=True)
def _merged(forward: Forward, wanted: Bins) -> Forward:
    """The forward model whose estimates are those of another, rebinned."""
    bins, smoothing, wide = forward.bins, forward.smoothing, like(forward.bins, wanted)
    is_smooth = None if smoothing is None else smoothing.is_used
    rebinning = Rebinning.of(bins, forward.response, wide, is_smooth)
    solved = {"response": rebinning.response, "solver": solver(rebinning.response, wide)}
    if smoothing is None:
        return replace(forward, bins=wide, signal=_MergedSums(forward.signal, bins, wide), **solved)
    fold, matrix = (
        rebinning.merging.summed(smoothing.fold.T),
        rebinning.right_side(smoothing.matrix.T),
    )
    smoothing = replace(smoothing, fold=fold.T, matrix=matrix.T, **solved)
    return replace(forward, bins=wide, smoothing=smoothing, **solved)
