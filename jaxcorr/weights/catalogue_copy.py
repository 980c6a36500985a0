"""A copy of some catalogues on the cells of their covariance, which takes other weights."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.catalogues.blocks import pairs_covariance
from jaxcorr.errors.catalogues.covariance import in_form
from jaxcorr.errors.catalogues.division import ByBin
from jaxcorr.errors.catalogues.tables import Tables, on_cells, pair_forms, spread
from jaxcorr.errors.cells import PerCell
from jaxcorr.errors.covariances import ScaledCovariance
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.response import Response, make_response
from jaxcorr.estimator.solve import solver
from jaxcorr.support.arithmetic import divide, matmul, safe_sqrt
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, BinMatrix, Bool, Float
from jaxcorr.weights.objective import Trial
from jaxcorr.weights.search import Support

# A bin with under this share of the pairs of a closer one joins only the field's far corners.
SLIVER = 0.05


@pytree
class CatalogueCopy:
    """Each catalogue's density is taken to be log-normal, as a fit takes it."""

    tables: Tables
    kernels: Sequence[Kernel]
    counts: Float[Array, "tracers tracers"]  # The objects that each two have in common.
    # In each cell, before the factor: the mean bias, and the shot noise of one object in all.
    biases: tuple[PerCell, ...]
    noises: tuple[PerCell, ...]
    supports: tuple[Support, ...]

    def __call__(self, factors: Sequence[Array]) -> Trial:
        tables, cells = self.tables, len(self.tables.division.volumes)
        sets, gains, patterns = [], [], []
        for k, (own, factor) in enumerate(zip(tables.tracers, factors, strict=True)):
            signal, noise = self.supports[k].factors(factor, cells)
            whole = matmul(own.shares, signal * self.biases[k])
            gains.append(signal * self.biases[k] / whole)
            side = own.side._replace(weights=own.side.weights * gains[k][own.members.labels])
            shot = own.shot * matmul(own.shares * own.pattern(own.alpha), noise) / whole**2
            found = on_cells(
                tables.division, own.members, side, own.grouping, shot, tables.modes.extent
            )
            sets.append(found)
            patterns.append(
                divide(self.noises[k] * noise / whole**2, found.shares, found.shares > 0)
            )

        distinct = []
        for (a, b), k in zip(tables.pairs, tables.chosen, strict=True):
            forward, (joining, distances) = tables.distinct[k][0], tables.spreads[k]
            response, joining = _reweighted(forward.response, joining, gains[a], gains[b])
            other = replace(forward, response=response, solver=solver(response, forward.bins))
            ends = sets[a], sets[b]
            # The mean shape hardly depends on the weights, so the plan's own forward model stays.
            distinct.append(
                (
                    forward,
                    pair_forms(tables.division, tables.modes, other, ends, joining, distances),
                )
            )
        numbers = tuple(range(len(sets))), tuple(range(len(distinct)))
        trial = replace(
            tables, sets=tuple(sets), distinct=tuple(distinct), owners=numbers[0], chosen=numbers[1]
        )
        sizes = self.counts.diagonal()
        objects = spread(self.counts / sizes / sizes[:, None], patterns)
        matrix = pairs_covariance(trial, self.kernels, objects, True)
        matrix = in_form(matrix, trial, self.counts, None, False)
        scaled = ScaledCovariance(matrix, np.ones((), matrix.dtype), 0 * matrix[0], None)
        counted = jnp.stack(list(map(_no_slivers, tables.forwards)))
        return Trial(scaled, tables.forwards, tables.pairs, tables.modes.extent, counted=counted)


def _no_slivers(forward: Forward) -> Bool[Array, " shown"]:
    """The bins that the weights should serve.

    A sliver's variance would swamp the sum, and the cells are too coarse to tell how it changes.
    """
    n = forward.response.pair_weight[forward.bins.visible].reshape(-1, forward.bins.shown)
    return forward.solver.valid & (n >= SLIVER * lax.cummax(jnp.asarray(n), axis=1)).ravel()


def _reweighted(
    response: Response, joining: ByBin, first: PerCell, second: PerCell
) -> tuple[Response, ByBin]:
    """The response and each bin's shares between cells, after a factor on each end's weights.

    The cells give the change in M. What they miss of M itself follows the bins' pair weights.
    """
    before = response.pair_weight[:, None, None] * joining
    after = before * first[:, None] * second
    after /= after.sum()
    n = after.sum(axis=(1, 2))
    scaling = safe_sqrt(response.average(n))
    normal = scaling[:, None] * (response.normal - _of_the_mean(before)) * scaling
    normal += _of_the_mean(after)
    normal -= jnp.diag(normal.sum(axis=1))
    known = response.round_off * scaling**2, response.hidden > 0, response.layers
    shares = divide(after, n[:, None, None], n[:, None, None] > 0)
    return make_response(normal, n, response.norm * scaling**2, *known), shares


def _of_the_mean(pairs: ByBin) -> BinMatrix:
    """What removing the mean adds to diag(n) M, from each bin's pair weight between two cells."""

    def gram(sums: Float[Array, "bins cells"]) -> BinMatrix:
        weights = sums.sum(axis=0)
        return matmul(divide(sums, weights, weights > 0), sums.T)

    n = pairs.sum(axis=(1, 2))
    return jnp.outer(n, n) - gram(pairs.sum(axis=1)) - gram(pairs.sum(axis=2))
