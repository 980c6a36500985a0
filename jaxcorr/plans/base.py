"""What the plans for maps and for catalogues share. Fits, saving and the command use only this."""

import abc
from collections.abc import Sequence
from typing import Self

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.catalogues.covariance import Tables
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.fit import Covariance
from jaxcorr.fitting.fit_plans import fit_plans
from jaxcorr.fitting.result import Fit
from jaxcorr.models.checks import Domain
from jaxcorr.support.types import ArrayLike, PyTree, ShownMatrix


class BasePlan(abc.ABC):
    """A measurement that a model can be pushed through. A plan is a pytree."""

    @property
    @abc.abstractmethod
    def domain(self) -> Domain:
        """Where models will be evaluated."""

    @abc.abstractmethod
    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""

    @abc.abstractmethod
    def showing_self_pairs(self) -> Self:
        """The plan with its hidden bin of self-pairs shown, as a nugget needs."""

    @abc.abstractmethod
    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        """The covariance that a model implies for an estimate from this plan."""

    @abc.abstractmethod
    def expected(self, model: Kernel, *, mean: ArrayLike) -> Estimate:
        """The ensemble mean of the estimate."""

    def tables(self) -> Tables | None:
        """What a catalogue's covariance needs of its plan. Maps have none."""
        return None

    def measurement_of(self, estimate: Estimate, model: Kernel) -> Measurement:
        """The measurement of a map, with any noise that its estimate holds beyond this model."""
        raise TypeError("A variogram is fitted through the plan of its map, not a catalogue's.")

    def fit(
        self,
        estimate: Estimate | Variogram,
        model: PyTree,
        *,
        covariance: Covariance = None,
        w_covariance: ArrayLike | None = None,
        fixed: str | Sequence[str] = (),
        level: float | None = None,
    ) -> Fit:
        """Fit a model to an estimate from this plan, or to a stack of them.

        Args:
            estimate: The measurement. One from another geometry, or other weights or templates,
                is refused. Of a variogram the semivariances are fitted, unless it has a
                stack's errors or `covariance` is given.
            model: The starting point: a pytree such as `models.Gaussian(1.0, 3.0)`. With
                parameters left out, as in `models.Gaussian()` or "spherical+nugget", one is found.
                For a catalogue it is dimensionless.
            covariance: The covariance of `estimate.correlation`, or a function from a model to
                it, which is then updated as the fit proceeds. "estimate" asks for the estimate's
                own, and "model" for the model's. The default is the estimate's, unless it has
                none or they come from one field's patches. The model's is then taken, with any
                white noise that the hidden self-pairs show, and a map's errors are at least
                what its patches imply.
            w_covariance: Or, the covariance of the dimensionless `estimate.w`.
            fixed: Names of parameters to hold.
            level: The probability between the fit's `low` and `high`. By default it is 0.95 for a
                catalogue. A map has them only if it is given, as they take several times as long.
        """
        return fit_plans(
            estimate,
            model,
            [self],
            covariance=covariance,
            w_covariance=w_covariance,
            fixed=fixed,
            level=level,
        )
