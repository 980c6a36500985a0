"""Correlation functions on small fields, free of the integral constraint."""

import importlib
from typing import TYPE_CHECKING

from jaxcorr import models, simulate
from jaxcorr.bins.edges import linear_edges, log_edges
from jaxcorr.catalogues.cells import Cells, counts_in_cells
from jaxcorr.catalogues.plan import estimate_catalogue, prepare_catalogue
from jaxcorr.estimates import (
    estimate,
    estimate_counts,
    estimate_cross,
    estimate_cross_counts,
    variogram,
)
from jaxcorr.estimator.pieces import (
    bias_matrix,
    naive_correlation,
    pair_sums,
    reconstruct,
    shot_noise_vector,
    spurious_bias,
)
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.geometry.healpix import Healpix
from jaxcorr.geometry.points import Points
from jaxcorr.geometry.sphere import Sphere
from jaxcorr.inference.fitting import Fit
from jaxcorr.inference.likelihood import log_likelihood
from jaxcorr.inference.pairs import pair_weights
from jaxcorr.plan import Plan, prepare, prepare_counts, prepare_cross
from jaxcorr.statistics import (
    covariance,
    covariance_counts,
    expected,
    fit,
    optimize_weights,
    stochastic_covariance,
    stochastic_covariance_counts,
)

if TYPE_CHECKING:
    from jaxcorr import io as io
    from jaxcorr import plot as plot

__version__ = "0.1.0"

__all__ = [
    "Cells",
    "Estimate",
    "Fit",
    "Geometry",
    "Grid",
    "Healpix",
    "Plan",
    "Points",
    "Sphere",
    "Variogram",
    "bias_matrix",
    "counts_in_cells",
    "covariance",
    "covariance_counts",
    "estimate",
    "estimate_catalogue",
    "estimate_counts",
    "estimate_cross",
    "estimate_cross_counts",
    "expected",
    "fit",
    "linear_edges",
    "log_edges",
    "log_likelihood",
    "models",
    "naive_correlation",
    "optimize_weights",
    "pair_sums",
    "pair_weights",
    "prepare",
    "prepare_catalogue",
    "prepare_counts",
    "prepare_cross",
    "reconstruct",
    "shot_noise_vector",
    "simulate",
    "spurious_bias",
    "stack",
    "stochastic_covariance",
    "stochastic_covariance_counts",
    "variogram",
]


# Loaded on first use, because they import astropy and matplotlib.
_LAZY = ("io", "plot")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


def __getattr__(name: str) -> object:
    if name in _LAZY:
        return importlib.import_module(f"jaxcorr.{name}")
    raise AttributeError(f"module 'jaxcorr' has no attribute {name!r}")
