"""The plots."""

from types import SimpleNamespace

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
    np.testing.assert_array_equal(
        np.float64(shown), np.where(c.valid, result.field_correlation, np.nan)
    )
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
    assert jc.plot.estimate(mean, axes[0]).get_yscale() == "log"
    assert (
        jc.plot.estimate(mean.relative_to("bins"), axes[1]).get_yscale(),
        axes[1].get_xscale(),
    ) == ("linear", "log")


def curves(ax):
    """The corrected points, and each labelled line."""
    lines = {line.get_label(): np.float64(line.get_ydata()) for line in ax.lines}
    return lines | {"points": np.float64(ax.containers[0].lines[0].get_ydata())}


def test_every_curve_of_a_plot_has_one_zero():
    grid, axes = jc.Grid(60, [0, 2, 4, 8]), Figure().subplots(4)
    mean, other = (jc.expected(grid, jc.models.Exponential(x, 8.0)) for x in (1.0, 2.0))
    fit = SimpleNamespace(predicted=other.relative_to("pairs"))
    limits = tuple(np.add.outer([-0.1, 0.1], np.asarray(mean.correlation)))
    drawn = curves(jc.plot.estimate(mean, axes[0], fit=fit, intervals=limits))
    close([drawn["points"], drawn["fit"] / 2], [mean.field_correlation] * 2)
    close(drawn["naive"], mean.naive)
    close(axes[0].collections[0].get_paths()[0].vertices[:, 1].max(), drawn["points"][0] + 0.1)
    close(curves(jc.plot.residuals(mean, fit, axes[1]))["points"], -mean.field_correlation)

    drawn = curves(jc.plot.estimate(mean.relative_to("bins"), axes[2], fit=fit))
    close([drawn["points"], drawn["fit"] / 2], [mean.correlation] * 2)
    close(drawn["naive"], mean.naive - mean.naive.mean())
    jc.plot.estimate(mean.with_covariance(np.eye(3)), axes[3])
    assert axes[3].containers[0].get_label().endswith("errors of the shape alone")


def test_a_nearly_empty_bin_does_not_set_the_scale():
    values = np.random.default_rng(0).normal(size=(16, 16))
    values[::15, ::15] = 6  # The last bin holds only the pairs of opposite corners.
    grid, axes = jc.Grid(values.shape, [0, 0.5, 5, 10, 15, 21, 22]), Figure().subplots(2)
    result = jc.estimate(grid, values)
    low, high = jc.plot.estimate(result, axes[0]).get_ylim()
    shape = result.field_correlation
    assert low < shape[:-1].min() and shape[0] < high < 2 * shape[0] < shape[-1] / 5
    values[0, ::15] *= -1
    variogram = jc.variogram(grid, values)
    assert jc.plot.variogram(variogram, axes[1]).get_ylim()[1] < variogram.semivariance[-1] / 5


def test_an_interval_without_a_limit_runs_off_the_plot():
    mean = jc.expected(jc.Grid(9, [0, 2, 4, 9]), jc.models.Exponential(1.0, 3.0))
    shape = np.asarray(mean.correlation)
    ax = jc.plot.estimate(
        mean, Figure().subplots(), intervals=(shape - 0.1, shape + [np.inf, 0, 0])
    )
    band = ax.collections[0].get_paths()[0].vertices
    assert band[:, 0].min() == 1 and band[:, 1].max() > ax.get_ylim()[1] < 1
