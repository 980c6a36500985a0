"""Maps as a measurement would observe them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.measurement import (
    Measured,
    for_each_map,
    noise_matrices,
    shared_noises,
)
from jaxcorr.geometry.psf import of_one_shape
from jaxcorr.models.coregional import Coregional, require_maps
from jaxcorr.simulate.fields import sampler
from jaxcorr.simulate.poisson import counts
from jaxcorr.simulate.several import joint_sampler
from jaxcorr.support.arithmetic import factors_of, matmul, safe_sqrt
from jaxcorr.support.compiling import compiled
from jaxcorr.support.types import Array, ArrayLike, Float, Key


def sky_sampler(
    measured: Measured, model: Kernel, mean: ArrayLike | None, tolerance: float | None = None
) -> Callable[[Key], Array]:
    """The sampler of the fields before they are blurred: Gaussian, or log-normal for counts."""
    counted = tuple(each.exposure is not None for each in measured.detectors)
    if measured.pairs == ((0, 1),) and not isinstance(model, Coregional):
        raise ValueError(
            "A cross-correlation's plan cannot simulate from C_ab alone, which does not describe "
            "the two maps; pass a models.Coregional."
        )
    if any(counted) and mean is None:
        raise ValueError("Counts need a mean rate; pass mean.")
    psfs = of_one_shape([each.psf for each in measured.detectors])
    where = psfs[0].widen(measured.geometry) if psfs else measured.geometry
    means = [0.0 if each is None else each for each in for_each_map(measured, mean)]
    if not measured.several:
        return sampler(where, model, means[0], lognormal=counted[0], tolerance=tolerance)
    return joint_sampler(where, require_maps(model, len(means)), means, counted, tolerance)


@compiled()
def observe(measured: Measured, sky: Callable[[Key], Array], key: Key) -> Float[Array, "..."]:
    """One draw, blurred and with its noise; 0 where unobserved. Several maps have a first axis."""
    geometry, detectors = measured.geometry, measured.detectors
    first, second = jax.random.split(key)
    fields = sky(first) if measured.several else sky(first)[None]
    keys = jax.random.split(second, len(detectors)) if measured.several else [second]
    psfs = of_one_shape([each.psf for each in detectors])
    normals = [jax.random.normal(each, (geometry.size,), measured.dtype) for each in keys]
    variances = [each.noise_variance for each in detectors]
    if shared := shared_noises(measured):
        lower, diagonal = jax.vmap(factors_of)(noise_matrices(variances, shared, geometry.size))
        draws = safe_sqrt(diagonal) * jnp.stack(normals, axis=1)
        noises = list(matmul(lower, draws[..., None])[..., 0].T)
    else:
        noises = [
            z * (0 if x is None else safe_sqrt(x)) for x, z in zip(variances, normals, strict=True)
        ]
    maps = []
    for k, detector in enumerate(detectors):
        seen = (psfs[k].blur_map(fields[k]) if psfs else fields[k]).ravel().astype(measured.dtype)
        if detector.exposure is not None:
            seen = counts(keys[k], jnp.maximum(seen, 0), detector.exposure, detector.spurious)
        elif detector.noise_variance is not None:
            seen += noises[k]
        maps.append(jnp.where(detector.weights != 0, seen, 0).reshape(geometry.shape))
    return jnp.stack(maps) if measured.several else maps[0]
