"""Small geometries of every kind, each with its brute-force separations."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jaxcorr as jc


def _grid(shape, edges, spacing=1.0, holes=False, periodic=False, **options):
    rng = np.random.default_rng(1)
    footprint = rng.random(shape) > 0.2 if holes else None
    periods = np.where(periodic, np.multiply(shape, spacing), np.inf)
    geometry = jc.Grid(
        shape, edges, spacing=spacing, footprint=footprint, periodic=periodic, **options
    )
    x = oracle.grid_positions(shape, spacing)
    return geometry, oracle.euclidean(x, periods), x


def _points(count, ndim, edges, **options):
    x = np.random.default_rng(2).random((count, ndim)) * 4
    x[1] = x[0]
    return jc.Points(x.squeeze(), edges, **options), oracle.euclidean(x), x


def _sphere(count, edges, **options):
    rng = np.random.default_rng(3)
    lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    lon[1], lat[1] = lon[0] + 180, -lat[0]
    phi, theta = np.radians([lon, lat])
    x = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)], 1)
    return jc.Sphere(lon, lat, edges, **options), oracle.great_circle(lon, lat), x


BUILDERS = {
    # Separations fall on edges, and the second bin is empty.
    "grid1": lambda: _grid((23,), [0, 0.03, 0.1, 0.3, 0.7, 1.2, 2.2], 0.1, holes=True),
    "grid2": lambda: _grid((7, 9), [0, 1, 2, 5, 7, 10], holes=True),
    "grid3": lambda: _grid((4, 3, 5), [0, 0.5, 1.5, 3, 4.5, 7, 9], (1.0, 1.5, 0.5)),
    "grid_hidden": lambda: _grid((7, 9), [2, 2.5, 3, 4], holes=True),
    "grid_periodic": lambda: _grid((7, 6), [0, 1, 2, 3, 4.5], periodic=True, holes=True),
    "grid_cylinder": lambda: _grid((5, 8), [0, 1, 2, 3, 6], periodic=(False, True)),
    "grid_linear": lambda: _grid((7, 9), [0, 1.7, 4, 7, 10], holes=True, basis="linear"),
    "grid_linear_hidden": lambda: _grid((8, 9), [1, 2.5, 4], basis="linear"),
    "points1": lambda: _points(70, 1, [0, 0.3, 1, 2, 4]),
    "points2": lambda: _points(300, 2, [0, 0.2, 0.5, 1, 2, 4, 6, 7]),
    "points_hidden": lambda: _points(90, 3, [0.7, 1, 1.5, 2.5]),
    "points_linear": lambda: _points(50, 2, [0.5, 1.2, 2, 3], basis="linear"),
    "sphere": lambda: _sphere(150, [0, 10, 30, 90, 150, 180]),
    "sphere_linear": lambda: _sphere(50, [0, 30, 70, 120, 180], basis="linear"),
}
ALL = list(BUILDERS)
# One for each path through the code.
MAIN = ["grid2", "grid_linear", "points_hidden", "points_linear", "sphere", "sphere_linear"]


@functools.cache
def case(name):
    geometry, r, x = BUILDERS[name]()
    bins, shape = geometry.bins, geometry.shape
    rng = np.random.default_rng(4)
    weights = rng.uniform(0.2, 2, shape) * (rng.random(shape) > 0.1)
    observed = True if geometry.footprint is None else geometry.footprint
    d = oracle.membership(r, bins.edges, bins.basis, bins.below + bins.shown)
    alpha = (weights * observed).ravel()
    return SimpleNamespace(
        geometry=geometry,
        r=r,
        x=x,
        d=d,
        visible=bins.visible,
        valid=(oracle.pair_sums(d, alpha, alpha) > 0)[bins.visible],
        weights=weights,
        alpha=alpha,
        values=rng.normal(3, 1, shape),
        exposure=rng.uniform(1, 3, shape),
        spurious=rng.uniform(0, 2, shape),
        counts=rng.poisson(4, shape),
        model=lambda x: 1.5 * np.e ** (-x / (0.3 * r.max())),
    )


def vignetted(shape, floor=0.2):
    """An exposure that falls from 1 in the middle to `floor` in the corners."""
    squares = sum(x**2 for x in np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"))
    return floor ** (squares / len(shape))


def close(actual, desired, tolerance=1e-10):
    """Equal to within `tolerance` of the largest desired value."""
    desired = np.asarray(desired)
    assert np.isfinite(desired).all() and np.abs(desired).max() > 0
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * np.abs(desired).max())


def sigmas(draws, target):
    """The largest deviation of the draws' mean from the target, in standard errors.

    It fails unless every bin is finite and scatters, so a test must leave out invalid bins itself.
    """
    draws = np.asarray(draws, float)
    assert len(draws) > 1 and draws.size, "There are too few draws."
    assert np.isfinite(draws).all() and np.isfinite(target).all(), "Some numbers are not finite."
    assert (np.ptp(draws, axis=0) > 0).all(), "Some bins are the same in every draw."
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    return np.abs((draws.mean(axis=0) - target) / error).max()


def slow_but(values, *quick):
    """Parameters that are marked slow, but for the ones named."""
    return [v if v in quick else pytest.param(v, marks=pytest.mark.slow) for v in values]


def check_derivatives(function, args, step=1e-5):
    """First and second derivatives, forward and reverse, against central differences."""
    rng = np.random.default_rng(0)
    direction = [rng.normal(size=np.shape(x)) * x for x in args]

    @jax.jit  # Traced once for all the derivatives.
    def along(t):
        result = function(*(x + t * d for x, d in zip(args, direction, strict=True)))
        return jnp.sum(result * np.cos(np.arange(result.size)).reshape(result.shape))

    def forward(t):
        return jax.jvp(along, (t,), (1.0,))

    @jax.jit
    def everything(t):
        (value, first), (_, second) = jax.jvp(forward, (t,), (1.0,))
        return value, first, second, *jax.value_and_grad(jax.grad(along))(t)

    low, (_, first, second, back, back_twice), high = (everything(t) for t in (-step, 0.0, step))
    close([first, back], [(high[0] - low[0]) / (2 * step)] * 2, 1e-6)
    close([second, back_twice], [(high[1] - low[1]) / (2 * step)] * 2, 1e-6)


def check_covariance(maps, r, model, mean=0.0):
    """Products and squared differences against a corner: large and small scales."""
    maps = np.asarray(maps, float).reshape(len(maps), -1) - mean
    columns = np.unique(np.geomspace(1, maps.shape[1] - 1, 12).astype(int))
    same_place = r[0, columns] == 0
    np.testing.assert_allclose(maps[:, columns[same_place]] - maps[:, :1], 0, atol=1e-5)
    columns = columns[~same_place]
    variance, covariance = float(model(0.0)), np.asarray(model(r[0, columns]), float)
    assert sigmas(maps[:, columns], 0) < 4.5
    assert sigmas(maps[:, :1] * maps[:, columns], covariance) < 4.5
    assert sigmas(maps[:, :1] * maps[:, columns], 0.8 * covariance - 0.1 * variance) > 4.5
    assert sigmas((maps[:, :1] - maps[:, columns]) ** 2 / 2, variance - covariance) < 4.5
