"""Projections, frames, malformed headers, events, cubes, HEALPix variants and excluded sources."""

import numpy as np
import oracle
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from cases import close, sigmas
from files import SCALE, SHAPE, SKY, VALUES, image, table

import jaxcorr as jc

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
NO_SCALE = dict.fromkeys(SCALE)
ROWS, COLUMNS = np.indices(SHAPE)
PLAIN = WCS(fits.Header({**SKY, **SCALE}))
PLACES = PLAIN.pixel_to_world(COLUMNS, ROWS)


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -1.5, "CDELT2": 1.5},
        {"PC1_2": 0.5},
        {
            "CTYPE1": "GLON-AIT",
            "CTYPE2": "GLAT-AIT",
            "CRVAL2": 0.0,
            "CDELT1": -25.0,
            "CDELT2": 16.0,
        },
        {
            "CTYPE1": "RA---TAN-SIP",
            "CTYPE2": "DEC--TAN-SIP",
            "A_ORDER": 2,
            "B_ORDER": 2,
            "A_2_0": 0.01,
        },
    ],
)
def test_a_curved_image_is_measured_at_its_true_positions(cards):
    lon, lat = WCS(fits.getheader(image("a.fits", **cards))).all_pix2world(COLUMNS, ROWS, 0)
    seen, data = np.isfinite(lon), jc.io.read("a.fits")
    close(data.values, VALUES[seen])
    close(data.geometry.separations(), oracle.great_circle(lon[seen], lat[seen]), 1e-8)
    assert "true positions" in data.notes[-1] and seen.all() != ("AIT" in str(cards))


def test_a_sheared_image_rebins_to_the_middles_of_its_blocks():
    cards = {"CTYPE1": "X", "CTYPE2": "Y", "PC1_2": 0.5, "CDELT1": 1.0, "CDELT2": 1.0}
    data = jc.io.read(image("a.fits", **cards), rebin=3, unit="m")
    y, x = 3 * oracle.grid_positions((4, 5)).T
    close(data.geometry.separations(), oracle.euclidean(np.c_[x + y / 2, y]))


def test_frames_are_compared():
    main = image("map.fits", RADESYS="ICRS")
    assert jc.io.read(
        main, mask=image("a.fits", 1 + 0 * VALUES, RADESYS="FK5", EQUINOX=2000.0)
    ).weights.all()
    for cards in ({"RADESYS": "FK4"}, {"EQUINOX": 1975.0, "RADESYS": "FK5"}):
        with pytest.raises(ValueError, match="its frame is FK"):
            jc.io.read(main, mask=image("a.fits", **cards))


@pytest.mark.filterwarnings("ignore:.*both CD and PC")
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": "-0.01", "CDELT2": " 2D-2"},
        {**NO_SCALE, "CD1_1": -0.01, "CD2_2": 0.02, "PC1_1": 1.0, "PC2_2": 1.0},
        {"CD1_1": -0.01, "CD2_2": 0.02, "PC1_1": 1.0},
        {**NO_SCALE, "PC1_1": -0.01, "PC2_2": 0.02},
        {"CDELT1": -0.6, "CDELT2": 1.2, "CUNIT1": "Arcminutes", "CUNIT2": "ARCMIN"},
    ],
)
def test_an_untidy_wcs_keeps_its_scale(cards):
    close(jc.io.read(image("a.fits", **cards)).geometry.spacing, [0.02, 0.01])


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CDELT2": None}, "no CDELT2"),
        ({**NO_SCALE, "PC1_1": 1.0}, "no CDELT1"),
        ({"CDELT1": "small"}, "not a number"),
        ({**NO_SCALE, "CD1_1": 0.01}, "part of a CD"),
        ({"CD1_1": 0.3, "CD2_2": 0.3, "PC1_1": 1.0}, "disagree"),
    ],
)
def test_a_malformed_wcs_is_refused(cards, message):
    with pytest.raises(ValueError, match=message):
        jc.io.read(image("a.fits", **cards))
    close(jc.io.read("a.fits", unit="pix").values, VALUES)


def events(x, y, step=1.0, **cards):
    """Events whose pixels are `step` times the usual image's, about the same reference."""
    for k in (1, 2):
        names = {"TCTYP": "CTYPE", "TCRVL": "CRVAL", "TCRPX": "CRPIX"}
        cards = (
            {f"{a}{k}": SKY[f"{b}{k}"] for a, b in names.items()}
            | {f"TCDLT{k}": step * SCALE[f"CDELT{k}"]}
            | cards
        )
    return table("events.fits", cards, "EVENTS", X=np.asarray(x), Y=np.asarray(y))


def test_rotated_events_and_their_legal_range():
    exposure = image("e.fits", 1 + 0 * VALUES, CROTA2=40.0)
    x, y = [3.1, 12.2, 12.2, -9e7], [4.1, 9.9, 9.9, 5.0]
    for data in (
        jc.io.read(events(x, y, TCROT2=40.0, TLMIN1=1, TLMAX1=15), exposure=exposure),
        jc.io.read(events(x, y, TCROT2=40.0, TLMIN1=1, TLMAX1=15), exposure=exposure, unit="pix"),
    ):
        assert (
            data.values[3, 2] == 1
            and data.values[9, 11] == 2
            and "1 events have no legal" in data.notes[1]
        )
    assert jc.io.read("events.fits", exposure=1).values.shape == (7, 10)
    linear = {"TCTYP1": "X", "TCTYP2": "Y", "TCUNI1": "mm", "TCUNI2": "mm"}
    data = jc.io.read(events(x[:3], y[:3], **linear), unit="cm", exposure=1)
    close(data.geometry.spacing, [0.002, 0.001])


