"""Simulated fields, counts and Monte Carlo ensembles."""

from jaxcorr.simulate.ensembles import Ensemble, ensemble
from jaxcorr.simulate.fields import Sampler, gaussian, lognormal, sampler
from jaxcorr.simulate.poisson import counts

__all__ = ["Ensemble", "Sampler", "counts", "ensemble", "gaussian", "lognormal", "sampler"]
