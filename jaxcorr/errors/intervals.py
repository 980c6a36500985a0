"""Errors and intervals for the shape, from one map and with no model given.

The error has three parts. A small field's lies in a few modes, whose true variances are what is
unknown, so those are drawn from their posterior. All other modes give a Gaussian error. A field
with peaks scatters more than that, by as much as its patches show, and a positive one may hold
much of its variance in peaks that are too rare to be on the map at all.
"""

from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.errors.coarse import CoarseField, compact
from jaxcorr.errors.covariances import CHEAP_SAMPLES, accuracy_in_words, quickest_covariance
from jaxcorr.errors.merged import Merged
from jaxcorr.errors.plug_in import plug_in
from jaxcorr.errors.posterior import draw_amplitudes
from jaxcorr.errors.samples import Samples
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike, Float

# These modes hold the part of a small field's error that is far from Gaussian.
MODES = 40
# Peaks are resampled in this many patches.
PATCHES = 36
# The standard deviations of a field's logarithm that are tried. The last has a contrast of 8,000.
SPREADS = np.linspace(0.05, 3, 60)
# A C that may be over this many times the map's has no limit: the factor soon runs into thousands.
UNBOUNDED = 100.0
# A map of few correlation areas is cut off no lower than this quantile. Its modes give the rest.
LEAST_SEEN = 0.99
# Values this far below zero, as a share of their mean, are zeros with round-off.
ROUND_OFF = 1e-4

Limits: TypeAlias = tuple[Float[np.ndarray, " shown"], Float[np.ndarray, " shown"]]


class Uncertainty(NamedTuple):
    """What one map says of its own estimate's error. Shapes are in the field's zero."""

    estimate: Estimate  # With the covariance of a C that was fitted to it.
    method: str  # How accurate that covariance is, in words; empty if exact.
    modes: Float[np.ndarray, "draws shown"]  # The modes' true part of the shape, less that seen.
    spread: Float[np.ndarray, "shown modes modes"]  # Twice the trace of its square is its variance.
    patches: Float[np.ndarray, "patches shown"]  # What each adds to the shape, beyond its share.
    mean_scatter: float  # The variance of the logarithm of a rate's mean.
    contrast: float  # A positive field's variance over its squared mean; otherwise zero.
    areas: float  # How many correlation areas the field holds.

    @classmethod
    def of(cls, measurement: Measurement, values: ArrayLike, estimate: Estimate) -> "Uncertainty":
        """For a map with this estimate."""
        if measurement.geometry.bins.directed:
            raise ValueError(
                "Intervals assume an isotropic C; drop sectors, mu and pi, or use covariance."
            )
        measurement = measurement.in_field_zero()
        samples = Samples.of(measurement, values)
        count = min(MODES, len(samples.observed) - measurement.coupling.sides[0].count)
        if count < 2:
            raise ValueError("Too few samples are observed to give an interval.")
        near = samples.neighbour_sums(measurement, samples.weights)
        cells = CoarseField.of_map(measurement, samples, near)
        merged = Merged.of(measurement, samples, cells, estimate)
        shape = np.asarray(measurement.coupling.solver.shape, float)
        covariance, method = _covariance(measurement, samples, merged, estimate)

        filters, forms = merged.modes(count)
        forms = np.tensordot(shape, forms, 1)
        y = filters @ cells.mean(samples.values)
        parts = filters @ merged.parts @ filters.T
        noise = (filters * merged.noise) @ filters.T
        amplitudes = draw_amplitudes(parts, noise, y, np.random.default_rng(0))
        modes = amplitudes @ np.einsum("kab,pab->kp", parts, forms)
        scatter = amplitudes[:, :-1] @ (merged.parts[:-1] @ cells.weights @ cells.weights)
        mean = float(estimate.mean) if measurement.counted and estimate.mean > 0 else np.inf
        contrast, areas = _contrast(samples, merged, float(estimate.mean))
        return cls(
            estimate=estimate.with_covariance(covariance, reference="field"),
            method=method,
            modes=modes + np.einsum("ab,pab->p", noise - np.outer(y, y), forms),
            spread=forms @ (np.tensordot(merged.amplitudes, parts, 1) + noise),
            patches=_by_patch(measurement, samples, cells, near) @ shape.T,
            mean_scatter=float(np.log1p(scatter / mean**2).mean()),
            contrast=contrast,
            areas=areas,
        )

    def limits(self, level: float, reference: str | ArrayLike | None) -> Limits:
        """The intervals, in this zero."""
        rng = np.random.default_rng(0)
        estimate = self.estimate.relative_to("bins" if reference is None else reference)
        valid = np.asarray(estimate.valid)
        shares = 0 if estimate.reference is None else np.asarray(estimate.reference, float)
        shift = (np.eye(len(valid)) - shares) * valid[:, None]
        centre, error = (np.asarray(x, float) for x in (estimate.correlation, estimate.error))

        draws = centre + self.modes @ shift.T
        spread = np.tensordot(shift, self.spread, 1)
        others = error**2 - 2 * np.einsum("pab,pba->p", spread, spread)
        draws += np.sqrt(np.maximum(others, 0)) * rng.normal(size=draws.shape)
        draws += _peaks(self.patches @ shift.T, error, len(draws), rng)
        # A rate's fluctuations scale with its mean over the field, which is log-normal too.
        ratios = rng.lognormal(-self.mean_scatter / 2, self.mean_scatter**0.5, (len(draws), 1))
        draws /= ratios**2

        low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        # Where the family of Gaussians is stiffer than the truth, the draws are too confident.
        least = error * NormalDist().inv_cdf((1 + level) / 2) / 2
        whole = centre * (factor := unseen_factor(self.contrast, self.areas, (1 - level) / 2))
        if factor > UNBOUNDED:
            warn(
                f"The map's variance is {self.contrast:.2g} times its squared mean. So peaked a "
                "field may hold any amount more in rarer peaks, so the outer limits are infinite. "
                "If the peaks are sources, mask them with --exclude, or with weights of zero."
            )
            whole = np.where(centre == 0, 0, np.copysign(np.inf, centre))
        ends = np.array([low, high, centre - least, centre + least, whole])
        return np.where(valid, ends.min(axis=0), 0), np.where(valid, ends.max(axis=0), 0)


