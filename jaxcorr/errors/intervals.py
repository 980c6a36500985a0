"""Intervals for the shape, from one map and with no model given.

A small field's error lies in a few modes, whose true variances are what is unknown. Those are drawn
from their posterior, under a flexible sum of Gaussians. All other modes give a Gaussian error.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import quickest_covariance
from jaxcorr.errors.modes import Modes, Patterns, mode_covariance, strongest_modes
from jaxcorr.errors.plug_in import Mixture, PlugIn, mixture_for, plug_in, white_pattern
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, Float

# These modes hold the part of a small field's error that is far from Gaussian.
MODES = 40
# The posterior is drawn with this many walkers and steps, of which the first are dropped.
WALKERS, STEPS, SETTLING = 48, 220, 100
# The prior's range of ln(amplitude), about the one that would explain the whole map.
FAINTEST, BRIGHTEST = -16, 12
# The typical change in ln(amplitude) from one length to the next.
ROUGHNESS = 1.2
# The largest relative variance allowed for a field's mean rate.
MEAN_SCATTER = 0.5
# A walker's step, in differences of two others over the root of its dimensions: 2.38/√2 is the
# best for a Gaussian. The jitter lets it leave the lattice of those differences.
STRIDE, JITTER = 1.7, 0.05

Limits: TypeAlias = tuple[Float[np.ndarray, " shown"], Float[np.ndarray, " shown"]]
Draws: TypeAlias = Float[np.ndarray, "draws shown"]


@compiled()
def _matrices(
    measurement: Measurement, patterns: Patterns, filters: Patterns, family: Mixture
) -> tuple[
    Float[Array, "terms modes modes"], Float[Array, " terms"], Float[Array, "modes modes shown"]
]:
    """Each Gaussian's covariance of the modes and variance of the mean, and the modes' shapes."""
    rows = jnp.concatenate([filters, measurement.coupling.weights[None]])
    terms = lax.map(
        lambda k: mode_covariance(measurement, rows, family.term(k)),
        jnp.arange(len(family.lengths)),
    )
    shapes = matmul(
        measurement.coupling.engine.sums_between(patterns), measurement.coupling.solver.shape.T
    )
    return terms[:, :-1, :-1], terms[:, -1, -1], shapes


def shape_intervals(
    measurement: Measurement,
    values: ArrayLike,
    estimate: Estimate,
    level: float,
    reference: str | ArrayLike | None,
) -> Limits:
    """Limits for a map's estimate, which may carry the covariance of its `plug_in` model."""
    if measurement.geometry.bins.sectors:
        raise ValueError("Intervals assume an isotropic C; drop sectors, or use covariance.")
    modes = strongest_modes(measurement, values, estimate, MODES)
    fitted = plug_in(measurement, estimate)
    if estimate.error is None:
        mean = max(float(estimate.mean), 0.0) if measurement.counted else None
        assumed = assume(measurement, fitted.model, mean)
        found = quickest_covariance(fitted.measurement, assumed)
        estimate = estimate.with_covariance(found.covariance)
    if reference is not None:
        estimate = estimate.relative_to(reference)
    return _limits(measurement, estimate, modes, fitted, level)


def _limits(
    measurement: Measurement, estimate: Estimate, modes: Modes, fitted: PlugIn, level: float
) -> Limits:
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
    variance = np.maximum(error**2 - 2 * np.einsum("pab,pba->p", spread, spread), 0)
    draws += np.sqrt(variance) * rng.normal(size=draws.shape)
    if measurement.counted and estimate.mean > 0:
        draws = _skewed(draws, amplitudes[:, :-1] @ levels / float(estimate.mean) ** 2, rng)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    # Where the family of Gaussians is stiffer than the truth, the draws alone are too confident.
    least = error * NormalDist().inv_cdf((1 + level) / 2) / 2
    return np.minimum(low, centre - least) * valid, np.maximum(high, centre + least) * valid


def _skewed(shapes: Draws, scatter: Float[np.ndarray, " draws"], rng: np.random.Generator) -> Draws:
    """Draws for a positive rate, whose mean over the field has this relative variance."""
    # The map cannot bound that variance, and the prior's long tail would set the limits.
    variance = np.log1p(np.minimum(scatter, MEAN_SCATTER))[:, None]
    # A few peaks, which the field may hold or miss, decide the shape.
    heights = np.abs(shapes).max(axis=1, keepdims=True)
    shapes = shapes + np.sqrt(variance) * heights * rng.normal(size=shapes.shape) * (shapes != 0)
    # Fluctuations scale with the local mean, which is not the true mean either.
    return shapes * np.exp(2 * np.sqrt(variance) * rng.normal(size=variance.shape) + variance)


def _posterior(
    parts: Float[np.ndarray, "parts modes modes"],
    noise: Float[np.ndarray, "modes modes"],
    y: Float[np.ndarray, " modes"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws parts"]:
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
        inside = ((logs > FAINTEST) & (logs < BRIGHTEST)).all(axis=1)
        amplitudes = np.exp(logs.clip(FAINTEST, BRIGHTEST))
        lower = np.linalg.cholesky(base + np.tensordot(amplitudes, padded, 1))
        log_determinant = np.log(lower.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
        likelihood = -log_determinant - (lower[:, -1, :-1] ** 2).sum(axis=1) / 2
        # Flat in the field's deviation, so that a signal too faint to see is not taken to be nil.
        prior = np.log(amplitudes[:, :-1].sum(axis=1)) / 2
        prior -= np.abs(np.diff(logs[:, :-1])).sum(axis=1) / ROUGHNESS
        return np.where(inside, likelihood + prior, -np.inf)

    starts = _smooth_spectra(10 * WALKERS, len(parts), rng)
    likeliest = starts[np.argsort(-log_density(starts))[:WALKERS]]
    return unit * np.exp(_walk(log_density, likeliest, rng))


def _smooth_spectra(
    count: int, parts: int, rng: np.random.Generator
) -> Float[np.ndarray, "count parts"]:
    """ln(amplitudes) of roughened power laws with any white noise, as starting points."""
    slopes = rng.uniform(-2, 2, (count, 1)) * np.linspace(-4, 4, parts)
    logs = slopes - slopes.max(axis=1, keepdims=True) + rng.normal(0, 1.5, (count, 1))
    logs = (logs + rng.normal(0, 0.7, logs.shape)).clip(FAINTEST + 1, BRIGHTEST - 1)
    logs[:, -1] = rng.uniform(FAINTEST + 4, BRIGHTEST - 4, count)
    return logs


def _walk(
    log_density: Callable[[np.ndarray], np.ndarray], walkers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Differential-evolution Monte Carlo: each half moves along differences of the other."""
    density = log_density(walkers)
    kept = []
    half = len(walkers) // 2
    for step in range(2 * STEPS):
        moving, others = np.roll(np.arange(len(walkers)).reshape(2, half), step % 2, axis=0)
        first, second = walkers[rng.choice(others, (2, half))]
        some = rng.random(first.shape) < rng.choice([0.25, 1.0], (half, 1))
        size = STRIDE / np.sqrt(np.maximum(some.sum(axis=1, keepdims=True), 1))
        trial = walkers[moving] + some * (
            size * (first - second) + rng.normal(0, JITTER, first.shape)
        )
        found = log_density(trial)
        accepted = np.log(rng.random(half)) < found - density[moving]
        walkers[moving[accepted]] = trial[accepted]
        density[moving[accepted]] = found[accepted]
        if step >= 2 * SETTLING and step % 2:
            kept.append(walkers.copy())
    return np.concatenate(kept)
