"""The plots."""

import jax
import numpy as np
from cases import case, close
from matplotlib.figure import Figure

import jaxcorr as jc


def test_plots_draw_the_numbers_on_the_axes_given(tmp_path):
    c, axes = case("grid1"), Figure().subplots(1, 4)
    result = jc.estimate(c.geometry, c.values, c.weights).with_covariance(np.eye(6))
    assert jc.plot.estimate(result, axes[0], unit="$\\broken{$") is axes[0]
    shown = axes[0].containers[0].lines[0].get_ydata()
    np.testing.assert_array_equal(np.float64(shown), np.where(c.valid, result.correlation, np.nan))
    jc.plot.bias_matrix([[0.5, -0.5], [-1, 1]], axes[1], subtract_identity=True)
    close(axes[1].images[0].get_array(), [[-0.5, -0.5], [-1, 0]])
    ensemble = jc.simulate.ensemble(jax.random.key(0), lambda k: jax.random.normal(k, (3,)), 20)
    jc.plot.bands([1, 2, 3], ensemble, axes[2])
    assert [band.get_label() for band in axes[2].collections] == ["95% of maps", "68% of maps"]
    jc.plot.weights([[1, 0], [2, 3]], axes[3])
    assert axes[3].images[0].get_array().mask.tolist() == [[False, True], [False, False]]
    axes[0].figure.savefig(tmp_path / "all.png")


def test_a_falling_shape_in_logarithmic_bins_gets_logarithmic_axes():
    grid, axes = jc.Grid(400, jc.log_edges(1, 16, 4)), Figure().subplots(3)
    mean = jc.expected(grid, jc.models.Exponential(1.0, 8.0))
    assert jc.plot.estimate(mean.relative_to("field"), axes[0]).get_yscale() == "log"
    assert (jc.plot.estimate(mean, axes[1]).get_yscale(), axes[1].get_xscale()) == ("linear", "log")
    fit = jc.Fit(*[None] * 4, mean.relative_to("field"), *[None] * 3)
    drawn = jc.plot.residuals(mean, fit, axes[2]).containers[0].lines[0].get_ydata()
    close(np.float64(drawn), mean.correlation - fit.predicted.correlation)
