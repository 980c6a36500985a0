"""The geometries against each other, and at their smallest."""

import numpy as np
import oracle
import pytest
from cases import close

import jaxcorr as jc


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["tophat", "linear"])
def test_points_on_a_grid_equal_the_grid(basis):
    rng, shape, edges = np.random.default_rng(0), (23, 31), [0.5, 1, 1.5, 2.5, 5, 6.5]
    values, weights = rng.normal(size=shape), rng.random(shape)
    grid = jc.estimate(jc.Grid(shape, edges, spacing=(0.5, 0.3), basis=basis), values, weights)
    points = jc.Points(oracle.grid_positions(shape, (0.5, 0.3)), edges, basis=basis)
    close(jc.estimate(points, values.ravel(), weights.ravel()).correlation, grid.correlation)


def test_one_sample_and_one_bin():
    for geometry in (jc.Grid(1, [0, 1]), jc.Points([3.0], [0, 1])):
        result = jc.estimate(geometry, [2.0])
        assert (result.mean, result.correlation[0]) == (2, 0)
