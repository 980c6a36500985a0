"""A map's file is read as it states, in the part that is used, or refused if it is ambiguous."""

import tracemalloc

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, ICRS
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, DistortionLookupTable
from astropy_healpix import HEALPix
from cases import close
from files import SCALE, SHAPE, SKY, VALUES, image, table

import jaxcorr as jc
from jaxcorr.io.reading.contents import refuse_fill_values
from jaxcorr.io.reading.sky import frame_of, stated_frame

pytestmark = [
    pytest.mark.usefixtures("in_a_scratch_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
ROW, COLUMN = np.indices(SHAPE)
COUNTS = np.random.default_rng(0).poisson(5.0, SHAPE)
NESTED = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 4, "COORDSYS": "C"}
PIXELS = np.arange(192)
WHOLE_SKY, SEEN = np.random.default_rng(0).normal(size=192), (PIXELS >= 32) & (PIXELS < 84)


def extended(path, **tables):
    with fits.open(path, "append") as hdus:
        for name, columns in tables.items():
            hdus.append(fits.BinTableHDU(Table(columns), name=name))
    return path


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({}, ICRS()),
        ({"EPOCH": 1950.0}, FK4()),
        ({"EPOCH": 2015.5}, ICRS()),
        ({"EQUINOX": "B1900"}, FK4(equinox="B1900")),
        ({"EQUINOX": 2000, "EPOCH": 1950}, ICRS()),
        ({"RADECSYS": "FK5", "EQUINOX": 1975.0}, FK5(equinox="J1975")),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, ICRS()),
        ({"RADESYS": "FK4-NO-E"}, FK4()),
    ],
)
def test_a_headers_frame(cards, frame):
    assert frame_of(stated_frame(cards) or "icrs").is_equivalent_frame(frame)


def test_an_images_epoch_is_its_equinox():
    old = image("a.fits", EPOCH=1950.0)
    assert jc.io.read(old, mask=image("m.fits", COUNTS + 1, RADESYS="FK4")).weights.all()
    with pytest.raises(ValueError, match="the map's FK4"):
        jc.io.read(old, mask=image("m.fits", COUNTS + 1))


@pytest.mark.parametrize("mark", [-9999, -999.25, 9999, 65535, -(2**31), 1e20, -3.4028235e38])
def test_a_fill_value_is_refused_unless_it_is_declared_masked_or_called_real(mark):
    gaps = (ROW == 3) & (COLUMN < 4)
    path = image("a.fits", np.where(gaps, mark, VALUES))
    for given in ({"path": path}, {"path": image("b.fits"), "templates": path}):
        with pytest.raises(ValueError, match=r"a\.fits holds .* in 4 place.*--missing"):
            jc.io.read(**given)
    close(jc.io.read(path, missing=mark).weights, ~gaps)
    close(jc.io.read(path, mask=image("m.fits", 1 * ~gaps)).weights, ~gaps)
    assert jc.io.read(path, missing=np.nan).values[3, 0] == mark


def test_ordinary_values_are_not_taken_for_fill_values():
    rng = np.random.default_rng(0)
    for _ in range(300):  # A bright source among counts, and column densities with a long tail.
        refuse_fill_values("a", np.r_[rng.poisson(3, 500), rng.integers(20, 300)])
        refuse_fill_values("a", 1e21 * rng.lognormal(0, 2, 500))
    refuse_fill_values("a", 255.0 * (COUNTS > 3))
    with pytest.raises(ValueError, match="holds 99 in 2 place"):
        refuse_fill_values("a", np.r_[COUNTS.ravel(), 99, 99])


@pytest.mark.parametrize("blank", [32767, 65535])
def test_blank_in_an_unsigned_image_may_be_stored_or_meant(blank):
    stored = np.where(ROW == 2, 65535, COUNTS) - 32768
    data = jc.io.read(image("a.fits", stored.astype("i2"), BZERO=32768, BLANK=blank))
    close([data.values, data.weights], [COUNTS * (ROW != 2), ROW != 2])


