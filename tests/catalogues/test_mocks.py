"""Mock catalogues, and the fits that they test."""

import warnings

import jax
import numpy as np
import oracle
import pytest
from cases import close, sigmas
from scipy.spatial.distance import cdist, pdist

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, PurePowerLaw
from jaxcorr.simulate.methods.waves import PlaneWaves, shared_spectra

RNG = np.random.default_rng(0)
EDGES = np.geomspace(0.04, 1.2, 7)
TRUTH = PurePowerLaw(0.012, 0.8)
RANDOMS = RNG.random((3000, 2))


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def test_mocks_in_a_box_have_the_models_pairs():
    edges, law = np.array([0, 0.04, 0.1, 0.2]), PurePowerLaw(0.03, 1.2)
    matrix, box = (
        np.array([[1, 0.4], [0.4, 0.5]]),
        jc.prepare_catalogue(None, edges, periodic=[1, 1]),
    )
    plan, model = jc.prepare_joint([box, box]), Coregional([(matrix, law)])
    mocks = jax.vmap(lambda key: plan.simulate(key, model, count=[150, 120]))(keys(200))
    mocks = list(map(np.array, mocks))
    assert [x.shape for x in mocks] == [(200, 150, 2), (200, 120, 2)]
    assert all(x.min() >= 0 and x.max() <= 1 for x in mocks)

    def pairs(x, y):
        r = oracle.euclidean(np.r_[x, y], 1)[: len(x), len(x) :]
        return np.histogram(r[r > 0], edges)[0] / np.sum(r > 0) / (np.pi * np.diff(edges**2))

    averages = 2 / 0.8 * 0.03**1.2 * np.diff(edges**0.8) / np.diff(edges**2)
    level = law(np.hypot(*(np.indices((500, 500)) + 0.5) / 1000)).mean()
    for a, b in plan.pairs:
        found = list(map(pairs, mocks[a], mocks[b]))
        wanted = (1 + matrix[a, b] * averages) / (1 + matrix[a, b] * level)
        assert sigmas(found, wanted) < 4 < sigmas(found, np.ones(3))


@pytest.mark.slow
@pytest.mark.optimised
def test_mocks_among_randoms_are_unbiased_down_to_zero_separation():
    rng = np.random.default_rng(1)
    randoms = rng.random((2000, 2)) - 0.5
    randoms, model = randoms[np.hypot(*randoms.T) > 0.2], Exponential(0.2, 0.02)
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


@pytest.mark.slow
@pytest.mark.optimised
def test_fields_that_share_their_waves_have_their_covariance_across_the_sky():
    lon, lat = np.array([0.0, 4, 15, 60, 180]), np.array([0.0, 3, -9, 40, 5])
    terms = ([[4, -1], [-1, 0.4]], Exponential(1.0, 50.0)), (np.ones((2, 2)), Exponential(0.3, 5.0))
    space, model = jc.Sphere(lon, lat, [0, 180]).space, Coregional(terms)
    models = [[model[a, b] for b in (0, 1)] for a in (0, 1)]
    spectra, white, errors = shared_spectra(space, models, np.dtype(float))
    assert errors.max() < 0.01 and white.max() < 0.01
    draw = jax.jit(
        jax.vmap(lambda spectrum, key: PlaneWaves().draw(space, spectrum, key), (None, 0))
    )
    fields = np.array([draw(spectrum, keys(2000)) for spectrum in spectra])
    wanted = np.array(model(oracle.great_circle(lon, lat)[0]))
    assert sigmas(np.einsum("ak,bki->kabi", fields[..., 0], fields), wanted) < 4


def have_the_covariance(draws, covariance):
    """The bins have their errors and their correlations, within four standard errors."""
    errors, trials = np.sqrt(np.diag(covariance)), len(draws)
    ratios = np.std(draws, axis=0) / errors
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * trials), ratios
    misses = np.corrcoef(np.transpose(draws)) - covariance / errors / errors[:, None]
    assert np.abs(misses).max() < 4 / np.sqrt(trials)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*at the same place")
def test_joint_mocks_have_the_models_mean_and_covariance():
    """Two strong tracers share their randoms. A third has its own, and avoids the first."""
    edges, counts = [0, 0.02, 0.06, 0.2], [150, 120, 100]
    wide, narrow = (jc.prepare_catalogue(x, edges) for x in (RANDOMS, RANDOMS[:1200, ::-1] * 0.8))
    plan, signs = jc.prepare_joint([wide, wide, narrow]), np.array([1, 0, -1])
    close_by = [[1.5, 1.3, 0.3], [1.3, 2, 0.5], [0.3, 0.5, 0.6]], Exponential(1.0, 0.02)
    model = Coregional([close_by, (np.outer(signs, signs), Exponential(0.08, 0.1))])
    mocks = [jax.device_get(plan.simulate(key, model, count=counts)) for key in keys(150)]
    assert max(x[2].max() for x in mocks) < 0.801
    found = np.array([plan(x).field_w for x in mocks])
    assert sigmas(found, plan.expected(model).field_w) < 4
    # A bin from zero holds the objects that share a random's place, and scatters more.
    apart = np.arange(18) % 3 > 0
    covariance = plan.w_covariance(model, count=counts, lognormal=True, reference="field")
    have_the_covariance(found[:, apart], np.asarray(covariance)[apart][:, apart])


@pytest.mark.slow
@pytest.mark.optimised
def test_mocks_on_the_linear_basis_have_its_covariance_and_are_fitted_with_it():
    randoms, model = np.random.default_rng(4).random((2500, 3)) + [0, 0, 2], Exponential(1.0, 0.1)
    plan = jc.prepare_catalogue(randoms, [0.1, 0.2, 0.3, 0.45], mu=2, basis="linear")
    found = [plan(np.array(plan.simulate(key, model, count=200))) for key in keys(200)]
    covariance = plan.w_covariance(model, count=200, lognormal=True, reference="field")
    have_the_covariance([each.field_w for each in found], np.asarray(covariance))
    fit = plan.fit(jc.stack(found[:20], errors=None), Exponential(0.5, 0.1), fixed="length")
    assert fit.covariance_source == "model"
    assert abs(fit.model.amplitude - 1) < 3 * fit.errors.amplitude < 0.5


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
    both, unlike = jc.prepare_joint([plan, plan]), np.outer([0.5, 3], [0.5, 3])
    with pytest.raises(ValueError, match="cannot be fully correlated"):
        both.simulate(key, Coregional([(unlike, Exponential(1.0, 0.1))]), count=10)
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
    assert fit.low.length < TRUTH.length < fit.high.length
    bare = plan.fit(jc.stack([estimate], errors=None), PurePowerLaw(None, 0.8), fixed="slope")
    close(*([x.low.length, x.model.length, x.high.length] for x in (fit, bare)), 1e-6)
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
