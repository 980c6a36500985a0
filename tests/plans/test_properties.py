"""Where options meet: the oracle, and what must not change a result."""

import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import jax
import numpy as np
import oracle
import pytest
from cases import close
from hypothesis import assume
from hypothesis import strategies as st
from scenarios import for_all, scenarios, solution

import jaxcorr as jc


def same(found, right, factor=1.0, tolerance=1e-7):
    np.testing.assert_array_equal(found.valid, right.valid)
    close(found.correlation, factor * right.correlation, tolerance)
    close(found.naive, factor * right.naive, tolerance)
    close(found.w, right.w, tolerance)
    assert found.hidden_modes == right.hidden_modes


def check_stacks_and_files(a, b, c):
    """Of three fields' estimates. Returns their stack."""
    whole = jc.stack([a, b, c], errors=None)
    same(jc.stack([a], errors=None), a)
    nested = jc.stack([jc.stack([c, a], errors=None), b], errors=None)
    same(nested, whole)
    close(nested.pair_weight, whole.pair_weight)
    with tempfile.TemporaryDirectory() as folder:
        jc.io.save(Path(folder, "a.ecsv"), a)
        loaded = jc.io.load(Path(folder, "a.ecsv")).estimate
    same(jc.stack([loaded, b, c], errors=None), whole)
    for name in ("correlation", "error", "means", "amplitudes", "amplitudes_b", "direction"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(a, name))
    return whole


@for_all(2, 25, scenarios())
def test_maps(scenario):
    geometry, fields = scenario.geometry(), [scenario.maps(field) for field in range(3)]
    d, shown, modes = scenario.membership(geometry.bins)
    sums = [scenario.sums(d, maps) for maps in fields]
    # Bins that the samples cannot tell apart have their own tests, and no one right answer.
    assume(all(solution(normal, norm, norm, modes)[1] > 1e-6 for normal, norm, *_ in sums))
    assume(np.count_nonzero(sums[0][2][shown]) > 1 + len(modes))

    def check_against(estimate, normal, norm, n, naive, corrected, tolerance=1e-7):
        valid = norm[shown] > 1e-12 * norm.max()
        np.testing.assert_array_equal(estimate.valid, valid)
        if not is_smooth:  # The smooth correction solves other equations, and must do better.
            shape = solution(normal, norm, corrected, modes)[0][shown]
            close(estimate.correlation, oracle.centred(shape, valid), tolerance)
        close(estimate.pair_weight, n[shown])
        if naive is not None:
            close(estimate.naive[valid], naive[shown][valid] / n[shown][valid], 1e-8)

    plans, estimates = zip(*(scenario.measure(geometry, maps) for maps in fields), strict=True)
    smoothings = [plan.measurement.coupling.smoothing for plan in plans]
    is_smooth = any(x is not None and x.is_used for x in smoothings)
    check_against(estimates[0], *sums[0])
    check_against(check_stacks_and_files(*estimates), *map(sum, zip(*sums, strict=True)))

    length = 0.3 * scenario.r.max()
    sigma = scenario.covariance(lambda r: np.exp(-r / length))
    *response, _, mean = scenario.sums(d, fields[0], sigma)
    expected = plans[0].expected(jc.models.Exponential(1.0, length))
    check_against(expected, *response, None, mean, 0.1 if scenario.slop else 1e-7)
    if is_smooth:
        both = (
            scenario.best_fit(d, fields[0], sigma, modes),
            solution(*response[:2], mean, modes)[0],
        )
        right, steps = (oracle.centred(x[shown], np.asarray(expected.valid)) for x in both)
        close(expected.correlation, right, 1e-7 + np.abs(steps - right).max() / np.abs(right).max())

    shuffled = scenario.geometry(shuffled=True)
    same(scenario.measure(shuffled, fields[0], shuffled=True)[1], estimates[0])
    stretched = scenario.geometry(stretch=3.7)
    same(scenario.measure(stretched, fields[0], factor=1e3)[1], estimates[0], 1e6)
    swapped = scenario.measure(geometry, fields[0][::-1])[1]
    same(swapped, estimates[0])
    close(swapped.means, estimates[0].means[::-1])


