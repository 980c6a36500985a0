"""Correlation functions on small fields, free of the integral constraint."""

import importlib
from typing import TYPE_CHECKING

from jaxcorr import models, simulate
from jaxcorr.bins.edges import linear_edges, log_edges
from jaxcorr.catalogues.redshifts import comoving_positions
from jaxcorr.errors.covariances import StochasticCovariance
from jaxcorr.errors.isotropy import Isotropy
from jaxcorr.estimator.joint_result import JointEstimate
from jaxcorr.estimator.moments import Moments
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.variogram import Variogram
from jaxcorr.fitting.likelihood import log_likelihood
from jaxcorr.fitting.result import Fit
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.grid import Grid
from jaxcorr.geometry.healpix import Healpix
from jaxcorr.geometry.points import Points
from jaxcorr.geometry.sphere import Sphere
from jaxcorr.plans.catalogues import estimate_catalogue, prepare_catalogue
from jaxcorr.plans.cells import Cells, counts_in_cells
from jaxcorr.plans.estimates import (
    estimate,
    estimate_counts,
    estimate_cross,
    estimate_cross_counts,
    variogram,
)
from jaxcorr.plans.joining import prepare_joint
from jaxcorr.plans.maps import prepare, prepare_counts, prepare_cross
from jaxcorr.plans.pieces import (
    bias_matrix,
    naive_correlation,
    pair_sums,
    reconstruct,
    shot_noise_vector,
    spurious_bias,
)
from jaxcorr.plans.plan import BoxPlan, CataloguePlan, JointPlan, Plan
from jaxcorr.plans.statistics import (
    covariance,
    covariance_counts,
    expected,
    fit,
    optimize_weights,
    stochastic_covariance,
    stochastic_covariance_counts,
)
from jaxcorr.weights.inverse_covariance import PairWeights, pair_weights
from jaxcorr.weights.search import OptimizedWeights, Variance

if TYPE_CHECKING:
    from jaxcorr import io as io
    from jaxcorr import plot as plot

__version__ = "0.1.0"

__all__ = [
    "BoxPlan",
    "CataloguePlan",
    "Cells",
    "Estimate",
    "Fit",
    "Geometry",
    "Grid",
    "Healpix",
    "Isotropy",
    "JointEstimate",
    "JointPlan",
    "Moments",
    "OptimizedWeights",
    "PairWeights",
    "Plan",
    "Points",
    "Sphere",
    "StochasticCovariance",
    "Variance",
    "Variogram",
    "bias_matrix",
    "comoving_positions",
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
    "prepare_joint",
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
