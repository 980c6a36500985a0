"""From checked maps to the estimate of each of their pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcorr.estimator.assembly import assemble, with_fitted
from jaxcorr.estimator.chunks import in_chunks
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.equations import make_equations
from jaxcorr.estimator.measurement import Measured, Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.templates import Projection
from jaxcorr.support.arithmetic import magnitude, nan_unless
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.types import Array, Float, Map, PerBin, Scalar


class _Removed(NamedTuple):
    """What was taken off a map."""

    amplitudes: Float[Array, " amplitudes"]
    offsets: Float[Array, " offsets"]
    mean: Scalar


def _noise(part: Measurement, values: Map, mean_rate: Scalar) -> PerBin:
    """What noise adds to a pair's sums, given its first map."""
    coupling = part.coupling
    if part.crossed or not part.counted:
        return coupling.noise[0]
    if not part.projects:
        return mean_rate * coupling.noise[0] + coupling.noise[1]
    # The rate is uneven, and the counts are their own variance.
    excess = (coupling.weights * part.detectors[0].gain) ** 2 * values
    size = magnitude(excess)
    return size * coupling.white_noise(excess / size)


@numpy_promotion
def _flat_sums(measured: Measured, maps: Float[Array, "maps samples"]) -> Float[Array, " sums"]:
    """Each pair's sums and their noise, and then each map's amplitudes and offsets, end to end."""
    fits = list(map(Projection.fit, measured.sides, map(Detector.signal, measured.detectors, maps)))
    products = measured.engine.sums_of_pairs([fit.weighted for fit in fits], measured.pairs)
    units = [detector.unit for detector in measured.detectors]
    pieces = []
    for part, (a, b), sums in zip(measured.parts, measured.pairs, products, strict=True):
        both = sums * fits[a].size * fits[b].size, _noise(part, maps[a], fits[a].amplitudes[0])
        pieces += [x / units[a] / units[b] for x in both]
    for fit, unit in zip(fits, units, strict=True):
        pieces += [fit.amplitudes / unit, fit.offsets / unit]
    # JAX needs a function and its derivative rule to agree on where a batch axis goes, and
    # concatenation always puts it first.
    return jnp.concatenate(pieces)


@compiled(light=True)
def _sums(
    measured: Measured, maps: Sequence[Map], levels: Sequence[Scalar | float]
) -> tuple[Sequence[tuple[PerBin, PerBin]], list[_Removed]]:
    flat = in_chunks(_flat_sums, measured.engine.maps_at_once)(measured, jnp.stack(maps))
    lengths = [measured.engine.bins.count] * 2 * len(measured.pairs)
    for side in measured.sides:
        lengths += [len(side.mixing), 0 if side.groups is None else side.groups.count]
    pieces = iter(lax.split(flat, lengths))
    sums = [(next(pieces), next(pieces)) for _ in measured.pairs]
    return sums, [
        _Removed(found := next(pieces), next(pieces), found[0] + level) for level in levels
    ]


@compiled(light=True)
def _solved(part: Measurement, naive: PerBin, noise: PerBin, ends: list[_Removed]) -> Estimate:
    coupling = part.coupling
    naive = nan_unless(~jnp.isnan(coupling.scale), naive)
    reported, means = coupling.reported, [x.mean for x in ends]
    equations = make_equations(
        reported.response, naive, noise, *means, smoothing=coupling.smoothing
    )
    result = assemble(part.geometry.bins, equations, coupling.scale, reported.solver)
    grouping = part.sides[0].grouping if coupling.same_groups else None
    offsets = jnp.stack([x.offsets for x in ends]) if grouping else None
    return with_fitted(
        result, [x.amplitudes for x in ends], grouping.names if grouping else (), offsets
    )


def measure_pairs(
    measured: Measured, maps: Sequence[Map], levels: Sequence[Scalar | float]
) -> list[Estimate]:
    """The estimate of each pair, from maps from which these levels have been taken."""
    sums, removed = _sums(measured, maps, levels)
    return [
        _solved(part, *each, [removed[k] for k in sorted(set(pair))])
        for part, pair, each in zip(measured.parts, measured.pairs, sums, strict=True)
    ]


@compiled(light=True)
def measure(
    measurement: Measurement, maps: Sequence[Map], levels: Sequence[Scalar | float]
) -> Estimate:
    """The estimate of one pair of maps, as one program."""
    return measure_pairs(measurement, maps, levels)[0]
