"""What the measurements of catalogues share, with randoms and in a box."""

import abc
from collections.abc import Sequence
from typing import Self

from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.region import Region
from jaxcorr.catalogues.selection import Randoms
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import ArrayLike


class ObjectPair(abc.ABC):
    """The measurement of a catalogue with itself or with another. A subclass is a pytree."""

    region: Region
    randoms: Randoms | None  # One set or two; none in a box.

    @property
    def crossed(self) -> bool:
        """Whether there must be two catalogues, as each has randoms of its own."""
        return len(self.region.stated) > 1

    def stating(self, *stated: bool) -> Self:
        """The pair in which the weights of each set of randoms count as given, or not."""
        return replace(self, region=self.region.stating(*stated))

    @abc.abstractmethod
    def measure(self, given: Sequence[PointSet]) -> Estimate:
        """The estimate from one catalogue or two."""

    @abc.abstractmethod
    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""

    @abc.abstractmethod
    def point_sets(self) -> list[list[ArrayLike]]:
        """The positions, weights, templates and groups of each set of randoms, to make it again."""
