"""A catalogue's fit, with the covariance and the bias of a log-normal field of the fitted model."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.catalogues.covariance import ShotNoise, Tables, field_bias, field_covariance
from jaxcorr.estimator.assembly import shown_modes
from jaxcorr.estimator.equations import Tally
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.fitting.fit import solve
from jaxcorr.fitting.likelihood import UNKNOWN_ERRORS, Whitener, whitener
from jaxcorr.fitting.problem import Observed, Problem, starting_point
from jaxcorr.models.families import PurePowerLaw
from jaxcorr.support.arithmetic import matmul, safe_sqrt
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Float, Shown, ShownMatrix

# Objects have no weights if their shot noise is that of their summed weight to within this share.
UNWEIGHTED = 1e-3
# A fit counts this share of the variance from peaks. The rest is in rare fields, and does not widen
# the middle of the distribution: with all of it, 68% limits covered 74% of trial fields.
PEAKS = 0.5


@pytree
class Clustering(Problem):
    """The observed values are `w`. A stack may have many fields for each of its plans."""

    tables: Sequence[Tables]
    tally: Tally

    @classmethod
    def of(cls, problem: Problem, tables: Sequence[Tables | None]) -> "Clustering":
        """The same problem, with the tables of its plans."""
        tally, known = problem.estimate.equations.tally, [x for x in tables if x is not None]
        if tally is None or len(known) < len(tables):
            raise TypeError("A catalogue is fitted through the plan of its randoms or its box.")
        return cls(**vars(problem), tables=known, tally=tally)

    @property
    def observed(self) -> Observed:
        return super().observed._replace(values=self.estimate.w)

    def expected(self, model: Kernel) -> Shown:
        shares, copies = self.shares()
        biases = [field_bias(x.forward, x.modes, self.kernel(model)) for x in self.tables]
        predicted = self.predict(model)
        shape = predicted.w / (1 + self.constraint(predicted))
        return shape + matmul(shares**2, jnp.stack(biases)) / copies

    def covariance(self, model: Kernel) -> ShownMatrix:
        """That of `field_w`."""
        return self._weighed(model)[1]

    def whitener(self, model: Kernel) -> Whitener:
        """The whitener for this model's covariance."""
        return self._weighed(model)[0]

    def shares(self) -> tuple[Float[Array, " plans"], Array]:
        """Each plan's share in the stack, and the number of fields that each stands for."""
        scales = jnp.stack([forward.scale for forward in self.forwards])
        shares = (scales / scales.max()) ** 2
        if self.field_weights is not None:
            shares *= jnp.ravel(jnp.asarray(self.field_weights, shares.dtype))
        shares /= shares.sum()
        return shares, jnp.sum(shares**2) / self.tally.share

    def _weighed(self, model: Kernel) -> tuple[Whitener, ShownMatrix]:
        if not is_traced(self) and self.is_crossed:
            raise ValueError(UNKNOWN_ERRORS)
        # Each plan is compiled apart, so that fields of one shape share their program.
        matrices = [
            field_covariance(tables, self.kernel(model), (), noise, True, PEAKS)
            for tables, noise in zip(self.tables, _noises(self), strict=True)
        ]
        return _joined(self, model, matrices)

    @property
    def is_crossed(self) -> bool:
        """Whether a concrete estimate is of two catalogues."""
        return not np.allclose(self.tally.shot, self.estimate.equations.shot, 1e-4, 0)


@compiled(light=True)
def _noises(problem: Clustering) -> list[ShotNoise]:
    """That of one field of each plan. Their scales are in proportion to their objects."""
    means, shot = problem.estimate.means, problem.estimate.equations.shot
    shares, copies = problem.shares()
    scales = jnp.stack([forward.scale for forward in problem.forwards])
    sizes = scales / scales.max()
    # To the noise of a field of unit area.
    unit = scales.max() * copies / jnp.sqrt(jnp.sum(shares**2) * jnp.sum((shares / sizes) ** 2))
    own, shared = problem.tally.shot / means / means * unit, shot / means[0] / means[1] * unit
    typical = problem.tally.shot / means * problem.estimate.scale / jnp.sqrt(problem.tally.share)
    is_weighted = jnp.abs(typical - 1) > UNWEIGHTED
    noises = []
    for tables, scale in zip(problem.tables, scales, strict=True):
        cells = tables.cells
        first, second = cells.patterns(jnp.where(is_weighted[:, None], cells.alphas, 1)) / scale
        noises.append(
            ShotNoise(own[0] * first, own[1] * second, shared * safe_sqrt(first * second))
        )
    return noises


@compiled(light=True)
def _joined(
    problem: Clustering, model: Kernel, matrices: list[ShownMatrix]
) -> tuple[Whitener, ShownMatrix]:
    estimate = problem.estimate
    covariance = problem.joint(model, matrices, "field") / problem.shares()[1]
    error, coefficients = split_covariance(covariance)
    return whitener(error, coefficients, estimate.valid, shown_modes(estimate)), covariance


def usual_slope(ndim: int) -> float:
    """That of galaxies' clustering, in space or in projection."""
    return 1.8 if ndim > 2 else 0.8


def power_law(problem: Clustering) -> PurePowerLaw:
    """The one that fits best. It has the usual slope, unless the data determine theirs."""
    ndim = problem.tables[0].modes.ndim
    start = starting_point(problem, PurePowerLaw(None, usual_slope(ndim)))
    usual = solve(problem, start, np.array([True, False]), problem.whitener).fit.model
    fit = solve(problem, usual, np.array([True, True]), problem.whitener).fit
    slope, error = fit.model.slope, fit.errors.slope
    return fit.model if fit.converged and 2 * error < slope < ndim - 2 * error else usual
