"""What a JAX user expects of results, keys and names; and the docstrings' examples."""

import doctest
import inspect

import jax
import numpy as np
import pytest
from cases import case, close

import jaxcorr as jc

EXAMPLED = [
    *(jc.Grid, jc.Points, jc.Sphere, jc.Healpix, jc.prepare, jc.prepare_counts, jc.prepare_cross),
    *(jc.estimate, jc.estimate_counts, jc.estimate_cross, jc.estimate_catalogue, jc.variogram),
    *(jc.stack, jc.expected, jc.covariance, jc.fit, jc.optimize_weights, jc.simulate.sampler),
]


@pytest.mark.slow
@pytest.mark.parametrize("function", EXAMPLED, ids=lambda x: x.__name__)
def test_the_docstrings_example(function):
    names, text = {"jc": jc, "np": np, "jax": jax}, inspect.getdoc(function)
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, "", "", 0)
    )
    assert result.attempted and not result.failed


def test_a_batch_is_indexed_and_one_estimate_becomes_a_table():
    c = case("grid1")
    plan, maps = jc.prepare(c.geometry, c.weights), np.stack([c.values, c.exposure, c.spurious])
    batch = jax.vmap(plan)(maps)
    close([x.correlation for x in batch], [plan(x).correlation for x in maps])
    close(jc.stack(batch[1:]).error, jc.stack([plan(x) for x in maps[1:]]).error)
    shown = np.where(c.valid, plan(maps[2]).correlation, np.nan)
    np.testing.assert_allclose(batch[-1].to_pandas()["correlation"], shown)
    np.testing.assert_allclose(batch[2].to_table()["correlation"].filled(np.nan), shown)
    with pytest.raises(TypeError, match="not a batch"):
        batch[0][0]
    assert "shape (6,)" in repr(jax.eval_shape(plan, maps[0]))


def test_a_seed_as_a_key_shows_the_mend():
    grid, model = case("grid1").geometry, jc.models.Exponential(1.0, 1.0)
    for call in (jc.simulate.gaussian, jc.stochastic_covariance):
        with pytest.raises(TypeError, match=r"jax.random.key\(7\)"):
            call(7, grid, model)


def test_names_can_be_found():
    assert {"io", "plot", "Fit", "Variogram", "Geometry"} <= set(dir(jc))
    assert isinstance(case("grid1").geometry, jc.Geometry) and jc.io.read and jc.plot.estimate


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="no unit") as caught:
        jc.Points(np.arange(5).astype("m8[D]"), [0, 2, 5])
    assert caught[0].filename == __file__
