"""Every form of a joint estimate is a linear map of its values, covariance and replicas."""

import functools

import jax
import numpy as np
import pytest
from cases import close
from matplotlib.figure import Figure

import jaxcorr as jc

RNG = np.random.default_rng(0)
MAPS = RNG.normal(size=(5, 2, 4, 5, 4)) + np.reshape([3, -2], (2, 1, 1, 1))
ROOT = RNG.normal(size=(12, 12))
MATRIX = ROOT @ ROOT.T
# The monopole and the quadrupole from two bins of μ, for each of two rings and three pairs.
LEGENDRE = np.kron(np.eye(3), np.kron([[0.5, 0.5], [-15 / 16, 15 / 16]], np.eye(2)))


@functools.cache
def batch():
    own = jc.prepare(jc.Grid((4, 5, 4), [0.9, 1.7, 2.6], mu=2, line_of_sight=1))
    return jax.vmap(jc.prepare_joint({"a": own, "b": own}))(MAPS)


def test_a_dimensionless_covariance_has_the_signs_of_the_means():
    a, b = MAPS[0].mean(axis=(1, 2, 3))
    squares = np.repeat([a * a, a * b, b * b], 4)
    found = batch()[0].with_w_covariance(MATRIX, reference="field")
    close(found.field_w_covariance, MATRIX)
    close(found.field_covariance, np.outer(squares, squares) * MATRIX)
    centring = np.kron(np.eye(3), np.eye(4) - 1 / 4)
    close(found.w_covariance, centring @ MATRIX @ centring)
    close(found["b", "a"].field_w_covariance, MATRIX[4:8, 4:8])
    with pytest.raises(AttributeError, match="choose the pair"):
        _ = found.mean


def test_multipoles_have_an_axis_for_the_pairs_and_one_covariance():
    found = batch()[0].with_covariance(MATRIX, reference="field")
    moments = found.multipoles((0, 2))
    close(moments.correlation, np.reshape(LEGENDRE @ found.field_correlation, (3, 2, 2)))
    close(moments.w.ravel(), LEGENDRE @ found.field_w)
    close(moments.covariance, LEGENDRE @ MATRIX @ LEGENDRE.T)
    close(moments.naive_covariance[4:8, 4:8], found[0, 1].multipoles((0, 2)).naive_covariance)

    top, bottom = Figure().subplots(2)
    drawn = jc.plot.moments(moments, top).containers[3]
    close(np.float64(drawn.lines[0].get_ydata()), moments.correlation[1, 1] * moments.separation**2)
    assert drawn.get_label() == "a x b, ℓ = 2"
    drawn = jc.plot.estimate(found, bottom).containers[3]
    close(np.float64(drawn.lines[0].get_ydata()), found[0, 1].field_correlation[2:])
    assert drawn.get_label() == "a x b, mu 0.75"


def test_one_covariance_serves_a_whole_batch():
    fields = batch().with_covariance(MATRIX)
    close(fields[3].covariance, MATRIX)
    centring = np.kron(np.eye(3), np.eye(4) - 1 / 4)
    close(jc.stack([fields[:2], fields[2:]]).covariance, centring @ MATRIX @ centring / 5, 1e-9)


def test_replicas_move_with_the_zero():
    found = jc.stack(batch()).relative_to((1, 2))
    rest = jc.stack(batch(), [1, 1, 0, 1, 1], errors=None).relative_to((1, 2))
    close(found.replicas[2], rest.correlation)
    close(found.w_covariance, 4 * np.cov(np.transpose(found.w_replicas), ddof=0))


@pytest.mark.slow
def test_the_errors_of_a_stack_stay_in_range_and_have_derivatives():
    def errors(scale, fields):
        found = fields.with_covariance(MATRIX.astype(scale.dtype) * scale, reference="field")
        return jc.stack([found, found], errors="propagate").relative_to("pairs").error

    one = batch()[0]
    right = np.asarray(one.with_covariance(MATRIX, reference="field").relative_to("pairs").error)
    close(jax.jit(jax.jacrev(errors))(np.float64(1), one), right / 8**0.5, 1e-8)
    single = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, one)
    found = errors(np.float32(1e-36), single)
    assert found.dtype == np.float32
    close(found, 1e-18 * right / 2**0.5, 1e-4)
