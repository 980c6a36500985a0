"""The covariance of the corrected shape.

The field, or the intensity behind the counts, is taken to have Gaussian third and fourth moments.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcorr.errors.assumptions import Assumptions, OrderOne, to_order_one
from jaxcorr.errors.poisson import poisson_terms
from jaxcorr.errors.probes import Probes, draw_probes, nearest_definite, probed_traces
from jaxcorr.errors.traces import exact_traces, require_dense
from jaxcorr.estimator.measurement import Measured
from jaxcorr.geometry.base import Geometry
from jaxcorr.spaces.lattice import Lattice
from jaxcorr.support.arithmetic import ceil_div, divide, matmul, nan_unless
from jaxcorr.support.arrays import checked_key, is_false, key_or_default, whole_number
from jaxcorr.support.compiling import compiled
from jaxcorr.support.limits import require_memory
from jaxcorr.support.types import Array, Flag, Float, Key, Scalar, Shown, ShownMatrix

# Beyond this many samples random probes are quicker than the exact covariance. Over two maps
# share twice as many.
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
    unit: Scalar | Shown  # One for each entry, if there are several pairs.
    accuracy: Shown
    departures: Float[Array, "draws shown shown"] | None  # Of the pseudo-values from their mean.


def scaled_covariance(
    measured: Measured, scaled: OrderOne, probes: Probes | None
) -> ScaledCovariance:
    """The covariance of the pairs' shapes, end to end: exact if there are no probes."""
    shapes = jnp.stack([part.coupling.solver.shape for part in measured.parts])
    valid = jnp.concatenate([part.coupling.solver.valid for part in measured.parts])

    def of_shapes(blocks: Array) -> Array:
        blocks = matmul(matmul(shapes[:, None], blocks), shapes.mT)
        return blocks.swapaxes(1, 2).reshape(len(valid), len(valid))

    if probes is None:
        total = of_shapes(exact_traces(measured, scaled))
        uncertainty: Array = jnp.zeros(len(total), measured.dtype)
        departures = None
    else:
        samples, uncertainty = probed_traces(measured, scaled, probes, shapes)
        total = nearest_definite(samples.mean(axis=0))
        departures = samples - samples.mean(axis=0)
    if any(noise.gain is not None for noise in scaled.noises):
        total += of_shapes(poisson_terms(measured, scaled))
    total = (total + total.T) / 2 * (valid[:, None] & valid)
    accuracy = divide(uncertainty, 2 * jnp.diagonal(total), jnp.diagonal(total) > 0)
    units = [scaled.roots[a] * scaled.roots[b] for a, b in measured.pairs]
    unit = units[0] if len(units) == 1 else jnp.repeat(jnp.stack(units), shapes.shape[1])
    return ScaledCovariance(total, unit, accuracy, departures)


def _probe_factor(geometry: Geometry) -> int:
    """The factor on the probes asked for."""
    if isinstance(geometry.space, Lattice):
        return int(np.clip(CHEAP_PIXELS // geometry.size, 1, 3))
    return 2


def _group(measurement: Measured) -> int:
    """How many draws are held at once."""
    return int(np.clip(GROUP_SAMPLES // measurement.geometry.size, *GROUP))


def require_probed(measurement: Measured, probes: int) -> None:
    """Refuse a stochastic covariance that would not fit in memory."""
    geometry = measurement.geometry
    columns = max(side.count for side in measurement.sides)
    # How many maps are held: neighbour sums, the Poisson terms, and the probes with their images.
    rows = (2 + measurement.any_counted * (6 + 3 * columns)) * measurement.engine.bins.count
    probes *= _probe_factor(geometry)
    rows += 14 * (probes + min(DRAWS_PER_PROBE * probes, _group(measurement)))
    held = rows * geometry.size * len(measurement.detectors)
    # Each draw has a matrix of its own, for every two pairs of maps.
    entries = len(measurement.pairs) * len(measurement.parts[0].coupling.solver.valid)
    held += 8 * DRAWS_PER_PROBE * probes * entries**2
    require_memory(
        f"A covariance of {geometry.size:,} samples in {geometry.bins.count} bins",
        measurement.dtype.itemsize * held,
        "Rebin the map, use fewer bins or probes",
    )


@compiled(static="count")
def _covariance(
    measurement: Measured, assumed: Assumptions, key: Key | None, count: int
) -> tuple[StochasticCovariance, Flag]:
    scaled = to_order_one(measurement, assumed)
    probes = None
    if key is not None:
        count *= _probe_factor(measurement.geometry) * min(2, len(measurement.detectors))
        groups = ceil_div(DRAWS_PER_PROBE * count, _group(measurement))
        draws = groups, DRAWS_PER_PROBE * count // groups
        probes = draw_probes(key, measurement, scaled, count, draws)
    result = scaled_covariance(measurement, scaled, probes)
    matrix = result.covariance * result.unit * result.unit[..., None]
    variance = jnp.diagonal(matrix)
    lost = (variance == 0) & (jnp.diagonal(result.covariance) > 0)
    in_range = ~jnp.any(lost | jnp.isinf(variance))
    return StochasticCovariance(nan_unless(in_range, matrix), result.accuracy), in_range


def quickest_covariance(
    measurement: Measured, assumed: Assumptions, key: Key | None = None, probes: int = PROBES
) -> StochasticCovariance:
    """The covariance: exact where that is cheap, and stochastic beyond."""
    exact = measurement.geometry.size * max(2, len(measurement.detectors)) <= 2 * CHEAP_SAMPLES
    return shape_covariance(measurement, assumed, None if exact else key_or_default(key), probes)


def shape_covariance(
    measurement: Measured, assumed: Assumptions, key: Key | None, probes: int = PROBES
) -> StochasticCovariance:
    """The covariance: stochastic with a key, and otherwise exact."""
    if key is None:
        mend = "Use Plan.covariance, stochastic_covariance or stochastic_covariance_counts"
        itemsize = measurement.dtype.itemsize * max(
            len(measurement.detectors), len(measurement.pairs)
        )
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
