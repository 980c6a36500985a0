"""Noticing that a covariance of a catalogue's w was given for its correlation, or the reverse."""

import numpy as np

from jaxcorr.estimator.curves import Curves

# Errors are plausible if the typical bin's is over this share of its Poisson noise, and some bin's
# is under this multiple of that noise or under this share of the shape's range.
LEAST, MOST, OF_RANGE = 0.25, 20.0, 0.2


def require_right_units(found: Curves) -> None:
    """Refuse errors of one pair of catalogues that suit only the other unit. A batch passes."""
    tally = found.equations.tally
    if tally is None or found.error is None or found.error.ndim != 1:
        return
    used = np.asarray(found.valid) & (np.asarray(found.error) > 0)
    curves = found.correlation, found.error, found.pair_shares
    correlation, error, shares = (np.asarray(x)[used] for x in curves)
    unit = abs(float(found.equations.squared_mean))
    if not (len(error) and tally.shot.all() and unit):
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
