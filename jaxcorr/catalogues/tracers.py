"""Catalogues that are measured together, and the sets of randoms that they have between them."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.pair import ObjectPair
from jaxcorr.catalogues.region import Region
from jaxcorr.catalogues.selection import Weighted
from jaxcorr.catalogues.survey import Survey
from jaxcorr.estimator.measurement import pairs_of
from jaxcorr.geometry.groups import Grouping
from jaxcorr.models.checks import Domain, traceable, traceable_terms
from jaxcorr.sums.engine import MapPairs


class RandomSet(NamedTuple):
    """One set of randoms, as some of the rows of a survey."""

    survey: Survey
    rows: slice
    side: Weighted  # At all the survey's points.
    grouping: Grouping | None


class Tracers(NamedTuple):
    """The distinct plans of some pairs of catalogues, and the one that each pair has."""

    plans: Sequence[ObjectPair]
    chosen: tuple[int, ...]
    pairs: MapPairs

    @property
    def widest(self) -> Region:
        """Any two points are a pair of some plan, so this region has room for them all."""
        return max((plan.region for plan in self.plans), key=lambda x: x.extent)

    @property
    def _origins(self) -> list[tuple[int, int]]:
        """For each catalogue, the plan that holds its randoms, and their side there."""
        own = [(k, 0) for k, (a, b) in zip(self.chosen, self.pairs, strict=True) if a == b]
        return own or [(0, 0), (0, int(self.plans[0].crossed))]

    @property
    def owners(self) -> tuple[int, ...]:
        """Which of the `sets` each catalogue has."""
        return tuple(map(list(dict.fromkeys(self._origins)).index, self._origins))

    @property
    def sets(self) -> list[RandomSet]:
        """The distinct sets of randoms. A box has none."""
        found = []
        for k, side in dict.fromkeys(self._origins):
            survey, randoms = self.plans[k].region, self.plans[k].randoms
            if isinstance(survey, Survey) and randoms is not None:
                own = survey.rows[side], survey.swapped(side, randoms.sides[side])
                found.append(RandomSet(survey, *own, randoms.grouping))
        return found

    def crossed(self) -> "Tracers":
        """Two catalogues in the plan of one pair. They may share its randoms."""
        return self._replace(pairs=((0, 1),))

    def kernels(self, model: Kernel) -> list[Kernel]:
        """A user's model of them all, checked, for each two in the order of `pairs_of`."""
        count, domain = len(self.owners), self.domain
        if count == 1:
            return [traceable(domain, model)]
        whole = traceable_terms(domain, model, count)
        return [whole[pair] for pair in pairs_of(count)]

    @property
    def domain(self) -> Domain:
        """Where models will be evaluated."""
        region = self.widest
        return Domain(region.extent, False, region.bins.directed, region.bins.along)
