"""Saved plans for catalogues."""

import astropy.units as u
import jax
import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from cases import close, slow_but

import jaxcorr as jc
from jaxcorr.catalogues import selection

RNG = np.random.default_rng(0)
X, RANDOMS, EDGES = RNG.random((80, 3)), RNG.random((900, 3)), np.array([0.05, 0.1, 0.2, 0.3])
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("in_a_scratch_folder")]


def on_the_sky(x):
    return SkyCoord(*x.T[:2], unit="deg", frame=FK5(equinox="J1975"))


# The randoms and edges, the plan's options, and the objects with theirs.
CASES = {
    "units": (
        (RANDOMS * u.Mpc, EDGES * u.Mpc),
        {
            "pi": [0, 100, 200] * u.kpc,
            "patches": 3,
            "area": 2.0,
            "random_weights": 1 + RANDOMS[:, 0],
        },
        (1000 * X * u.kpc, {}),
    ),
    "sky": (
        (on_the_sky(RANDOMS), 60 * EDGES * u.arcmin),
        {"patches": np.where(RANDOMS[:, 0] > 0.5, "east", "west"), "slop": 0.3, "basis": "linear"},
        (on_the_sky(X).galactic, {"labels": np.where(X[:, 0] > 0.5, "east", "west")}),
    ),
    "two sets": (
        (RANDOMS[:500], EDGES),
        {
            "other_randoms": RANDOMS[500:],
            "trend": 1,
            "random_templates": RANDOMS[:500, 0] ** 2,
        },
        (X[:40], {"other": X[40:], "templates": X[:40, 0] ** 2}),
    ),
    "box": ((None, EDGES), {"periodic": 1.0, "mu": 2, "line_of_sight": 0, "patches": 4}, (X, {})),
}


@pytest.mark.parametrize("name", slow_but(CASES, "units"))
def test_a_loaded_plan_gives_the_same_without_pairing_its_randoms(name, monkeypatch):
    arguments, options, (objects, given) = CASES[name]
    plan = jc.prepare_catalogue(*arguments, **options)
    jc.io.save_plan("plan.npz", plan)
    monkeypatch.setattr(selection, "random_pairs", None)
    found, right = (each(objects, **given) for each in (jc.io.load_plan("plan.npz"), plan))
    assert jax.tree.structure(found) == jax.tree.structure(right)
    close(found.w, right.w)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), found, right)


def test_what_is_not_a_plan_is_named(tmp_path):
    plan = jc.prepare_catalogue(None, EDGES, periodic=1.0)
    with pytest.raises(TypeError, match="has save_plan"):
        jc.io.save("plan.ecsv", plan)
    with pytest.raises(TypeError, match="Only a catalogue's plan"):
        jc.io.save_plan("plan.npz", EDGES)
    jc.io.save_plan(path := tmp_path / "plan.npz", plan)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="not a whole plan"):
        jc.io.load_plan(path)
