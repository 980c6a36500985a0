"""The covariance that a fit to bins takes by default."""

import jax
import numpy as np
import oracle
import pytest
from cases import close, sigmas, vignetted

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, Nugget

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot determine", "ignore:.*at the limit")

GRID = jc.Grid((10, 12), [0.5, 2, 4, 6, 9])
MODEL = Exponential(1.0, 2.0)
WEIGHTS = vignetted(GRID.shape)


def error(plan, estimate, **options):
    return plan.fit(estimate, MODEL, fixed="length", **options).errors.amplitude


def test_the_self_pairs_tell_the_noise_that_was_not_stated():
    plan = jc.prepare(GRID)
    stated = jc.prepare(GRID, noise_variance=9.0).covariance(MODEL)
    noisy = plan.expected(MODEL + Nugget(9.0))
    close(error(plan, noisy), error(plan, noisy, covariance=stated), 1e-6)
    quiet = error(plan, plan.expected(MODEL).relative_to("field"))
    close(quiet, error(plan, noisy, covariance=plan.covariance(MODEL)), 1e-6)
    assert error(plan, noisy) > 3 * quiet
    close(error(plan, jc.stack([noisy] * 4, errors=None)), error(plan, noisy) / 2, 1e-6)


@pytest.mark.slow
def test_fits_with_unstated_noise_know_their_scatter():
    plan, stated = jc.prepare(GRID, WEIGHTS), jc.prepare(GRID, WEIGHTS, noise_variance=2 / WEIGHTS)

    def miss(key):
        keys = jax.random.split(key, 20)
        found = jc.stack(jax.vmap(lambda x: plan(stated.simulate(x, MODEL)))(keys), errors=None)
        fit = plan.fit(found, MODEL, fixed="length")
        return (fit.model.amplitude - 1) / fit.errors.amplitude

    pulls = jax.lax.map(miss, jax.random.split(jax.random.key(0), 150))
    assert sigmas(pulls**2, 1) < 3


@pytest.mark.slow
def test_a_joint_fit_finds_the_noise_that_maps_share():
    model = Coregional([([[1.0, 0.5], [0.5, 1.0]], MODEL)])
    white = np.array([[4.0, -2.0], [-2.0, 3.0]])
    plan = jc.prepare_joint([jc.prepare(GRID)] * 2)
    noisy = Coregional([*model.terms, (white, Nugget(1.0))])
    fits = [
        plan.fit(plan.expected(noisy), model, fixed="length", covariance=x)
        for x in (None, plan.covariance(noisy))
    ]
    close(*(fit.errors.matrices[0] for fit in fits), 1e-5)


@pytest.mark.slow
def test_patches_leave_the_weights_to_the_model_and_can_only_raise_the_errors():
    grid, rng = jc.Grid((24, 24), [0, 1.2, 2.5, 4, 6]), np.random.default_rng(0)
    plain, patched = jc.prepare(grid), jc.prepare(grid, patches=16)
    gaussian = np.asarray(plain.simulate(jax.random.key(0), Exponential(1.0, 12.0)))
    peaked = rng.normal(size=grid.shape) * np.where(np.indices(grid.shape).max(axis=0) < 6, 9, 1)
    ratios = []
    for values, model in [(gaussian, Exponential(1.0, 12.0)), (peaked, Exponential(1.0, 0.3))]:
        ours, theirs = (x.fit(x(values), model, fixed="length") for x in (patched, plain))
        close(ours.model.amplitude, theirs.model.amplitude)
        ratios.append(ours.errors.amplitude / theirs.errors.amplitude)
    assert 1 <= ratios[0] < 1.5 and ratios[1] > 3


@pytest.mark.slow
def test_a_cross_correlation_needs_errors_and_adds_the_scales_that_patches_miss():
    grid, model = jc.Grid((20, 20), [0, 3, 6, 10]), Exponential(1.0, 10.0)
    field = np.asarray(jc.prepare(grid).simulate(jax.random.key(1), model))
    a, b = [field, -field] + 0.3 * np.random.default_rng(0).normal(size=(2, 20, 20))
    plain, patched = jc.prepare_cross(grid), jc.prepare_cross(grid, patches=25)
    with pytest.raises(ValueError, match="patches .* prepare_joint"):
        plain.fit(plain(a, b), model)
    ours, alone = (
        patched.fit(patched(a, b), model, fixed="length", covariance=x) for x in (None, "estimate")
    )
    size = Exponential(-ours.model.amplitude, 10.0)
    least = plain.covariance(ours.model, model_a=size, model_b=size)
    floor = plain.fit(plain(a, b), model, fixed="length", covariance=least).errors.amplitude
    assert ours.model.amplitude < 0 and ours.errors.amplitude > max(floor, alone.errors.amplitude)


@pytest.mark.slow
@pytest.mark.optimised
def test_limits_on_the_length_cover_on_a_small_map():
    """A trial's covariance must be that of its own best amplitude, or these cover 85%."""
    grid, count = jc.Grid((10, 10), jc.linear_edges(0, 12.8, 6)), 100
    sigma = np.exp(-oracle.euclidean(oracle.grid_positions(grid.shape)) / 3) + 0.1 * np.eye(100)
    maps = np.random.default_rng(0).normal(size=(count, 100)) @ np.linalg.cholesky(sigma).T
    plan = jc.prepare(grid, noise_variance=0.1)
    fits = [plan.fit(plan(x.reshape(10, 10)), Exponential(), level=0.95) for x in maps]
    covered = np.mean([fit.low.length < 3 < fit.high.length for fit in fits])
    assert covered > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / count)
