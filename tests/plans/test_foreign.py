"""Quantities, dates, pandas and xarray in the library, and the settings of a user's JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from astropy.time import Time
from cases import case, close

import jaxcorr as jc

RNG = np.random.default_rng(0)
MAP, GRID = RNG.normal(size=(6, 6)), jc.Grid((6, 6), [0, 2, 4, 8])
STEPS = np.array([0, 1, 13, 40])


@pytest.mark.slow
def test_lengths_are_converted_to_the_edges_unit():
    rng = np.random.default_rng(1)
    grid = jc.Grid(
        (2, 3), jc.linear_edges(0, 3 * u.arcmin, 3), spacing=[20 * u.arcsec, 1 * u.arcmin]
    )
    close(grid.separations(), oracle.euclidean(oracle.grid_positions((2, 3), (1 / 3, 1))))
    close(jc.Points(STEPS * u.m, [0, 1] * u.km).separations(), oracle.euclidean(STEPS / 1000))
    lon, lat = rng.uniform(0, 1, (2, 5))
    r = oracle.great_circle(*np.degrees([lon, lat]))
    close(jc.Sphere(lon * u.rad, lat * u.rad, [0, 90]).separations(), r)
    close(jc.Sphere(SkyCoord(lon, lat, unit="rad"), [0, 9000] * u.arcmin).separations(), 60 * r)
    with pytest.raises(ValueError, match="cannot be converted"):
        jc.Points(STEPS * u.s, [0, 1] * u.km)
    with pytest.warns(UserWarning, match="taking both to be in m"):
        jc.Points(STEPS * u.m, [0, 1])
    with pytest.raises(TypeError, match="length has the unit km"):
        jc.models.Gaussian(1, 2 * u.km)
    with pytest.raises(ValueError, match="one unit"):
        jc.stack(
            [jc.estimate(jc.Grid(3, [0, 1, 2] * x, spacing=1 * x), MAP[0, :3]) for x in (u.m, u.km)]
        )


def test_dates_durations_and_epochs():
    dates, r = np.datetime64("2024-02-20") + STEPS, oracle.euclidean(STEPS)
    days = np.array([0, 50], "m8[D]")
    for positions in (
        dates,
        dates.astype("M8[ns]"),
        pd.Series(dates).dt.tz_localize("UTC"),
        pd.DatetimeIndex(dates, tz="UTC").tz_convert("Europe/Berlin"),  # The clocks change.
        Time(dates),
        STEPS.astype("m8[D]").astype("m8[us]"),
    ):
        close(jc.Points(positions, days).separations(), r)
    close(jc.Points(dates, [0, 2000] * u.h).separations(), 24 * r)
    close(jc.Points(1_700_000_000_000_000_001 + STEPS, [0, 50]).separations(), r)
    with pytest.raises(TypeError, match="edges must be durations"):
        jc.Points(dates, [0, 50])


def test_the_noise_is_put_in_the_values_unit():
    result = jc.estimate(GRID, MAP * u.K, noise_variance=5e5 * u.mK**2)
    close(result.correlation, jc.estimate(GRID, MAP, noise_variance=0.5).correlation)
    with pytest.raises(ValueError, match="convert one"):
        jc.prepare(GRID, noise_variance=5e5 * u.mK**2)(MAP * u.K)


def test_gaps_of_healpix_and_pandas():
    seen, whole = MAP > -1, np.round(10 * MAP)
    right = jc.estimate(GRID, whole, seen).correlation
    nullable = pd.DataFrame(whole).astype("Int64").where(seen)
    for values in (np.where(seen, whole, np.float32(-1.6375e30)), nullable):
        close(jc.estimate(GRID, values).correlation, right)
    with pytest.raises(ValueError, match="UNSEEN"):
        jc.prepare(GRID)(np.where(seen, whole, -1.6375e30))


def test_xarray_dimensions_are_matched_by_name():
    rng = np.random.default_rng(1)
    weights = rng.random((6, 6))
    values, named = xr.DataArray(MAP, dims=("y", "x")), xr.DataArray(weights.T, dims=("x", "y"))
    right = jc.estimate(GRID, MAP, weights).correlation
    close(
        [jc.estimate(GRID, values, named).correlation, jc.prepare(GRID, named)(values).correlation],
        [right] * 2,
    )
    with pytest.raises(ValueError, match="along 'x' differ"):
        jc.estimate(GRID, values.assign_coords(x=range(6)), named.assign_coords(x=range(6, 0, -1)))


def test_the_mask_of_an_astropy_image_is_heeded_on_every_path():
    hit = MAP > 1
    image = CCDData(np.where(hit, 1e3, MAP), unit="adu", mask=hit)
    masked = np.ma.masked_array(MAP, hit)
    close(jc.estimate(GRID, image).naive, jc.estimate(GRID, MAP, 1.0 * ~hit).naive)
    close(jc.variogram(GRID, image).semivariance, jc.variogram(GRID, masked).semivariance)
    close(jc.pair_sums(GRID, image), jc.pair_sums(GRID, np.where(hit, 0, MAP)))
    close(jc.naive_correlation(GRID, image), jc.naive_correlation(GRID, masked))
    plan = jc.prepare(GRID)
    for call in (plan, lambda x: jc.prepare(GRID, templates=[x])):
        with pytest.raises(ValueError, match="masked"):
            call(image)


def test_a_plan_remembers_the_coordinates_that_it_was_made_with():
    axes = {"y": np.arange(6), "x": np.arange(6)}
    values, weights = xr.DataArray(MAP, axes), xr.DataArray(1 + MAP**2, axes)
    flipped = values.sortby("y", ascending=False)
    plan, right = jc.prepare(GRID, weights), jc.estimate(GRID, MAP, 1 + MAP**2).correlation
    close(plan(values.T.assign_coords(x=np.arange(6.0))).correlation, right)
    with_footprint = jc.Grid((6, 6), [0, 2, 4, 8], footprint=weights > 0)
    for call in (
        plan,
        lambda x: plan.fit_map(x, "exponential"),
        lambda x: jc.prepare(GRID, weights, groups=x > 0),
        lambda x: jc.prepare(GRID, weights, templates=[x]),
        lambda x: jc.estimate_cross(GRID, values, x),
        lambda x: jc.pair_sums(with_footprint, x),
    ):
        with pytest.raises(ValueError, match="coordinates along 'y' differ"):
            call(flipped)


def test_the_rows_of_a_table_must_be_in_one_order():
    table = pd.DataFrame({"x": STEPS, "z": MAP[0, :4]}, index=[3, 5, 8, 9])
    points = jc.Points(table[["x"]], [0, 20, 50])
    right = jc.estimate(points, MAP[0, :4]).naive
    close(jc.estimate(points, table.z.reset_index(drop=True)).naive, right)
    with pytest.raises(ValueError, match="align them first"):
        jc.estimate(points, table.z[::-1])
    with pytest.raises(ValueError, match="align them first"):
        jc.Sphere(table.x, table.z[::-1], [0, 90])


def test_a_rate_is_not_taken_for_counts():
    counts = np.round(MAP**2)
    with pytest.raises(ValueError, match="counts must hold counts, but is in ct / s"):
        jc.estimate_counts(GRID, counts * u.ct / u.s, 2 * u.s)
    with pytest.raises(ValueError, match="spurious must hold counts"):
        jc.prepare_counts(GRID, 2 * u.s, spurious=0.1 / u.s)


def test_transposed_positions_and_overflow_are_named():
    with pytest.raises(ValueError, match=r"\(D, N\) or \(x, y\)"):
        jc.Points((STEPS, STEPS), [0, 1])
    with pytest.raises(ValueError, match="overflows float32"):
        jc.estimate(GRID, np.float32(1e25 * MAP))


def test_a_large_mean_in_float32(float32):
    whole = np.round(3 * MAP)
    right = oracle.naive(
        oracle.membership(np.asarray(GRID.separations(), float), [0, 2, 4, 8]),
        whole.ravel(),
        np.ones(36),
    )
    for values in (np.float32(whole + 1e7), whole + 1e12):
        close(jc.estimate(GRID, values).naive, right, 1e-5)
        close(jc.estimate(GRID, values).mean, values.mean(), 1e-6)


@pytest.mark.slow
def test_a_function_that_changes_between_the_separations_tried_is_compiled_again():
    table = np.zeros(100)

    def model(r):
        return jnp.asarray(table)[jnp.round(10 * r).astype(int)]

    for entry in (20, 30):
        table[:] = np.arange(100) == entry
        close(
            jc.expected(GRID, model).naive,
            jc.expected(GRID, jc.models.Tabulated(np.arange(100) / 10, table.copy())).naive,
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid2", "points_hidden", "sphere_linear"])
def test_strict_promotion(name):
    c, model = case(name), jc.models.Exponential(1.0, 2.0)

    def work():
        plan = jc.prepare_counts(c.geometry, c.exposure, templates=c.spurious)
        joint = jc.stack([plan(c.counts), plan(c.counts + 1)]).relative_to("pairs")
        slope = jax.grad(lambda w: jc.estimate(c.geometry, c.values, w).w[0])(c.weights)
        batch = jax.vmap(plan)(np.stack([c.counts] * 2)).naive_w
        drawn = plan.simulate(jax.random.key(0), model, mean=3.0)
        return joint.covariance, slope, batch, drawn, plan.expected(model).correlation

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = work()
    for found, right in zip(strict, work(), strict=True):
        close(found, right)


def test_an_estimate_has_the_units_of_its_maps():
    image, named = CCDData(MAP, unit="adu"), xr.DataArray(MAP, attrs={"units": "degC"})
    assert jc.prepare(GRID)(MAP * u.mK).value_units == ("mK", "mK")
    assert jc.variogram(GRID, image).estimate.value_units == ("adu", "adu")
    assert jc.estimate_cross(GRID, named, MAP).value_units == ("degC", "")
    rate = jc.estimate_counts(GRID, np.round(MAP**2), 2 * u.ks).value_units[0]
    assert u.Unit(rate) == u.ct / u.ks
    found = jc.prepare_joint([jc.prepare(GRID)] * 2)([MAP * u.K, image])
    assert [found[pair].value_units for pair in ((0, 0), (1, 0))] == [("K", "K"), ("adu", "K")]


def test_a_joint_plan_has_the_coordinates_of_any_of_its_plans():
    values = xr.DataArray(MAP, {"y": np.arange(6), "x": np.arange(6)})
    plan = jc.prepare_joint([jc.prepare(GRID), jc.prepare(GRID, values**2)])
    close(plan([values.T, values]).correlation, plan([MAP, MAP]).correlation)
    with pytest.raises(ValueError, match="coordinates along 'x' differ"):
        plan([values[:, ::-1], MAP])
