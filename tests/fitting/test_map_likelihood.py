"""The restricted likelihood of a map, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import case, check_derivatives, close, slow_but
from scenarios import for_all, scenarios

import jaxcorr as jc
from jaxcorr.models import Exponential, Gaussian, Nugget


@for_all(2, 16, scenarios().filter(lambda s: not s.crossed))
def test_the_likelihood_is_the_dense_one(s):
    (m,) = s.maps(0)
    plan, _ = s.measure(s.geometry(), [m])
    x, _, seen = s.places
    seen = seen & (m.weights > 0)
    if s.curved:
        lon, lat = np.radians(x.T)
        x = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    rows = [*([] if m.templates is None else m.templates), *(x.T if s.trend else [])]
    y, noise = m.values, 0 if m.noise_variance is None else m.noise_variance
    if s.counted:
        y = (m.values - m.spurious) / m.exposure
        rows += [m.spurious / m.exposure] * (s.noise == "free background")
        rate = np.column_stack([np.ones(len(y)), *rows]) @ oracle.amplitudes(
            m.weights * seen, rows, y
        )
        noise = (rate * m.exposure + m.spurious) / m.exposure**2
    model, nugget = Exponential(1.3, 0.1 * s.r.max()), 0 if s.psf else 0.4
    sigma = s.covariance(model) + np.eye(len(y)) * (noise + nugget)
    right = oracle.restricted_log_likelihood(sigma[seen][:, seen], y[seen], [r[seen] for r in rows])
    values = m.values.reshape(plan.measurement.geometry.shape)
    close(plan.map_log_likelihood(values, model + Nugget(nugget)), right, 1e-8)


@pytest.fixture
def in_blocks(monkeypatch):
    for name in ("EXACT_SAMPLES", "QUICK_SAMPLES"):
        monkeypatch.setattr(f"jaxcorr.fitting.maps.fit.{name}", 0)


@pytest.mark.parametrize("kind", slow_but(["grid", "points", "sphere"], "grid"))
def test_blocks_follow_the_exact_likelihood(kind, in_blocks):
    rng = np.random.default_rng(0)
    x = oracle.grid_positions((30, 40)) if kind == "grid" else rng.random((1200, 2)) * [30, 40]
    r = oracle.great_circle(*x.T) if kind == "sphere" else oracle.euclidean(x)
    geometry = {
        "grid": lambda edges: jc.Grid((30, 40), edges),
        "points": lambda edges: jc.Points(x, edges),
        "sphere": lambda edges: jc.Sphere(*x.T, edges),
    }[kind]([0, 5, 50])
    seen = rng.random(1200) > 0.1
    y = np.linalg.cholesky(np.exp(-r / 6) + 0.2 * np.eye(1200)) @ rng.normal(size=1200)
    plan = jc.prepare(geometry, seen.reshape(geometry.shape), noise_variance=0.2)
    models = [Exponential(0.8, 10.0), Exponential(1.0, 6.0), Exponential(1.2, 3.0)]
    found = [plan.map_log_likelihood(y.reshape(geometry.shape), model) for model in models]
    right = [
        oracle.restricted_log_likelihood((model(r) + 0.2 * np.eye(1200))[seen][:, seen], y[seen])
        for model in models
    ]
    assert np.abs(np.diff(right)).min() > 15
    np.testing.assert_allclose(np.diff(found), np.diff(right), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [False, True])
def test_transforms(blocks, request):
    if blocks:
        request.getfixturevalue("in_blocks")
    c = case("points2")

    def log_likelihood(values, noise, length):
        plan = jc.prepare(c.geometry, c.weights, noise_variance=noise)
        return plan.map_log_likelihood(values, Exponential(1.0, length))

    check_derivatives(log_likelihood, (c.values, c.exposure, 1.2))
    maps, lengths = np.stack([c.values, c.spurious]), np.array([0.5, 2.0])
    close(
        jax.jit(jax.vmap(log_likelihood, (0, None, 0)))(maps, c.exposure, lengths),
        [log_likelihood(x, c.exposure, length) for x, length in zip(maps, lengths, strict=True)],
        1e-3 if blocks else 1e-10,
    )
    with jax.enable_x64(False):
        args = [np.float32(x) for x in (c.values, c.exposure, 1.2)]
        single = log_likelihood(*args)
        for platform in ("cuda", "tpu"):
            exported = jax.export.export(jax.jit(jax.grad(log_likelihood, 2)), platforms=[platform])
            assert "callback" not in exported(*args).mlir_module()
    assert single.dtype == jnp.float32
    close(single, log_likelihood(c.values, c.exposure, 1.2), 1e-4)


def test_refusals(monkeypatch):
    c = case("grid2")
    plan = jc.prepare(c.geometry)
    with pytest.raises(ValueError, match="singular"):
        plan.map_log_likelihood(c.values, Gaussian(1.0, 30.0))
    with pytest.raises(ValueError, match="constant"):
        plan.fit_map(0 * c.values + 0.1, "exponential")
    with pytest.raises(ValueError, match="Too few samples"):
        jc.prepare(jc.Grid(4, [0, 2, 4])).fit_map([1, 3, 2, 5], "exponential+nugget")
    with pytest.raises(ValueError, match="cross-correlation"):
        jc.prepare_cross(c.geometry).fit_map(c.values, "exponential")
    plan = jc.prepare(jc.Grid((50, 50), [0, 10, 70]))
    monkeypatch.setenv("JAXCORR_MEMORY_GIB", "0.1")
    with pytest.raises(ValueError, match="likelihood of 2,500 samples"):
        plan.fit_map(np.ones((50, 50)), "exponential")
