"""Counts in cells."""

import numpy as np
import pytest
from cases import close, sigmas

import jaxcorr as jc


def test_cells_conserve_the_catalogue():
    rng = np.random.default_rng(0)
    x = rng.random((500, 2)) * [4, 3]
    cells = jc.counts_in_cells(x, [0, 1, 2, 5], 1.0, bounds=[[0, 4], [0, 3]])
    np.testing.assert_array_equal(cells.counts, np.histogram2d(*x.T, [range(5), range(4)])[0])
    close(cells.estimate().w, jc.estimate_counts(cells.geometry, cells.counts, 1.0).w)
    # Two points on a parallel, either side of longitude zero.
    sky = jc.counts_in_cells([[359.0, 60.0], [1.0, 60.0]], [0, 2], 0.1, sky=True)
    assert sky.counts.sum() == 2 and sky.geometry.spacing[0] * 10 == pytest.approx(1, rel=1e-4)
    with pytest.warns(UserWarning, match="randoms for each"):
        jc.counts_in_cells(x, [0, 5], 1.0, randoms=x[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["tophat", "linear"])
def test_sparse_randoms_leave_no_bias(basis):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="randoms"):
        cells = [
            jc.counts_in_cells(
                rng.random((rng.poisson(600), 2)) ** 0.7,
                [0, 0.04, 0.3, 0.7, 1.4],
                0.05,
                randoms=rng.random((1200, 2)) ** 0.7,
                bounds=[[0, 1], [0, 1]],
                basis=basis,
            )
            for _ in range(600)
        ]
    assert sigmas([each.estimate().w for each in cells], 0) < 4
    ignoring = [jc.estimate_counts(x.geometry, x.counts, x.exposure).w for x in cells]
    assert sigmas(ignoring, 0) > 10
