"""Simulated fields, counts and Monte Carlo ensembles."""

from jaxcorr.simulate.ensembles import Ensemble, ensemble
from jaxcorr.simulate.fields import Sampler, counts, gaussian, lognormal, sampler

__all__ = ["Ensemble", "Sampler", "counts", "ensemble", "gaussian", "lognormal", "sampler"]
