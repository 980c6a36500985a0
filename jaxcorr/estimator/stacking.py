"""The joint solution for several fields, with errors from their scatter."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.comparable import in_one_unit, kind_of, require_one_kind
from jaxcorr.estimator.contrast import at_one_density
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.gathering import PerField, common_bins, gathered, gathered_equations
from jaxcorr.estimator.jackknife import with_jackknife_of, with_spread
from jaxcorr.estimator.joint_result import joined, with_pairs
from jaxcorr.estimator.propagation import propagated
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import magnitude, matmul, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for, real_array
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, ArrayLike, Bool, Float

# With more fields than this, the jackknife leaves out one of this many groups at a time.
JACKKNIFE_GROUPS = 256

# By default the fields' own covariances are kept unless there are this many fields, and as many
# more for each bin. A jackknife of fewer is too noisy to weight the bins of a fit.
ENOUGH_FIELDS, FIELDS_PER_BIN = 10, 2
METHODS = "auto", "jackknife", "propagate", "scatter", None


@runtime_checkable
class Labelled(Protocol):
    """An estimate with its units and settings, as a saved result is."""

    @classmethod
    def stack_of(cls, results: Sequence[Any], weights: ArrayLike | None, errors: str | None) -> Any:
        """`stack`, for results of this class."""


Found = TypeVar("Found", bound=Estimate | Labelled)


class _Stacked(NamedTuple):
    """One pair's stack, and what its errors need of each field."""

    result: Estimate
    equations: Equations
    scales: PerField
    shares: PerField  # Of each one's own shape in the stack's.


@numpy_promotion
def stack(
    estimates: Found | Iterable[Found],
    weights: ArrayLike | None = None,
    *,
    errors: str | None = "auto",
) -> Found:
    """Solve for one shape from several independent fields, by adding their normal equations.

    The fields must be of one kind and share their edges, but may differ in size, footprint, pixel
    scale and depth. The result is in the units of the first. A map counts by its pair weights, so
    the maps' weights should be on one scale. A catalogue counts by its pairs of objects.

    Args:
        estimates: A sequence of estimates, or a batch made by `jax.vmap`, or a mixture. Joint
            estimates give a joint one, with the covariance between its pairs. Results from
            `io.load` give a result, whose rates are per pixel of the first one's size.
        weights: A factor on each field's share.
        errors: "jackknife" takes `error` and `covariance` from the scatter of two fields or more.
            A bin that only one field populates then has an infinite error. "propagate" combines
            the fields' own covariances. "auto" propagates them if every field has one, unless
            there are at least ten fields and two more for each bin. "scatter" gives the errors of
            one field and not of the joint shape, as mocks are used: the sample covariance of the
            fields' own shapes, or for catalogues of their `w`. None gives none.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> maps = np.random.default_rng(0).normal(size=(20, 8, 8))
        >>> jc.stack(jax.vmap(jc.prepare(grid))(maps)).error.shape
        (3,)
    """
    if errors not in METHODS:
        raise ValueError(f"errors must be one of {METHODS}, but got {errors!r}.")
    parts = _checked_parts(estimates)
    if not isinstance(parts[0], Estimate):
        return parts[0].stack_of(parts, weights, errors)
    require_one_kind(parts)
    errors = method_for(parts, errors)
    count = sum(math.prod(part.valid.shape[:-1]) for part in parts)
    weights = _field_weights(weights, count, np.result_type(*{x.naive.dtype for x in parts}))
    if errors == "scatter" and count < 2:
        raise ValueError("The scatter needs two fields or more, but there is one.")
    each_pair = list(map(in_one_unit, zip(*(part.estimates for part in parts), strict=True)))
    stacked = [_stacked(fields, weights, errors == "jackknife") for fields in each_pair]
    result = joined([x.result for x in stacked], parts[0].names)
    if errors == "scatter":
        fields = [(x.equations, x.scales) for x in stacked]
        result = _with_spread_of_fields(result, fields, weights != 0)
    elif errors == "propagate":
        parts = list(map(with_pairs, parts, zip(*each_pair, strict=True)))
        shares, responses = [x.shares for x in stacked], [x.equations.response for x in stacked]
        result = propagated(result, parts, shares, responses)
    else:  # So few fields' jackknife cannot weight the bins.
        result = replace(result, prefers_model=1 < count <= result.valid.shape[-1] + 1)
    return cast(Found, result)


def method_for(parts: Sequence[Estimate], errors: str | None) -> str | None:
    """Where the errors of their stack come from."""
    have_errors = all(part.has_covariance for part in parts)
    if errors == "propagate" and not have_errors:
        raise ValueError(
            "To propagate errors every field needs its own; attach them with with_covariance, or "
            "estimate with --errors."
        )
    if errors != "auto":
        return errors
    count = sum(math.prod(part.valid.shape[:-1]) for part in parts)
    is_few = count < ENOUGH_FIELDS + FIELDS_PER_BIN * parts[0].valid.shape[-1]
    return "propagate" if have_errors and is_few else "jackknife"


