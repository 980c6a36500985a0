"""The helpers that other tests rely on must fail on a broken result."""

import numpy as np
import pytest
from cases import close, sigmas
from jaxtyping import TypeCheckError

from jaxcorr.errors.cells import MergedSamples, spaced

DRAWS = np.array([[1.0, 0.0], [3.0, 4.0]])


def test_sigmas_counts_standard_errors():
    assert sigmas(DRAWS, [-1, 0]) == pytest.approx(3)


@pytest.mark.parametrize(
    "broken", [DRAWS * [1, np.nan], DRAWS + [0, np.inf], DRAWS * [1, 0], DRAWS[:, :0], DRAWS[:1]]
)
def test_sigmas_fails_on_a_broken_result(broken):
    with pytest.raises(AssertionError):
        sigmas(broken, 0)


@pytest.mark.parametrize("broken", [DRAWS * [1, np.nan], DRAWS[:, :0]])
def test_close_fails_on_a_broken_result(broken):
    with pytest.raises(AssertionError):
        close(broken, DRAWS)


def test_the_package_is_tested_with_its_shapes_checked():
    with pytest.raises(TypeCheckError, match="levels"):
        spaced(np.ones(3), DRAWS)
    with pytest.raises(TypeCheckError, match="shares"):
        MergedSamples(np.zeros(3, int), np.ones(4), np.ones(1))
