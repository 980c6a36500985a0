"""The smooth correction, for groups and templates that magnify the bias of wide bins.

M takes C to be level within a bin. Once groups are removed, the data hardly see the smooth modes of
C, and the steps of that staircase outweigh them. So a spline is fitted to the sums in fine bins,
and says what each of the user's bins has lost.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.refinement import Refinement, ramps_of
from jaxcorr.estimator.response import Response, make_response
from jaxcorr.estimator.solve import NULL_ULPS, Solver, Unknowns, hidden_modes, solver
from jaxcorr.geometry.groups import Grouping
from jaxcorr.support.arithmetic import divide, epsilon, matmul, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_false, is_traced
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, BinMatrix, Flag, Float, Int, PerBin, Scalar

# Groups and templates need the smooth correction if they leave some mode of C under this share of
# its response. The mean alone leaves 0.7, and two chips 0.4 with about twice its small bias.
FAINTEST = 1 / 3
# A spline that the fine bins cannot tell from another is held back by this share of the square of
# its variation within them. That hardly moves a smooth mode.
STIFFNESS = 3e-4
# Every mode is taken to have a response of at least so many units in the last place.
LEAST_ULPS = 4

Terms = TypeVar("Terms")


class OverRamps(NamedTuple):
    """The sums over a field's pairs, on the ramps of its fine bins."""

    normal: Float[Array, "ramps ramps"]  # diag(n) M
    overlap: Float[Array, "ramps ramps"]  # H. For top-hat bins it may be a diagonal of row sums.
    products: Float[Array, "*columns fine"]  # N, which is needed only in the fine bins.


@pytree
class Smoothing:
    """From sums in fine bins to the normal equations in the user's."""

    refinement: Refinement
    response: Response  # These two are in the user's bins.
    solver: Solver
    fold: Float[Array, "bins fine"]  # To their plain sums.
    matrix: Float[Array, "bins fine"]  # To the right-hand side.
    to_ramps: Float[Array, "fine ramps"]  # The response of the fine sums to each ramp.
    ramp_weight: Float[Array, " ramps"]
    unprojected: BinMatrix  # G − Σ N N for the right-hand side, as `split_groups` needs it.
    is_used: Flag  # If not, `matrix` is `fold`.

    @property
    def from_fine_sums(self) -> Solver:
        """The whole way to C in the user's bins."""
        solved = self.solver
        inverse, shape = (matmul(x, self.matrix) for x in (solved.inverse, solved.shape))
        return Solver(inverse, shape, solved.valid)


def refinement_for(bins: Bins, groupings: Sequence[Grouping | None]) -> Refinement | None:
    """The fine bins for maps with these groups. Bins along a line of sight have none."""
    across = max(1.0 if each is None else each.across for each in groupings)
    return None if bins.along else Refinement.of(bins, across)


def smoothed_if_needed(
    terms_in: Callable[[Refinement | None], Terms],
    bins: Bins,
    groupings: Sequence[Grouping | None],
    has_templates: bool,
    is_magnified: Callable[[Terms], Flag] | None,
) -> Terms:
    """The terms of maps or of randoms, in fine bins wherever the smooth correction is needed.

    Under a trace there is no `is_magnified`, so templates get the fine bins to be safe.
    """
    refinement = refinement_for(bins, groupings) if has_templates or any(groupings) else None
    if refinement is not None and is_magnified is not None and not any(groupings):
        plain = terms_in(None)
        if is_false(is_magnified(plain)):
            return plain
    return terms_in(refinement)


def magnifies(response: Response, solved: Solver, overlap: BinMatrix) -> Flag:
    """Whether the naive estimate keeps so little of some mode of C that its steps would matter."""
    roots = safe_sqrt(response.norm)
    gains = roots[:, None] * matmul(solved.inverse, overlap) * divide(1, roots, roots > 0)
    return jnp.linalg.norm(lax.stop_gradient(gains), 2) * FAINTEST > 1


def require_smooth(smoothing: Smoothing | None, removed: str) -> None:
    """Refuse a concrete measurement whose smooth modes have been lost in round-off."""
    if smoothing is None or is_traced(smoothing) or np.isfinite(smoothing.matrix).all():
        return
    dtype = smoothing.matrix.dtype
    finer = "" if dtype == np.float64 else ", or float64 (jax_enable_x64)"
    raise ValueError(
        f"The {removed} leave so little of the field's largest scales that {dtype} cannot "
        f"recover them. Use fewer {removed}{finer}."
    )


def _folded(fold: Float[Array, "fewer bins"], matrix: BinMatrix) -> Float[Array, "fewer fewer"]:
    return matmul(matmul(fold, matrix), fold.T)


