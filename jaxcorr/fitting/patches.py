"""Whether a catalogue's patches are wide enough for a jackknife. This runs on the host."""

import jax
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.clustering import Clustering, usual_slope

# Jackknife errors are too small if the model's are this many times as large in some bin.
UNDERSTATED = 1.3
# Clustering is seen if its amplitude is this many times its error.
SEEN = 3


def _known(estimate: Estimate) -> np.ndarray:
    """The bins that have the errors of one field's jackknife."""
    tally = estimate.equations.tally
    if estimate.jackknife_parts is None or tally is None or tally.share < 1:
        return np.zeros(len(estimate.valid), bool)
    error = np.asarray(estimate.field_w_error, float)
    return np.asarray(estimate.valid) & (error > 0) & (error < np.inf)


def _patch_width(estimate: Estimate, ndim: int) -> float:
    """The field's volume comes from the share of its pairs in the inner bins."""
    inner = estimate.separation <= np.median(estimate.separation[estimate.valid])
    volume = estimate.bins.volumes(ndim)[inner].sum() / estimate.pair_shares[inner].sum()
    return float(volume / estimate.jackknife_parts) ** (1 / ndim)


def may_be_narrow(estimate: Estimate, ndim: int) -> bool:
    """A quick test with no fit: whether the usual power law would reach across a patch."""
    known = _known(estimate)
    if known.sum() < 3:
        return False
    r, w, error = (
        np.asarray(x)[known] for x in (estimate.separation, estimate.w, estimate.field_w_error)
    )
    x = (r / _patch_width(estimate, ndim)) ** -usual_slope(ndim)
    if np.ptp(x) == 0:
        return False
    line, covariance = np.polyfit(x, w, 1, w=1 / error, cov="unscaled")
    return bool(line[0] > max(SEEN * np.sqrt(covariance[0, 0]), error.min()))


def is_narrow(problem: Clustering, model: Kernel) -> bool:
    """Whether one catalogue's jackknife errors are smaller than the fitted model allows."""
    estimate = jax.device_get(problem.estimate)
    known = _known(estimate)
    if not known.any() or problem.is_crossed:
        return False
    errors = np.sqrt(np.diagonal(problem.covariance(model)))[known]
    factors = errors / np.asarray(estimate.field_w_error)[known]
    width = _patch_width(estimate, problem.tables[0].modes.ndim)
    across = along_angle(problem.kernel(model), np.full(1, width), np.pi / 2)[0]
    return bool(abs(across) > errors.min() and factors.max() > UNDERSTATED)
