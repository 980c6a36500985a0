"""Cross-correlation of two maps, each with its own weights."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcorr._arrays import ArrayLike, is_traced, working_float
from jaxcorr.estimator.inputs import Field, check_counts_field, check_field, check_map
from jaxcorr.estimator.result import Estimate, assemble, make_sums
from jaxcorr.estimator.terms import Detector, normalise, residual, response
from jaxcorr.geometry.base import Geometry


def estimate_cross(
    geometry: Geometry,
    a: ArrayLike,
    b: ArrayLike,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
) -> Estimate:
    """The shape of the cross-correlation of two maps whose noise is independent.

    Zero weights, or masked arrays, give each map its own footprint. Where the footprints barely
    overlap, more than a constant can be lost; bins that this touches are marked invalid.
    `mean` is that of `a`, and `means` holds both.
    """
    dtype = working_float(a, b, weights_a, weights_b)

    def checked(name: str, values: ArrayLike, weights: ArrayLike | None) -> tuple[Any, Field]:
        field = check_field(geometry, weights, values, dtype=dtype, suffix="_" + name)
        return check_map(geometry, name, values, field.weights), field

    return _warned(_cross(geometry, checked("a", a, weights_a), checked("b", b, weights_b)))


def estimate_cross_counts(
    geometry: Geometry,
    counts_a: ArrayLike,
    counts_b: ArrayLike,
    exposure_a: ArrayLike,
    exposure_b: ArrayLike,
    *,
    spurious_a: ArrayLike | None = None,
    spurious_b: ArrayLike | None = None,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
) -> Estimate:
    """`estimate_cross` for the rates behind two maps of counts that share no event.

    Two energy bands or two halves of an exposure have independent shot noise, which leaves no
    bias to subtract. Weights default to the exposures.
    """
    first = (counts_a, exposure_a, spurious_a, weights_a)
    second = (counts_b, exposure_b, spurious_b, weights_b)
    dtype = working_float(*first, *second)

    def checked(suffix: str, counts: Any, exposure: Any, spurious: Any, weights: Any) -> Any:
        field = check_counts_field(
            geometry,
            weights,
            counts,
            exposure=exposure,
            spurious=spurious,
            dtype=dtype,
            suffix=suffix,
        )
        return check_map(geometry, "counts" + suffix, counts, field.weights, kind="counts"), field

    return _warned(_cross(geometry, checked("_a", *first), checked("_b", *second)))


@jax.jit
def _cross(geometry: Geometry, first: tuple[Array, Field], second: tuple[Array, Field]) -> Estimate:
    geometry = geometry.cached(first[0].dtype)

    def side(values: Array, field: Field) -> tuple[Array, ...]:
        if field.exposure is not None:
            detector = Detector.of(field)
            values = detector.rate(values) / detector.unit
        weights, scale = normalise(geometry, field.weights)
        return weights, jnp.sqrt(scale), *residual(weights, values)

    alpha, root_a, a, size_a, mean_a = side(*first)
    beta, root_b, b, size_b, mean_b = side(*second)
    near_a, near_b = geometry.neighbour_sums(alpha), geometry.neighbour_sums(beta)
    naive = geometry.pair_sums(a, b) * size_a * size_b
    sums = make_sums(response(geometry, alpha, near_a, beta, near_b), naive, 0.0, mean_a, mean_b)
    return assemble(geometry.bins, sums, root_a * root_b)


def _warned(result: Estimate) -> Estimate:
    if not is_traced(result):
        lost = np.sum((np.asarray(result.pair_weight) > 0) & ~np.asarray(result.valid))
        if lost:
            warnings.warn(
                f"The two footprints overlap too little to fix the shape in {lost} populated "
                "bin(s), which are marked invalid. Use wider bins, or stack with other fields.",
                stacklevel=3,
            )
    return result