catalogues = st.fixed_dictionaries(
    {
        "space": st.sampled_from(["plane", "sky", "line", "volume"]),
        "second": st.sampled_from(["own randoms", "same randoms", None]),
        "templates": st.sampled_from([True, False]),
        "trend": st.sampled_from([0, 1]),
        "first": st.sampled_from([0.05, 0.0]),
        "seed": st.integers(0, 1000),
    }
)


def catalogue(case, field=0, *, shuffled=False, swapped=False, stretch=1.0):
    """One field's estimate. If stretched, its lengths and weights are in other units."""
    rng = np.random.default_rng([case["seed"], field])
    ndim, sky = {"line": 1, "volume": 3}.get(case["space"], 2), case["space"] == "sky"
    size, unit, other_unit = (40, u.deg, u.rad) if sky else (stretch, u.km, u.m)

    def points(count):
        x, weights = rng.random((count, ndim)), rng.uniform(0.5, 2, count)
        order = np.random.default_rng(0).permutation(count) if shuffled else slice(None)
        x, weights = x[order], weights[order] * stretch
        templates = np.sin(7 * x[:, 0]) * stretch if case["templates"] else None
        return (size * x * unit).to(unit if stretch == 1 else other_unit), weights, templates

    objects, randoms = [points(64) for _ in "ab"], [points(400) for _ in "ab"]
    if swapped and case["second"]:
        objects, randoms = objects[::-1], randoms[:: -1 if case["second"] == "own randoms" else 1]
    options = dict(zip(("weights", "templates"), objects[0][1:], strict=True))
    options |= zip(("random_weights", "random_templates"), randoms[0][1:], strict=True)
    if case["second"]:
        options |= zip(("other", "other_weights", "other_templates"), objects[1], strict=True)
    if case["second"] == "own randoms":
        names = "other_randoms", "other_random_weights", "other_random_templates"
        options |= zip(names, randoms[1], strict=True)
    edges = np.array([case["first"], 0.15, 0.3, 0.5, 0.7]) * size * unit
    return jc.estimate_catalogue(
        objects[0][0], randoms[0][0], edges, sky=sky, trend=case["trend"], area=2.0, **options
    )


@for_all(1, 6, catalogues)
def test_catalogues(case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The randoms miss")
        a, b, c = (catalogue(case, field) for field in range(3))
        same(catalogue(case, shuffled=True), a)
        same(catalogue(case, stretch=3.7), a, 3.7**2)
        same(catalogue(case, swapped=True), a)
    check_stacks_and_files(a, b, c)


@pytest.mark.slow
def test_swapping_catalogues_with_a_trend_and_unlike_footprints():
    rng, edges = np.random.default_rng(1), [0.01, 0.1, 0.3, 0.8, 2.3]
    a, b = rng.random((150, 2)), rng.random((150, 2)) ** [0.6, 1] * [2, 1]
    ra, rb = rng.random((1500, 2)), rng.random((1500, 2)) * [2, 1]
    close(
        jc.estimate_catalogue(a, ra, edges, other=b, other_randoms=rb, trend=1).w,
        jc.estimate_catalogue(b, rb, edges, other=a, other_randoms=ra, trend=1).w,
        1e-7,
    )


@pytest.mark.slow
def test_a_stack_of_one_jackknife_is_fitted_as_it_is():
    plan, model = (
        jc.prepare(jc.Grid((16, 16), np.arange(0, 17, 2))),
        jc.models.Exponential(1.0, 0.5),
    )
    one = jc.stack(jax.vmap(plan)(np.random.default_rng(0).normal(size=(10, 16, 16))))
    again = jc.stack([one], errors="propagate")
    close(*(plan.fit(x, model, fixed="length").errors.amplitude for x in (again, one)), 1e-6)
    assert jc.stack([one, one], errors="propagate").jackknife_parts == pytest.approx(19)
