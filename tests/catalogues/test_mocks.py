"""Mock catalogues, and the fits that they test."""

import warnings

import jax
import numpy as np
import pytest
from cases import close, sigmas
from scipy.spatial.distance import cdist, pdist

import jaxcorr as jc
from jaxcorr.models import Exponential, PurePowerLaw

RNG = np.random.default_rng(0)
EDGES = np.geomspace(0.04, 1.2, 7)
TRUTH = PurePowerLaw(0.012, 0.8)
RANDOMS = RNG.random((3000, 2))


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def test_mocks_in_a_box_have_the_models_pairs():
    edges, model = np.array([0, 0.04, 0.1, 0.2]), PurePowerLaw(0.03, 1.2)
    plan = jc.prepare_catalogue(None, edges, periodic=[1.0, 1.0])
    mocks = np.array(jax.vmap(lambda key: plan.simulate(key, model, count=150))(keys(200)))
    assert mocks.shape == (200, 150, 2) and mocks.min() >= 0 and mocks.max() <= 1

    def pairs(x):
        lags = np.array([pdist(x[:, [k]]) for k in (0, 1)])
        return np.histogram(np.hypot(*np.minimum(lags, 1 - lags)), edges)[0]

    found = np.array(list(map(pairs, mocks))) / (150 * 149 / 2 * np.pi * np.diff(edges**2))
    averages = 2 / 0.8 * 0.03**1.2 * np.diff(edges**0.8) / np.diff(edges**2)
    level = model(np.hypot(*(np.indices((500, 500)) + 0.5) / 1000)).mean()
    assert sigmas(found, (1 + averages) / (1 + level)) < 4 < sigmas(found, np.ones(3))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("amplitude", [0.2, 2.0])
def test_mocks_among_randoms_are_unbiased_down_to_zero_separation(amplitude):
    rng = np.random.default_rng(1)
    randoms = rng.random((2000, 2)) - 0.5
    randoms, model = randoms[np.hypot(*randoms.T) > 0.2], Exponential(amplitude, 0.02)
    weights = 1 + randoms[:, 0]
    plan = jc.prepare_catalogue(randoms, [0, 0.02, 0.05, 0.1], random_weights=weights, sky=True)
    mocks = [np.array(plan.simulate(key, model, count=200)) for key in keys(300)]
    flat = (np.concatenate(mocks) + 180) % 360 - 180
    assert cdist(flat[:2000], randoms).min(axis=1).max() < 1e-4
    assert (
        sigmas(flat[:, 0].reshape(300, -1).mean(axis=1), np.average(randoms[:, 0], 0, weights)) < 4
    )
    found = np.array([plan(x).field_w for x in mocks])
    assert sigmas(found, plan.expected(model).field_w) < 4 < sigmas(found, np.zeros(3))


def test_mocks_that_cannot_be_drawn_are_refused():
    plan, key = jc.prepare_catalogue(None, [0.1, 0.3], periodic=[1.0, 1.0]), jax.random.key(0)
    with pytest.raises(ValueError, match="above -1"):
        plan.simulate(key, lambda r: r - 1.5, count=10)
    with pytest.raises(ValueError, match="whole number"):
        plan.simulate(key, TRUTH, count=10.5)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda model: plan.simulate(key, model, count=10))(TRUTH)
    with pytest.raises(ValueError, match="No log-normal density"):
        plan.simulate(key, lambda r: 1.0 * (r < 0.2), count=10)
    with pytest.raises(ValueError, match="would blur the narrowest bins"):
        jc.prepare_catalogue(None, [0.1, 1], periodic=500.0).simulate(key, TRUTH, count=10)
    few = jc.prepare_catalogue(np.random.default_rng(0).random((300, 2)), [0.1, 0.3])
    with pytest.raises(ValueError, match="too few for so clustered a catalogue"):
        few.simulate(key, Exponential(2.0, 0.1), count=200)


def fields(rng, count, objects):
    """Log-normal catalogues on a unit square, made without the library."""
    lags = np.fft.fftfreq(256, 1 / 256)
    r = np.maximum(np.hypot(lags, lags[:, None]), 0.35) / 128
    root = np.sqrt(np.fft.rfft2(np.log1p((r / 0.012) ** -0.8)).real.clip(0))
    for _ in range(count):
        density = np.exp(np.fft.irfft2(root * np.fft.rfft2(rng.normal(size=r.shape))))[:128, :128]
        cells = rng.choice(128**2, objects, p=density.ravel() / density.sum())
        yield (np.column_stack(np.divmod(cells, 128)) + rng.random((objects, 2))) / 128


