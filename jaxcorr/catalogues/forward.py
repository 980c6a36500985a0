"""How a catalogue's sums respond to a model."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.averages import Averages
from jaxcorr.bins.kernels import Kernel
from jaxcorr.bins.membership import Bins
from jaxcorr.bins.steps import Steps
from jaxcorr.catalogues.selection import Randoms, Selection, random_pairs
from jaxcorr.estimator.expectation import Forward, Stepped
from jaxcorr.estimator.response import Response, sums_for
from jaxcorr.sums.counter import Counter
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import PerBin, PyTree, Scalar


def _forward(randoms: Randoms, selection: Selection, signal: Callable[[Kernel], PyTree]) -> Forward:
    return Forward(
        bins=randoms.bins,
        response=selection.response,
        solver=selection.solver,
        scale=selection.projections[0].scale * randoms.unit,
        signal=signal,
        relative=True,
        signed=len(selection.projections) > 1,
        smoothing=selection.smoothing,
    )


@compiled()
def catalogue_forward(
    randoms: Randoms, selection: Selection, fine: Engine, steps: Steps
) -> Forward:
    """How the sums respond to a model, from an engine that sorts the randoms' pairs into steps."""
    pairs = random_pairs(fine, selection.sides(randoms))
    matrix = matmul(steps.fold.astype(pairs.normal.dtype), pairs.normal)
    signal = Stepped(matrix, lax.stop_gradient(steps), pairs.rr.sum(axis=(0, 1)))
    return _forward(randoms, selection, signal)


def smooth_forward(randoms: Randoms, selection: Selection, dimensions: int) -> Forward:
    """How the sums in fine bins respond to a model. The smooth correction has found that."""
    assert selection.smoothing is not None
    return _forward(randoms, selection, Stepped.on_ramps(selection.smoothing, dimensions))


@pytree
class OverPairs:
    """A model's sums from M, and from its average over the randoms' pairs in each bin."""

    bins: Bins
    response: Response
    averages: Averages

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        averages = self.averages(model)
        sums = sums_for(averages, self.response, self.bins)
        return sums, matmul(self.response.pair_weight, averages)


@compiled()
def averaged_forward(
    randoms: Randoms, selection: Selection, counter: Counter, averages: Averages
) -> Forward:
    """How the sums along a line of sight respond to a model. That takes one pass over the pairs."""
    response, sides = selection.response, selection.sides(randoms)
    if (overlap := selection.pairs.overlap) is not None:  # From averages about nodes to values.
        scaling = divide(1, safe_sqrt(response.norm), response.populated)
        scaled = scaling[:, None] * overlap * scaling
        inverse = scaling[:, None] * jnp.linalg.pinv(scaled, hermitian=True) * scaling
        response = replace(response, normal=matmul(response.normal, inverse * response.pair_weight))
    fine = replace(counter.randoms.in_steps(averages.steps), corners=None)
    pairs = fine.pair_sums(*(side.weights for side in sides))
    one = jnp.sum(sides[0].weights ** 2) * jnp.sum(sides[-1].weights ** 2)
    averages = lax.stop_gradient(averages).over(pairs, one)
    return _forward(randoms, selection, OverPairs(randoms.bins, response, averages))
