"""The default bins of a file, and the models of pixels that were merged."""

import jax
import numpy as np
import oracle
import pytest
from astropy.io import fits
from astropy_healpix import healpix_to_lonlat
from cases import close

import jaxcorr as jc
from jaxcorr.models import Anisotropic, Exponential, Gaussian, Nugget

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
SITES = np.random.default_rng(0).uniform(0, 100, (40, 2))


def table():
    np.savetxt(
        "a.csv", np.c_[SITES, np.sin(SITES[:, 0])], "%.17g", ",", header="x,y,v", comments=""
    )
    return "a.csv"


def image(values):
    np.save("a.npy", values)
    return "a.npy"


@pytest.mark.parametrize("kind", ["table", "image"])
def test_white_noise_is_no_correlation_in_the_default_bins(kind):
    data = jc.io.read(table() if kind == "table" else image(np.eye(6) / 3), bins=4, unit="pix")
    size = data.geometry.size
    each = jax.vmap(data.plan)(np.eye(size).reshape(-1, *data.geometry.shape))
    # The sum is the exact mean, and the field's zero is the mean over all pairs.
    close(each.field_correlation.sum(axis=0), np.full(4, -1 / size), 1e-8)


def test_self_pairs_are_shown_for_counts_or_if_asked_for():
    for options in ({"exposure": 1}, {"min_sep": 0}, {"zero_lag": True}):
        assert jc.io.read(image(np.eye(6)), unit="pix", **options).settings["edges"][0] == 0


def test_default_bins_span_the_observed_pixels():
    x = oracle.grid_positions((20, 30))
    seen = np.hypot(*(x - [8, 11]).T) < 6.5
    data = jc.io.read(image(np.where(seen, x[:, 0] / 7, np.nan).reshape(20, 30)), unit="pix")
    close(data.settings["edges"][-1], oracle.euclidean(x[seen]).max())


def test_a_variogram_spans_half_the_field_and_counts_its_pairs():
    found = jc.io.read(table(), bins=5, variogram=True).measure().variogram
    r = oracle.euclidean(SITES)[np.triu_indices(len(SITES), 1)]
    right = np.histogram(r, 5, (0, r.max() / 2))[0]
    np.testing.assert_array_equal(found.pairs, right)
    assert [int(line.split()[-1]) for line in repr(found).splitlines()[1:]] == right.tolist()


def between_blocks(plan):
    """The function from a model to the covariance that the plan gives its merged pixels."""
    pairs = plan.measurement.geometry.space.all_pairs()
    return lambda model: jc.bins.kernels.evaluate(plan.measurement.blurred(model), pairs)


def test_a_model_is_averaged_over_merged_pixels_even_once_saved():
    data = jc.io.read(image(np.eye(24, 36) / 3), [0, 5, 12, 45], rebin=4, unit="pix")
    jc.io.save("a.ecsv", data.measure())
    (plan,) = jc.io.load("a.ecsv").plans()
    x = oracle.grid_positions((24, 36))
    lag = x[:, None] - x
    for model, fine in (
        (Exponential(1.0, 3.0) + Nugget(2.0), np.exp(-oracle.euclidean(x) / 3) + 2 * np.eye(864)),
        (Anisotropic(Gaussian(1.0, 9.0), 0.5, 0.0), np.exp(-((lag / [9, 4.5]) ** 2).sum(-1) / 2)),
    ):
        right = fine.reshape(6, 4, 9, 4, 6, 4, 9, 4).mean((1, 3, 5, 7)).reshape(54, 54)
        close(between_blocks(plan)(model), right, 5e-4)


def test_so_it_is_over_merged_pixels_on_the_sphere():
    column = fits.Column("T", "D", array=np.sin(np.arange(12 * 8**2)))
    header = fits.Header({"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 8})
    fits.BinTableHDU.from_columns([column], header).writeto("a.fits")
    plan = jc.io.read("a.fits", [0, 1, 20, 40, 180], rebin=2).plan
    r = oracle.great_circle(*(x.deg for x in healpix_to_lonlat(np.arange(768), 8, order="nested")))
    right = (np.exp(-r / 10) + np.eye(768)).reshape(192, 4, 192, 4).mean((1, 3))
    found = between_blocks(plan)(Exponential(1.0, 10.0) + Nugget(1.0))
    close(found, right, 0.05)
    close(np.trace(found), np.trace(right), 0.01)
    close(np.sum(found), np.sum(right), 0.01)
    with pytest.raises(ValueError, match="only on a flat grid"):
        plan.simulate(jax.random.key(0), Nugget(1.0))


def test_none_is_the_default_of_every_option():
    given = jc.io.read(table(), basis=None, trend=None, log=None)
    assert given.settings == jc.io.read(table()).settings and given.settings["basis"] == "tophat"
