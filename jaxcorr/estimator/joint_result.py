"""One estimate from those of the pairs of several maps or catalogues."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.curves import FLAT, SQUARE, end_to_end
from jaxcorr.estimator.jackknife import in_both_zeros
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import Curve, CurveMatrix, by_pair, scatter_of
from jaxcorr.support.arithmetic import centre
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Bool, Float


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
    if found.deviations is not None:  # Those of the pairs lie side by side already.
        return found
    known = by_pair(found.valid & (found.error != np.inf), len(estimates))
    own, field = _coefficients(found.field_replicas, found.field_correlation, known)
    return replace(found, coefficients=own, field_coefficients=field)


def side_by_side(estimates: Sequence[Estimate], names: tuple[str, ...]) -> Estimate:
    """The pairs' arrays end to end. It is left to the caller to correlate their errors."""
    if not names:
        return estimates[0]
    arrays: dict[str, Any] = {}
    for name in FLAT:
        each = [getattr(x, name) for x in estimates]
        is_whole = all(x is not None for x in each)
        arrays[name] = jax.tree.map(lambda *x: end_to_end(x), *each) if is_whole else None
    return JointEstimate(
        **arrays,
        origins=tuple(x.origin for x in estimates),
        names=names,
        in_field_zero=estimates[0].in_field_zero,
        prefers_model=any(x.prefers_model for x in estimates),
    )


def with_pairs(found: Estimate, estimates: Sequence[Estimate]) -> Estimate:
    """The estimate with its pairs in other units, which leave its errors correlated as before."""
    matrices = {name: getattr(found, name) for name in SQUARE}
    return replace(side_by_side(estimates, found.names), **matrices)


@compiled(light=True)
def _coefficients(
    replicas: Float[Array, "parts entries"], shape: Curve, known: Bool[Array, "pairs _shown"]
) -> tuple[CurveMatrix, CurveMatrix]:
    """Those of a jackknife in the default zero, and in the field's."""
    changes = jnp.moveaxis(by_pair(replicas - shape, len(known)), 0, -1)
    # A part that a pair has no share in changes nothing.
    deviations = jax.vmap(centre)(changes, jnp.any(changes != 0, axis=1))
    own, field = map(scatter_of, in_both_zeros(deviations.reshape(-1, len(replicas)).T, known))
    return own[1], field[1]
