"""One map's observed samples on the host, and what each adds to its estimate."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcorr.estimator.describe import checked_maps
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.sums.engine import Engine
from jaxcorr.support.compiling import compiled
from jaxcorr.support.limits import require_memory
from jaxcorr.support.messages import warn
from jaxcorr.support.types import ArrayLike, Float, Int, Map, Neighbours

# Samples are bright if one in FEW carries this share of the variance. It takes FEWEST to tell.
FEW, MOST, FEWEST = 100, 0.5, 30
# A likelihood trusts a sample in full if its noise is under this many times the typical variance.
TRUSTED = 100.0

Observed: TypeAlias = Float[np.ndarray, " observed"]


@compiled(light=True)
def _neighbour_sums(engine: Engine, a: Map) -> Neighbours:
    return engine.neighbour_sums(a)


class Samples(NamedTuple):
    """The observed samples."""

    observed: Int[np.ndarray, " observed"]
    weights: Observed  # α
    values: Observed  # Or the rate; less the mean and the templates.
    noise: Observed  # The known variance. For counts it is their own.
    gain: Observed | None  # 1/e, for counts.
    background: Observed  # The spurious counts' part of the noise.

    @classmethod
    def of(cls, measurement: Measurement, values: ArrayLike) -> "Samples":
        """From a user's map."""
        side = measurement.coupling.sides[0]
        detector = measurement.detectors[0]
        observed = np.flatnonzero(side.weights)

        def seen(x: ArrayLike) -> Observed:
            return np.broadcast_to(x, measurement.geometry.size)[observed].astype(float)

        alpha = seen(side.weights)
        y = seen(checked_maps(measurement, values)[0][0])
        noise = seen(0 if detector.noise_variance is None else detector.noise_variance)
        gain, background = None, noise
        if measurement.counted:
            gain, spurious = 1 / seen(detector.exposure), seen(detector.background)
            y, noise, background = (y - spurious) * gain, y * gain**2, spurious * gain**2
        y -= alpha @ y
        if side.groups is not None:
            labels = np.asarray(side.groups.labels)[observed]
            y -= np.bincount(labels, alpha * y)[labels] / np.bincount(labels, alpha)[labels]
        if side.basis is not None:
            basis = np.asarray(side.basis, float)[:, observed]
            y -= basis @ (alpha * y) @ basis
        return cls(observed, alpha, y, noise, gain, background)

    def expected_noise(self, mean: float) -> Observed:
        """The known variance, at this mean rate if the map holds counts."""
        return self.background + (0 if self.gain is None else max(mean, 0) * self.gain)

    def neighbour_sums(
        self, measurement: Measurement, a: Observed
    ) -> Float[np.ndarray, "bins observed"]:
        """K_pi of these values."""
        geometry, count = measurement.geometry, measurement.engine.bins.count
        job = f"Intervals for {geometry.size:,} samples in {count} bins"
        require_memory(job, 32 * geometry.size * count, "Rebin the map")
        unit = np.abs(a).max() or 1.0
        whole = np.zeros(geometry.size, measurement.dtype)
        whole[self.observed] = a / unit
        sums = _neighbour_sums(measurement.coupling.engine, whole)
        return np.asarray(sums)[:, self.observed] * np.float64(unit)

    def warn_if_bright(self, heeds_noise: bool = False) -> None:
        """Warn if a few samples carry most of the variance, beyond what their noise would.

        A likelihood `heeds_noise`, and so is not led by samples that are far noisier than the rest.
        """
        weights, values = self.weights, self.values
        if heeds_noise and self.gain is None and np.ptp(self.noise) > 0:
            typical = np.median(self.noise) + np.median((values - np.median(values)) ** 2)
            weights = weights * (self.noise <= TRUSTED * typical)
            values = values - weights @ values / weights.sum()
        squares = weights * values**2
        few = max(len(squares) // FEW, 1)
        excess = np.partition(squares - weights * self.noise, -few)[-few:].sum()
        if len(squares) >= FEWEST and excess > MOST * squares.sum():
            warn(
                f"{few:,} of the {len(squares):,} samples carry {excess / squares.sum():.0%} of "
                "the variance, so the result is mostly theirs. If they are a source that you do "
                "not want, mask it with --exclude, or with weights of zero."
            )
