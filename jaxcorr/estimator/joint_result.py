"""One estimate from those of the pairs of several maps or catalogues."""

from collections.abc import Sequence

from jaxcorr.estimator.curves import SQUARE, together
from jaxcorr.estimator.jackknife import with_joint_jackknife
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.pytree import pytree, replace


@pytree
class JointEstimate(Estimate):
    """The auto- and cross-correlations of several maps, with their joint covariance.

    It is an `Estimate` whose arrays hold the `pairs` (0, 0), (0, 1), ..., (1, 1), ... one after
    another. `found[a, b]` is the estimate of two maps, given by their numbers or `names`, and
    `estimates` lists them all. Attributes of one pair, such as `mean`, are asked of those.
    """

    __repr__ = Estimate.__repr__  # A dataclass would make its own.


def joined(estimates: Sequence[Estimate], names: tuple[str, ...]) -> Estimate:
    """One estimate from those of the pairs of these maps. With no names, there is one pair.

    Errors are kept if they are a jackknife's, whose replicas give those between the pairs.
    """
    found = side_by_side(estimates, names)
    if not names:
        return found
    if found.field_replicas is None:
        return replace(found, error=None, field_error=None).with_origin(jackknife_parts=None)
    return with_joint_jackknife(found)


def side_by_side(estimates: Sequence[Estimate], names: tuple[str, ...]) -> Estimate:
    """The pairs' arrays end to end. It is left to the caller to correlate their errors."""
    if not names:
        return estimates[0]
    return JointEstimate(**vars(together(estimates, names)))


def with_pairs(found: Estimate, estimates: Sequence[Estimate]) -> Estimate:
    """The estimate with its pairs in other units, which leave its errors correlated as before."""
    matrices = {name: getattr(found, name) for name in SQUARE}
    return replace(side_by_side(estimates, found.names), **matrices)