def _contrast(samples: Samples, merged: Merged, mean: float) -> tuple[float, float]:
    """`Uncertainty.contrast` and `areas`, from the C that was fitted to the cells."""
    weights, signal = merged.cells.weights, merged.signal
    variance = float(weights @ signal.diagonal())
    is_positive = samples.gain is not None or samples.values.min() >= -mean * (1 + ROUND_OFF)
    if not (is_positive and mean > 0 and variance > 0):
        return 0.0, np.inf
    return variance / mean**2, 1 / float(weights @ (signal / variance) ** 2 @ weights)


def unseen_factor(contrast: float, areas: float, chance: float) -> float:
    """How many times a map's C the true one may be, if the field is log-normal.

    With this `chance`, none of the map's `areas` rises above z standard deviations in the
    logarithm. The field is then the one that shows this `contrast` when it is cut off at z.
    """
    from scipy.special import ndtr, ndtri

    if not contrast > 0:
        return 1.0
    z = ndtri(max(chance ** (1 / areas), LEAST_SEEN))
    mean, square = ndtr(z - SPREADS) / ndtr(z), np.exp(SPREADS**2) * ndtr(z - 2 * SPREADS) / ndtr(z)
    seen = square - mean**2
    return float(np.interp(contrast, seen / mean**2, np.expm1(SPREADS**2) / seen))


def _covariance(
    measurement: Measurement, samples: Samples, merged: Merged, estimate: Estimate
) -> tuple[ArrayLike, str]:
    """That of the shape, from the cells if they can give it, and how it was found."""
    if len(samples.observed) > CHEAP_SAMPLES and merged.cells.resolve(measurement):
        shape = np.asarray(measurement.coupling.solver.shape, float)
        matrix = shape @ merged.covariance(samples, measurement.projects) @ shape.T
        return matrix, f"computed on {len(merged.cells.weights):,} cells, to about 10%"
    found = quickest_covariance(*plug_in(measurement, [estimate]))
    return found.covariance, accuracy_in_words(found.accuracy)


def _by_patch(
    measurement: Measurement, samples: Samples, cells: CoarseField, near: np.ndarray
) -> Float[np.ndarray, "patches bins"]:
    """Each patch's corrected pair sums, less its share of the whole field's."""
    labels = compact(cells.places, cells.weights, PATCHES)[cells.labels]
    weighted = samples.weights * samples.values
    sums = samples.neighbour_sums(measurement, weighted) * weighted
    sums -= np.outer(
        measurement.engine.bins.self_pairs(np.dtype(float)), samples.weights**2 * samples.noise
    )
    sums, pairs = (
        np.array([np.bincount(labels, row) for row in x]).T for x in (sums, near * samples.weights)
    )
    n = np.asarray(measurement.coupling.response.pair_weight, float)
    sums = (sums - pairs * sums.sum(axis=0) / np.where(n > 0, n, np.inf)) * (n > 0)
    return sums - np.outer(sums.sum(axis=1), n)


def _peaks(
    patches: Float[np.ndarray, "patches shown"],
    error: Float[np.ndarray, " shown"],
    count: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws shown"]:
    """Draws of the scatter beyond the Gaussian `error`, skewed as the patches are.

    Exponential weights on the patches are the Bayesian bootstrap.
    """
    variance = np.sum(patches**2, axis=0)
    excess = np.maximum(variance - error**2, 0) / np.where(variance > 0, variance, 1)
    return (rng.exponential(size=(count, len(patches))) - 1) @ patches * np.sqrt(excess)
