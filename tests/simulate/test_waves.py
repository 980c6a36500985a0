"""Fields on many scattered samples."""

import jax
import numpy as np
import oracle
import pytest
from cases import check_covariance, slow_but

import jaxcorr as jc
from jaxcorr.models import Anisotropic, Exponential, Nugget, Spherical


@pytest.mark.optimised
@pytest.mark.parametrize("kind", slow_but(["flat", "stretched", "healpix"]))
def test_plane_waves_give_the_covariance(kind, monkeypatch):
    monkeypatch.setattr("jaxcorr.simulate.methods.choice.MAX_DENSE_POINTS", 0)
    x, model = np.random.default_rng(0).random((48, 2)), Spherical(2.0, 0.7) + Nugget(0.3)
    geometry, r = jc.Points(x, [0, 2]), oracle.euclidean(x)
    if kind == "healpix":
        geometry, model = jc.Healpix(2, [0, 180]), Exponential(2.0, 70.0)
        r = np.asarray(geometry.separations())
    if kind == "stretched":
        r = oracle.euclidean(x @ np.array([[0.8, -1.2], [0.6, 1.6]]))
    sampler = jc.simulate.sampler(
        geometry, Anisotropic(model, 0.5, np.arctan2(0.6, 0.8)) if kind == "stretched" else model
    )
    assert "waves" in repr(sampler)
    check_covariance(jax.vmap(sampler)(jax.random.split(jax.random.key(0), 3000)), r, model)
