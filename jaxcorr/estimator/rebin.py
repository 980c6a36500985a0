"""An estimate in wider bins. Its equations are sums over pairs, and so they add."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.merging import Merging, like
from jaxcorr.estimator import zeros
from jaxcorr.estimator.curves import Curves, end_to_end, together
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.jackknife import with_deviations, with_joint_jackknife, with_left_out
from jaxcorr.estimator.response import Response, merged_response, sums_for
from jaxcorr.estimator.scatter import by_pair, transformed
from jaxcorr.estimator.solution import solved_curves
from jaxcorr.estimator.solve import Solver, shape_from, solver
from jaxcorr.estimator.zeros import Shaping
from jaxcorr.support.arithmetic import centre, matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Bool, Flag, Float


class Rebinning(NamedTuple):
    """The linear maps from one pair's bins to wider ones."""

    bins: Bins
    narrow: Response
    merging: Merging
    response: Response  # In the wider bins.
    is_smooth: Flag | None  # Whether there is a smooth correction, if there may be one.

    @classmethod
    def of(cls, bins: Bins, narrow: Response, wide: Bins, is_smooth: Flag | None) -> "Rebinning":
        """For bins that have this response."""
        merging = Merging.between(bins, wide)
        return cls(bins, narrow, merging, merged_response(narrow, bins, merging), is_smooth)

    @classmethod
    def for_pair(cls, found: Curves, wide: Bins) -> "Rebinning":
        """For the estimate of one pair."""
        smooth = found.equations.smooth
        is_smooth = None if smooth is None else smooth > 0
        return cls.of(found.bins, found.equations.response, wide, is_smooth)

    def right_side(self, sums: Float[Array, "*rows bins"]) -> Float[Array, "*rows _wide"]:
        """The corrected sums in the wider bins.

        The smooth correction gives each bin's average of C, with no staircase. Solving the added
        sums would bring that back, so they are made to give the average of those averages.
        """
        added = self.merging.summed(sums)
        if self.is_smooth is None:
            return added
        values = matmul(sums, solver(self.narrow, self.bins).inverse.T)
        means = self.merging.averaged(values, self.narrow.pair_weight)
        return jnp.where(self.is_smooth, sums_for(means, self.response, self.merging.wide), added)

    def equations(self, narrow: Equations) -> Equations:
        """Those in the wider bins."""
        naive, corrected = self.merging.summed(narrow.naive), self.right_side(narrow.corrected)
        return replace(narrow, response=self.response, naive=naive, corrected=corrected)

    def changes(
        self, changes: Float[Array, "rows shown"], valid: Bool[Array, " shown"], solved: Solver
    ) -> Float[Array, "rows _wide"]:
        """What changes of the shape do to it in the wider bins.

        Each takes their average over its pairs. What varies within it then biases every bin.
        """
        bins, shown = self.bins, self.merging.shown(self.bins)
        means = shown.averaged(changes, self.narrow.pair_weight[bins.visible] * valid)
        within = jnp.zeros((len(changes), bins.count), changes.dtype)
        within = within.at[:, bins.visible].set((changes - shown.spread(means)) * valid)
        sums = self.right_side(sums_for(within, self.narrow, bins))
        return means + shape_from(sums, solved, self.response, self.merging.wide)


class _Pair(NamedTuple):
    """One pair's estimate before and after, the second with no errors but its patches'."""

    narrow: Curves
    found: Curves
    rebinning: Rebinning
    solved: Solver

    @classmethod
    def of(cls, narrow: Curves, wanted: Bins) -> "_Pair":
        origin, wide = narrow.origin, like(narrow.bins, wanted)
        rebinning = Rebinning.for_pair(narrow, wide)
        equations, merging = rebinning.equations(origin.equations), rebinning.merging
        solved = solver(equations.response, wide)
        left_out = origin.left_out and origin.left_out.mapped(merging.summed)
        found = replace(
            solved_curves(wide, equations, origin.scale, solved),
            origins=(replace(origin, bins=wide, equations=equations, left_out=left_out),),
            pair_counts=jax.tree.map(merging.shown(narrow.bins).summed, narrow.pair_counts),
        )
        if left_out is not None:
            found = with_left_out(found, solved, left_out)
        return cls(narrow, found, rebinning, solved)

    def changes(self, rows: Float[Array, "rows shown"]) -> Float[Array, "rows _wide"]:
        return self.rebinning.changes(rows, self.narrow.valid, self.solved) * self.found.valid


@compiled(light=True)
def in_wider_bins(narrow: Shaping, wanted: Bins) -> Shaping:
    """An estimate or a batch, merged `like` the bins that are wanted."""
    if narrow.valid.ndim > 1:
        return jax.vmap(in_wider_bins, (0, None))(narrow, wanted)
    pairs = [_Pair.of(narrow.curves_of(k), wanted) for k in range(len(narrow.origins))]
    found = together([x.found for x in pairs], narrow.names) if narrow.names else pairs[0].found
    if found.field_replicas is not None:
        found = with_joint_jackknife(found) if narrow.names else found
    elif narrow.error is not None:
        found = _with_errors_of(narrow, found, pairs)
    prefers_model = narrow.prefers_model
    if narrow.field_replicas is not None and narrow.origins[0].equations.is_stack:
        # Its fields may be enough to weight the fewer bins.
        prefers_model &= len(narrow.field_replicas) <= len(found.valid) + 1
    result = replace(narrow, **vars(found) | {"prefers_model": prefers_model})
    if narrow.reference is not None:
        return zeros.about(result, _summed(narrow.reference, pairs))
    return zeros.in_field_zero(result) if narrow.in_field_zero else result


def _summed(curve: Array, pairs: Sequence[_Pair]) -> Array:
    each = zip(pairs, by_pair(curve, len(pairs)), strict=True)
    return end_to_end(x.rebinning.merging.shown(x.narrow.bins).summed(own) for x, own in each)


def _with_errors_of(narrow: Curves, found: Curves, pairs: Sequence[_Pair]) -> Curves:
    """Errors follow linearly. A wider bin's is unknown if that of any of its parts is."""

    def moved(rows: Array) -> Array:
        each = by_pair(rows, len(pairs))
        return end_to_end(x.changes(each[:, k]) for k, x in enumerate(pairs))

    is_field = narrow.field_error is not None
    given = zeros.in_field_zero(narrow) if is_field else narrow
    assert given.error is not None
    is_unknown = jnp.isinf(given.error)
    known = _summed(is_unknown.astype(int), pairs) == 0
    if narrow.deviations is not None:
        found = with_deviations(found, moved(narrow.deviations), known)
    elif given.coefficients is not None:
        unit = jnp.eye(len(narrow.valid) // len(pairs), dtype=narrow.correlation.dtype)
        each = [
            x.changes(unit) if is_field else centre(x.changes(unit), x.found.valid) for x in pairs
        ]
        errors = jnp.where(is_unknown, 0, given.error), given.coefficients
        error, coefficients = transformed(jnp.stack(each).mT, *errors)
        found = zeros.with_scatter(found, jnp.where(known, error, jnp.inf), coefficients, is_field)
    if narrow.field_replicas is None:
        return found
    changes = moved(narrow.field_replicas - narrow.field_correlation) * known
    return replace(found, field_replicas=found.field_correlation + changes)
