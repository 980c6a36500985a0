"""The derivative of a least-squares fit, from the condition that χ² has no slope at its minimum.

The search is a loop that cannot be differentiated in reverse, and its steps do not matter anyway.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcorr.fitting.peak import Peak
from jaxcorr.models.entries import Free, Vector, from_vector
from jaxcorr.support.arithmetic import divide, matmul
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.types import Array, PyTree

# The whitened residuals, from what is fitted and a model.
Residuals: TypeAlias = Callable[[PyTree, PyTree], Array]


def with_derivative(
    residuals: Residuals, given: PyTree, start: Vector, peak: Peak, free: Free, inside: Free
) -> Peak:
    """A peak that was found with no derivatives, as a function of `given` and of what is fixed.

    Entries that are not `free` have their values from `start`. Those that are free but not `inside`
    their ranges stay at their bounds. The rule is of the first order.
    """

    @numpy_promotion
    def rule(primals: PyTree, tangents: PyTree) -> tuple[Peak, Peak]:
        given, _, peak, free, inside = primals
        leaves, structure = jax.tree.flatten(given)
        changes = jax.tree.leaves(tangents[0])
        # Only what varies is differentiated, since a plan has parts that refuse to be.
        varied = {k: x for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

        def at(step: Vector, parts: dict[int, Array]) -> Array:
            whole = jax.tree.unflatten(structure, [parts.get(k, x) for k, x in enumerate(leaves)])
            return residuals(whole, peak.moved(step))

        def measured(step: Vector, parts: dict[int, Array]) -> tuple[Array, Array, Array]:
            """Half the slope of χ², χ² itself, and the Fisher matrix."""
            jacobian, r = jax.jacfwd(lambda x: (at(x, parts),) * 2, has_aux=True)(step)
            jacobian *= free
            return matmul(r, jacobian), jnp.sum(r**2), matmul(jacobian.T, jacobian)

        zero, parts = jnp.zeros_like(peak.sizes), {k: leaves[k] for k in varied}
        held = zero if isinstance(tangents[1], SymbolicZero) else tangents[1] * ~free / peak.sizes
        pushed = jax.jvp(measured, (zero, parts), (held, varied))[1]
        curved = jax.jacfwd(measured)(zero, parts)
        moves = inside & (jnp.diagonal(peak.fisher) > 0)
        scale = divide(1, jnp.sqrt(jnp.diagonal(peak.fisher)), moves)
        inverse = jnp.linalg.inv(scale[:, None] * curved[0] * scale + jnp.diag(~moves))
        step = -scale * matmul(inverse, scale * pushed[0])
        return peak, zero_from_primal(peak)._replace(
            model=from_vector(peak.model, peak.sizes * (held + step)),
            deviance=pushed[1] + matmul(curved[1], step),
            fisher=pushed[2] + matmul(curved[2], step),
        )

    attached = jax.custom_jvp(lambda given, start, peak, free, inside: peak)
    attached.defjvp(rule, symbolic_zeros=True)
    return attached(given, start, peak, free, inside)
