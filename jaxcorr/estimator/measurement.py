"""A measurement of one map or two, and the estimate from it."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.chunks import in_chunks
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.equations import make_equations
from jaxcorr.estimator.result import Estimate, assemble, with_fitted
from jaxcorr.estimator.solve import solver, to_the_field
from jaxcorr.estimator.templates import Projection
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.psf import Psf
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import magnitude, nan_unless
from jaxcorr.support.compiling import compiled, lenient
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float, Map, MapOrScalar, Scalar

_to_the_field = compiled(light=True)(to_the_field)


def coupling_of(geometry: Geometry, detectors: tuple[Detector, ...]) -> Coupling:
    """M, its inverse and the noise terms."""
    coupling = _coupling_alone(geometry, detectors)
    return replace(coupling, engine=coupling.engine or geometry.engine)


@compiled(light=True)
def _coupling_alone(geometry: Geometry, detectors: tuple[Detector, ...]) -> Coupling:
    """The same without an engine that is the geometry's own, which would come back as a copy."""
    engine = geometry.engine.cached(detectors[0].weights.dtype)
    coupling = _with_noise(engine, detectors, tuple(x.projection(geometry) for x in detectors))
    return replace(coupling, engine=None) if engine is geometry.engine else coupling


def _with_noise(
    engine: Engine, detectors: tuple[Detector, ...], sides: tuple[Projection, ...]
) -> Coupling:
    """Two maps' noise is independent, so it adds nothing."""
    detector = detectors[0]
    alpha = sides[0].weights
    if len(sides) == 1 and detector.exposure is not None and not detector.projects:
        return couple(engine, sides, detector.excesses(alpha))
    if len(sides) == 1 and detector.noise_variance is not None:
        unit = magnitude(detector.noise_variance)
        coupling = couple(engine, sides, (alpha**2 * (detector.noise_variance / unit))[None])
        return replace(coupling, noise=unit * coupling.noise)
    return couple(engine, sides)


@pytree
class Measurement:
    """A geometry, a detector for each map, and the `Coupling` that follows from them."""

    geometry: Geometry
    detectors: tuple[Detector, ...]
    coupling: Coupling
    psf: Psf | None = None
    axes: tuple[str, ...] | None = static(default=None)  # As xarray names them.
    noise_unit: str = static(default="")

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.detectors[0].weights.dtype

    @property
    def counted(self) -> bool:
        """Whether the maps hold counts."""
        return self.detectors[0].exposure is not None

    @property
    def crossed(self) -> bool:
        """Whether there are two maps."""
        return len(self.detectors) == 2

    @property
    def projects(self) -> bool:
        """Whether more than the mean is removed."""
        return any(detector.projects for detector in self.detectors)

    def blurred(self, model: Kernel) -> Kernel:
        """The model as it is seen through the point-spread function."""
        return model if self.psf is None else self.psf.blur_kernel(model)

    def with_weights(self, weights: Map) -> "Measurement":
        """The same measurement of one map, weighted otherwise."""
        geometry = replace(self.geometry, engine=self.coupling.engine)
        detectors = (replace(self.detectors[0], weights=weights),)
        return replace(self, detectors=detectors, coupling=coupling_of(geometry, detectors))

    def assuming_noise(self, variance: MapOrScalar) -> "Measurement":
        """For covariances and simulations: one map has this noise, though it is not removed."""
        return replace(self, detectors=(replace(self.detectors[0], noise_variance=variance),))

    def in_field_zero(self) -> "Measurement":
        """For covariances: the shape has zero mean over all the field's pairs."""
        coupling = self.coupling
        shape = _to_the_field(coupling.solver, coupling.response, self.geometry.bins)
        return replace(
            self, coupling=replace(coupling, solver=replace(coupling.solver, shape=shape))
        )

    def showing_self_pairs(self) -> "Measurement":
        """The same measurement with its hidden bin of self-pairs shown."""
        bins = replace(self.geometry.bins, shows_self_pairs=True)
        geometry = replace(self.geometry, engine=self.geometry.engine.with_bins(bins))
        coupling = replace(self.coupling, solver=solver(self.coupling.response, bins))
        return replace(self, geometry=geometry, coupling=coupling)


@lenient
def _sums_of_maps(
    measurement: Measurement, maps: Float[Array, "maps samples"]
) -> Float[Array, " sums"]:
    """The pair sums, their noise and each map's amplitudes and offsets, end to end."""
    coupling = measurement.coupling
    detectors = measurement.detectors
    signals = map(Detector.signal, detectors, maps)
    fits = map(Projection.fit, coupling.sides, signals)
    weighted, sizes, amplitudes, offsets = zip(*fits, strict=True)
    naive = coupling.engine.pair_sums(*weighted) * sizes[0] * sizes[-1]

    if measurement.crossed or not measurement.counted:
        noise = coupling.noise[0]
    elif measurement.projects:  # The rate is then uneven, and the counts are their own variance.
        excess = (coupling.weights * detectors[0].gain) ** 2 * maps[0]
        size = magnitude(excess)
        noise = size * coupling.white_noise(excess / size)
    else:
        mean_rate = amplitudes[0][0]
        noise = mean_rate * coupling.noise[0] + coupling.noise[1]
    units = [detector.unit for detector in detectors]
    sums = [x / units[0] / units[-1] for x in (naive, noise)]
    # JAX needs a function and its derivative rule to agree on where a batch axis goes, and
    # concatenation always puts it first.
    return jnp.concatenate([*sums, *map(jnp.divide, amplitudes + offsets, 2 * units)])


def measure(
    measurement: Measurement, maps: Sequence[Map], levels: Sequence[Scalar | float]
) -> Estimate:
    """The estimate from one checked map for each detector, from which a level has been taken."""
    coupling = measurement.coupling
    bins = measurement.geometry.bins
    sums = in_chunks(_sums_of_maps, coupling.engine.maps_at_once)(measurement, jnp.stack(maps))
    grouping = coupling.sides[0].grouping
    names = grouping.names if grouping else ()
    lengths = [len(side.mixing) for side in coupling.sides] + [len(names) * len(maps)]
    naive, noise, *fitted, offsets = lax.split(sums, [bins.count, bins.count, *lengths])
    naive = nan_unless(~jnp.isnan(coupling.scale), naive)
    means = [amplitudes[0] + level for amplitudes, level in zip(fitted, levels, strict=True)]
    equations = make_equations(coupling.response, naive, noise, *means)
    result = assemble(bins, equations, coupling.scale, coupling.solver)
    return with_fitted(result, fitted, names, offsets.reshape(len(maps), -1))
