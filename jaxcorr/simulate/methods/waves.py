"""Fields on many scattered samples, as sums of plane waves.

The covariance is fitted as a non-negative sum of spectral bands, and each draw takes fresh waves
from them. Its covariance is then that of the fit exactly, and it is Gaussian to one part in WAVES.
"""

import operator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcorr.bins.kernels import Kernel, Pairs, along_angle, evaluate, is_directional
from jaxcorr.simulate.methods.base import Method
from jaxcorr.spaces.globe import Globe
from jaxcorr.spaces.scattered import Scattered
from jaxcorr.support.arithmetic import added, matmul, safe_sqrt
from jaxcorr.support.types import Array, Float, Int, Key, Map, Scalar

WAVES = 1024
# Plane waves cannot give the cusp that most models have at the antipode. So a field on the sphere
# whose longest chord is over WIDE also takes this many degrees of harmonics, in this many waves.
WIDE = 1.5
DEGREES = 64
ZONAL_WAVES = 256
# The bands, in units of one over the longest chord: Gaussians for what falls steadily, and shells,
# blurred by these shares of their radius, for what oscillates.
GAUSSIANS = np.geomspace(1e-2, 1e6, 81)
SHELLS = np.geomspace(0.5, 1e4, 100)
SHELL_BLURS = (0.3, 0.08)
# The bands are fitted at one set of separations, and judged at another.
FITTED_STEPS = 250
JUDGED_STEPS = 333
# cos 2πt to 3e-7, as a polynomial in t²: several times as fast as the cosine.
_TURNS = np.linspace(0, 0.5, 200)
COSINE = np.polyfit(_TURNS**2, np.cos(2 * np.pi * _TURNS), 6)

Bands: TypeAlias = Float[Array, " bands"]


class Spectrum(NamedTuple):
    """Bands of wave vectors, each a shell blurred by a Gaussian, and white noise."""

    shells: Bands
    blurs: Bands
    powers: Bands
    harmonics: Float[Array, " degrees"] | None  # On a wide sphere, the variance in each degree.
    white: Scalar
    stretch: Float[Array, "axes axes"]  # To coordinates in which the covariance is isotropic.


def _stretch(
    space: Scattered, model: Kernel
) -> tuple[Float[np.ndarray, "axes axes"], Float[np.ndarray, "directions axes"]]:
    """The linear map that best makes the model isotropic, and directions in which to check it."""
    ndim = space.coordinates.shape[1]
    if not is_directional(model):
        return np.eye(ndim), np.eye(ndim)[:1]
    if ndim != 2:
        raise ValueError("So many points cannot be simulated along a line of sight; use a Grid.")
    angles = np.arange(6) * np.pi / 6
    r = np.geomspace(1e-6, 1, 4000) * space.extent
    curves = np.array([along_angle(model, r, angle) for angle in angles])
    # The separations at which the curves fall to one level trace an ellipse.
    level = (curves[:, 0].min() + curves[:, -1].max()) / 2
    lengths = np.array([np.interp(-level, -np.minimum.accumulate(curve), r) for curve in curves])
    x = np.cos(angles)
    y = np.sin(angles)
    a, b, c = np.linalg.lstsq(np.c_[x * x, 2 * x * y, y * y], (lengths[0] / lengths) ** 2)[0]
    values, vectors = np.linalg.eigh([[a, b], [b, c]])
    return (vectors * np.sqrt(values.clip(1e-12))).T, np.c_[x, y]


def _shared_out(key: Key, powers: Bands, count: int) -> Int[Array, " waves"]:
    """Each wave's band. Every band gets its share, so that the draw's spectrum hardly varies."""
    running = jnp.cumsum(powers)
    places = jnp.arange(count, dtype=powers.dtype) + jax.random.uniform(key, (), powers.dtype)
    return jnp.searchsorted(running, places / count * running[-1]).clip(0, len(running) - 1)


