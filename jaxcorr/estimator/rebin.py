"""An estimate in wider bins. Its equations are sums over pairs, and so they add."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.merging import Merging, like
from jaxcorr.estimator import zeros
from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.curves import end_to_end
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.jackknife import with_deviations, with_left_out
from jaxcorr.estimator.joint_result import joined, side_by_side
from jaxcorr.estimator.response import Response, merged_response, sums_for
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.scatter import by_pair, transformed
from jaxcorr.estimator.solve import Solver, shape_from, solver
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
    def for_pair(cls, found: Estimate, wide: Bins) -> "Rebinning":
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

    narrow: Estimate
    found: Estimate
    rebinning: Rebinning
    solved: Solver

    @classmethod
    def of(cls, narrow: Estimate, wanted: Bins) -> "_Pair":
        origin, wide = narrow.origin, like(narrow.bins, wanted)
        rebinning = Rebinning.for_pair(narrow, wide)
        equations, merging = rebinning.equations(origin.equations), rebinning.merging
        solved = solver(equations.response, wide)
        left_out = origin.left_out and origin.left_out.mapped(merging.summed)
        found = replace(
            assemble(wide, equations, origin.scale, solved),
            origins=(replace(origin, bins=wide, equations=equations, left_out=left_out),),
            pair_counts=jax.tree.map(merging.shown(narrow.bins).summed, narrow.pair_counts),
        )
        if left_out is not None:
            found = with_left_out(found, solved, left_out)
        return cls(narrow, found, rebinning, solved)

    def changes(self, rows: Float[Array, "rows shown"]) -> Float[Array, "rows _wide"]:
        return self.rebinning.changes(rows, self.narrow.valid, self.solved) * self.found.valid

    def summed(self, curve: Float[Array, " shown"]) -> Float[Array, " _wide"]:
        return self.rebinning.merging.shown(self.narrow.bins).summed(curve)


@compiled(light=True)
def in_wider_bins(narrow: Estimate, wanted: Bins) -> Estimate:
    """An estimate or a batch, merged `like` the bins that are wanted."""
    if narrow.valid.ndim > 1:
        return jax.vmap(in_wider_bins, (0, None))(narrow, wanted)
    pairs = [_Pair.of(x, wanted) for x in narrow.estimates]
    if all(x.left_out is not None for x in narrow.origins):
        found = joined([x.found for x in pairs], narrow.names)
    else:
        found = side_by_side([x.found for x in pairs], narrow.names)
        found = found if narrow.error is None else _with_errors_of(narrow, found, pairs)
    prefers_model = narrow.prefers_model
    if narrow.field_replicas is not None and narrow.origins[0].equations.is_stack:
        # Its fields may be enough to weight the fewer bins.
        prefers_model &= len(narrow.field_replicas) <= len(found.valid) + 1
    found = replace(found, prefers_model=prefers_model)
    if narrow.reference is not None:
        return zeros.about(found, end_to_end(x.summed(x.narrow.reference) for x in pairs))
    return zeros.in_field_zero(found) if narrow.in_field_zero else found


def _with_errors_of(narrow: Estimate, found: Estimate, pairs: Sequence[_Pair]) -> Estimate:
    """Errors follow linearly. A wider bin's is unknown if that of any of its parts is."""

    def moved(rows: Array) -> Array:
        each = by_pair(rows, len(pairs))
        return end_to_end(x.changes(each[:, k]) for k, x in enumerate(pairs))

    known = end_to_end(x.summed(1.0 * (x.narrow.error == np.inf)) for x in pairs) == 0
    if narrow.deviations is not None:
        found = with_deviations(found, moved(narrow.deviations), known)
    elif narrow.coefficients is not None:
        is_field = narrow.field_error is not None
        given = zeros.in_field_zero(narrow) if is_field else narrow
        each = jnp.eye(len(narrow.valid) // len(pairs), dtype=narrow.correlation.dtype)
        matrices = jnp.stack(
            [
                (x.changes(each) if is_field else centre(x.changes(each), x.found.valid)).T
                for x in pairs
            ]
        )
        error = jnp.where(given.error == np.inf, 0, given.error)
        error, coefficients = transformed(matrices, error, given.coefficients)
        found = zeros.with_scatter(found, jnp.where(known, error, np.inf), coefficients, is_field)
    if narrow.field_replicas is None:
        return found
    changes = moved(narrow.field_replicas - narrow.field_correlation) * known
    return replace(found, field_replicas=found.field_correlation + changes)