def amplitude(model):
    return float(model.length / TRUTH.length) ** 0.8


@pytest.fixture(scope="module")
def plan():
    return jc.prepare_catalogue(RANDOMS, EDGES, patches=30)


@pytest.fixture(scope="module")
def estimate(plan):
    return plan(next(fields(np.random.default_rng(2), 1, 500)))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_amplitude_is_unbiased_and_its_limits_cover(plan):
    count, ours, jackknifed, covered = 150, [], [], []
    for objects in fields(np.random.default_rng(3), count, 500):
        estimate = plan(objects)
        fit = plan.fit(estimate, PurePowerLaw(None, 0.8), fixed="slope", level=0.68)
        ours.append(amplitude(fit.model))
        covered.append(fit.low.length < TRUTH.length < fit.high.length)
        own = plan.fit(estimate, fit.model, fixed="slope", covariance="estimate")
        jackknifed.append(amplitude(own.model))
    assert sigmas(ours, 1) < 3 < sigmas(jackknifed, 1)
    assert abs(np.mean(covered) - 0.68) < 3 * np.sqrt(0.68 * 0.32 / count)


@pytest.mark.slow
def test_a_fit_sets_patches_aside_and_gives_the_integral_constraint(plan, estimate):
    fit = plan.fit(estimate, PurePowerLaw(None, 0.8), fixed="slope")
    assert fit.covariance_source == "model" and fit.low.slope == fit.high.slope == 0.8
    assert fit.low.length < fit.model.length < fit.high.length
    close(fit.integral_constraint, np.mean(fit.model(pdist(RANDOMS))), 2e-3)
    close(fit.predicted.w + fit.w_offset, fit.predicted.field_w + fit.integral_constraint)

    traced = jax.jit(lambda x: plan.fit(x, PurePowerLaw(None, 0.8), fixed="slope"))(estimate)
    assert traced.low is None
    close(traced.model.length, fit.model.length, 1e-6)
    close(traced.integral_constraint, fit.integral_constraint, 1e-6)


@pytest.mark.slow
def test_a_covariance_that_is_passed_is_used_as_given(plan, estimate):
    variances = 0.01 * np.arange(6, 0, -1.0) ** 2 / 36
    design = np.c_[plan.expected(TRUTH).w, np.ones(6)] / np.sqrt(variances)[:, None]
    seen = np.linalg.lstsq(design, estimate.w / np.sqrt(variances))[0][0]
    error = np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    seen = (seen + np.array([0, -1.96, 1.96]) * error) * 499 / 500
    with warnings.catch_warnings(action="ignore"):
        fit = plan.fit(estimate, TRUTH, fixed="slope", w_covariance=np.diag(variances))
    assert fit.covariance_source == "given"
    # An amplitude a is seen as a / (1 + a w̄), where w̄ is the integral constraint for a = 1.
    level = fit.integral_constraint / amplitude(fit.model)
    close(level, np.mean(TRUTH(pdist(RANDOMS))), 2e-3)
    wanted = seen / (1 - seen * level)
    close(amplitude(fit.model), wanted[0], 1e-6)
    close([amplitude(fit.low), amplitude(fit.high)], wanted[1:], 0.02)


@pytest.mark.slow
def test_a_stack_of_copies_has_their_smaller_error():
    plan = jc.prepare_catalogue(RANDOMS[:1500], EDGES)
    one = plan(next(fields(np.random.default_rng(5), 1, 250)))
    fit = plan.fit(one, TRUTH, fixed="slope")
    stacked = jc.stack([one] * 4, errors=None)
    together, apart = (jc.fit(stacked, TRUTH, x, fixed="slope") for x in (plan, [plan] * 4))
    close(apart.model.length, together.model.length, 0.01)
    close(apart.errors.length, together.errors.length, 0.02)
    close(
        together.errors.length / together.model.length,
        fit.errors.length / fit.model.length / 2,
        0.1,
    )
