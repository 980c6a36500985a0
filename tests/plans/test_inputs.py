"""What is ignored, what is accepted, and what is refused."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case, close

import jaxcorr as jc

GRID, ONES = jc.Grid((3, 4), [0, 1, 2, 4]), np.ones((3, 4))
MODEL = jc.models.Gaussian(1.0, 2.0)


def spoiled(value):
    array = ONES.copy()
    array[1, 2] = value
    return array


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.estimate(GRID, ONES.T), r"values has shape \(4, 3\).*\(3, 4\)"),
        (lambda: jc.estimate(GRID, np.ones((5, 3, 4))), "vmap"),
        (lambda: jc.estimate(GRID, ONES, ONES[0]), "weights has shape"),
        (lambda: jc.estimate(GRID, ONES, spoiled(-1)), r"weights is negative.*\[1, 2\]"),
        (lambda: jc.estimate(GRID, spoiled(np.nan)), "values is NaN.*zero weight"),
        (lambda: jc.estimate(GRID, ONES, 0 * ONES), "Nothing is observed"),
        (lambda: jc.estimate(GRID, ONES, noise_variance=-1), "noise_variance is negative"),
        (lambda: jc.estimate(GRID, ONES * 1j), "real numbers"),
        (lambda: jc.estimate(ONES, GRID), "geometry must be"),
        (lambda: jc.estimate_counts(GRID, spoiled(-1), 1), "counts is negative"),
        (lambda: jc.estimate_counts(GRID, ONES, spoiled(-1)), "exposure is negative"),
        (lambda: jc.estimate_counts(GRID, ONES, None), "exposure is None"),
        (lambda: jc.estimate_counts(GRID, ONES, 1, spurious=-ONES), "spurious is negative"),
        (lambda: jc.estimate_cross(GRID, ONES, ONES, None, -ONES), "weights_b is negative"),
        (lambda: jc.reconstruct(np.eye(3), np.ones(4)), "matrix has shape"),
        (lambda: jc.Grid((3, 4), [0, 2, 1]), "increasing.*sort"),
        (lambda: jc.Grid((3, 4), [-1, 2]), "negative"),
        (lambda: jc.Grid((3, 4), 8), "linear_edges"),
        (lambda: jc.Grid((3, 0), [0, 1]), "shape must be at least 1"),
        (lambda: jc.Grid((3, 4), [0, 1], spacing=-1), "spacing must be positive"),
        (lambda: jc.Grid((3, 4), [0, 1], footprint=0 * ONES), "nothing is observed"),
        (lambda: jc.Grid((3, 4), [0, 1], footprint=ONES / 2), "true or false"),
        (lambda: jc.Grid((3, 4), [0, 1], basis="cubic"), "basis"),
        (lambda: jc.Grid((10**5, 10**5), [0, 1]), r"too large.*GiB.*limit is 16 GiB"),
        (lambda: jc.Points([0, np.nan], [0, 1]), "sample 1"),
        (lambda: jc.Sphere([0, 10], [0, 100], [0, 1]), "lat must lie"),
        (lambda: jc.log_edges(0, 1, 4), "0 < lower"),
        (lambda: jc.linear_edges(0, 1, 10**9), "limit"),
        (lambda: jc.models.Gaussian(1, -2), "length must be positive"),
        (lambda: jc.models.Tabulated([1, 0], [1, 2]), "increasing"),
        (lambda: jc.expected(GRID, lambda r: 1 / r), "not finite at separation 0"),
        (lambda: jc.expected(GRID, lambda r: np.exp(-r)), "jax.numpy"),
        (lambda: jc.covariance(jc.Grid((99, 99), [0, 200]), MODEL), "stochastic_covariance"),
        (lambda: jc.covariance_counts(GRID, MODEL, -1, 1), "mean must be"),
        (lambda: jc.pair_weights(GRID, MODEL, noise_variance=1), "basis='linear'"),
        (lambda: jc.optimize_weights(GRID, MODEL, exposure=1), "pass mean"),
        (lambda: jc.optimize_weights(GRID, MODEL, bins=[9]), "3 bins"),
        (lambda: jc.simulate.counts(jax.random.key(0), -ONES, 1), "rate is negative"),
        (lambda: jc.simulate.lognormal(jax.random.key(0), GRID, MODEL, 0), "positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_memory_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("JAXCORR_MEMORY_GIB", "0.001")
    with pytest.raises(ValueError, match="limit is 0.001 GiB"):
        jc.Grid((100, 100), [0, 1])


def test_bad_traced_values_give_nan():
    @jax.jit
    def run(counts, exposure, spurious, weights, edges):
        grid = jc.Grid((3, 4), edges)
        result = jc.estimate_counts(grid, counts, exposure, spurious=spurious, weights=weights)
        return jnp.concatenate([result.correlation, result.naive, result.w, result.mean[None]])

    good = [ONES * 2, ONES, ONES / 2, ONES, np.array([0.0, 1, 2, 4])]
    assert np.isfinite(run(*good)).all()
    bad = [(k, spoiled(x)) for k in range(4) for x in (-1, np.nan, np.inf)]
    for k, value in [*bad, (1, 0 * ONES), (3, 0 * ONES), (4, np.array([0.0, 2, 1, 4]))]:
        assert np.isnan(run(*good[:k], value, *good[k + 1 :])).all()


def test_unobserved_samples_are_ignored_in_values_and_gradients():
    c = case("grid2")
    exposure = np.where(c.values > 4, 0, c.exposure)
    seen = (c.alpha.reshape(7, 9) > 0) & (exposure > 0)

    @jax.jit
    @jax.value_and_grad
    def loss(maps):
        result = jc.estimate_counts(c.geometry, *maps[:2], spurious=maps[2], weights=maps[3])
        return jnp.sum(result.correlation**2)

    clean = [c.counts * 1.0, exposure, c.spurious, c.weights]
    dirty = [np.where(seen | (x == 0), x, np.nan) for x in clean]
    (value, gradient), (desired, desired_gradient) = loss(dirty), loss(clean)
    close(value, desired)
    close(gradient, desired_gradient)
    assert not np.asarray(gradient)[:, ~seen].any()


def test_masked_integer_big_endian_and_list_inputs():
    counts = np.arange(12).reshape(3, 4) ** 2 % 7
    desired = jc.estimate(GRID, counts * 1.0, spoiled(0)).correlation
    masked = np.ma.masked_invalid(counts * spoiled(np.nan))
    for values, weights in (
        (masked, None),
        (counts, np.ma.masked_equal(spoiled(9), 9)),
        (counts.astype(">i2"), spoiled(0).astype(">f8")),
        (counts.tolist(), spoiled(0) > 0),
    ):
        close(jc.estimate(GRID, values, weights).correlation, desired)


def test_an_estimate_is_immutable_and_prints_as_a_table():
    c = case("grid1")
    result = jc.estimate(c.geometry, c.values, c.weights)
    lines, shapes = str(result).splitlines(), ["field_correlation", "naive"]
    assert lines[0].split() == ["separation", "lower", "upper", *shapes]
    assert float(lines[1].split()[3]) == pytest.approx(float(result.field_correlation[0]), rel=1e-4)
    assert float(lines[1].split()[-1]) == pytest.approx(float(result.naive[0]), rel=1e-4)
    assert lines[2].split()[-2:] == ["--", "--"]
    with pytest.raises(AttributeError):
        result.mean = 0


def test_importing_changes_nothing_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxcorr; "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "print({'astropy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
