"""The whole job for one map: prepare the weights, then apply them."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcorr._arrays import ArrayLike, magnitude
from jaxcorr._pytree import pytree
from jaxcorr.estimator.inputs import (
    Field,
    check_counts_field,
    check_field,
    check_map,
    check_noise,
)
from jaxcorr.estimator.result import Estimate, assemble, make_sums
from jaxcorr.estimator.solve import Solver, solver
from jaxcorr.estimator.terms import Detector, Response, couple, naive_sums
from jaxcorr.geometry.base import Geometry


@pytree
class Plan:
    """M and the noise terms for one set of weights. Call it on a map to get an `Estimate`.

    Made by `prepare` or `prepare_counts`. It is a pytree, and works in the precision of the
    arrays that it was prepared from.
    """

    _geometry: Geometry
    _weights: Array
    _scale: Array
    _response: Response
    _solver: Solver
    _noise: Array  # What known white noise, or the spurious counts, add to the pair sums.
    _shot_noise: Array | None  # What the signal's own shot noise adds, for a mean of one.
    _detector: Detector | None

    def __call__(self, values: ArrayLike) -> Estimate:
        """Estimate from a map of values, or of counts if the plan is for counts."""
        kind = "values" if self._detector is None else "counts"
        return _apply(self, check_map(self._geometry, kind, values, self._weights, kind=kind))

    def __repr__(self) -> str:
        return f"Plan({self._geometry!r})"


@jax.jit
def _prepare(geometry: Geometry, field: Field, noise_variance: Array | None) -> Plan:
    coupling = couple(geometry, field.weights)
    noise, shot_noise, detector = jnp.zeros_like(coupling.response.pair_weight), None, None
    if field.exposure is not None:
        detector = Detector.of(field)
        shot_noise, noise = detector.shot_noise(coupling), detector.spurious_noise(coupling)
    elif noise_variance is not None:
        unit = magnitude(noise_variance)
        noise = unit * coupling.white_noise(coupling.weights**2 * (noise_variance / unit))
    return Plan(
        coupling.geometry,
        coupling.weights,
        coupling.scale,
        coupling.response,
        solver(coupling.response, geometry.bins),
        noise,
        shot_noise,
        detector,
    )


@jax.jit
def _apply(plan: Plan, values: Array) -> Estimate:
    geometry, detector, noise = plan._geometry, plan._detector, plan._noise
    if detector is None or plan._shot_noise is None:
        naive, mean = naive_sums(geometry, plan._weights, values)
    else:
        naive, mean = naive_sums(geometry, plan._weights, detector.rate(values))
        noise, unit = noise + mean * plan._shot_noise, detector.unit
        naive, noise, mean = naive / unit / unit, noise / unit / unit, mean / unit
    sums = make_sums(plan._response, naive, noise, mean)
    return assemble(geometry.bins, sums, plan._scale, plan._solver)


@jax.jit
def _estimate(geometry: Geometry, values: Array, field: Field, noise: Array | None) -> Estimate:
    return _apply(_prepare(geometry, field, noise), values)


def estimate(
    geometry: Geometry,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
) -> Estimate:
    """The shape of a diffuse field's correlation function: M⁺(C0 − b(σ²)).

    Args:
        geometry: Where the samples are, and the bins.
        values: The map, of the geometry's shape.
        weights: Non-negative weights; one by default. They must not depend on `values`.
        noise_variance: The variance σ² of independent noise, one number or a map. Its bias
            is removed from `correlation`.
    """
    field = check_field(geometry, weights, values, noise_variance)
    values = check_map(geometry, "values", values, field.weights)
    return _estimate(geometry, values, field, check_noise(geometry, noise_variance, field.weights))


def estimate_counts(
    geometry: Geometry,
    counts: ArrayLike,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The same for the rate R = (N − λ^sp)/e behind Poisson counts: M⁺(C0 − v^R R̄ − spurious).

    Args:
        geometry: Where the samples are, and the bins.
        counts: The counts N, of the geometry's shape.
        exposure: e, one number or a map. Samples with zero exposure are ignored.
        spurious: λ^sp, the expected number of background counts in each sample.
        weights: Non-negative weights; the exposure by default.
    """
    field = check_counts_field(geometry, weights, counts, exposure=exposure, spurious=spurious)
    counts = check_map(geometry, "counts", counts, field.weights, kind="counts")
    return _estimate(geometry, counts, field, None)


def prepare(
    geometry: Geometry, weights: ArrayLike | None = None, *, noise_variance: ArrayLike | None = None
) -> Plan:
    """Do the part of `estimate` that does not depend on the map: `prepare(...)(values)`."""
    field = check_field(geometry, weights, noise_variance)
    return _prepare(geometry, field, check_noise(geometry, noise_variance, field.weights))


def prepare_counts(
    geometry: Geometry,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Plan:
    """Do the part of `estimate_counts` that does not depend on the counts."""
    field = check_counts_field(geometry, weights, exposure=exposure, spurious=spurious)
    return _prepare(geometry, field, None)
