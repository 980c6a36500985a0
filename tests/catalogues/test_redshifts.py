"""Redshift surveys and boxes, from the library and the command."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.table import Table
from cases import close
from files import run

import jaxcorr as jc

RNG = np.random.default_rng(0)
RANDOMS = RNG.uniform([150, 20, 0.1], [153, 23, 0.106], (3000, 3))
LOW, HIGH = RANDOMS.min(axis=0), RANDOMS.max(axis=0)
OBJECTS = LOW + (HIGH - LOW) * (
    (np.repeat(RNG.random((60, 3)), 5, 0) + RNG.normal(0, 0.06, (300, 3))) % 1
)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_positions_are_astropys_and_carry_their_unit():
    ra, dec, z = OBJECTS.T
    right = SkyCoord(ra * u.deg, dec * u.deg, Planck18.comoving_distance(z)).cartesian.xyz.T.value
    plain = jc.comoving_positions(ra, dec, z, cosmology="planck18")
    per_h = jc.comoving_positions(ra, dec, z, cosmology=Planck18, unit="Mpc/h")
    close([plain.value, per_h.value / Planck18.h], [right] * 2, 1e-9)
    for edges in ([1, 5, 9], [1, 5, 9] * u.Mpc):
        with pytest.raises(ValueError, match="littleh"):
            jc.estimate_catalogue(plain, per_h, edges)
    for bad, message in [(-0.1, "negative"), (np.nan, "missing"), (0, "observer"), (3e4, "over")]:
        with pytest.raises(ValueError, match=message):
            jc.comoving_positions([1, 2], [1, 2], [0.1, bad], cosmology="Planck18")
    with pytest.raises(ValueError, match="need a cosmology"):
        jc.comoving_positions(ra, dec, z)


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_scratch_folder")
def test_the_command_on_a_survey(capsys):
    Table(OBJECTS, names=["RA", "DEC", "Z_SPEC"]).write("g.fits")
    Table(RANDOMS, names=["ra", "dec", "z"]).write("r.csv")
    line = (
        "estimate g.fits --randoms r.csv --redshift Z_SPEC --cosmology Planck18 --edges 0.5,2,4,7"
    )
    assert run(f"{line} --unit Mpc/h --mu 3 --patches 20 -o a.ecsv --plot a.png") == 0
    shown = capsys.readouterr().out
    assert all(
        word in shown for word in ("Planck18", "Separations in Mpc/h", "xi2_error", "monopole")
    )
    x = [
        jc.comoving_positions(*each.T, cosmology=Planck18, unit="Mpc/h").value
        for each in (OBJECTS, RANDOMS)
    ]
    saved = jc.io.load("a.ecsv")
    right = jc.estimate_catalogue(*x, [0.5, 2, 4, 7], mu=3)
    close(jc.io.stack([saved, saved]).estimate.multipoles().w, right.multipoles().w, 1e-2)
    close(saved.estimate.w, right.w, 1e-8)
    assert run("fit a.ecsv --model gaussian --anisotropic -o fit.csv --plot fit.png") == 0
    length = Table.read("fit.csv")[1]
    assert abs(length["value"] - 0.06 * 17 * 2**0.5) < 4 * length["error"] < 4
    assert run(f"{line} --mu 3 -o b.fits") == 0
    assert run("stack a.ecsv b.fits") == 1 and "Mpc/h" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_scratch_folder")
def test_the_command_on_boxes(capsys):
    boxes = RNG.random((2, 400, 3)) * 20
    for k, x in enumerate(boxes):
        Table(x, names=["x", "y", "z"]).write(f"{k}.csv")
        options = "--periodic 20 --unit Mpc/h --pi 6:3 --line-of-sight 2 --edges 1,2,4,8"
        assert run(f"estimate {k}.csv {options} -o {k}.ecsv --plot {k}.png") == 0
    assert run("stack 0.ecsv 1.ecsv -o all.fits") == 0 and "w_p_error" in capsys.readouterr().out
    plan = jc.prepare_catalogue(None, [1, 2, 4, 8], periodic=20, pi=[0, 2, 4, 6], line_of_sight=2)
    joint = jc.io.load("all.fits")
    close(joint.estimate.w, jc.stack([plan(x) for x in boxes]).w, 1e-8)
    model = jc.models.Exponential(1.0, 2.0)
    close(joint.plans()[0].expected(model).w, plan.expected(model).w)


@pytest.mark.usefixtures("in_a_scratch_folder")
def test_distances_in_two_units_are_refused():
    Table(OBJECTS, names=["ra", "dec", "chi [Mpc]"]).write("g.csv")
    Table(RANDOMS, names=["ra", "dec", "distance [Mpc/h]"]).write("r.csv")
    with pytest.raises(ValueError, match="are in Mpc/h, and the objects' in Mpc"):
        jc.io.read_catalogue("g.csv", "r.csv", distance="chi")
