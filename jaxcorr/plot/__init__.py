"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxcorr.plot.arrays import bands, bias_matrix, weights
from jaxcorr.plot.shapes import estimate, residuals, triangle, variogram
from jaxcorr.plot.sight import cells, moments
from jaxcorr.support.extras import require

require("matplotlib", "Plotting")

__all__ = [
    "bands",
    "bias_matrix",
    "cells",
    "estimate",
    "moments",
    "residuals",
    "triangle",
    "variogram",
    "weights",
]
