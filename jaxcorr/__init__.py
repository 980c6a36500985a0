"""Correlation functions on small fields, free of the integral constraint."""

from jaxcorr.estimator.cells import Cells, counts_in_cells
from jaxcorr.estimator.cross import estimate_cross, estimate_cross_counts
from jaxcorr.estimator.pieces import (
    bias_matrix,
    naive_correlation,
    pair_sums,
    reconstruct,
    shot_noise_vector,
    spurious_bias,
)
from jaxcorr.estimator.plan import Plan, estimate, estimate_counts, prepare, prepare_counts
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.stacking import stack
from jaxcorr.estimator.variogram import variogram
from jaxcorr.geometry.edges import linear_edges, log_edges
from jaxcorr.geometry.grid import Grid
from jaxcorr.geometry.points import Points
from jaxcorr.geometry.sphere import Sphere

__version__ = "0.1.0"
