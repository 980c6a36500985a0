"""The covariance that a model of several maps implies, and their simulations."""

import jax
import numpy as np
import pytest
from cases import close, sigmas, slow_but
from several import SMOOTH, forms, three

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential


def dense_covariance(t, q):
    """That of RᵀQR − L·R, from the cumulants of Poisson counts with a Gaussian rate."""
    sigma, gain, noise = t.signal + t.noise, t.gain, np.diag(t.noise)
    diagonal = q.diagonal(0, 1, 2)
    tied = np.sum(q * t.signal, axis=2)
    linear = diagonal * gain
    # Only the first map takes its shot noise from its mean rate.
    size = len(gain) // 3
    linear[:, :size] = linear[:, :size].sum(axis=1, keepdims=True) * t.alphas[0]
    third = diagonal * gain * noise + diagonal * gain @ t.signal + 2 * gain * tied
    fourth = (diagonal * gain**2 * noise) @ diagonal.T
    fourth += 2 * (diagonal * gain**2) @ tied.T + 2 * tied @ (diagonal * gain**2).T
    fourth += diagonal * gain @ t.signal @ (diagonal * gain).T
    fourth += 2 * np.tensordot(q * (t.signal * gain * gain[:, None]), q, ((1, 2), (1, 2)))
    gaussian = 2 * np.tensordot(q @ sigma, q @ sigma, ((1, 2), (2, 1)))
    return gaussian + fourth - third @ linear.T - linear @ third.T + linear @ sigma @ linear.T


@pytest.mark.parametrize("counted", slow_but([(), (0, 2)], ()))
def test_the_covariance_is_the_dense_one(counted):
    t = three("grid2", counted)
    close(t.plan.covariance(t.model, mean=t.mean), dense_covariance(t, forms(t)), 1e-9)


@pytest.mark.slow
def test_probes_find_it_too(monkeypatch):
    t = three("sphere")
    exact = dense_covariance(t, forms(t))
    monkeypatch.setattr("jaxcorr.errors.covariances.CHEAP_SAMPLES", 0)
    errors = np.sqrt(np.diag(exact))
    assert np.abs((t.plan.covariance(t.model) - exact) / errors / errors[:, None]).max() < 0.15
    assert np.abs((exact - np.diag(errors**2))[:5, 5:] / errors[5:] / errors[:5, None]).max() > 0.5


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["diffuse", "counts"])
def test_simulations_have_the_expected_mean_and_scatter(kind):
    if kind == "diffuse":
        t = three()
        plan, model, mean = t.plan, t.model, None
    else:  # Faint enough that a log-normal rate is nearly Gaussian, and shot noise still matters.
        grid = jc.Grid((7, 9), [0, 1, 2, 5, 10])
        plans = [jc.prepare_counts(grid, 1.0), jc.prepare_counts(grid, 0.5, spurious=1.0)]
        plan, mean = jc.prepare_joint(plans), [40.0, 50.0]
        model = Coregional([(12 * SMOOTH[:2, :2], Exponential(1.0, 3.0))])
    keys = jax.random.split(jax.random.key(0), 20_000)
    found = jax.jit(jax.vmap(lambda key: plan(plan.simulate(key, model, mean=mean))))(keys)
    expected, valid = plan.expected(model, mean=mean), np.asarray(found.valid[0])
    assert sigmas(found.correlation[:, valid], expected.correlation[valid]) < 4
    assert sigmas(found.naive[:, valid], expected.naive[valid]) < 4
    assert sigmas(found.naive[:, valid], expected.field_correlation[valid]) > 20
    residuals = np.asarray(found.correlation - expected.correlation)[:, valid]
    products = residuals[:, :, None] * residuals[:, None]
    covariance = np.asarray(plan.covariance(model, mean=mean))[valid][:, valid]
    assert sigmas(products, covariance) < 4.5
    pair = np.flatnonzero(valid) // found[0, 0].valid.shape[-1]
    assert sigmas(products, covariance * (pair == pair[:, None])) > 8


@pytest.mark.slow
@pytest.mark.parametrize("where", ["torus", "terms"])
def test_log_normal_rates_have_the_models_covariance(where):
    from jaxcorr.simulate.several import joint_sampler

    x = np.random.default_rng(0).random((1400, 2)) * 24
    geometry = jc.Grid((24, 20), [0, 32]) if where == "torus" else jc.Points(x, [0, 40])
    matrix = SMOOTH * (1 if where == "torus" else 0.004)
    model = Coregional([(matrix, Exponential(1.0, 2.5))])
    draw = joint_sampler(geometry, model, [1.5, 2.0, -1.0], (True, True, False))
    maps = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 1500)).reshape(1500, 3, -1)
    assert maps[:, :2].min() > 0
    maps = np.asarray(maps) - np.c_[[1.5, 2.0, -1.0]]
    r = np.asarray(geometry.separations())
    others = np.argsort(r, axis=1)[:, 3]
    assert sigmas(maps.mean(axis=2), 0) < 4
    for partner in (np.arange(len(r)), others):
        truth = matrix * np.exp(-r[np.arange(len(r)), partner] / 2.5).mean()
        products = maps @ maps[..., partner].mT / len(r)
        assert sigmas(products, truth) < 4 < sigmas(products, 0.9 * truth)


@pytest.mark.slow
def test_a_cross_correlations_plan_takes_the_same_model():
    grid = jc.Grid((7, 9), [0, 1, 2, 5, 10])
    cross = jc.prepare_cross(grid, noise_variance_a=0.2, exposure_b=30.0)
    joint = jc.prepare_joint([jc.prepare(grid, noise_variance=0.2), jc.prepare_counts(grid, 30.0)])
    model, key = Coregional([(SMOOTH[:2, :2], Exponential(1.0, 2.0))]), jax.random.key(1)
    maps = cross.simulate(key, model, mean=[0, 5])
    close(maps, joint.simulate(key, model, mean=[None, 5]))
    close(cross(*maps).correlation, joint(maps)[0, 1].correlation)
    close(cross.covariance(model, mean=5), joint.covariance(model, mean=5)[4:8, 4:8])
    fits = [plan.fit_map(maps, "exponential") for plan in (cross, joint)]
    close(fits[0].errors.matrices, fits[1].errors.matrices, 1e-6)
    close(fits[0].predicted.correlation, fits[1].predicted[0, 1].correlation, 1e-6)
