"""The weights of catalogues, and of several fields together."""

import functools

import jax
import numpy as np
import optax
import pytest
from cases import close, sigmas, vignetted

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential

RNG = np.random.default_rng(0)
EDGES, MODEL, COUNT = [0.03, 0.12, 0.25, 0.5], Exponential(0.2, 0.1), 1500
MATRIX = np.array([[1.0, 0.7], [0.7, 1.0]])


def depth(x):
    return np.where((x < 0.3).all(axis=1), 1, 0.1)


RANDOMS = (x := RNG.random((60_000, 2)))[RNG.random(len(x)) < depth(x)][:10_000]


def survey(**options):
    return jc.prepare_catalogue(RANDOMS, EDGES, **options)


@functools.cache
def searched():
    return (plan := survey()), plan.optimize(MODEL, count=COUNT)


@pytest.mark.slow
@pytest.mark.optimised
def test_on_fresh_mocks_the_weights_add_no_bias_and_gain_as_reported():
    (plan, best), fkp = searched(), lambda x: 1 / (1 + 20 * depth(x))
    functions = lambda x: np.ones(len(x)), best.weights_at, fkp
    plans = [survey(random_weights=f(RANDOMS)) for f in functions]
    close(best.weights_at(RANDOMS), best.weights)
    keys = jax.random.split(jax.random.key(0), 300)
    mocks = [np.asarray(plan.simulate(key, MODEL, count=COUNT)) for key in keys]
    shapes = np.array(
        [[each(x, f(x)).w for x in mocks] for each, f in zip(plans, functions, strict=True)]
    )
    mean = plans[1].expected(MODEL).w
    assert sigmas(shapes[1], mean) < 4 < sigmas(shapes[1], 0.8 * mean)
    plain, ours, theirs = ((shapes - shapes.mean(axis=1, keepdims=True)) ** 2).sum(2, keepdims=True)
    assert sigmas(ours - (1 - best.gain) * plain, 0) < 3 < sigmas(ours - plain, 0)
    assert sigmas(ours - theirs, 0) < 3 or ours.mean() < theirs.mean()


@pytest.mark.slow
def test_the_variance_is_that_of_a_plan_with_those_weights_and_has_a_gradient():
    (plan, best), logs = searched(), np.log(depth(RANDOMS))
    variance = plan.variance(MODEL, count=COUNT)

    def exact(power):
        weighted = survey(random_weights=np.exp(power * logs))
        return np.trace(weighted.w_covariance(MODEL, count=COUNT, lognormal=True))

    close(variance(np.ones(len(RANDOMS))), 1)
    close(variance(np.exp(-0.7 * logs)), exact(-0.7) / exact(0), 0.05)
    close(variance(best.weights), 1 - best.gain, 0.02)
    slope = jax.jit(jax.grad(lambda power: variance(jax.numpy.exp(power * logs))))(-0.3)
    low, high = (variance(np.exp((-0.3 + step) * logs)) for step in (-1e-4, 1e-4))
    # The solver holds its scaling fixed, which on cells leaves a part in 10⁴ of the slope.
    close(slope, (high - low) / 2e-4, 1e-3)
    for weights, message in (logs, "negative"), (logs[1:], "shape"), (logs * np.nan, "NaN"):
        with pytest.raises(ValueError, match=f"weights.*{message}"):
            variance(weights)


@pytest.mark.slow
def test_features_and_a_bias_give_the_weights_of_percival_verde_and_peacock(float32):
    """Where shot noise rules, each object's weight is its bias, whatever its other features."""
    randoms, features = RNG.random((8000, 2)), RNG.normal(size=8000)
    bias = np.exp(0.4 * RNG.normal(size=8000))
    options = {"features": features, "bias": bias, "optimizer": optax.adam(0.05), "steps": 100}
    best = jc.prepare_catalogue(randoms, EDGES).optimize(
        Exponential(1e-4, 0.1), count=200, **options
    )
    close(best.gain, 1 - (bias.mean() ** 2 / np.mean(bias**2)) ** 2, 0.05)
    found = best.weights_at(np.zeros(2), np.array([1.0, 2.0]))
    close(found[1] / found[0], 2, 0.05)
    with pytest.raises(ValueError, match="bias if the search had one"):
        best.weights_at(np.zeros(2))
    with pytest.raises(ValueError, match="2 columns, but the search had 1"):
        best.weights_at(np.zeros((3, 2)), np.ones(3))