def test_a_unit_says_whether_a_map_holds_counts():
    path, seconds = image("n.fits", COUNTS, BUNIT="counts"), 1e3 + 10.0 * ROW
    close(jc.io.read(path).exposure, np.ones(SHAPE))
    assert jc.io.read(path, noise_variance=0).exposure is None
    assert jc.io.read(image("a.fits", VALUES, BUNIT="counts")).exposure is None
    exposure = image("e.fits", seconds / 1e3, BUNIT="ks")
    rates = image("r.fits", np.float32(COUNTS / seconds), BUNIT="count/s/pixel")
    data = jc.io.read(rates, exposure=exposure, background=rates)
    close([data.values, data.spurious], [COUNTS, COUNTS], 1e-6)
    for path, its_exposure, message in [
        (image("a.fits", COUNTS / seconds), exposure, "whole numbers of counts"),
        (image("b.fits", 1e-9 * COUNTS), 1, "whole numbers of counts"),
        (image("c.fits", COUNTS, BUNIT="m"), 1, "has the unit m"),
        (rates, 1, "not stated"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.io.read(path, exposure=its_exposure)


def test_masks_multiply():
    stars, edge = image("s.fits", 255 * (ROW > 1)), image("e.fits", np.minimum(COLUMN / 4, 1))
    flags = image("dq.fits", 4 * (ROW == 9))
    data = jc.io.read(image("a.fits"), mask=[stars, edge], quality=flags)
    close(data.weights, (ROW > 1) * (ROW != 9) * np.minimum(COLUMN / 4, 1))
    assert len(data.inputs) == 4
    with pytest.raises(ValueError, match="--quality"):
        jc.io.read("a.fits", mask=[stars, flags])


def test_a_tall_array_may_be_a_table():
    np.save("a.npy", rows := VALUES.reshape(-1, 3))
    with pytest.raises(ValueError, match="--positions for a table, and --unit pix"):
        jc.io.read("a.npy")
    close(jc.io.read("a.npy", unit="pix").values, rows)
    close(jc.io.read("a.npy", positions=("1", "2")).values, rows[:, 2])


def test_a_table_may_list_events_or_samples():
    path = table("a.fits", {}, x=COLUMN.ravel() + 1.0, y=ROW.ravel() + 1.0, energy=VALUES.ravel())
    with pytest.raises(ValueError, match="may list events.*--exposure.*--counts.*--column"):
        jc.io.read(path)
    close(jc.io.read(path, column="energy").values, VALUES.ravel())
    close(jc.io.read(path, exposure=1, unit="pix").values, np.ones(SHAPE))


def test_events_are_found_placed_on_the_sky_and_kept_to_the_good_times():
    rows, columns = (np.repeat(x.ravel(), COUNTS.ravel()) for x in (ROW, COLUMN))
    ra, dec = WCS(fits.Header(SKY | SCALE)).all_pix2world(columns, rows, 0)
    events = {"X": rows % 3, "Y": rows % 2, "RA": ra, "DEC": dec, "TIME": 10.0 * rows * u.s}
    events["ENERGY"] = np.where(columns > 0, 1.0, 9.0) * u.keV
    path = extended(
        image("a.fits", 0 * COUNTS),
        EVENTS=events,
        STDGTI01={"START": [0.0, 90] * u.s, "STOP": [20.0, 200] * u.s},
        STDGTI02={"START": [0.015] * u.ks, "STOP": [0.045] * u.ks},
    )
    data = jc.io.read(path, exposure=image("e.fits", 1.0 + ROW), energy=(0.5, 2))
    close(data.values, COUNTS * (COLUMN > 0) * ((ROW < 5) | (ROW > 8)))
    with pytest.raises(ValueError, match="lists events in its table 'EVENTS'.*--exposure"):
        jc.io.read(path, energy=(0.5, 2))


def test_a_cubes_axes_are_chosen_by_name_and_a_mask_need_not_have_them():
    cube = np.arange(1.0, 7).reshape(2, 3, 1, 1) * VALUES
    path = image("a.fits", cube, CTYPE3="FREQ", CDELT3=1e6, CTYPE4="STOKES")
    data = jc.io.read(path, plane={"freq": 2, "stokes": 1}, mask=image("m.fits", 1 * (ROW > 0)))
    close(data.values, 6 * VALUES * (ROW > 0))
    with pytest.raises(ValueError, match="--plane stokes=0,freq=0"):
        jc.io.read(path, plane=1)
    with pytest.raises(ValueError, match="--plane does not apply"):
        jc.io.read(path, plane={"freq": 2, "stokes": 1, "time": 0})
    tiled = fits.CompImageHDU(np.int32(100 * cube[0]), fits.Header(SKY | SCALE))
    tiled.writeto("b.fits")
    close(jc.io.read("b.fits", plane=2).values, np.int32(100 * cube[0, 2]))


def test_distortions_are_applied_to_a_cubes_plane_and_from_lookup_tables():
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    flat = image("a.fits", **sip, A_2_0=0.01)
    cube = image("b.fits", np.stack([VALUES] * 2), **sip, A_2_0=0.01, CTYPE3="FREQ", CDELT3=1.0)
    close(*(x.field.sampling.coordinates for x in (jc.io.read(flat), jc.io.read(cube, plane=1))))
    wcs = WCS(fits.Header(SKY | SCALE))
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(np.float32(COLUMN**2 / 99), *[(1, 1)] * 3)
    hdus = wcs.to_fits()
    hdus[0].data = VALUES
    hdus.writeto("c.fits")
    right = np.transpose(wcs.all_pix2world(COLUMN.ravel(), ROW.ravel(), 0))
    close(jc.io.read("c.fits").field.sampling.coordinates, right)
    hdus[0].writeto("d.fits")
    close(jc.io.read("d.fits").geometry.spacing, [0.02, 0.01])


def with_a_hole(path, headers, size, start, content):
    """A file of zeros that takes no room on the disk, but for some content."""
    with open(path, "wb") as file:
        head = file.write("".join(header.tostring() for header in headers).encode())
        file.seek(head + start)
        file.write(content)
        file.truncate(head + size + -size % 2880)
    return path


def read_and_peak(path, **options):
    tracemalloc.start()
    try:
        return jc.io.read(path, [0, 30, 60], **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_one_plane_of_a_huge_cube_is_read_alone():
    header = fits.getheader(image("a.fits", VALUES[None], CTYPE3="WAVE"))
    header["NAXIS3"] = planes = 2**22
    size = VALUES.nbytes
    with_a_hole("a.fits", [header], size * planes, size * 777, VALUES.astype(">f8").tobytes())
    cube = np.lib.format.open_memmap("a.npy", "w+", float, (planes, *SHAPE))
    cube[777] = VALUES
    cube.flush()
    for path in ("a.fits", "a.npy"):
        data, peak = read_and_peak(path, plane=777, unit="pix")
        close(data.values, VALUES)
        assert peak < size * planes / 100
        with pytest.raises(ValueError, match="too large"):
            jc.io.read(path, unit="pix")


def test_one_column_of_a_huge_healpix_table_is_read_alone():
    spare = fits.Column("SPARE", f"{2**22}E")
    header = fits.BinTableHDU.from_columns([fits.Column("T", "D"), spare]).header
    header.update(NESTED, NAXIS2=48, NSIDE=2)
    size, first = 48 * header["NAXIS1"], np.array(7, ">f8").tobytes()
    path = with_a_hole("a.fits", [fits.PrimaryHDU().header, header], size, 0, first)
    jc.io.read(table("b.fits", NESTED, T=WHOLE_SKY))  # So that imports are not counted.
    data, peak = read_and_peak(path)
    assert data.values.tolist() == [7] + [0] * 47 and peak < size / 5
    with pytest.raises(ValueError, match="too large"):
        jc.io.read(path, column="SPARE")


def test_a_healpix_index_is_known_by_its_name_wherever_it_stands():
    backwards = PIXELS[::-1]
    path = table("a.fits", NESTED, HPXPIXEL=backwards, T=WHOLE_SKY[backwards])
    close(jc.io.read(path).values, WHOLE_SKY)
    close(jc.io.read(table("a.fits", NESTED, INDEX=WHOLE_SKY, T=1.0 * PIXELS)).values, WHOLE_SKY)
    data = jc.io.read(table("a.fits", NESTED, T=WHOLE_SKY[SEEN], IPIX=PIXELS[SEEN]))
    close(data.values, WHOLE_SKY[SEEN])
    lon = HEALPix(4, "nested").healpix_to_lonlat(PIXELS[SEEN])[0].deg
    close(data.field.sampling.coordinates[:, 0], lon)


def test_a_healpix_table_of_spectra_has_planes_and_bands():
    path = table("a.fits", NESTED, T=WHOLE_SKY)
    Table({"S": np.outer(WHOLE_SKY, [1, 2, 4])}, meta=NESTED).write(path, overwrite=True)
    extended(path, EBOUNDS={"E_MIN": [1.0, 2, 3] * u.keV, "E_MAX": [2.0, 3, 4] * u.keV})
    close(jc.io.read(path, plane=1).values, 2 * WHOLE_SKY)
    close(jc.io.read(path, energy=(2, 4)).values, 6 * WHOLE_SKY)
    with pytest.raises(ValueError, match="holds 3 maps"):
        jc.io.read(path)


def test_a_healsparse_map():
    """The second and the fifth base pixels are covered, and stored in the other order."""
    starts = np.zeros(12, int)
    starts[[4, 1]] = 16, 32
    sparse = np.r_[[-1.0] * 16, WHOLE_SKY[64:80], -1.0, WHOLE_SKY[17:32]]
    cards = {"PIXTYPE": "HEALSPARSE", "NSIDE": 1}
    first = fits.PrimaryHDU(starts - 16 * np.arange(12), fits.Header(cards))
    second = fits.ImageHDU(sparse, fits.Header(cards | {"NSIDE": 4, "SENTINEL": -1.0}))
    fits.HDUList([first, second]).writeto("a.hsp")
    data = jc.io.read("a.hsp", weights=table("w.fits", NESTED, W=1.0 + PIXELS))
    held = np.r_[17:32, 64:80]
    close([data.values, data.weights], [WHOLE_SKY[held], 1 + held])


def test_a_coverage_map_is_a_mask_at_any_order():
    """Three base pixels and a quarter of one, and a speck that holds no pixel's centre."""
    uniq = np.array([4 + 2, 4 + 3, 4 + 4, 16 + 20, 4 * 4**20])
    ranges = np.array([32, 84]) * 4**27
    cards = {"COORDSYS": "C", "MOCVERS": "2.0"}
    for mask in (
        table("m.fits", cards | {"ORDERING": "NUNIQ"}, UNIQ=uniq),
        table("r.fits", cards | {"ORDERING": "RANGE"}, RANGE=ranges),
    ):
        close(jc.io.read(table("a.fits", NESTED, T=WHOLE_SKY), mask=mask).values, WHOLE_SKY[SEEN])
        with pytest.raises(ValueError, match="is a MOC"):
            jc.io.read(mask)
