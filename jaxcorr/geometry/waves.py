"""Fields on many scattered samples, as sums of plane waves.

The covariance is fitted as a non-negative sum of spectral bands, and each draw takes fresh waves
from them. Its covariance is then that of the fit exactly, and it is Gaussian to one part in WAVES.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr._support.arithmetic import matmul, safe_sqrt
from jaxcorr._support.types import Array
from jaxcorr.bins.kernels import Kernel, Pairs, evaluate, is_directional
from jaxcorr.geometry.methods import Method

WAVES = 1024
DEGREES = 64
ZONAL_WAVES = 256


class Spectrum(NamedTuple):
    """Bands of wave vectors, each a shell blurred by a Gaussian, and white noise."""

    shells: Any
    blurs: Any
    powers: Any
    harmonics: Any  # On a wide sphere, the variance in each of the lowest degrees.
    white: Any
    stretch: Any  # From coordinates to those in which the covariance is isotropic.


def _stretch(geometry: Any, model: Kernel, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The linear map that best makes the model isotropic, and directions in which to check it."""
    if not is_directional(model):
        return np.eye(ndim), np.eye(ndim)[:1]
    angles = np.arange(6) * np.pi / 6
    directions = np.c_[np.cos(angles), np.sin(angles)]
    r = np.geomspace(1e-6, 1, 4000) * geometry.extent
    curves = np.array([evaluate(model, Pairs(r, False, tuple(np.outer(x, r)))) for x in directions])
    level = (curves[:, 0].min() + curves[:, -1].max()) / 2
    lengths = np.array([np.interp(-level, -np.minimum.accumulate(curve), r) for curve in curves])
    x, y = directions.T
    a, b, c = np.linalg.lstsq(np.c_[x * x, 2 * x * y, y * y], (lengths[0] / lengths) ** 2)[0]
    values, vectors = np.linalg.eigh([[a, b], [b, c]])
    return (vectors * np.sqrt(values.clip(1e-12))).T, directions


def _factor(geometry: Any, model: Kernel, dtype: Any) -> tuple[Spectrum, Any]:
    from scipy.optimize import nnls
    from scipy.special import hyp0f1

    ndim = geometry.coordinates.shape[1]
    span = float(geometry.span)
    span = span if geometry.bins.radius is None else min(span, 2.0)
    stretch, directions = _stretch(geometry, model, ndim)
    # Plane waves cannot give the cusp that most models have at the antipode.
    degrees = DEGREES * (geometry.bins.radius is not None and span > 1.5)
    ladder = np.geomspace(1e-2, 1e6, 81) / span
    fine = np.geomspace(0.5, 1e4, 100) / span
    shells = np.r_[0, 0 * ladder, fine, fine]
    blurs = np.r_[0, ladder, 0.3 * fine, 0.08 * fine]

    def table(count: int, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chords = span * np.r_[0, np.geomspace(1e-5, 1, 2 * count), np.linspace(0, 1, count)[1:]]
        r = geometry._separation(chords)
        x = chords[:, None] * np.linalg.norm(stretch @ direction)
        damping = np.exp(-((blurs * x) ** 2) / 2)
        bands = hyp0f1(ndim / 2, -((shells * x * (damping > 1e-12)) ** 2) / 4) * damping
        values = evaluate(model, Pairs(jnp.asarray(r), False, tuple(np.outer(direction, r))))
        harmonics = np.polynomial.legendre.legvander(1 - chords**2 / 2, DEGREES)[:, :degrees]
        return np.c_[bands, harmonics, chords == 0], np.asarray(values, float)

    shortest = max(directions, key=lambda x: float(np.linalg.norm(stretch @ x)))
    powers = nnls(*table(250, shortest), maxiter=50_000)[0]
    error = max(
        np.abs(bands @ powers - values).max()
        for bands, values in (table(333, x) for x in directions)
    )
    parts = (shells, blurs, powers[: len(shells)], powers[len(shells) : -1], powers[-1], stretch)
    return Spectrum(*(np.asarray(x, dtype) for x in parts)), jnp.asarray(error, dtype)


def _shared_out(key: Array, powers: Array, count: int) -> Array:
    """Each wave's band. Every band gets its share, so that the draw's spectrum hardly varies."""
    running = jnp.cumsum(powers)
    levels = (
        jnp.arange(count, dtype=powers.dtype) + jax.random.uniform(key, (), powers.dtype)
    ) / count
    return jnp.searchsorted(running, levels * running[-1]).clip(0, len(running) - 1)


def _zonal_waves(x: Array, powers: Array, key: Array) -> Array:
    """A sum of ±√(2ℓ + 1) P_ℓ about random poles, each of which has the covariance P_ℓ."""
    first, second, third = jax.random.split(key, 3)
    degrees = _shared_out(first, powers, ZONAL_WAVES)
    poles = jax.random.normal(second, (ZONAL_WAVES, 3), x.dtype)
    poles /= jnp.linalg.norm(poles, axis=1, keepdims=True)
    heights = jnp.sqrt((2 * degrees + 1) * powers.sum() / ZONAL_WAVES) * jax.random.rademacher(
        third, degrees.shape, x.dtype
    )

    def add(total: Array, wave: Any) -> tuple[Array, None]:
        cosine = matmul(wave[0], x)

        def raised(k: Array, last: Any) -> Any:
            return last[1], ((2 * k + 1) * cosine * last[1] - k * last[0]) / (k + 1)

        return total + wave[2] * lax.fori_loop(0, wave[1], raised, (0 * total, 1 + 0 * total))[
            1
        ], None

    return lax.scan(add, 0 * x[0], (poles, degrees, heights))[0]


def _draw(geometry: Any, spectrum: Spectrum, key: Array) -> Array:
    dtype = spectrum.powers.dtype
    keys = jax.random.split(key, 5)
    x = matmul(spectrum.stretch, jnp.asarray(geometry.coordinates, dtype).sum(axis=0))
    band = _shared_out(keys[0], spectrum.powers, WAVES)
    around, blur = jax.random.normal(keys[1], (2, len(x), WAVES), dtype)
    vectors = (
        around / jnp.linalg.norm(around, axis=0) * spectrum.shells[band]
        + blur * spectrum.blurs[band]
    )
    phases = jax.random.uniform(keys[2], (WAVES,), dtype)

    def at(place: Array) -> Array:
        turns = sum(k * each for k, each in zip(vectors / (2 * np.pi), place, strict=True)) + phases
        # cos 2πt to 3e-7, as a polynomial: several times as fast as the cosine.
        square = (turns - jnp.round(turns)) ** 2
        return jnp.polyval(jnp.asarray(COSINE, dtype), square).sum()

    waves = lax.map(at, x.T, batch_size=256) * safe_sqrt(2 * spectrum.powers.sum() / WAVES)
    if len(spectrum.harmonics):
        waves += _zonal_waves(x, spectrum.harmonics, keys[4])
    return waves + safe_sqrt(spectrum.white) * jax.random.normal(keys[3], waves.shape, dtype)


_SQUARES = np.linspace(0, 0.5, 200) ** 2
COSINE = np.polyfit(_SQUARES, np.cos(2 * np.pi * np.sqrt(_SQUARES)), 6)
PLANE_WAVES = Method("waves", _factor, _draw, on_host=True)
