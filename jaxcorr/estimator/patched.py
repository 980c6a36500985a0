"""Jackknife errors for a measurement of maps."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.chunks import in_chunks
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.inputs import maybe_observed
from jaxcorr.estimator.jackknife import with_patch_errors
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.split_groups import SmoothPatches
from jaxcorr.estimator.templates import Projection
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.patches import Patches, divide_field
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import magnitude
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, ArrayLike, ByPatch, Float, Map


def patches_for(geometry: Geometry, detectors: Sequence[Detector], given: ArrayLike) -> Patches:
    """The patches of the samples that have weight or, if that is traced, that could have."""
    return divide_field(
        geometry.space, given, geometry.bins.unit, maybe_observed(geometry, detectors)
    )


@pytree
class Jackknife:
    """A measurement's patches, the sums over them, and their pair weights."""

    patches: Patches
    sums: Engine
    pairs: ByPatch

    @classmethod
    def of(cls, geometry: Geometry, measurement: Measurement, patches: Patches) -> "Jackknife":
        """For a measurement on a concrete geometry."""
        if is_traced(geometry):
            raise TypeError("With patches, edges cannot be traced; build the geometry outside jit.")
        engine, refinement = geometry.engine, measurement.coupling.refinement
        engine = engine if refinement is None else engine.recut(refinement.fine)
        sums = engine.in_patches(np.ravel(patches.labels), patches.count)
        return cls(patches, sums, _pairs(sums, *(x.weights for x in measurement.sides)))

    def for_other(self, measurement: Measurement) -> "Jackknife":
        """The same patches, for another measurement on the geometry."""
        return replace(self, pairs=_pairs(self.sums, *(x.weights for x in measurement.sides)))


@compiled(light=True)
def _pairs(sums: Engine, *weights: Map) -> ByPatch:
    return sums.patch_sums(*(x[None] for x in weights))


@numpy_promotion
def _sums_of_maps(
    shared: tuple[Jackknife, Measurement], maps: Float[Array, "maps samples"]
) -> Float[Array, " sums"]:
    """The pair sums by patch, less the noise of the self-pairs."""
    jackknife, measurement = shared
    coupling = measurement.coupling
    detectors = measurement.detectors
    signals = map(Detector.signal, detectors, maps)
    weighted, sizes, *_ = zip(*map(Projection.fit, coupling.sides, signals), strict=True)
    sums = (
        jnp.asarray(jackknife.sums.patch_sums(*(x[None] for x in weighted))) * sizes[0] * sizes[-1]
    )

    # Counts are their own variance: so each patch has its part in the mean rate's scatter.
    variance = measurement.shared_noise if measurement.crossed else detectors[0].noise_variance
    if measurement.counted and not measurement.crossed:
        variance = maps[0] * detectors[0].gain ** 2
    if variance is not None:
        unit = magnitude(variance)
        labels = jnp.ravel(jackknife.patches.labels)
        excess = coupling.weights * coupling.sides[-1].weights * (variance / unit)
        noise = jax.ops.segment_sum(excess, labels, len(sums))
        sums = sums.at[:, 0].add(
            -unit * noise[:, None] * coupling.engine.bins.self_pairs(sums.dtype)
        )
    return sums.ravel() / detectors[0].unit / detectors[-1].unit


@compiled(light=True)
def with_jackknife(
    result: Estimate, jackknife: Jackknife, measurement: Measurement, maps: Sequence[Map]
) -> Estimate:
    """The estimate from these checked maps, with errors."""
    coupling = measurement.coupling
    summed = in_chunks(_sums_of_maps, coupling.engine.maps_at_once)
    sums = summed((jackknife, measurement), jnp.stack(maps)).reshape(jackknife.pairs.shape)
    smooth = None
    if coupling.smoothing is not None:
        labels = jnp.ravel(jackknife.patches.labels)
        smooth = SmoothPatches(coupling.smoothing, coupling.sides, labels)
    return with_patch_errors(result, coupling.reported.solver, sums, jackknife.pairs, smooth)