def smoothing_for(
    refinement: Refinement,
    sums: OverRamps,
    round_off: PerBin | float,
    hidden: Array,
    layers: Array | None,
) -> tuple[Smoothing, Response]:
    """The smoothing, and the response of the fine bins, which have this `round_off`.

    It changes nothing where no mode is faint.
    """
    dtype, bins, fine_bins = sums.normal.dtype, refinement.bins, refinement.fine.bins

    def response_of(fold: Array, round_off: Array) -> tuple[Response, Array]:
        normal, overlap = (_folded(fold, x) for x in (sums.normal, sums.overlap))
        n = matmul(fold, sums.overlap.sum(axis=1))
        return make_response(normal, n, jnp.diagonal(overlap), round_off, hidden, layers), overlap

    to_fine, fold = refinement.to_fine(dtype), refinement.to_bins(dtype)
    fine, fine_overlap = response_of(to_fine, round_off + jnp.zeros(len(to_fine), dtype))
    to_fine *= fine.populated[:, None]
    plain, overlap = response_of(matmul(fold, to_fine), matmul(fold, fine.round_off))
    fold *= plain.populated[:, None]

    # Each bin's average of C is its naive estimate, plus what the spline has lost there.
    splines = refinement.splines(dtype)
    whole, kept = (matmul(matmul(to_fine, x), splines.T) for x in (sums.overlap, sums.normal))
    modes = hidden_modes(plain, ramps_of(fine_bins).bins)
    coefficients = _spline_fit(splines, sums.overlap, modes, fine, whole, kept)
    coefficients = coefficients[:, _nearest_populated(fine_bins, fine)]
    restored = fold + matmul(matmul(fold, whole - kept), coefficients)

    # The normal equations weight those averages by the inverse of their scatter under white noise.
    unknowns = Unknowns.of(plain.norm, hidden_modes(plain, bins))
    staircase = unknowns.scaled(plain.normal)
    roots = divide(1, unknowns.scaling, unknowns.scaling > 0)
    sides = matmul(staircase * roots, _best_fit(overlap, restored))
    scatter = _folded(sides, fine.normal + LEAST_ULPS * epsilon(fold) * fine_overlap)
    weights = roots[:, None] * _solve(scatter, staircase, NULL_ULPS).T
    matrix, normal = matmul(weights, sides), matmul(weights, staircase) * roots
    response = replace(plain, normal=normal, round_off=0 * plain.round_off)

    steps = solver(plain, bins)
    is_used = magnifies(plain, steps, overlap)
    chosen = functools.partial(jnp.where, is_used)
    response, matrix = jax.tree.map(chosen, (response, matrix), (plain, fold))
    flat = sums.products.reshape(-1, len(to_fine))
    unprojected = _folded(matrix, fine_overlap - fine.normal - matmul(flat.T, flat)) / 2
    to_ramps = matmul(to_fine, sums.normal)
    solved = solver(response, bins)
    # A smooth mode that is lost in round-off would leave the field's zero wrong.
    matrix = nan_unless(_rank(response, solved) > _rank(plain, steps) - 0.5, matrix)
    parts = solved, fold, matrix, to_ramps, sums.overlap.sum(axis=1)
    return Smoothing(refinement, response, *parts, unprojected * is_used, is_used), fine


def _rank(response: Response, solved: Solver) -> Scalar:
    """The number of modes that are measured."""
    return jnp.sum(solved.inverse * response.normal.T)


def _nearest_populated(bins: Bins, response: Response) -> Int[Array, " bins"]:
    """A narrow bin may hold pairs of objects and none of randoms. They count in this one."""
    rings, angles = bins.rings()
    distances = np.abs(rings[:, None] - rings) + bins.count * (angles[:, None] != angles)
    distances = 2 * distances + (1 - np.eye(bins.count, dtype=int))
    return jnp.argmin(jnp.where(response.populated, distances, distances.max() + 1), axis=1)


def _solve(
    matrix: BinMatrix, sides: Float[Array, "bins rows"], ulps: int = LEAST_ULPS
) -> Float[Array, "bins rows"]:
    """For a matrix of order one, whose null modes are taken to respond by so many round-offs.

    Their huge share of an explicit inverse would swamp the other modes.
    """
    floor = ulps * epsilon(matrix) * jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.linalg.solve(matrix + floor, sides)


def _best_fit(
    normal: BinMatrix, sums: Float[Array, "bins rows"], overlap: BinMatrix | None = None
) -> Float[Array, "bins rows"]:
    """The coefficients of functions whose H is `overlap`, or else the `normal` matrix itself."""
    norm = lax.stop_gradient(jnp.diagonal(normal if overlap is None else overlap))
    scaling = divide(1, safe_sqrt(norm), norm > 0)[:, None]
    return scaling * _solve(scaling * normal * scaling.T, scaling * sums)


def _spline_fit(
    splines: Float[Array, "splines ramps"],
    overlap: Float[Array, "ramps ramps"],
    modes: Float[Array, "modes ramps"],
    fine: Response,
    whole: Float[Array, "fine splines"],
    kept: Float[Array, "fine splines"],
) -> Float[Array, "splines fine"]:
    """From fine sums to the spline's coefficients.

    The spline's sums must equal the data's when both are weighted by each spline in turn, as the
    fine bins see it. Of its plain sums `whole`, the projection has `kept` so much.
    """
    tests, products = fine.average(whole.T), _folded(splines, overlap)
    normal = matmul(tests, kept) + STIFFNESS * (products - matmul(tests, whole))
    # The hidden modes are set aside. Splines may repeat each other, so that takes their products.
    modes = jnp.concatenate([jnp.ones_like(overlap[:1]), modes])
    overlaps = matmul(matmul(splines, overlap), modes.T)
    known = _best_fit(products, overlaps)
    shares = _best_fit(matmul(known.T, overlaps), overlaps.T)
    others = jnp.eye(len(splines), dtype=splines.dtype) - matmul(known, shares).T
    lifted = _folded(others, normal) + matmul(overlaps, shares)
    return _best_fit(lifted, matmul(others, tests), products)