@pytest.mark.slow
def test_tracers_get_a_function_each_for_the_error_of_a_parameter():
    plan, counts = jc.prepare_joint([survey()] * 2), [COUNT, 150]
    model = Coregional([(0.2 * MATRIX, Exponential(1.0, 0.1))])
    best = plan.optimize(model, count=counts, parameter="length", steps=12)

    def error(weights):
        joint = jc.prepare_joint([survey(random_weights=x) for x in weights])
        matrix = joint.w_covariance(model, count=counts, lognormal=True)
        fit = joint.fit(joint.expected(model), model, w_covariance=matrix)
        return fit.errors.models[0].length

    close(best.gain, 1 - (error(best.weights) / error([1, 1])) ** 2, 0.2)
    # The denser tracer is the further from its shot noise, so its deep corner counts for less.
    dense, sparse = (x[0] / x[1] for x in best.weights_at([[[0.1, 0.1], [0.7, 0.7]]] * 2))
    assert dense < sparse < 1


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "shape"), [("cross", (8, 9)), ("joint", (24, 25))])
def test_two_maps_gain_what_their_exact_covariance_says(kind, shape):
    grid, exposure = jc.Grid(shape, np.linspace(0, 1.4, 5) * shape[0]), vignetted(shape)
    model = Coregional([(MATRIX, jc.models.Gaussian(1.0, 0.4 * shape[0]))])
    noise = 0.05 / exposure, 0.5 / exposure

    def plan(a, b):
        if kind == "cross":
            return jc.prepare_cross(
                grid, a, b, noise_variance_a=noise[0], noise_variance_b=noise[1]
            )
        each = zip((a, b), noise, strict=True)
        return jc.prepare_joint([jc.prepare(grid, x, noise_variance=y) for x, y in each])

    best = plan(exposure, exposure).optimize(model, objective=jax.numpy.trace, steps=15)
    before, after = (np.trace(plan(*x).covariance(model)) for x in ([exposure] * 2, best.weights))
    assert best.gain == pytest.approx(1 - after / before, abs=1e-6 if kind == "cross" else 0.03)
    assert best.gain > 0.1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"features": np.ones(7)}, r"features has shape \(7,\)"),
        ({"features": np.full(10_000, np.inf)}, "features holds NaN or infinity"),
        ({"bias": np.ones(7)}, r"bias has shape \(7,\)"),
        ({"bias": np.full(10_000, np.nan)}, "bias holds NaN"),
        ({"bias": -np.ones(10_000)}, "bias must be one positive number"),
        ({"weights": np.ones(7)}, "weights"),
        ({"mean": 1.0}, "mean does not apply"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        unsearched().optimize(MODEL, count=COUNT, **given)


@functools.cache
def unsearched():
    return survey()


def test_a_box_has_no_weights_to_find():
    with pytest.raises(ValueError, match="best weights are even"):
        jc.prepare_catalogue(None, EDGES, periodic=[1, 1]).optimize(MODEL, count=COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sectors": 2}])
def test_bins_that_join_only_far_corners_do_not_steer_the_weights(options):
    even = np.random.default_rng(1).random((6000, 2))
    corners = np.exp(8 * np.sum((even - 0.5) ** 2, axis=1))
    near, whole = (
        jc.prepare_catalogue(even, np.linspace(0, 1.4, 15)[:end], **options) for end in (12, 15)
    )
    variances = np.diag(whole.w_covariance(MODEL, count=COUNT, reference="field")).reshape(-1, 14)
    assert variances[:, 11:].sum() > 3 * variances[:, :11].sum()
    without, with_them = (x.variance(MODEL, count=COUNT)(corners) for x in (near, whole))
    close(with_them, without, 0.02)
    # These weights suit the last bin alone.
    assert whole.variance(MODEL, count=COUNT, bins=[13])(corners) < 1 < 1.5 < with_them
