"""How a catalogue's sums respond to a model."""

import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.membership import Quadrature
from jaxcorr.bins.steps import Steps
from jaxcorr.catalogues.selection import Randoms, Selection, random_pairs
from jaxcorr.estimator.expectation import Averaged, Forward, Stepped
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled


@compiled()
def catalogue_forward(
    randoms: Randoms, selection: Selection, fine: Engine, steps: Steps
) -> Forward:
    """How the sums respond to a model, from an engine that sorts the randoms' pairs into steps."""
    sides = selection.sides(randoms)
    pairs = random_pairs(fine, sides)
    matrix = matmul(steps.fold.astype(pairs.normal.dtype), pairs.normal)
    return Forward(
        bins=randoms.bins,
        response=selection.response,
        solver=selection.solver,
        scale=sides[0].scale * randoms.unit,
        signal=Stepped(matrix, lax.stop_gradient(steps), pairs.rr.sum(axis=(0, 1))),
        relative=True,
        signed=len(sides) > 1,
    )


@compiled(light=True)
def averaged_forward(randoms: Randoms, selection: Selection, quadrature: Quadrature) -> Forward:
    """The same from the model's average over each bin, for bins too many to cut into steps."""
    response = selection.response
    zero, normal = jnp.zeros_like(randoms.unit), response.normal
    overlap = selection.pairs.overlap
    if overlap is not None:  # From the averages about the nodes to the values at them.
        scaling = divide(1, safe_sqrt(response.norm), response.populated)
        scaled = scaling[:, None] * overlap * scaling
        inverse = scaling[:, None] * jnp.linalg.pinv(scaled, hermitian=True) * scaling
        normal = matmul(normal, inverse * response.pair_weight)
    return Forward(
        bins=randoms.bins,
        response=response,
        solver=selection.solver,
        scale=randoms.sides[0].normalised()[1] * randoms.unit,
        signal=Averaged(normal, response.pair_weight, quadrature, zero, randoms.bins),
        relative=True,
        signed=len(randoms.sides) > 1,
    )
