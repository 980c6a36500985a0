"""Rows of a table that are more likely mistakes than samples, and that a likelihood heeds."""

from collections.abc import Sequence

import numpy as np

from jaxcorr.estimator.measurement import Measured
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.messages import warn
from jaxcorr.support.types import Map

# A site is a stray if it is this many times as far from the middle as this share of all are.
STRAY, MOST = 30, 0.95


def warn_of_odd_sites(measured: Measured, maps: Sequence[Map]) -> None:
    """Warn of scattered samples that lie far from the rest, and refuse rows that are repeated."""
    space = measured.geometry.space
    if isinstance(space, Lattice):
        return
    seen = np.flatnonzero(np.any([np.asarray(side.weights) > 0 for side in measured.sides], axis=0))
    x = space.places_of(seen)
    away = np.linalg.norm(x - np.median(x, axis=0), axis=1)
    if len(strays := seen[away > STRAY * (np.quantile(away, MOST) or np.inf)]):
        warn(
            f"{len(strays):,} site(s) lie far from all the others, the first at index {strays[0]}. "
            "They are fitted like the rest; if their positions are wrong, remove them."
        )
    rows = np.c_[x, np.transpose(maps)[seen]]
    is_counted = any(each.exposure is not None for each in measured.detectors)
    repeats = len(rows) - len(np.unique(rows, axis=0))
    # Replicates that were measured apart differ at some site, even if rounding makes others agree.
    if not is_counted and 0 < repeats == len(x) - len(np.unique(x, axis=0)):
        raise ValueError(
            f"{repeats:,} of the {len(rows):,} samples are repeated: each has the position and the "
            "value of another, which would drive a nugget to zero. Remove the repeated rows."
        )
