"""Whether estimates measure the same thing, and how to put them in one unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.foreign import conversion
from jaxcorr.support.pytree import replace

# Two shot noises are those of one catalogue if they agree this well.
SAME_NOISE = 1e-4
# How the unit of a map of counts begins.
RATES = ("ct /", "count /")


class Conversion(NamedTuple):
    """The factors on a map's values and weights that put it in another unit."""

    values: float = 1.0
    weights: float = 1.0

    @classmethod
    def of(cls, factor: float, by_exposure: bool) -> "Conversion":
        """A map that is weighted `by_exposure` has the unit of its rates in its weights too."""
        return cls(factor, 1 / factor if by_exposure else 1.0)


def kind_of(estimate: Estimate) -> str:
    """What was correlated."""
    if estimate.is_catalogue:
        return "catalogues"
    return "counts in cells" if estimate.origins[0].equations.is_of_cells else "maps"


def _is_cross(estimate: Estimate) -> bool:
    """Whether a concrete estimate, or any of a batch, is of two maps or two catalogues."""
    equations = estimate.equations
    first, second = np.moveaxis(np.asarray(equations.means), -1, 0)
    found = np.abs(first - second) > 0
    if equations.tally is not None:
        own = np.asarray(equations.tally.shot)[..., 0]
        found |= np.abs(own - np.asarray(equations.shot)) > SAME_NOISE * own
    return bool(np.any(found))


def require_one_kind(estimates: Sequence[Estimate]) -> None:
    """Refuse estimates of unlike things. A joint one's names say which of its pairs are crosses."""
    first = estimates[0]
    knows_crosses = len(estimates) > 1 and not first.names and not is_traced(estimates)
    for number, each in enumerate(estimates):
        if kind_of(each) != kind_of(first):
            raise ValueError(
                f"Estimate {number} is of {kind_of(each)} and the first is of {kind_of(first)}; "
                "only those of one kind can be stacked."
            )
        if knows_crosses and _is_cross(each) != _is_cross(first):
            raise ValueError(
                f"Of estimate {number} and the first, one is a cross-correlation and the other an "
                "auto-correlation; only those of one kind can be stacked."
            )


def in_one_unit(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Estimates of one pair, in the first one's units."""
    first, found = estimates[0], []
    for number, each in enumerate(estimates):
        units = list(zip(each.value_units, first.value_units, strict=True))
        if any(bool(theirs) != bool(ours) for theirs, ours in units):
            raise ValueError(
                f"Of estimate {number} and the first, only one has a unit "
                f"({max(map(max, units))}); give all the maps a unit, or none."
            )
        a, b = (
            Conversion.of(conversion(f"Estimate {number}", *pair), pair[0].startswith(RATES))
            for pair in units
        )
        found.append(rescaled(each, a, b).with_origin(value_units=first.value_units))
    return found


def rescaled(estimate: Estimate, a: Conversion, b: Conversion) -> Estimate:
    """What a stack needs of one pair's estimate, once its two maps have been converted."""
    if a == b == Conversion():
        return estimate
    errors = {name: getattr(estimate, name) for name in ("error", "field_error", "deviations")}
    errors = {name: x * (a.values * b.values) for name, x in errors.items() if x is not None}
    return replace(estimate, **errors).with_origin(
        equations=estimate.equations.times(a.values, b.values),
        scale=estimate.scale * (a.weights * b.weights) ** 0.5,
    )