def _stacked(parts: list[Estimate], weights: PerField, jackknife: bool) -> _Stacked:
    """The stack of one pair of maps."""
    bins = common_bins(parts)
    equations, scales = gathered_equations(parts, bins)
    factors = depths = objects = None
    if kind_of(parts[0]) != "maps":
        stacked = gathered(parts, lambda x: x.equations.objects, 0)
        equations, factors, depths, objects = at_one_density(equations, scales, weights, stacked)
    counted = weights if depths is None else weights * depths
    result, shares = _stack(bins, equations, scales, counted, jackknife)
    xp = module_for(parts, shares)
    each, counts = xp.asarray(shares), None
    share = xp.sum(each**2 * gathered(parts, lambda x: x.equations.share, 1))
    if all(part.pair_counts is not None for part in parts):
        counts = gathered(parts, lambda x: replace(x.pair_counts, replicas=None))
        counts = jax.tree.map(lambda x: xp.where(each == 0, 0, x.T * each).sum(axis=1), counts)
    kept = {"depths": _all_depths(parts, depths), "objects": objects}
    result = replace(result, pair_counts=counts).with_origin(
        equations=replace(result.equations, **kept, share=None if result.is_catalogue else share),
        value_units=parts[0].value_units,
    )
    return _Stacked(result, equations, scales, shares if factors is None else shares * factors)


def _all_depths(parts: list[Estimate], depths: PerField | None) -> Float[Array, " every"] | None:
    """Those of every field, where some of the parts are stacks themselves."""
    if depths is None or all(part.equations.depths is None for part in parts):
        return depths
    stops = np.cumsum([np.size(part.scale) for part in parts])
    found = []
    for part, outer in zip(parts, jnp.split(depths, stops[:-1]), strict=True):
        inner = part.equations.depths
        found.append(outer if inner is None else outer[:, None] * inner.reshape(len(outer), -1))
    return jnp.concatenate(found, axis=None)


@compiled(light=True)
def _with_spread_of_fields(
    result: Estimate, fields: list[tuple[Equations, PerField]], used: Bool[Array, " fields"]
) -> Estimate:
    """The stack with the errors of one field, from each pair's equations and scales in them all."""
    solved = [
        lax.map(lambda x, bins=origin.bins: assemble(bins, *x), each)
        for origin, each in zip(result.origins, fields, strict=True)
    ]
    alone = joined(solved, result.names)
    # Each catalogue divides by its own density.
    shapes = alone.field_w * result.squared_means if alone.is_catalogue else alone.field_correlation
    known = jnp.all(alone.valid | ~used[:, None], axis=0)
    return with_spread(result, shapes / jnp.sqrt(used.sum() - 1).astype(shapes.dtype), known, used)


def _checked_parts(estimates: Any) -> list[Any]:
    kinds = Estimate, Labelled
    parts = [estimates] if isinstance(estimates, kinds) else list(estimates)
    if not parts:
        raise ValueError("estimates is empty; pass at least one Estimate.")
    for part in parts:
        if not isinstance(part, kinds):
            raise TypeError(
                f"estimates must hold Estimates, but holds a {type(part).__name__}; of a "
                "Variogram, stack its `estimate`."
            )
    types = set(map(type, parts))
    if len(types) > 1 and any(issubclass(each, Labelled) for each in types):
        raise ValueError(
            "Saved results stack only with each other, and one of several maps only with others of "
            f"several, but these are {sorted(each.__name__ for each in types)}."
        )
    if len(maps := {getattr(part, "names", ()) for part in parts}) > 1:
        raise ValueError(
            f"Joint estimates stack only with others of the same maps in the same order, but "
            f"these are of {sorted(maps)}."
        )
    return parts


def _field_weights(weights: ArrayLike | None, count: int, dtype: np.dtype) -> PerField:
    weights = np.ones(count) if weights is None else real_array("weights", weights)
    if weights.size != count:
        raise ValueError(
            f"weights has {weights.size} entries; give one for each of {count} fields."
        )
    weights = weights.ravel().astype(dtype)
    ok = ((weights >= 0) & (weights < np.inf)).all() & (weights > 0).any()
    if is_false(ok):
        raise ValueError("weights must be finite, not negative and not all zero; correct them.")
    return nan_unless(ok, weights) if is_traced(ok) else weights


@compiled(static="jackknife", light=True)
def _stack(
    bins: Bins, equations: Equations, scales: PerField, weights: PerField, jackknife: bool
) -> tuple[Estimate, PerField]:
    """The joint estimate, and each field's share in it."""
    used = weights != 0
    scales = jnp.where(used, scales, 0)
    unit = magnitude(scales)
    weight_unit = magnitude(weights)
    shares = nan_unless(jnp.all(jnp.isfinite(bins.edges)), weights / weight_unit)
    shares *= (scales / unit) ** 2
    scale = unit * jnp.sqrt(weight_unit * shares.sum())
    shares = shares / shares.sum()
    count = min(len(scales), JACKKNIFE_GROUPS)

    def in_groups(x: Array) -> Array:
        return jax.ops.segment_sum(x, jnp.arange(len(scales)) % count, count)

    groups = jax.tree.map(lambda x: in_groups((jnp.where(used, x.T, 0) * shares).T), equations)
    result = assemble(bins, jax.tree.map(lambda x: x.sum(axis=0), groups), scale)
    if jackknife and count > 1:
        # Adding up the others, not subtracting from the total, leaves empty bins exactly empty.
        others = 1 - jnp.eye(count, dtype=result.correlation.dtype)
        left_out = jax.tree.map(
            lambda x: matmul(others, x.reshape(count, -1)).reshape(x.shape), groups
        )
        result = with_jackknife_of(result, left_out, in_groups(shares) > 0)
    return result, shares
