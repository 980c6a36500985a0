"""Every method of `Plan`, on every kind of plan."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential

RNG = np.random.default_rng(0)
GRID = jc.Grid((9, 10), [0, 1.2, 2.5, 5, 13])
WEIGHTS, RANDOMS, OTHERS = RNG.uniform(0.5, 1, (9, 10)), *RNG.random((2, 6000, 2)) * 10
EDGES = [0.3, 0.8, 1.5, 2.5, 4]
MATRIX = np.array([[1.0, 0.6], [0.6, 0.8]])
KEY = jax.random.key(0)


class Kind(NamedTuple):
    """A plan, and what its methods need besides a model."""

    make: Any
    given: dict
    amplitude: float = 1.0


def noisy(**options):
    return jc.prepare(GRID, WEIGHTS, noise_variance=0.2, **options)


def survey(randoms=RANDOMS, **options):
    return jc.prepare_catalogue(randoms, EDGES, **options)


def box():
    return jc.prepare_catalogue(None, EDGES, periodic=[10, 10])


KINDS = {
    "map": Kind(noisy, {}),
    "counts": Kind(lambda: jc.prepare_counts(GRID, WEIGHTS, spurious=1.0), {"mean": 30.0}, 9.0),
    "cross": Kind(
        lambda: jc.prepare_cross(GRID, WEIGHTS, noise_variance_a=0.2, noise_variance_b=0.3), {}
    ),
    "maps": Kind(
        lambda: jc.prepare_joint(
            {"a": noisy(templates=WEIGHTS[::-1]), "b": jc.prepare_counts(GRID, 20.0)}
        ),
        {"mean": [2.0, 10.0]},
    ),
    "catalogue": Kind(survey, {"count": 300}, 0.05),
    "linear": Kind(lambda: survey(basis="linear"), {"count": 300}, 0.05),
    "box": Kind(box, {"count": 300}, 0.05),
    "tracers": Kind(lambda: jc.prepare_joint([survey()] * 2), {"count": [300, 200]}, 0.05),
    "slices": Kind(
        lambda: jc.prepare_joint([survey(), survey(OTHERS)]), {"count": [300, 200]}, 0.05
    ),
    "boxes": Kind(lambda: jc.prepare_joint([box()] * 2), {"count": [300, 200]}, 0.05),
}
MAPS, CATALOGUES = list(KINDS)[:4], list(KINDS)[4:]


@functools.cache
def plan_of(name):
    return KINDS[name].make()


def model_of(name, factor=1.0):
    """That of all the plan's fields."""
    amplitude = KINDS[name].amplitude * factor
    if name == "cross" or plan_of(name).names:
        return Coregional([(amplitude * MATRIX, Exponential(1.0, 1.0))])
    return Exponential(amplitude, 1.0)


def expected(name, factor=1.0):
    return plan_of(name).expected(model_of(name, factor), mean=KINDS[name].given.get("mean"))


def mock(name, key=KEY):
    return plan_of(name).simulate(key, model_of(name), **KINDS[name].given)


def measured(name, data):
    return plan_of(name)(*data) if name == "cross" else plan_of(name)(data)


@functools.cache
def covariance(name, reference=None):
    """That of `shape`."""
    plan = plan_of(name)
    method = plan.w_covariance if name in CATALOGUES else plan.covariance
    return np.asarray(method(model_of(name), reference=reference, **KINDS[name].given))


def shape(found):
    return found.w if found.is_catalogue else found.correlation


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", KINDS)
def test_mocks_have_the_expected_mean_and_covariance(name):
    keys = jax.random.split(KEY, 4000 if name in MAPS else 300)
    mock(name)  # A catalogue's mocks are set up outside a trace.
    found = np.asarray(jax.lax.map(lambda key: shape(measured(name, mock(name, key))), keys))
    mean = np.asarray(shape(expected(name)))
    assert sigmas(found, mean) < 4 < sigmas(found, 0 * mean)
    residuals = found - mean
    products = residuals[:, :, None] * residuals[:, None]
    assert sigmas(products, covariance(name)) < 4.5 < sigmas(products, 0.5 * covariance(name))


