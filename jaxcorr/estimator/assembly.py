"""From a field's equations to its `Estimate`."""

from collections.abc import Sequence

import jax

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.joint_result import joined
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solution import solved_curves
from jaxcorr.estimator.solve import Solver, hidden_modes, solver
from jaxcorr.geometry.labels import Names
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Scalar


def assemble(
    bins: Bins, equations: Equations, scale: Scalar, solved: Solver | None = None
) -> Estimate:
    """Solve a field's equations."""
    solved = solver(equations.response, bins) if solved is None else solved
    return Estimate(**vars(solved_curves(bins, equations, scale, solved)))


def with_fitted(
    result: Estimate, amplitudes: Sequence[Array], names: Names, offsets: Array | None
) -> Estimate:
    """The estimate with each side's mean and amplitudes, and with the offsets of any groups."""
    fitted = tuple(amplitudes) if any(len(each) > 1 for each in amplitudes) else ()
    return result.with_origin(fitted=fitted, levels=offsets if names else None, group_labels=names)


@compiled(static="shown", light=True)
def showing_self_pairs(estimate: Estimate, shown: bool = True) -> Estimate:
    """The estimate solved again, without errors, with the bin of self-pairs shown or hidden."""
    each = [
        assemble(replace(x.bins, shows_self_pairs=shown), x.equations, x.scale)
        for x in estimate.origins
    ]
    return joined(each, estimate.names)


def shown_modes(estimate: Estimate) -> Float[Array, "modes entries"]:
    """Each pair's hidden modes besides the constant, over the bins asked for."""
    each = [hidden_modes(x.equations.response, x.bins)[:, x.bins.visible] for x in estimate.origins]
    return each[0] if len(each) == 1 else jax.scipy.linalg.block_diag(*each)
