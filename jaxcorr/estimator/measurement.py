"""A measurement: its description, the work that needs no map, and the estimate from a map."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcorr._support.arithmetic import divide, magnitude, nan_unless
from jaxcorr._support.compiling import lenient
from jaxcorr._support.pytree import pytree, replace, static
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.chunks import in_chunks
from jaxcorr.estimator.inputs import Field
from jaxcorr.estimator.result import Estimate, assemble, make_equations
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.templates import Projection, project
from jaxcorr.estimator.terms import Coupling, couple, normalise
from jaxcorr.geometry.base import Geometry


class Detector(NamedTuple):
    """Turns counts into rates. Rates are per `unit` of exposure, which keeps them in range."""

    gain: Array  # unit / e, and 0 where nothing is observed
    unit: Array
    spurious: Array

    @classmethod
    def of(cls, field: Field) -> "Detector":
        """The detector of a checked field of counts."""
        unit = magnitude(field.exposure)
        gain = divide(1, field.exposure / unit, field.exposure != 0)
        spurious = jnp.zeros((), gain.dtype) if field.spurious is None else field.spurious
        return cls(gain, unit, spurious)

    def rate(self, counts: Array) -> Array:
        """R = (N − λ^sp) / e."""
        return (counts - self.spurious) * self.gain

    def excesses(self, alpha: Array) -> Array:
        """α²σ² for the shot noise of a rate of one, and for that of the spurious counts."""
        return jnp.stack([alpha * (alpha * self.gain), (alpha * self.gain) ** 2 * self.spurious])


@pytree
class Setup:
    """The checked description of a measurement, with one field or, if it is crossed, two."""

    geometry: Geometry
    fields: tuple[Field, ...]
    psf: Any = None
    trend: int = static(default=0)
    free_background: bool = static(default=False)
    axes: tuple[str, ...] | None = static(default=None)  # As xarray names them.
    noise_unit: str = static(default="")

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return self.fields[0].weights.dtype

    @property
    def counted(self) -> bool:
        """Whether the maps hold counts."""
        return self.fields[0].exposure is not None

    @property
    def crossed(self) -> bool:
        """Whether there are two maps."""
        return len(self.fields) == 2

    @property
    def projects(self) -> bool:
        """Whether more than the mean is removed."""
        given = any(field.templates is not None for field in self.fields)
        return given or self.trend > 0 or self.free_background

    def blurred(self, model: Kernel) -> Kernel:
        """The model as it is seen through the point-spread function."""
        return model if self.psf is None else self.psf.blur_kernel(model)

    def with_weights(self, weights: Array) -> "Setup":
        """The same measurement of one map, weighted otherwise."""
        return replace(self, fields=(self.fields[0]._replace(weights=weights),))

    def projection(self, field: Field) -> Projection:
        """What is removed from a field: the mean, its templates, its background, the trend."""
        alpha, scale = normalise(self.geometry, field.weights)
        rows = [] if field.templates is None else [field.templates]
        if self.free_background and field.spurious is not None:
            detector = Detector.of(field)
            rate = detector.spurious * detector.gain / detector.unit
            rows.append(jnp.broadcast_to(rate, (1, alpha.size)))
        return project(
            self.geometry, alpha, scale, jnp.concatenate(rows) if rows else None, self.trend
        )


class Prepared(NamedTuple):
    """The part of an estimate that does not depend on the map."""

    coupling: Coupling
    solver: Solver
    # What noise adds to the pair sums. For counts there is a row for each of `Detector.excesses`.
    noise: Array


def coupled(setup: Setup) -> Prepared:
    """M, its inverse and the noise terms."""
    sides = tuple(setup.projection(each) for each in setup.fields)
    field = setup.fields[0]
    alpha = sides[0].weights
    excesses = None
    unit = jnp.ones((), setup.dtype)
    if setup.counted and not (setup.crossed or setup.projects):
        excesses = Detector.of(field).excesses(alpha)
    elif field.noise_variance is not None and not setup.crossed:
        unit = magnitude(field.noise_variance)
        excesses = (alpha**2 * (field.noise_variance / unit))[None]
    coupling, noise = couple(setup.geometry.engine.cached(setup.dtype), sides, excesses)
    return Prepared(coupling, solver(coupling.response, setup.geometry.bins), unit * noise)


def with_self_pairs(setup: Setup, prepared: Prepared) -> tuple[Setup, Prepared]:
    """The same measurement with its hidden bin of self-pairs shown."""
    bins = replace(setup.geometry.bins, shows_self_pairs=True)
    setup = replace(
        setup, geometry=replace(setup.geometry, engine=setup.geometry.engine.with_bins(bins))
    )
    return setup, prepared._replace(solver=solver(prepared.coupling.response, bins))


@lenient
def _sums_of_maps(shared: tuple[Setup, Prepared], maps: Array) -> Array:
    """The pair sums, their noise and each map's amplitudes, end to end."""
    setup, (coupling, _, known) = shared
    detectors = [Detector.of(field) if setup.counted else None for field in setup.fields]
    units = [1.0 if each is None else each.unit for each in detectors]
    rates = [x if each is None else each.rate(x) for each, x in zip(detectors, maps, strict=True)]
    weighted, sizes, amplitudes = zip(*map(Projection.fit, coupling.sides, rates), strict=True)
    naive = coupling.engine.pair_sums(*weighted) * sizes[0] * sizes[-1]

    noise = known.sum(axis=0)
    if detectors[0] is not None and not setup.crossed:
        if setup.projects:  # The rate is then uneven, and the counts are their own variance.
            excess = (coupling.weights * detectors[0].gain) ** 2 * maps[0]
            noise = magnitude(excess) * coupling.white_noise(excess / magnitude(excess))
        else:
            noise = amplitudes[0][0] * known[0] + known[1]
    # JAX needs a function and its derivative rule to agree on where a batch axis goes, and
    # concatenation always puts it first.
    sums = [x / units[0] / units[-1] for x in (naive, noise)]
    return jnp.concatenate([*sums, *map(jnp.divide, amplitudes, units)])


def measure(
    setup: Setup, prepared: Prepared, maps: tuple[Array, ...], levels: tuple[Any, ...]
) -> Estimate:
    """The estimate from one checked map for each field, from which a level has been taken."""
    coupling = prepared.coupling
    bins = setup.geometry.bins
    run = in_chunks(_sums_of_maps, setup.geometry.engine.maps_at_once)
    lengths = [bins.count, bins.count, *(len(side.mixing) for side in coupling.sides)]
    naive, noise, *fitted = jax.lax.split(run((setup, prepared), jnp.stack(maps)), lengths)
    naive = nan_unless(~jnp.isnan(coupling.scale), naive)
    sums = make_equations(
        coupling.response,
        naive,
        noise,
        *(x[0] + level for x, level in zip(fitted, levels, strict=True)),
    )
    result = assemble(bins, sums, coupling.scale, prepared.solver)
    return replace(result, fitted=tuple(fitted)) if setup.projects else result
