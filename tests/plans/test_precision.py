"""Float32: range, round-off and result types."""

import jax
import numpy as np
import oracle
import pytest
from cases import case, close, slow_but, vignetted

import jaxcorr as jc


def compare_precisions(grid, counts, exposure, spurious):
    exact = jc.estimate_counts(grid, counts, exposure, spurious=spurious)
    share = np.asarray(exact.pair_weight) / np.sum(exact.pair_weight)
    assert (share == 0).sum() >= 5
    for factor in (1, 1e8):
        with jax.enable_x64(False):
            run = jax.jit(lambda *args: jc.estimate_counts(*args[:3], spurious=args[3]))
            rough = jax.device_get(run(grid, counts, exposure * factor, spurious))
        assert rough.correlation.dtype == np.float32
        assert not rough.valid[share == 0].any() and rough.valid[share > 1e-5].all()
        shape = oracle.centred(exact.correlation, rough.valid)
        close(rough.correlation.astype(float) * factor**2, shape, 2e-3)


@pytest.mark.slow
def test_a_round_field_with_empty_bins():
    vignette = vignetted((96, 96))
    exposure = 3e3 * vignette * (vignette > 0.5)
    counts = np.random.default_rng(0).poisson(1e-3 * exposure * vignette + 0.1)
    compare_precisions(jc.Grid((96, 96), np.linspace(0, 135, 25)), counts, exposure, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("bins", [16, 32, 64])
def test_rosat(data, bins):
    from astropy.io import fits

    names = ("counts", "exposure", "background")
    maps = [fits.getdata(data / f"rosat/{name}.fits.gz").astype(float) for name in names]
    compare_precisions(jc.Grid((512, 512), np.linspace(0, 723, bins + 1)), *maps)


@pytest.mark.parametrize("name", slow_but(["grid_linear", "points2", "sphere_linear"], "points2"))
def test_results_follow_the_inputs_precision_over_a_wide_range(name):
    c = case(name)
    exact = jc.estimate(c.geometry, c.values, c.weights)
    for scale, weight in ((1e-12, 1e11), (1e15, 1e-20)):
        rough = jc.estimate(
            c.geometry, np.float32(c.values * scale), np.float32(c.weights * weight)
        )
        assert rough.correlation.dtype == rough.separation.dtype == np.float32
        np.testing.assert_array_equal(rough.valid, c.valid)
        close(np.asarray(rough.correlation, float) / scale**2, exact.correlation, 1e-3)


@pytest.mark.parametrize("basis", slow_but(["tophat", "linear"], "tophat"))
def test_small_separations_far_from_the_origin(basis, float32):
    rng, edges = np.random.default_rng(0), np.linspace(0, 3e-5, 6)
    # Two tight clumps, far from the origin and from each other.
    x = 2e-5 * rng.random((80, 2)) + np.repeat([[211.0, 47.0], [33.0, -20.0]], 40, axis=0)
    a = rng.random(80)
    for geometry, r in (
        (jc.Points(x + 1e4, edges, basis=basis), oracle.euclidean(x)),
        (jc.Sphere(*x.T, edges, basis=basis), oracle.great_circle(*x.T)),
    ):
        sums = oracle.pair_sums(oracle.membership(r * 1e5, edges * 1e5, basis), a, a)
        close(jc.pair_sums(geometry, a)[:4], sums[:4], 1e-5)


@pytest.mark.parametrize("offset", slow_but([1e3, 1e6, 2.4e9], 2.4e9))
def test_a_template_with_a_large_offset_is_removed(offset):
    rng = np.random.default_rng(1)
    field, template = rng.normal(size=(2, 12, 13))
    grid = jc.Grid(field.shape, jc.linear_edges(0, 12, 6))
    values = field + 30 * template
    right = jc.estimate(grid, field, templates=template)
    with jax.enable_x64(False):
        rough = jc.estimate(grid, np.float32(values), templates=offset + template)
    assert rough.correlation.dtype == np.float32
    close(rough.correlation, right.correlation, 1e-3)
    # The mean is still that of the map less the template as it was given.
    design = np.c_[np.ones(field.size), template.ravel()]
    level, slope = np.linalg.lstsq(design, values.ravel())[0]
    assert rough.mean == pytest.approx(level - slope * offset, rel=1e-4)


def test_values_too_faint_to_square_are_refused(float32):
    grid, values = jc.Grid((6, 6), [0, 2, 4, 8]), np.random.default_rng(0).normal(size=(6, 6))
    plan = jc.prepare(grid)
    for faint in (np.float32(1e-20 * values), 1e-50 * values, 1e-14 + 1e-20 * values):
        with pytest.raises(ValueError, match="too little to square in float32"):
            plan(faint)
    with pytest.raises(ValueError, match="too little to square in float32"):
        jc.estimate_counts(grid, np.round(values**2), 1e20)
    with pytest.raises(ValueError, match="too little to square in float32"):
        jc.pair_sums(grid, 1e-20 * values)
    faint, least, even = jax.vmap(plan)(np.multiply.outer([1e-20, 1e-16, 0], values)).correlation
    assert np.isnan(faint).all() and not even.any()
    close(np.float64(least) * 1e32, plan(values).correlation, 1e-5)
