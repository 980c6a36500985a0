"""Whether estimates measure the same thing, and how to put them in one unit."""

from collections.abc import Sequence

import numpy as np

from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.foreign import conversion
from jaxcorr.support.pytree import replace

# Two shot noises are those of one catalogue if they agree this well.
SAME_NOISE = 1e-4


def kind_of(estimate: Estimate) -> str:
    """What was correlated."""
    if estimate.is_catalogue:
        return "catalogues"
    return "counts in cells" if estimate.equations.is_of_cells else "maps"


def _is_cross(estimate: Estimate) -> bool:
    """Whether a concrete estimate, or any of a batch, is of two maps or two catalogues."""
    equations = estimate.equations
    first, second = np.moveaxis(np.asarray(equations.means), -1, 0)
    found = np.abs(first - second) > 0
    if equations.tally is not None:
        own = np.asarray(equations.tally.shot)[..., 0]
        found |= np.abs(own - np.asarray(equations.shot)) > SAME_NOISE * own
    return bool(np.any(found))


def in_one_unit(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The estimates in the first one's units, once they are known to be of one kind."""
    first, found = estimates[0], []
    knows_crosses = not is_traced(estimates) and len(estimates) > 1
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
        units = list(zip(each.value_units, first.value_units, strict=True))
        if any(bool(theirs) != bool(ours) for theirs, ours in units):
            raise ValueError(
                f"Of estimate {number} and the first, only one has a unit "
                f"({max(map(max, units))}); give all the maps a unit, or none."
            )
        a, b = (conversion(f"Estimate {number}", *pair) for pair in units)
        is_rate = each.value_units[0].startswith(("ct /", "count /"))
        found.append(rescaled(each, a, b, is_rate).with_origin(value_units=first.value_units))
    return found


def rescaled(estimate: Estimate, a: float, b: float, by_exposure: bool) -> Estimate:
    """What a stack needs of an estimate whose two maps have been multiplied by these factors.

    Maps that are weighted `by_exposure` have the unit of their rates in their weights too.
    """
    if a == b == 1:
        return estimate
    error, field_error = (
        None if x is None else x * (a * b) for x in (estimate.error, estimate.field_error)
    )
    return replace(estimate, error=error, field_error=field_error).with_origin(
        equations=estimate.equations.times(a, b),
        scale=estimate.scale / (a * b) ** 0.5 if by_exposure else estimate.scale,
    )