def test_whole_pixel_events_do_not_alias():
    x, y = np.random.default_rng(0).integers(-20, 40, (2, 200_000))
    counts = jc.io.read(events(x, y, 0.4), exposure=image("e.fits", 1 + 0 * VALUES)).values
    mean = 200_000 / 60**2 / 0.4**2
    assert sigmas((counts.reshape(-1, 1) - mean) ** 2, mean) < 4
    plain = np.histogram2d(0.4 * (y - 6) + 6, 0.4 * (x - 8) + 8, SHAPE, [[0.5, 12.5], [0.5, 15.5]])[
        0
    ]
    assert sigmas((plain.reshape(-1, 1) - mean) ** 2, mean) > 8


def test_events_in_sky_coordinates_land_on_images_and_healpix_maps():
    place = PLACES[[2, 2, 7, 9], [3, 3, 11, 1]]
    columns = {"RA": place.ra.deg, "DEC": place.dec.deg, "ENERGY": np.array([2.0, 3, 4, 50])}
    path = table("lat.fits", {"TUNIT3": "MeV"}, "EVENTS", **columns)
    counts = jc.io.read(path, exposure=image("e.fits", 1 + 0 * VALUES), energy=(1e3, 1e4)).values
    assert (counts[2, 3], counts[7, 11], counts.sum()) == (2, 1, 3)
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4, "COORDSYS": "G"}
    counts = jc.io.read(path, exposure=table("h.fits", cards, T=np.ones(192))).values
    assert (
        counts[HEALPix(4, "nested").lonlat_to_healpix(place.galactic.l, place.galactic.b)[0]] == 4
    )
    data = jc.io.read(path, exposure=1)
    apart = np.ptp(np.argwhere(data.values == 1) * data.geometry.spacing, axis=0)
    close(np.hypot(*apart), place[2].separation(place[3]).deg, 0.01)


def test_a_band_of_a_cube():
    cube = np.stack([np.abs(VALUES * 9).round() + k for k in range(4)])
    axis = {"CTYPE3": "ENERGY", "CUNIT3": "eV", "CRVAL3": 500.0, "CRPIX3": 1.0, "CDELT3": 1000.0}
    exposure = image("e.fits", 1 + np.arange(4.0)[:, None, None] + 0 * cube, **axis)
    image("b.fits", cube, CDELT3=1.0)
    bounds = Table({"E_MIN": [0.0, 1, 2, 3] * u.keV, "E_MAX": [1.0, 2, 3, 4] * u.keV})
    with pytest.raises(ValueError, match="states no energies"):
        jc.io.read("b.fits", energy=(1, 3))
    with fits.open("b.fits", "append") as hdus:
        hdus.append(fits.BinTableHDU(bounds, name="EBOUNDS"))
    for path in (image("a.fits", cube, **axis), "b.fits"):
        data = jc.io.read(path, exposure=exposure, energy=(1, 3))
        close([data.values, data.exposure], [cube[1] + cube[2], 2.5 + 0 * VALUES])


def test_healpix_variants():
    values, cards = (
        np.random.default_rng(0).normal(size=48),
        {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 2},
    )
    fits.writeto("image.fits", values, fits.Header(cards | {"COORDSYS": "C"}))
    mask = table("mask.fits", cards | {"COORDSYS": "ICRS"}, M=np.arange(48.0) % 2)
    close(jc.io.read("image.fits", mask=mask).values, values[1::2])
    with pytest.raises(ValueError, match="COORDSYS"):
        jc.io.read(
            "image.fits", mask=table("g.fits", cards | {"COORDSYS": "GALACTIC"}, M=np.ones(48))
        )
    listed = np.array([40, 3, 17, 8])
    path = table(
        "part.fits", cards | {"OBJECT": "PARTIAL"}, IPIX=listed, HITS=1.0 + listed, T=values[listed]
    )
    data = jc.io.read(path, weights="hits")
    close([data.values, data.weights], [values[np.sort(listed)], 1 + np.sort(listed)])
    # The first base pixel is divided, and the other eleven are not.
    uniq = np.r_[4 + np.arange(1, 12), 16 + np.arange(4)]
    path = table("moc.fits", {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ"}, UNIQ=uniq, T=values[:15])
    close(jc.io.read(path).values, np.r_[values[11:15], np.repeat(values[:11], 4)])


def test_units_across_layers():
    main = image("map.fits", BUNIT="K")
    close(
        jc.io.read(
            main, noise_variance=image("n.fits", 4e6 + 0 * VALUES, BUNIT="mK^2")
        ).noise_variance,
        4,
    )
    with pytest.raises(ValueError, match="pass a variance"):
        jc.io.read(main, noise_variance=image("n.fits", VALUES**2, BUNIT="K"))
    with pytest.raises(ValueError, match="counts, not a rate"):
        jc.io.read(
            image("c.fits", VALUES**2),
            exposure=2,
            background=image("b.fits", VALUES**2, BUNIT="counts/s"),
        )


def test_options_that_do_not_apply_are_refused():
    for options in ({"column": "v"}, {"plane": 0}, {"positions": ("x",)}, {"energy_column": "PI"}):
        with pytest.raises(ValueError, match="does not apply"):
            jc.io.read(image("a.fits"), **options)
