"""Common correlation functions, as pytrees whose leaves are their parameters.

Any elementwise function of separation written with `jax.numpy` is a model too. These have the
advantage that new parameter values reuse a compiled program, that they add with `+`, and that
`fit` can vary them. A parameter that is left out is one for which `fit` finds its own start.
"""

from jaxcorr.models.base import Sum
from jaxcorr.models.coregional import Coregional
from jaxcorr.models.families import (
    Anisotropic,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PowerLaw,
    PurePowerLaw,
    Spherical,
    Tabulated,
)
from jaxcorr.models.scaled import Scaled

__all__ = [
    "Anisotropic",
    "Coregional",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "PowerLaw",
    "PurePowerLaw",
    "Scaled",
    "Spherical",
    "Sum",
    "Tabulated",
]
