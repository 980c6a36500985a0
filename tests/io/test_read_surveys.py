"""Catalogues as surveys and simulations write them."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Flatw0waCDM, LambdaCDM, Planck18
from astropy.table import Table
from cases import close

import jaxcorr as jc
from jaxcorr.io.reading.placing import as_summed
from jaxcorr.io.sampling import Sampling

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
RNG = np.random.default_rng(0)
SKY = {
    "RA": RNG.uniform(150, 156, 40),
    "DEC": RNG.uniform(0, 6, 40),
    "Z": RNG.uniform(0.1, 0.2, 40),
}
A, B = RNG.uniform(0.5, 2, (2, 40))
BOX = RNG.random((90, 3)) * [100, 80, 60]


def saved(name, columns):
    Table(columns).write(name, overwrite=True)
    return name


def survey(objects=SKY, randoms=SKY, **options):
    options = {"redshift": "Z", "cosmology": "Planck18"} | options
    return jc.io.read_catalogue(
        saved("d.fits", objects), saved("r.fits", randoms), [2, 9, 20], **options
    )


def distances(table):
    return np.linalg.norm(table.sampling.coordinates, axis=1)


def test_weights_multiply_and_none_is_dropped_in_silence():
    both = SKY | {"WEIGHT_SYS": A, "WEIGHT_FKP": B}
    found = survey(both, both, weights="WEIGHT_SYS*weight_fkp")
    close([found.objects[0].weights, found.randoms.weights], [A * B] * 2)
    with pytest.warns(UserWarning, match=r"only \['WEIGHT_FKP'\] of the weights"):
        close(
            survey(both, SKY | {"WEIGHT_FKP": B}, weights="WEIGHT_SYS*WEIGHT_FKP").randoms.weights,
            B,
        )
    assert survey(SKY | {"W1": A}, weights="W1").stated == (False,)
    for number in (1, "1", "1.0"):
        found = survey(SKY | {"W1": A}, SKY | {"W1": B}, weights="W1", random_weights=number)
        assert found.stated == (True,) and (found.randoms.weights == 1).all()
    with pytest.raises(ValueError, match="a column or a positive number"):
        survey(random_weights="0.0")
    with pytest.warns(
        UserWarning, match=r"r\.fits has the column\(s\) \['WEIGHT'\].*--random-weights"
    ):
        survey(randoms=SKY | {"WEIGHT": A})
    sites = saved("s.csv", {"x": A, "y": B, "v": A - B, "weight": A, "n": B})
    with pytest.warns(UserWarning, match="named like weights"):
        jc.io.read(sites, column="v")
    close(jc.io.read(sites, weights="weight*n").weights, A * B)


def test_redshifts_velocities_and_cosmologies():
    right = Planck18.comoving_distance(SKY["Z"]).value
    cz = SKY["Z"] * 299792.458
    for column in (cz * u.km / u.s, cz):
        table = {"RA": SKY["RA"], "DEC": SKY["DEC"], "cz": column}
        close(distances(survey(table, redshift="cz").objects[0]), right, 1e-8)
    x = jc.comoving_positions(0 * cz, 0 * cz, cz / 1e3 * u.Unit("1000 km/s"), cosmology=Planck18)
    close(x.value[:, 0], right, 1e-8)
    with pytest.raises(ValueError, match="give them the unit km/s"):
        survey(SKY | {"Z": cz})
    other = saved("o.fits", {"RA": SKY["RA"], "DEC": SKY["DEC"], "REDSHIFT": SKY["Z"]})
    close(distances(survey(cross=other).objects[1]), right, 1e-8)
    bad = SKY | {"Z": np.where(A > 1, SKY["Z"], -1), "use": 1.0 * (A > 1)}
    close(distances(survey(bad, weights="use").objects[0]), right[A > 1], 1e-8)

    right = Flatw0waCDM(67, 0.31, w0=-0.9).comoving_distance(SKY["Z"]).value
    for given in ("H0=67,Om0=0.31,w0=-0.9", {"h": 0.67, "Omega_m": 0.31, "w": -0.9}):
        close(distances(survey(cosmology=given).objects[0]), right, 1e-8)
    with pytest.raises(ValueError, match="needs H0 or h, and Om0"):
        survey(cosmology="H0=70")
    for curved in (LambdaCDM(70, 0.3, 0.5), "H0=70,Om0=0.3,Ok0=-0.2"):
        with pytest.raises(ValueError, match="curved"):
            jc.comoving_positions([0], [0], [1.6], cosmology=curved)


def box(path, periodic=(100, 80, 60), **options):
    return jc.io.read_catalogue(path, None, [2, 9, 20], periodic=periodic, **options)


def test_a_boxs_positions():
    x, y, z = BOX.T
    head = "ID Mvir X Y Z\na = 1.0\nBox size is 100 Mpc/h\nUnits: positions in Mpc/h, comoving"
    np.savetxt("a.list", np.c_[np.arange(90), 1e12 * x, BOX], header=head, comments="#")
    paths = [
        saved(f"a.{kind}", {"Position": BOX, "mass": x}) for kind in ("fits", "ecsv", "parquet")
    ]
    for path in ("a.list", *paths, saved("a.csv", {"x": x, "y": y, "z_rsd": z, "vz": 9 * z})):
        close(box(path).objects[0].sampling.coordinates, BOX)
    close(box(saved("b.fits", {"r": BOX}), positions=("r",)).objects[0].sampling.coordinates, BOX)
    with pytest.raises(ValueError, match=r"any of \['z_rsd', 'z_real'\]"):
        box(saved("a.csv", {"x": x, "y": y, "z_rsd": z, "z_real": z}))
    with pytest.raises(ValueError, match="2 sides, but the positions have 3"):
        box("a.fits", (100, 80))
    path = saved("a.csv", {"x": x, "y": y, "z": np.ma.masked_all(90)})
    assert box(path, (100, 80)).objects[0].sampling.coordinates.shape == (90, 2)
    with pytest.raises(ValueError, match="no rows with numbers"):
        box(path, positions=("x", "y", "z"))


@pytest.mark.slow
def test_a_box_with_three_sides_is_measured_and_saved():
    jc.io.save("w.ecsv", box(saved("a.fits", {"pos": BOX})).measure())
    found = jc.io.load("w.ecsv")
    right = jc.estimate_catalogue(BOX, None, [2, 9, 20], periodic=(100, 80, 60))
    close(found.estimate.naive_w, right.naive_w)
    close(found.plans()[0].region.periods, [100, 80, 60])


def test_the_commands_own_slop_follows_the_bins(monkeypatch):
    monkeypatch.setattr("jaxcorr.io.sampling.MOST_PAIRS", 10)
    for edges, slop in ((jc.log_edges(1, 100, 12), 0.3), (np.linspace(3.5, 6.5, 11), 0.1)):
        with pytest.warns(UserWarning, match=f"--slop {slop}"):
            assert as_summed(Sampling("points", BOX), None, None, edges).slop == slop
    assert as_summed(Sampling("points", BOX), None, None, np.array([0, 1e-3])).slop == 0


@pytest.mark.slow
def test_a_catalogues_slop_keeps_within_half_a_per_cent_of_its_peak(monkeypatch):
    monkeypatch.setattr("jaxcorr.io.sampling.MOST_PAIRS", 10)
    rng = np.random.default_rng(7)
    randoms = saved("r.fits", dict(zip("xy", rng.random((2, 100_000)), strict=True)))

    def read(count, members, width):
        centres = np.repeat(rng.random((count // members, 2)), members, axis=0)
        x = (centres + width * rng.normal(size=centres.shape)) % 1
        objects = saved(f"{count}.fits", {"x": x[:, 0], "y": x[:, 1]})
        with pytest.warns(UserWarning, match="using --slop"):
            found = jc.io.read_catalogue(objects, randoms, jc.log_edges(0.01, 0.5, 8))
        return x, found

    assert read(20_000, 40, 0.005)[1].randoms.sampling.slop >= 0.2
    x, few = read(1500, 3, 0.02)
    exact, usual = (
        jc.estimate_catalogue(x, few.randoms.sampling.coordinates, few.settings["edges"], slop=slop)
        for slop in (0, 0.3)
    )
    close(few.measure().estimate.field_w, exact.field_w, 0.005)
    assert np.abs(usual.field_w - exact.field_w).max() > 0.005 * exact.field_w.max()