@pytest.mark.parametrize("name", slow_but(KINDS, "map"))
def test_a_fit_of_the_amplitude_is_the_linear_least_squares(name):
    if name in CATALOGUES:  # The division by the field's own density then changes nothing.
        factor, given = 1e-7, "w_covariance"
    else:
        factor, given = 1.0, "covariance"
    plan, truth = plan_of(name), model_of(name, factor)
    found, matrix = expected(name, factor), covariance(name) * factor**2
    start = Exponential(None, 1.0)
    fit = plan.fit(found, start, fixed="length", level=0.95, **{given: matrix})

    def amplitudes(model):
        return np.atleast_1d(
            model.matrices[0][np.triu_indices(2)] if plan.names else model.amplitude
        )

    right = truth.matrices[0][0, 1] if name == "cross" else amplitudes(truth)
    close(amplitudes(fit.model), np.atleast_1d(right), 1e-4)
    slopes = np.transpose(
        [
            np.where(np.arange(len(matrix)) * len(plan.pairs) // len(matrix) == k, shape(found), 0)
            for k in range(len(plan.pairs))
        ]
    ) / np.atleast_1d(right)
    fisher = slopes.T @ np.linalg.pinv(matrix, rtol=1e-10, hermitian=True) @ slopes
    close(amplitudes(fit.errors), np.sqrt(np.diag(np.linalg.inv(fisher))), 1e-3)
    assert np.all(amplitudes(fit.low) < right) and np.all(right < amplitudes(fit.high))


@pytest.mark.parametrize("name", slow_but(KINDS, "counts"))
def test_error_bars_are_those_of_the_model_or_of_one_like_it(name):
    plan, data = plan_of(name), mock(name)
    found = measured(name, data)
    maps = None if name in CATALOGUES else list(data) if np.ndim(data) == 3 else [data]
    right = np.sqrt(np.diag(covariance(name, "field")))
    given, fitted = (plan.error_bars(found, model, maps) for model in (model_of(name), None))

    def errors(bars):
        return bars.estimate.field_w_error if name in CATALOGUES else bars.estimate.field_error

    # The mean rate is the estimate's, and a catalogue's density is taken to be log-normal.
    close(errors(given), right, 1e-9 if name in ("map", "cross") else 0.15)
    if name in ("map", "counts", "maps"):  # A C that is fitted to the mean estimate is nearly true.
        close(errors(plan.error_bars(expected(name))), right, 0.15)
    else:  # One small field tells its own variance only roughly.
        assert np.abs(np.log(errors(fitted) / right)).max() < np.log(3)
    assert "fitted" in fitted.assumption and "1 sigma" in given.assumption
    assert (fitted.limits is not None) == (name in ("map", "counts"))
    if fitted.limits is not None:
        close(fitted.limits(0.9, "pairs"), plan.intervals(data, 0.9, reference="pairs"))


@pytest.mark.parametrize("name", slow_but(KINDS, "map"))
def test_the_two_covariances_differ_by_the_squared_means(name):
    plan, given = plan_of(name), KINDS[name].given
    if name in CATALOGUES:
        matrix = plan.covariance(model_of(name), **given)
        found, relative = measured(name, mock(name)), covariance(name)
    else:
        matrix, mean = covariance(name), given.get("mean", [3.0, -2.0] if name == "cross" else 3.0)
        found = plan.expected(model_of(name), mean=mean)
        relative = plan.w_covariance(model_of(name), mean=mean)
    close(found.with_covariance(matrix).w_covariance, relative, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_transforms_and_stacks(name):
    plan, mean, data = plan_of(name), KINDS[name].given.get("mean"), mock(name)

    def first(plan, factor):
        return plan.expected(model_of(name, factor), mean=mean).correlation[0]

    close(jax.jit(jax.grad(first, 1))(plan, 2.0), expected(name).correlation[0], 1e-9)
    found = measured(name, data)
    batch = jax.vmap(functools.partial(measured, name))(jax.tree.map(lambda x: x[None], data))
    close(
        shape(jc.stack([batch, found], errors=None)),
        shape(found),
        1e-2 if name in CATALOGUES else 1e-9,
    )
    assert found.names == plan.names and len(found.estimates) == len(plan.plans)


@pytest.mark.parametrize("name", slow_but(["maps", "tracers", "slices", "boxes"], "maps"))
def test_a_joint_plan_is_its_pairs(name):
    plan, data = plan_of(name), mock(name)
    found = plan(dict(zip(plan.names, data, strict=True)))
    close(plan[0, 0](data[0]).correlation, found[0, 0].correlation)
    close(plan[0, 1](data[0], other=data[1]).correlation, found[0, 1].correlation)
    given = {key: x[1] for key, x in KINDS[name].given.items()}
    own = plan[1, 1].w_covariance if name in CATALOGUES else plan[1, 1].covariance
    close(own(model_of(name)[1, 1], **given), covariance(name)[-4:, -4:], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPS)
def test_a_fit_to_the_maps_is_at_the_peak_of_their_likelihood(name):
    plan, data = plan_of(name), mock(name)
    best, low, high = plan.parameter_intervals(data, Exponential(None, 1.0), fixed="length")
    (ours, structure), (least, _), (most, _) = map(jax.tree.flatten, (best, low, high))
    free = [k for k in range(len(ours)) if np.all(least[k] < ours[k]) and np.all(ours[k] < most[k])]
    assert len(free) == 1

    def likelihood(factor):
        scaled = [x * factor if k in free else x for k, x in enumerate(ours)]
        return plan.map_log_likelihood(data, jax.tree.unflatten(structure, scaled))

    assert likelihood(0.95) < likelihood(1.0) > likelihood(1.05)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_isotropy_of_several_maps(joint):
    grid = jc.Grid((14, 14), [0, 3, 6], sectors=2)
    plan = jc.prepare_joint([jc.prepare(grid)] * 2) if joint else jc.prepare_cross(grid)
    maps = np.random.default_rng(1).normal(size=(2, 14, 14))
    assert plan.isotropy(maps).p_value > 0.05
    test = plan.isotropy(maps + 2 * maps[0, :1])
    assert test.p_value < 0.01 and test.dof == 2 * len(plan.pairs)


def test_variograms_are_half_the_mean_products_of_differences():
    a, b = np.random.default_rng(1).normal(size=(2, 12))
    line = jc.Grid(12, [0.5, 1.5, 2.5])
    found = jc.prepare_joint([jc.prepare(line)] * 2).variograms([a, b])
    right = [np.mean((a[k:] - a[:-k]) * (b[k:] - b[:-k])) / 2 for k in (1, 2)]
    close(found[0, 1].semivariance, right)
    close(jc.prepare_cross(line).variograms([a, b])[0, 1].semivariance, right)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("catalogue", lambda plan: plan.fit_map(RANDOMS, "gaussian"), "no values at fixed places"),
        ("box", lambda plan: plan.variograms([RANDOMS]), "no values at fixed places"),
        ("box", lambda plan: plan.intervals(RANDOMS), "no values at fixed places"),
        ("box", lambda plan: plan.simulate(KEY, Exponential(), mean=1), "mean does not apply"),
        ("box", lambda plan: plan.covariance(Exponential(1.0, 1.0)), "count"),
        ("map", lambda plan: plan.covariance(Exponential(), count=9), "count does not apply"),
        ("map", lambda plan: plan.w_covariance(Exponential(1.0, 1.0)), "pass mean"),
        ("map", lambda plan: plan.labels_of(RANDOMS), "is for maps"),
        ("map", lambda plan: plan[0, 0], "Only a joint plan"),
        ("cross", lambda plan: plan.intervals(WEIGHTS), "each map's own"),
        ("cross", lambda plan: plan.error_bars(plan(WEIGHTS, WEIGHTS)), "pass maps"),
        ("maps", lambda plan: plan([WEIGHTS] * 2, [WEIGHTS] * 2), "given to its own plan"),
        ("maps", lambda plan: jc.prepare_joint([plan]), "holds a joint plan"),
    ],
)
def test_what_does_not_apply_says_why(name, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(plan_of(name))