def _zonal_waves(x: Float[Array, "3 samples"], powers: Bands, key: Key) -> Map:
    """A sum of ±√(2ℓ + 1) P_ℓ about random poles, each of which has the covariance P_ℓ."""
    first, second, third = jax.random.split(key, 3)
    degrees = _shared_out(first, powers, ZONAL_WAVES)
    poles = jax.random.normal(second, (ZONAL_WAVES, 3), x.dtype)
    poles /= jnp.linalg.norm(poles, axis=1, keepdims=True)
    signs = jax.random.rademacher(third, degrees.shape, x.dtype)
    heights = jnp.sqrt((2 * degrees + 1) * powers.sum() / ZONAL_WAVES) * signs

    def add(total: Array, wave: tuple[Array, Array, Array]) -> tuple[Array, None]:
        pole, degree, height = wave
        cosine = matmul(pole, x)

        def raised(k: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            return last[1], ((2 * k + 1) * cosine * last[1] - k * last[0]) / (k + 1)

        _, legendre = lax.fori_loop(0, degree, raised, (0 * total, 1 + 0 * total))
        return total + height * legendre, None

    return lax.scan(add, 0 * x[0], (poles, degrees, heights))[0]


class PlaneWaves(Method[Scattered]):
    """Its cost is linear in the samples, but its spectrum is fitted on the host."""

    name = "waves"
    on_host = True

    def factor(self, space: Scattered, model: Kernel, dtype: np.dtype) -> tuple[Spectrum, Scalar]:
        from scipy.optimize import nnls
        from scipy.special import hyp0f1

        curved = isinstance(space, Globe)
        span = min(float(space.span), 2.0) if curved else float(space.span)
        degrees = DEGREES if curved and span > WIDE else 0
        stretch, directions = _stretch(space, model)
        ladder = GAUSSIANS / span
        fine = SHELLS / span
        shells = np.r_[0, 0 * ladder, np.tile(fine, len(SHELL_BLURS))]
        blurs = np.r_[0, ladder, np.outer(SHELL_BLURS, fine).ravel()]

        def table(count: int, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each band's covariance along a direction, and the model's."""
            chords = span * np.r_[0, np.geomspace(1e-5, 1, 2 * count), np.linspace(0, 1, count)[1:]]
            r = space.separation(chords)
            x = chords[:, None] * np.linalg.norm(stretch @ direction)
            damping = np.exp(-((blurs * x) ** 2) / 2)
            bands = hyp0f1(len(stretch) / 2, -((shells * x * (damping > 1e-12)) ** 2) / 4) * damping
            values = evaluate(model, Pairs(jnp.asarray(r), r == 0, tuple(np.outer(direction, r))))
            harmonics = np.polynomial.legendre.legvander(1 - chords**2 / 2, DEGREES)[:, :degrees]
            return np.c_[bands, harmonics, chords == 0], np.asarray(values, float)

        shortest = max(directions, key=lambda x: float(np.linalg.norm(stretch @ x)))
        powers = nnls(*table(FITTED_STEPS, shortest), maxiter=50_000)[0]
        trials = (table(JUDGED_STEPS, direction) for direction in directions)
        error = max(np.abs(bands @ powers - values).max() for bands, values in trials)
        harmonics = powers[len(shells) : -1] if degrees else None
        spectrum = Spectrum(shells, blurs, powers[: len(shells)], harmonics, powers[-1], stretch)
        return jax.tree.map(lambda x: np.asarray(x, dtype), spectrum), jnp.asarray(error, dtype)

    def draw(self, space: Scattered, root: Spectrum, key: Key) -> Map:
        dtype = root.powers.dtype
        keys = jax.random.split(key, 5)
        x = matmul(root.stretch, jnp.asarray(space.coordinates, dtype).sum(axis=0))
        band = _shared_out(keys[0], root.powers, WAVES)
        around, blur = jax.random.normal(keys[1], (2, len(x), WAVES), dtype)
        vectors = around / jnp.linalg.norm(around, axis=0) * root.shells[band]
        vectors += blur * root.blurs[band]
        phases = jax.random.uniform(keys[2], (WAVES,), dtype)

        def at(place: Array) -> Array:
            turns = added(map(operator.mul, vectors / (2 * np.pi), place)) + phases
            return jnp.polyval(jnp.asarray(COSINE, dtype), (turns - jnp.round(turns)) ** 2).sum()

        waves = lax.map(at, x.T, batch_size=256) * safe_sqrt(2 * root.powers.sum() / WAVES)
        if root.harmonics is not None:
            waves += _zonal_waves(x, root.harmonics, keys[4])
        return waves + safe_sqrt(root.white) * jax.random.normal(keys[3], waves.shape, dtype)
