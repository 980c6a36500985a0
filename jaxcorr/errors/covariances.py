"""The covariance of the reconstructed shape.

The field, or the intensity behind the counts, is taken to have Gaussian third and fourth moments.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.errors.assumptions import Assumptions, Scaled, to_order_one
from jaxcorr.errors.poisson import poisson_terms
from jaxcorr.errors.probes import Probes, draw_probes, nearest_definite, probed_traces
from jaxcorr.errors.traces import exact_traces, require_dense
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.geometry.base import Geometry
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.arithmetic import divide, groups_of, matmul, nan_unless
from jaxcorr.support.arrays import checked_key, is_false, key_or_default, whole_number
from jaxcorr.support.compiling import compiled
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Flag, Float, Key, Scalar, Shown, ShownMatrix

# Beyond this many samples random probes are quicker than the exact covariance.
CHEAP_SAMPLES = 1500
# Enough for error bars good to about 5%.
PROBES = 12
# Each probe brings this many random draws, which are paired within groups. A group holds about
# GROUP_SAMPLES, to bound the memory, within this range of draws.
DRAWS_PER_PROBE = 4
GROUP_SAMPLES = 2**25
GROUP = (8, 96)
# Scattered samples take twice the probes. A lattice's twins need fewer, but take up to three times
# as many while the maps hold under CHEAP_PIXELS.
CHEAP_PIXELS = 2**18


class StochasticCovariance(NamedTuple):
    """A covariance found with random probes.

    Attributes:
        covariance: The covariance of `Estimate.correlation`.
        accuracy: For each bin, the relative standard error of its error bar.
    """

    covariance: ShownMatrix
    accuracy: Shown


def accuracy_in_words(accuracy: Shown) -> str:
    """Empty if the covariance is exact."""
    return f"computed to {np.max(accuracy):.1%}" if np.any(accuracy) else ""


class ScaledCovariance(NamedTuple):
    """A covariance in units of `unit`², with its accuracy."""

    covariance: ShownMatrix
    unit: Scalar
    accuracy: Shown
    departures: Float[Array, "draws shown shown"] | None  # Of the pseudo-values from their mean.


def scaled_covariance(
    measurement: Measurement, scaled: Scaled, probes: Probes | None
) -> ScaledCovariance:
    """The covariance of the shape: exact if there are no probes."""
    coupling = measurement.coupling
    solved = coupling.solver

    def of_shape(matrix: Array) -> Array:
        return matmul(matmul(solved.shape, matrix), solved.shape.T)

    if probes is None:
        total = of_shape(exact_traces(coupling, scaled))
        uncertainty: Array = jnp.zeros(len(total), measurement.dtype)
        departures = None
    else:
        samples, uncertainty = probed_traces(coupling, scaled, probes, solved.shape)
        total = nearest_definite(samples.mean(axis=0))
        departures = samples - samples.mean(axis=0)
    if measurement.counted:
        total += of_shape(poisson_terms(coupling, scaled, measurement.projects))
    total = (total + total.T) / 2 * (solved.valid[:, None] & solved.valid)
    accuracy = divide(uncertainty, 2 * jnp.diagonal(total), jnp.diagonal(total) > 0)
    return ScaledCovariance(total, scaled.unit, accuracy, departures)


def _probe_factor(geometry: Geometry) -> int:
    """The factor on the probes asked for."""
    if isinstance(geometry.space, Lattice):
        return int(np.clip(CHEAP_PIXELS // geometry.size, 1, 3))
    return 2


def _group(measurement: Measurement) -> int:
    """How many draws are held at once."""
    return int(np.clip(GROUP_SAMPLES // measurement.geometry.size, *GROUP))


def require_probed(measurement: Measurement, probes: int) -> None:
    """Refuse a stochastic covariance that would not fit in memory."""
    geometry = measurement.geometry
    columns = measurement.coupling.sides[0].count
    # How many maps are held: neighbour sums, the Poisson terms, and the probes with their images.
    rows = (2 + measurement.counted * (6 + 3 * columns)) * geometry.bins.count
    probes *= _probe_factor(geometry)
    rows += 14 * (probes + min(DRAWS_PER_PROBE * probes, _group(measurement)))
    require_memory(
        f"A covariance of {geometry.size:,} samples in {geometry.bins.count} bins",
        measurement.dtype.itemsize * rows * geometry.size * len(measurement.detectors),
        "Rebin the map, use fewer bins or probes",
    )


@compiled(static="count")
def _covariance(
    measurement: Measurement, assumed: Assumptions, key: Key | None, count: int
) -> tuple[StochasticCovariance, Flag]:
    scaled = to_order_one(measurement, assumed)
    probes = None
    if key is not None:
        count *= _probe_factor(measurement.geometry) * len(measurement.detectors)
        groups = groups_of(_group(measurement), DRAWS_PER_PROBE * count)
        draws = groups, DRAWS_PER_PROBE * count // groups
        probes = draw_probes(key, measurement.coupling, scaled, count, draws)
    result = scaled_covariance(measurement, scaled, probes)
    matrix = result.covariance * result.unit * result.unit
    variance = jnp.diagonal(matrix)
    lost = (variance == 0) & (jnp.diagonal(result.covariance) > 0)
    in_range = ~jnp.any(lost | jnp.isinf(variance))
    return StochasticCovariance(nan_unless(in_range, matrix), result.accuracy), in_range


def quickest_covariance(
    measurement: Measurement, assumed: Assumptions, key: Key | None = None, probes: int = PROBES
) -> StochasticCovariance:
    """The covariance: exact where that is cheap, and stochastic beyond."""
    exact = measurement.geometry.size <= CHEAP_SAMPLES
    return shape_covariance(measurement, assumed, None if exact else key_or_default(key), probes)


def shape_covariance(
    measurement: Measurement, assumed: Assumptions, key: Key | None, probes: int = PROBES
) -> StochasticCovariance:
    """The covariance: stochastic with a key, and otherwise exact."""
    if key is None:
        mend = "Use Plan.covariance, stochastic_covariance or stochastic_covariance_counts"
        itemsize = measurement.dtype.itemsize * len(measurement.detectors)
        require_dense("An exact covariance", measurement.geometry.engine, itemsize, mend)
    else:
        checked_key(key)
        require_probed(measurement, whole_number("probes", probes, 2))
    result, in_range = _covariance(measurement, assumed, key, probes)
    if is_false(in_range):
        raise ValueError(
            f"The covariance, of order C², is outside the range of {measurement.dtype}; use "
            "float64, or units in which the values are nearer to one."
        )
    return result
