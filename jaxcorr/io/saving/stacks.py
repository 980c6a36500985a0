"""Stacks of saved results, of either kind."""

from collections.abc import Sequence
from typing import TypeVar

from jaxcorr.estimator import stacking
from jaxcorr.io.saving.joint import JointResult, stack_jointly
from jaxcorr.io.saving.result import Result, in_first_units, labelled_stack
from jaxcorr.support.types import ArrayLike

Saved = TypeVar("Saved", Result, JointResult)


def stack(
    results: Sequence[Saved], weights: ArrayLike | None = None, *, errors: str = "jackknife"
) -> Saved:
    """`jaxcorr.stack`, in the units of the first result. Rates are put per pixel of its size."""
    if not results:
        raise ValueError("results is empty; pass at least one Result.")
    if len({isinstance(each, JointResult) for each in results}) > 1:
        raise ValueError("A result of several maps stacks only with others of several.")
    if isinstance(results[0], JointResult):
        return stack_jointly(results, weights, errors)
    converted = in_first_units(results)
    found = stacking.stack([each.estimate for each in converted], weights, errors=errors)
    return labelled_stack(found, converted, weights, errors)
