"""From a field's equations to its `Estimate`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.joint_result import joined
from jaxcorr.estimator.origin import Origin
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.solve import Solver, hidden_modes, shape_from, solver, valid_of
from jaxcorr.geometry.labels import Names
from jaxcorr.support.arithmetic import centre, nan_unless
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Float, Scalar


def assemble(
    bins: Bins, equations: Equations, scale: Scalar, solved: Solver | None = None
) -> Estimate:
    """Solve a field's equations."""
    solved = solver(equations.response, bins) if solved is None else solved
    sound = jnp.all(jnp.isfinite(equations.corrected)) & jnp.all(jnp.isfinite(solved.shape))
    lower, separation, upper = (x.astype(equations.naive.dtype) for x in bins.limits())
    valid = valid_of(solved, equations.response, bins)
    naive = jnp.where(valid, equations.response.average(equations.naive)[bins.visible], 0)
    about_field = shape_from(equations.corrected, solved, equations.response, bins)
    return Estimate(
        separation=separation,
        lower=lower,
        upper=upper,
        correlation=nan_unless(sound, centre(about_field, valid)),
        naive=nan_unless(sound, naive),
        pair_weight=equations.response.pair_weight[bins.visible] * scale * scale,
        valid=valid & sound,
        field_correlation=nan_unless(sound, about_field),
        origins=(Origin(bins, equations, scale, nan_unless(sound, equations.means[0])),),
    )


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
