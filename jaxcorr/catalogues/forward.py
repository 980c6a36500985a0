"""How a catalogue's sums respond to a model."""

import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.averages import Averages
from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.steps import Steps
from jaxcorr.catalogues.selection import Randoms, Selection, random_pairs
from jaxcorr.estimator.expectation import Forward, Stepped
from jaxcorr.sums.counter import Counter
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import BinMatrix, PerBin, Scalar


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


@pytree
class OverPairs:
    """A model's sums from M, and from its average over the randoms' pairs in each bin."""

    normal: BinMatrix
    pair_weight: PerBin
    averages: Averages

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        averages = self.averages(model)
        return matmul(self.normal, averages), matmul(self.pair_weight, averages)


@compiled()
def averaged_forward(
    randoms: Randoms, selection: Selection, counter: Counter, averages: Averages
) -> Forward:
    """How the sums along a line of sight respond to a model. That takes one pass over the pairs."""
    response, sides = selection.response, selection.sides(randoms)
    normal, overlap = response.normal, selection.pairs.overlap
    if overlap is not None:  # From the averages about the nodes to the values at them.
        scaling = divide(1, safe_sqrt(response.norm), response.populated)
        scaled = scaling[:, None] * overlap * scaling
        inverse = scaling[:, None] * jnp.linalg.pinv(scaled, hermitian=True) * scaling
        normal = matmul(normal, inverse * response.pair_weight)
    fine = replace(counter.randoms.in_steps(averages.steps), corners=None)
    pairs = fine.pair_sums(*(side.weights for side in sides))
    one = jnp.sum(sides[0].weights ** 2) * jnp.sum(sides[-1].weights ** 2)
    return Forward(
        bins=randoms.bins,
        response=response,
        solver=selection.solver,
        scale=sides[0].scale * randoms.unit,
        signal=OverPairs(
            normal, response.pair_weight, lax.stop_gradient(averages).over(pairs, one)
        ),
        relative=True,
        signed=len(sides) > 1,
    )
