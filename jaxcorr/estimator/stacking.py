"""The joint solution for several fields, with errors from their scatter."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import centre, magnitude, matmul, nan_unless
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.compiling import compiled, lenient
from jaxcorr._support.pytree import replace
from jaxcorr._support.types import Array, ArrayLike
from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.result import Equations, Estimate, assemble, split_covariance
from jaxcorr.estimator.solve import solver

# With more fields than this, the jackknife leaves out one of this many groups at a time.
JACKKNIFE_GROUPS = 256


@lenient
def stack(
    estimates: Estimate | Iterable[Estimate],
    weights: ArrayLike | None = None,
    *,
    errors: str | None = "jackknife",
) -> Estimate:
    """Solve for one shape from several independent fields, by adding their normal equations.

    The fields must share their edges and units, but may differ in size, footprint, pixel scale
    and depth. Each counts by its pair weights, so their pixel weights should be on one scale.

    Args:
        estimates: A sequence of estimates, or a batch made by `jax.vmap`, or a mixture.
        weights: A factor on each field's pair weights.
        errors: "jackknife" takes `error` and `covariance` from the scatter of two fields or more,
            and needs more fields than bins for a fit. A bin that only one field populates then has
            an infinite error. "propagate" combines the fields' own covariances. None gives none.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> maps = np.random.default_rng(0).normal(size=(20, 8, 8))
        >>> jc.stack(jax.vmap(jc.prepare(grid))(maps)).error.shape
        (3,)
    """
    if errors not in ("jackknife", "propagate", None):
        raise ValueError(f"errors must be 'jackknife', 'propagate' or None, but got {errors!r}.")
    parts = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not parts:
        raise ValueError("estimates is empty; pass at least one Estimate.")
    for part in parts:
        if not isinstance(part, Estimate):
            raise TypeError(
                f"estimates must hold Estimates, but holds a {type(part).__name__}; of a "
                f"Variogram, stack its `estimate`."
            )
    xp: Any = jnp if is_traced(parts) else np
    bins = _common_bins(parts, xp)
    degrees = max(part.equations.response.hidden.shape[-1] for part in parts)
    batches = [(_padded(part, bins.count, degrees, xp), xp.ravel(part.scale)) for part in parts]
    sums, scales = jax.tree.map(lambda *each: xp.concatenate(each), *batches)
    alike = xp.all((sums.response.hidden > 0) == (sums.response.hidden[0] > 0))
    if is_traced(alike):
        scales = nan_unless(alike, scales)
    elif not alike:
        raise ValueError(
            "The estimates hide different modes of C, so they share no shape; give every field "
            "the same trend."
        )
    weights = _field_weights(weights, len(scales), scales.dtype)
    if errors != "propagate":
        if (
            errors
            and len(scales) <= parts[0].valid.shape[-1]
            and all(x.error is not None for x in parts)
        ):
            warnings.warn(
                f"A jackknife of {len(scales)} field(s) is too noisy to fit with, and replaces "
                f"their "
                "own covariances; errors='propagate' (--errors propagate) uses those.",
                stacklevel=3,
            )
        return _stack(bins, sums, scales, weights, errors is not None)[0]
    if any(part.error is None for part in parts):
        raise ValueError(
            "To propagate errors every field needs its own; attach them with with_covariance, or "
            "estimate with --errors."
        )
    size = parts[0].valid.shape[-1]
    own = [
        (xp.reshape(x.error, (-1, size)), xp.reshape(x.coefficients, (-1, size, size)))
        for x in parts
    ]
    result, shares = _stack(bins, sums, scales, weights, False)
    return _propagated(
        result, shares, sums.response.normal, *map(xp.concatenate, zip(*own, strict=True))
    )


def _common_bins(parts: list[Estimate], xp: Any) -> Bins:
    """The bins of the widest field, which include those of every other."""
    widest = max((part.bins for part in parts), key=lambda bins: bins.count)
    widest = jax.tree.map(lambda x: xp.asarray(x).reshape(-1, x.shape[-1])[0], widest)
    for number, part in enumerate(parts):
        bins = part.bins
        same = all(
            getattr(bins, x) == getattr(widest, x) for x in ("basis", "below", "shown", "sectors")
        )
        if bins.unit and widest.unit and bins.unit != widest.unit:
            raise ValueError(
                f"The estimates' edges are in {bins.unit} and in {widest.unit}; give them one unit."
            )
        if same:
            asked = slice(bins.below, bins.below + bins.shown + (bins.basis == "tophat"))
            same = xp.allclose(xp.asarray(bins.edges)[..., asked], widest.edges[asked], 1e-6, 0)
        if is_traced(same):
            widest = replace(widest, edges=nan_unless(same, widest.edges))
        elif not same:
            raise ValueError(
                f"The estimates' bins differ (see estimate {number}); give every field's "
                "geometry the same edges, basis and sectors."
            )
    return widest


def _padded(part: Estimate, count: int, degrees: int, xp: Any) -> Equations:
    """A part's sums with one leading axis of fields, `count` bins and `degrees` hidden flags."""
    leading = np.ndim(part.scale)
    fields = np.size(part.scale)
    sums = jax.tree.map(lambda x: xp.asarray(x).reshape(fields, *x.shape[leading:]), part.equations)

    def pad(x: Any, length: int = count) -> Any:
        return (
            x
            if x.shape[1] == length
            else xp.pad(x, [(0, 0)] + [(0, length - x.shape[1])] * (x.ndim - 1))
        )

    response = jax.tree.map(pad, replace(sums.response, hidden=None))
    response = replace(response, hidden=pad(sums.response.hidden, degrees))
    return sums._replace(response=response, naive=pad(sums.naive), corrected=pad(sums.corrected))


