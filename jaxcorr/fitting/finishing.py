"""A fit's prediction, and what its model says that the estimate lacks."""

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.estimator.assembly import showing_self_pairs, shown_modes
from jaxcorr.estimator.joint_result import joined
from jaxcorr.estimator.result import Estimate, implied_offset
from jaxcorr.estimator.zeros import about
from jaxcorr.fitting.problem import FittedPair, Problem
from jaxcorr.fitting.result import Fit
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import is_traced, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.orthonormal import orthonormalise
from jaxcorr.support.pytree import replace
from jaxcorr.support.types import Array, Scalar, Shown


def finished(fit: Fit, problem: Problem, asked: Estimate) -> Fit:
    """The fit with its offsets, and its prediction in the bins and the zero point of `asked`."""
    estimates = asked.estimates
    each = map(_finished_pair, estimates, problem.pairs, problem.kernels(fit.model))
    predicted, offsets = zip(*each, strict=True)

    def gathered(name: str) -> Array:
        values = [x[name] for x in offsets]
        if asked.names:
            xp = module_for(values)
            return xp.concatenate([xp.broadcast_to(x, estimates[0].valid.shape) for x in values])
        is_level = np.ndim(values[0]) and not is_traced(asked.equations) and not asked.hidden_modes
        return values[0][0] if is_level else values[0]

    found = {name: gathered(name) for name in offsets[0]}
    return replace(fit, predicted=joined(predicted, asked.names), **found)


@compiled(light=True)
def _finished_pair(
    asked: Estimate, pair: FittedPair, kernel: Kernel
) -> tuple[Estimate, dict[str, Scalar | Shown]]:
    predicted = pair.predict(kernel, pair.estimate.means)
    if predicted.bins.shows_self_pairs:
        predicted = showing_self_pairs(predicted, False)
    if asked.reference is not None:
        predicted = about(predicted, asked.reference)
    if asked.in_field_zero:
        predicted = predicted.relative_to("field")
    offset = _lacking(predicted, kernel, pair.unit)
    if not pair.is_relative:
        return predicted, {"offset": offset}
    square = predicted.equations.squared_mean
    level = predicted.equations.level / square
    return predicted, {"offset": offset, "w_offset": offset / square, "integral_constraint": level}


def _lacking(predicted: Estimate, kernel: Kernel, unit: Scalar | float) -> Scalar | Shown:
    """What the shape lacks of C: a constant, or the part of C that is along the hidden modes."""
    constant, modes = implied_offset(predicted), shown_modes(predicted)
    if not len(modes):
        return constant
    pairs = predicted.pair_shares * predicted.valid
    rows = orthonormalise(jnp.concatenate([jnp.ones_like(modes[:1]), modes]), pairs).rows
    angle = 0.0 if predicted.direction is None else predicted.direction
    lacking = along_angle(kernel, predicted.separation, angle) * unit - predicted.correlation
    return jnp.where(jnp.any(modes != 0), matmul(matmul(rows, pairs * lacking), rows), constant)
