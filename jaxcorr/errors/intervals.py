"""Intervals for the shape, from one map and with no model given.

A small field's error lies in a few modes, whose true variances are what is unknown. Those are drawn
from their posterior, under a flexible sum of Gaussians. All other modes give a Gaussian error.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import matmul
from jaxcorr._support.compiling import compiled
from jaxcorr._support.types import Array
from jaxcorr.errors.modes import Modes, mode_covariance
from jaxcorr.errors.plug_in import Mixture, PlugIn, mixture_for, white_pattern
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate

MODES = 40
WALKERS = 48
STEPS = 220
SETTLING = 100
# The typical change in ln(amplitude) from one length to the next.
ROUGHNESS = 1.2
# The largest relative variance allowed for a field's mean rate.
MEAN_SCATTER = 0.5


@compiled()
def _matrices(
    measurement: Measurement, patterns: Array, filters: Array, family: Mixture
) -> tuple[Array, ...]:
    """Each Gaussian's covariance of the modes and variance of the mean, and the modes' shapes."""
    rows = jnp.concatenate([filters, measurement.coupling.weights[None]])
    each = lax.map(
        lambda k: mode_covariance(measurement, rows, family.term(k)),
        jnp.arange(len(family.lengths)),
    )
    shapes = matmul(
        measurement.coupling.engine.sums_between(patterns), measurement.coupling.solver.shape.T
    )
    return each[:, :-1, :-1], each[:, -1, -1], shapes


def shape_intervals(
    measurement: Measurement, estimate: Estimate, modes: Modes, fitted: PlugIn, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Limits for an estimate that carries its covariance under the `fitted` model."""
    family = mixture_for(measurement.geometry, longer=True)
    rng = np.random.default_rng(0)
    signals, levels, shapes = (
        np.asarray(x, float) for x in _matrices(measurement, modes.patterns, modes.filters, family)
    )
    rows = np.asarray(modes.filters, float)
    valid = np.asarray(estimate.valid)
    parts = np.concatenate([signals, [(rows * white_pattern(measurement)) @ rows.T]])
    if estimate.reference is not None:
        shapes = (shapes - shapes @ np.asarray(estimate.reference)[:, None]) * valid
    y = modes.amplitudes
    centre = np.asarray(estimate.correlation, float)

    amplitudes = _posterior(parts, modes.noise, y, rng)
    true = amplitudes @ np.einsum("kab,abp->kp", parts, shapes)
    draws = centre + true + np.einsum("ab,abp->p", modes.noise - np.outer(y, y), shapes)

    # What the modes leave of the Gaussian covariance.
    sigma = np.tensordot(np.r_[0, fitted.model.amplitudes, fitted.white], parts, 1) + modes.noise
    spread = np.moveaxis(shapes, -1, 0) @ sigma
    error = np.asarray(estimate.error, float)
    rest = np.maximum(error**2 - 2 * np.einsum("pab,pba->p", spread, spread), 0)
    draws += np.sqrt(rest) * rng.normal(size=draws.shape)
    if measurement.counted and estimate.mean > 0:
        draws = _skewed(draws, amplitudes[:, :-1] @ levels / float(estimate.mean) ** 2, rng)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    # Where the family of Gaussians is stiffer than the truth, the draws alone are too confident.
    least = error * NormalDist().inv_cdf((1 + level) / 2) / 2
    return np.minimum(low, centre - least) * valid, np.maximum(high, centre + least) * valid


def _skewed(shapes: np.ndarray, scatter: np.ndarray, rng: Any) -> np.ndarray:
    """Draws for a positive rate, whose mean over the field has this relative variance."""
    # The map cannot bound that variance, and the prior's long tail would set the limits.
    variance = np.log1p(np.minimum(scatter, MEAN_SCATTER))[:, None]
    # A few peaks, which the field may hold or miss, decide the shape.
    heights = np.abs(shapes).max(axis=1, keepdims=True)
    shapes = shapes + np.sqrt(variance) * heights * rng.normal(size=shapes.shape) * (shapes != 0)
    # Fluctuations scale with the local mean, which is not the true mean either.
    return shapes * np.exp(2 * np.sqrt(variance) * rng.normal(size=variance.shape) + variance)


def _posterior(parts: np.ndarray, noise: np.ndarray, y: np.ndarray, rng: Any) -> np.ndarray:
    """Draws of the parts' amplitudes. The last part is white noise."""
    unit = max(y @ y, np.trace(noise)) / np.trace(parts.sum(axis=0))
    if not unit > 0:
        return np.zeros((1, len(parts)))
    scale = unit * np.trace(parts.sum(axis=0)) / len(y)
    # With y as a further row, the Cholesky factor holds the whitened y.
    base = np.block([[noise / scale, y[:, None] / scale**0.5], [y / scale**0.5, 1e30]])
    padded = np.pad(parts * (unit / scale), ((0, 0), (0, 1), (0, 1)))
    floor = np.abs(np.linalg.eigvalsh(padded[:, :-1, :-1])[:, 0].clip(max=0)) * 2 + 1e-13
    padded += floor[:, None, None] * np.eye(len(base))

    def log_density(logs: np.ndarray) -> np.ndarray:
        inside = ((logs > -16) & (logs < 12)).all(axis=1)
        amplitudes = np.exp(logs.clip(-16, 12))
        lower = np.linalg.cholesky(base + np.tensordot(amplitudes, padded, 1))
        likelihood = (
            -np.log(lower.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
            - (lower[:, -1, :-1] ** 2).sum(axis=1) / 2
        )
        # Flat in the field's deviation, so that a signal too faint to see is not taken to be nil.
        prior = (
            np.log(amplitudes[:, :-1].sum(axis=1)) / 2
            - np.abs(np.diff(logs[:, :-1])).sum(axis=1) / ROUGHNESS
        )
        return np.where(inside, likelihood + prior, -np.inf)

    # The walkers start from the best of many smooth spectra.
    slopes = rng.uniform(-2, 2, (10 * WALKERS, 1)) * np.linspace(-4, 4, len(parts))
    starts = (
        slopes
        - slopes.max(axis=1, keepdims=True)
        + rng.normal(0, 1.5, (len(slopes), 1))
        + rng.normal(0, 0.7, slopes.shape)
    ).clip(-15, 11)
    starts[:, -1] = rng.uniform(-12, 8, len(starts))
    return unit * np.exp(
        _walk(log_density, starts[np.argsort(-log_density(starts))[:WALKERS]], rng)
    )


def _walk(
    log_density: Callable[[np.ndarray], np.ndarray], walkers: np.ndarray, rng: Any
) -> np.ndarray:
    """Differential-evolution Monte Carlo: each half moves along differences of the other."""
    density = log_density(walkers)
    kept = []
    half = len(walkers) // 2
    for step in range(2 * STEPS):
        moving, others = np.roll(np.arange(len(walkers)).reshape(2, half), step % 2, axis=0)
        first, second = walkers[rng.choice(others, (2, half))]
        some = rng.random(first.shape) < rng.choice([0.25, 1.0], (half, 1))
        size = 1.7 / np.sqrt(np.maximum(some.sum(axis=1, keepdims=True), 1))
        trial = walkers[moving] + some * (
            size * (first - second) + rng.normal(0, 0.05, first.shape)
        )
        found = log_density(trial)
        accepted = np.log(rng.random(half)) < found - density[moving]
        walkers[moving[accepted]] = trial[accepted]
        density[moving[accepted]] = found[accepted]
        if step >= 2 * SETTLING and step % 2:
            kept.append(walkers.copy())
    return np.concatenate(kept)