def _field_weights(weights: ArrayLike | None, count: int, dtype: Any) -> Any:
    weights = np.ones(count) if weights is None else real_array("weights", weights)
    if weights.size != count:
        raise ValueError(
            f"weights has {weights.size} entries; give one for each of {count} fields."
        )
    weights = weights.ravel().astype(dtype)
    ok = ((weights >= 0) & (weights < np.inf)).all() & (weights > 0).any()
    if is_traced(ok):
        return nan_unless(ok, weights)
    if not ok:
        raise ValueError("weights must be finite, not negative and not all zero; correct them.")
    return weights


@compiled(static="jackknife", light=True)
def _stack(
    bins: Bins, sums: Equations, scales: Array, weights: Array, jackknife: bool
) -> tuple[Estimate, Array]:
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
    in_groups = functools.partial(
        jax.ops.segment_sum, segment_ids=jnp.arange(len(scales)) % count, num_segments=count
    )
    sums = sums._replace(shot=sums.shot * shares)  # A variance, which falls as fields are added.
    groups = jax.tree.map(lambda x: in_groups((jnp.where(used, x.T, 0) * shares).T), sums)
    result = assemble(bins, jax.tree.map(lambda x: x.sum(axis=0), groups), scale)
    if jackknife and count > 1:
        result = _with_jackknife(result, groups, in_groups(shares) > 0)
    return result, shares


@compiled(light=True)
def _propagated(
    result: Estimate, shares: Array, normals: Array, errors: Array, coefficients: Array
) -> Estimate:
    """The errors of a stack, which is linear in its fields' shapes."""
    bins = result.bins
    # A hidden bin has no covariance of its own, and is taken to move with the nearest one shown.
    rings, angles = bins.rings()
    distance = np.abs(rings[:, None] - rings[bins.visible]) + bins.count * (
        angles[:, None] != angles[bins.visible]
    )
    nearest = (distance == distance.min(axis=1, keepdims=True)).astype(errors.dtype)
    shape = solver(result.equations.response, bins).shape
    influence = shares[:, None, None] * matmul(matmul(shape, normals), nearest)
    unknown = jnp.isinf(errors) & (shares > 0)[:, None]
    errors = jnp.where(jnp.isinf(errors) | (shares == 0)[:, None], 0, errors)
    unit = magnitude(errors)
    influence *= errors[:, None] / unit
    error, joint = split_covariance(
        matmul(matmul(influence, coefficients), influence.mT).sum(axis=0)
    )
    return replace(
        result, error=jnp.where(unknown.any(axis=0), jnp.inf, error * unit), coefficients=joint
    )


def _with_jackknife(result: Estimate, groups: Equations, used: Array) -> Estimate:
    others = 1 - jnp.eye(len(used), dtype=result.correlation.dtype)
    # Adding up the others, not subtracting from the total, leaves empty bins exactly empty.
    rests = jax.tree.map(
        lambda x: matmul(others, x.reshape(len(x), x[0].size)).reshape(x.shape), groups
    )
    return with_scatter(result, rests, used)


def with_scatter(result: Estimate, rests: Equations, used: Array) -> Estimate:
    """The result with jackknife errors, from its sums without each part that is `used`."""
    dtype = result.correlation.dtype

    def solve(rest: Equations) -> tuple[Array, Array]:
        solved = solver(rest.response, result.bins)
        return matmul(solved.shape, rest.corrected), solved.valid

    shapes, valid = jax.vmap(solve)(rests)
    known = result.valid & jnp.all(valid, axis=0)
    count = used.sum().astype(dtype)
    deviations = centre(centre(shapes, known).T, used)
    unit = magnitude(deviations)
    scatter = matmul(deviations / unit, deviations.T / unit) * (count - 1) / count
    spread, coefficients = split_covariance(scatter)
    error = jnp.where(result.valid & ~known, jnp.inf, spread * unit)
    error = nan_unless(jnp.isfinite(result.correlation), error)
    return replace(result, error=error, coefficients=coefficients, jackknife_parts=count)
