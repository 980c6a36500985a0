"""Noticing that a covariance of a catalogue's w was given for its correlation, or the reverse."""

import numpy as np

from jaxcorr.estimator.equations import Equations

# Errors are plausible if the typical bin's is over this share of its Poisson noise, and some bin's
# is under this multiple of that noise or under this share of the shape's range.
LEAST, MOST, OF_RANGE = 0.25, 20.0, 0.2


def require_right_units(
    equations: Equations, correlation: np.ndarray, error: np.ndarray, shares: np.ndarray
) -> None:
    """Refuse errors, of bins with these shares of the pairs, that suit only the other unit."""
    tally, unit = equations.tally, abs(float(equations.squared_mean))
    if tally is None or not (len(error) and tally.shot.all() and unit):
        return
    poisson = np.sqrt(2 * np.asarray(tally.shot, float).prod() / float(tally.share) / shares)
    most = np.maximum(MOST * poisson, OF_RANGE * np.ptp(correlation))

    def plausible(error: np.ndarray) -> bool:
        return bool(np.median(error / poisson) > LEAST and np.any(error < most))

    if not plausible(error) and (plausible(error * unit) or plausible(error / unit)):
        raise ValueError(
            f"These errors are {np.median(error / poisson):.2g} times the objects' Poisson noise, "
            "so the covariance is in the wrong units. That of `correlation` is in squared "
            "densities; for the dimensionless w, use w_covariance or with_w_covariance. If it is "
            "right after all, attach it to the estimate with check_units=False."
        )
