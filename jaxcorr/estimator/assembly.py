"""From a field's equations to its `Estimate`."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxcorr.bins.membership import Bins
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.result import AboutField, Estimate
from jaxcorr.estimator.solve import Solver, hidden_modes, solver, to_the_field
from jaxcorr.geometry.labels import Names
from jaxcorr.support.arithmetic import matmul, nan_unless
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
    naive = jnp.where(solved.valid, equations.response.average(equations.naive)[bins.visible], 0)
    about_field = matmul(to_the_field(solved, equations.response, bins), equations.corrected)
    return Estimate(
        separation=separation,
        lower=lower,
        upper=upper,
        correlation=nan_unless(sound, matmul(solved.shape, equations.corrected)),
        naive=nan_unless(sound, naive),
        mean=nan_unless(sound, equations.means[0]),
        pair_weight=equations.response.pair_weight[bins.visible] * scale * scale,
        valid=solved.valid & sound,
        error=None,
        coefficients=None,
        bins=bins,
        equations=equations,
        scale=scale,
        about_field=AboutField(nan_unless(sound, about_field)),
    )


def with_fitted(
    result: Estimate, amplitudes: Sequence[Array], names: Names, offsets: Array | None
) -> Estimate:
    """The estimate with each side's mean and amplitudes, and with the offsets of any groups."""
    fitted = tuple(amplitudes) if any(len(each) > 1 for each in amplitudes) else ()
    return replace(result, fitted=fitted, levels=offsets if names else None, group_labels=names)


@compiled(static="shown", light=True)
def showing_self_pairs(estimate: Estimate, shown: bool = True) -> Estimate:
    """The estimate solved again, without errors, with the bin of self-pairs shown or hidden."""
    return assemble(
        replace(estimate.bins, shows_self_pairs=shown), estimate.equations, estimate.scale
    )


def shown_modes(estimate: Estimate) -> Float[Array, "modes shown"]:
    """The hidden modes besides the constant, over the bins asked for."""
    return hidden_modes(estimate.equations.response, estimate.bins)[:, estimate.bins.visible]
