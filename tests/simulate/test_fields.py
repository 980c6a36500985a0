"""The simulators' statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import case, check_covariance, close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Exponential, Gaussian, PowerLaw, Tabulated

KEY = jax.random.key(0)
SHAPE = (36, 40)
GRID = jc.Grid(SHAPE, [0, 100], spacing=(1, 1.2))
MODELS = {
    "separable": Gaussian(2.0, 20.0),
    "circulant": Tabulated([0, 1, 2], [2.0, 0.3, 0]),
    "smooth": PowerLaw(2.0, 20.0, 1.0),
    "split": Exponential(2.0, 60.0),
}


def test_models():
    r = np.array([0.0, 3.0])
    close(Gaussian(2, 3)(r), [2, 2 * np.exp(-0.5)])
    close(Exponential(2, 3)(r), [2, 2 / np.e])
    close(PowerLaw(2, 3, 4)(r), [2, 0.5])
    close(Tabulated([0, 4], [2, 1])(r), [2, 1.25])


@pytest.mark.parametrize("method", slow_but(MODELS, "separable"))
def test_each_method_gives_the_covariance(method):
    sampler = jc.simulate.sampler(GRID, MODELS[method], 3.0)
    assert method in repr(sampler)
    maps = jax.vmap(sampler)(jax.random.split(KEY, 2000))
    check_covariance(
        maps, oracle.euclidean(oracle.grid_positions(SHAPE, (1, 1.2))), MODELS[method], 3
    )


@pytest.mark.parametrize("name", slow_but(["grid1", "grid3", "points2", "sphere"], "sphere"))
def test_other_geometries_and_a_plain_function(name):
    c = case(name)
    maps = jax.vmap(lambda k: jc.simulate.gaussian(k, c.geometry, c.model))(
        jax.random.split(KEY, 4000)
    )
    check_covariance(maps, c.r, c.model)


@pytest.mark.slow
def test_lognormal_in_float32_at_a_tiny_rate(float32):
    mean = 4.3e-9

    def model(r):  # Some log-normal field has exactly this C; none has a Gaussian one.
        return mean**2 * jnp.expm1(Gaussian(0.22, 24.0)(r))

    run = jax.jit(jax.vmap(lambda key: jc.simulate.lognormal(key, GRID, model, mean)))
    maps = run(jax.random.split(KEY, 8000))
    assert maps.dtype == np.float32 and (maps > 0).all()
    check_covariance(maps, oracle.euclidean(oracle.grid_positions(SHAPE, (1, 1.2))), model, mean)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("model", [Gaussian(1.0, 500.0), Exponential(1.0, 800.0)])
def test_a_million_pixels(model):
    sampler = jc.simulate.sampler(jc.Grid((1024, 1024), [0, 2000]), model)
    lags = np.array([1, 30, 500, 1000])

    def halves(key):
        field = sampler(key)
        return jnp.stack([jnp.mean((field[lag:] - field[:-lag]) ** 2) / 2 for lag in lags])

    assert sigmas(jax.lax.map(halves, jax.random.split(KEY, 60)), 1 - model(lags)) < 4


@pytest.mark.parametrize("kind", slow_but([Gaussian, Exponential, "dense", "smooth"], "dense"))
def test_traced_models_give_the_same_maps_and_true_gradients(kind):
    geometry = case("points1").geometry if kind == "dense" else GRID
    make = {"dense": Exponential, "smooth": lambda *x: PowerLaw(*x, 1.0)}.get(kind, kind)

    def total(parameters):
        field = jc.simulate.lognormal(KEY, geometry, make(*parameters), 2.0)
        return jnp.sum(field * np.cos(np.arange(geometry.size) / 99).reshape(geometry.shape))

    x = np.array([0.05, 30.0])
    run = jax.jit(jax.value_and_grad(total))
    value, gradient = run(x)
    close(value, total(x), 1e-6)
    differences = [(run(x + h)[0] - run(x - h)[0]) / (2 * h.sum()) for h in np.diag(x) * 1e-3]
    np.testing.assert_allclose(gradient, differences, rtol=1e-2)


def test_what_cannot_be_simulated_is_said():
    grid = jc.Grid(40, [0, 40])

    def box(width):
        return lambda r: 1.0 * (r < width)

    with pytest.raises(ValueError, match="not positive definite"):
        jc.simulate.gaussian(KEY, grid, box(9))
    assert np.isnan(jax.jit(lambda x: jc.simulate.gaussian(KEY, grid, box(x)))(9.0)).all()
    with pytest.raises(ValueError, match="No log-normal field.*tolerance"):
        jc.simulate.lognormal(KEY, grid, Gaussian(3.0, 4.0), 1.0)
    counted = jc.prepare_counts(grid, 9.0)
    assert counted.simulate(KEY, Gaussian(3.0, 4.0), mean=1.0, tolerance=0.05).mean() > 0
    with pytest.raises(ValueError, match="8,192"):
        jc.simulate.gaussian(
            KEY, jc.Points(np.arange(9000), [0, 9000], periodic=9000), Gaussian(1.0, 4.0)
        )


@pytest.mark.parametrize("mean", [0.5, 30, 9e3, 1e6])
def test_counts_are_poisson(mean):
    exposure = np.append(np.full(100_000, 1e8), 0)
    counts = np.asarray(jc.simulate.counts(KEY, 0.2 * mean / 1e8, exposure, 0.8 * mean))
    assert counts[-1] == 0 and (counts % 1 == 0).all()
    excess = counts[:-1, None] - mean
    assert sigmas(excess ** np.arange(1, 4), [0, mean, mean]) < 4
