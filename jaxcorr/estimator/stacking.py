"""The joint solution for several fields, with errors from their scatter."""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import SAME_EDGE, Bins
from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.comparable import in_one_unit, kind_of, require_one_kind
from jaxcorr.estimator.contrast import PerField, at_one_density
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.jackknife import with_jackknife_of, with_spread
from jaxcorr.estimator.joint_result import joined, with_pairs
from jaxcorr.estimator.pair_counts import PairCounts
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
    have_errors = all(part.error is not None and part.coefficients is not None for part in parts)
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
    bins = _common_bins(parts)
    equations, scales = _field_by_field(parts, bins.count)
    factors = depths = objects = None
    if kind_of(parts[0]) != "maps":
        stacked = _of_stacks(parts, "objects", 0)
        equations, factors, depths, objects = at_one_density(equations, scales, weights, stacked)
    counted = weights if depths is None else weights * depths
    result, shares = _stack(bins, equations, scales, counted, jackknife)
    xp = module_for(parts, shares)
    share = xp.sum(xp.asarray(shares) ** 2 * _of_stacks(parts, "share", 1))
    kept = {"depths": _all_depths(parts, depths), "objects": objects}
    result = replace(result, pair_counts=_mean_counts(parts, shares)).with_origin(
        equations=replace(result.equations, **kept, share=None if result.is_catalogue else share),
        value_units=parts[0].value_units,
    )
    return _Stacked(result, equations, scales, shares if factors is None else shares * factors)


def _of_stacks(parts: list[Estimate], name: str, default: float) -> PerField:
    """An attribute that the equations have only if they are those of a stack, for every field."""
    xp, found = module_for(parts), []
    for part in parts:
        own = getattr(part.equations, name)
        found.append(
            np.full(np.shape(part.scale), default, part.scale.dtype) if own is None else own
        )
    return xp.concatenate([xp.ravel(x) for x in found])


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


def _mean_counts(parts: list[Estimate], shares: PerField) -> PairCounts | None:
    found = [part.pair_counts for part in parts if part.pair_counts is not None]
    if len(found) < len(parts):
        return None
    xp = module_for(found, shares)
    kinds = (xp.stack([x.dd, x.dr, x.rd, x.rr], axis=-2) for x in found)
    counts = xp.concatenate([x.reshape(-1, *x.shape[-2:]) for x in kinds])
    shares = xp.asarray(shares)[:, None, None]
    return PairCounts(*xp.sum(xp.where(shares == 0, 0, counts) * shares, axis=0))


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


def _common_bins(parts: list[Estimate]) -> Bins:
    """The bins of the widest field, which include those of every other."""
    xp = module_for(parts)
    widest = max((part.bins for part in parts), key=lambda bins: bins.count)
    widest = jax.tree.map(lambda x: xp.asarray(x).reshape(-1, x.shape[-1])[0], widest)
    layout = operator.attrgetter("layout", "below")
    for number, part in enumerate(parts):
        bins = part.bins
        if bins.unit and widest.unit and bins.unit != widest.unit:
            raise ValueError(
                f"The estimates' edges are in {bins.unit} and in {widest.unit}; give them one unit."
            )
        same = layout(bins) == layout(widest) and xp.allclose(
            xp.asarray(bins.edges)[..., bins.asked], widest.edges[bins.asked], SAME_EDGE, 0
        )
        if is_false(same):
            raise ValueError(
                f"The estimates' bins differ (see estimate {number}); give every field's "
                "geometry the same edges, basis, sectors, mu and pi."
            )
        if bins.hides_directions != widest.hides_directions:
            raise ValueError(
                f"In estimate {number} or another, far pairs have no direction, as in a periodic "
                "box; such estimates stack only with each other, or as results from io.load."
            )
        if is_traced(same):
            widest = replace(widest, edges=nan_unless(same, widest.edges))
    return widest


def _field_by_field(parts: list[Estimate], count: int) -> tuple[Equations, PerField]:
    """Every field's equations in `count` bins, and its scale, along one leading axis."""
    xp = module_for(parts)
    powers = max(part.equations.response.hidden.shape[-1] for part in parts)

    layered = any(part.equations.response.layers is not None for part in parts)

    def pad(x: Array, length: int = count) -> Array:
        missing = length - x.shape[1]
        return xp.pad(x, [(0, 0)] + [(0, missing)] * (x.ndim - 1)) if missing else x

    def padded(part: Estimate) -> Equations:
        leading = np.ndim(part.scale)
        own = replace(part.equations, depths=None, objects=None, share=None)
        flat = jax.tree.map(lambda x: xp.asarray(x).reshape(-1, *x.shape[leading:]), own)
        response = jax.tree.map(pad, replace(flat.response, hidden=None, layers=None))
        layers = flat.response.layers
        if layers is None and layered:
            layers = xp.zeros((len(flat.naive), 2), flat.naive.dtype)
        response = replace(response, hidden=pad(flat.response.hidden, powers), layers=layers)
        sums = {"naive": pad(flat.naive), "corrected": pad(flat.corrected)}
        return replace(flat, response=response, **sums)

    equations = jax.tree.map(lambda *each: xp.concatenate(each), *map(padded, parts))
    scales = xp.concatenate([xp.ravel(part.scale) for part in parts])
    found = equations.response.hidden, equations.response.layers
    hidden = xp.concatenate([x for x in found if x is not None], axis=1) > 0
    alike = xp.all(hidden == hidden[0])
    if is_false(alike):
        raise ValueError(
            "The estimates hide different modes of C, so they share no shape; give every field "
            "the same trend, and rows, columns or shells in all or none."
        )
    return equations, nan_unless(alike, scales) if is_traced(alike) else scales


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
