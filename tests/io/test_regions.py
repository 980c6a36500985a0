"""Regions and tables of sources, against closed forms and the `regions` package."""

import astropy.units as u
import numpy as np
import pytest
import regions
from astropy.coordinates import FK4
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from cases import close
from files import geotiff, image, table

import jaxcorr as jc

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")

MAP = np.random.default_rng(0).normal(size=(30, 40))
Y, X = np.indices(MAP.shape) + 1.0
# Pixels of 2″, each of two physical ones.
CARDS = {"CDELT1": -2 / 3600, "CDELT2": 2 / 3600, "CRPIX1": 20.0, "CRPIX2": 15.0}
CARDS |= {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -100.0, "LTV2": -200.0}
R, ANGLE = np.hypot(X - 20, Y - 15), np.degrees(np.arctan2(Y - 15, X - 20)) % 360
DISC, BOX = R < 6.2, (abs(X - 20) < 8.5) & (abs(Y - 15) < 2.5)
SMALL = np.hypot(X - 5, Y - 5) < 2.2
OLD = WCS(fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150, "CRVAL2": 60}))
OLD = OLD.pixel_to_world(-1, -1).transform_to(FK4())


def hole(source, path=None, **options):
    if isinstance(source, str) and not source.endswith(".fits"):
        with open("a.reg", "w", newline="") as file:
            file.write(source)
        source = "a.reg"
    data = jc.io.read(path or image("a.fits", MAP, **CARDS), exclude=source, bins=2, **options)
    return data.weights == 0


@pytest.mark.parametrize(
    ("text", "inside"),
    [
        ("image\ncircle 20 15 6.2\r\nCIRCLE(5 5,2.2) # text={a; box(9,9,9,9)}", DISC | SMALL),
        (
            "global color=red\nimage;circle(20,15,6.2) # color=red;physical;cir(210,410,4.4)",
            DISC | SMALL,
        ),
        ("# composite(1,1,0) || composite=1\nimage\ncircle(20,15,6.2) ||\ntext 3 3 {a}", DISC),
        ('image\ncircle(20,15,12.4")\nbox(20,15,34p,5i)', DISC | BOX),
        ("circle(240,430,12.4'')*!box(240,430,34,10)", DISC & ~BOX),
        ("circle(240,430,12.4)&rotbox(240,430,10,34,90)+circle(210,410,4.4)", DISC & BOX | SMALL),
        ("field()\n-circle(10:00:00,+60:00:00,12.4)\n!rect(223,425,257,435)", DISC | BOX),
        ('field()-circle(150d,60d,12.4")-circle(210,410,4.4)', DISC | SMALL),
        ("fk5\ncircle(10h00m00s,60d00m00s,6.2i) # include=0", DISC),
        (f'b1950; -circle({OLD.ra.deg},{OLD.dec.deg},12.4")', DISC),
        ('wcs; box(150,60,34",10",0)', BOX),
        ("image;annulus(20,15,2.2,4,6.2)", DISC & (R > 2.2)),
        ("image;box(20,15,17,5,21,9,0)", (abs(X - 20) < 10.5) & (abs(Y - 15) < 4.5) & ~BOX),
        ("image;panda(20,15,350,100,3,2.2,6.2,1)", DISC & (R > 2.2) & ((ANGLE + 10) % 360 < 110)),
        ("pie(240,430,4.4,12.4,10,100)", DISC & (R > 2.2) & (abs(ANGLE - 55) < 45)),
        (
            "image;epanda(20,15,0,90,1,2.2,2.2,6.2,6.2,1,10)",
            DISC & (R > 2.2) & (abs(ANGLE - 55) < 45),
        ),
        ("image;diamond(20,15,9,9)", abs(X - 20) + abs(Y - 15) < 4.5),
        ("image;circle(20,15,5)", R <= 5),
        ("ra,dec,r,err_radius,mask_radius [arcsec]\n10:00:00,60:00:00,19,1,12.4\n", DISC),
        ("x y radius_arcsec\n20 15 12.4\n", DISC),
    ],
)
def test_text(text, inside):
    np.testing.assert_array_equal(hole(text), inside)


@pytest.mark.parametrize("frame", ["image", "icrs", "galactic"])
def test_turned_shapes_are_those_of_the_peer(frame):
    axes = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"} if frame == "galactic" else {}
    path = image("a.fits", MAP, **CARDS, **axes, CROTA2=25.0)
    wcs = WCS(fits.getheader(path))
    corners = np.array([[3.3, 30.2, 21.1, 11.4], [2.1, 5.2, 27.7, 12.3]])
    x, y, mark = *corners, ""
    if frame != "image":
        place = wcs.pixel_to_world(*corners).spherical
        x, y, mark = place.lon.deg, place.lat.deg, '"'
    for shape in (
        f"ellipse({x[3]},{y[3]},15.1{mark},6.3{mark},33)",
        f"box({x[3]},{y[3]},25.1{mark},9.3{mark},-20)",
        f"polygon({','.join(map(str, np.ravel([x, y], 'F')))})",
    ):
        (peer,) = regions.Regions.parse(text := f"{frame}\n{shape}", format="ds9")
        peer = peer if frame == "image" else peer.to_pixel(wcs)
        right = peer.contains(regions.PixCoord(X - 1, Y - 1))
        assert right.sum() > 30
        np.testing.assert_array_equal(hole(text, path), right)


def test_an_angle_is_measured_in_the_regions_own_frame():
    wcs = WCS(fits.getheader(image("a.fits", MAP, **CARDS)))
    place = wcs.pixel_to_world(X - 1, Y - 1).galactic
    lon, lat = place.l.deg[14, 19], place.b.deg[14, 19]
    inside = hole(f'galactic\nbox({lon},{lat},200",9",0)')
    np.testing.assert_array_equal(inside, np.abs(place.b.deg - lat) < 4.5 / 3600)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image\ncircle(3,3,9)\n-circle(3,3,1)", "Line 3.*both included and excluded"),
        ("image\ncircle(3,3,9)\nbox point 3 3", "Line 3.*covers nothing"),
        ("detector\ncircle(3,3,1)", "Line 1.*detector"),
        ("image\ncircle(3,3)", "Line 2.*do not make a circle"),
        ("image\ncircle(3,3,2 m)", "Line 2"),
        ("image\ncircle(3,3,-2)", "Line 2.*not positive"),
        ("image\ncircle(3,3,2)\nblob(3,3,2)", "Line 3.*blob"),
        ("image\ncircle(3,3,2) circle(5,5,1)", "Line 2"),
        ("image\ncircle(3,3,2", "Line 2"),
        ("image\nannulus(20,15,6,2)", "Line 2.*inner size"),
        ("circle(1,1,5)+circle(2,2,5)-circle(1,1,1)", "Line 1.*sum"),
        ("fk5\ncircle(400,410,3)", "Line 2.*latitude"),
        ("image\ncircle(5,5,2)*circle(20,15,2)", "Line 2.*misses"),
        ("ra,dec,radius\n150,60,3", "no unit.*radius_arcsec"),
        ("a,b\n1,2", "needs ra, dec and radius"),
        ("x,y,radius\n1,2,3\n1,2,", "Line 3"),
        ("x,y,core_radius,outer_radius\n1,2,3,4", "has the radii"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        hole(text)


def test_fits_tables():
    def write(*listed):
        names = ["SHAPE", "X", "Y", "R", "ROTANG", "COMPONENT"]
        Table(rows=listed, names=names).write("r.fits", overwrite=True)
        return "r.fits"

    disc = ("Circle", [240, 0, 0, 0, 0], [430, 0, 0, 0, 0], [12.4, 0], 0.0, 1)
    bar = ("ROTBOX", *disc[1:3], [10.0, 34], 90.0)
    square = ("POLYGON", [223, 257, 257, 223, 0], [425, 425, 435, 435, 0], [0.0, 0], 0.0, 2)
    np.testing.assert_array_equal(hole(write(disc, square)), DISC | BOX)
    np.testing.assert_array_equal(hole(write(disc, (*bar, 1))), DISC & BOX)
    np.testing.assert_array_equal(hole(write(disc, ("!ROTBOX", *bar[1:], 1))), DISC & ~BOX)
    negated = [("!CIRCLE", *disc[1:]), ("!ROTBOX", *bar[1:], 1)]
    np.testing.assert_array_equal(hole(write(*negated)), DISC | BOX)
    with pytest.raises(ValueError, match="Row 2.*point"):
        hole(write(disc, ("POINT", *disc[1:])))
    on_the_sky = {"SHAPE": ["circle"], "RA": [150.0], "DEC": [60.0], "R": [12.4] * u.arcsec}
    Table(on_the_sky).write("r.fits", overwrite=True)
    np.testing.assert_array_equal(hole("r.fits"), DISC)


def test_an_event_list_has_physical_pixels_whatever_its_exposure_map_states():
    cards = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRVL1": 150.0, "TCRVL2": 60.0}
    cards |= {"TCRPX1": 240.0, "TCRPX2": 430.0, "TCDLT1": -1 / 3600, "TCDLT2": 1 / 3600}
    events = table("e.fits", cards, "EVENTS", X=2 * X.ravel() + 200.1, Y=2 * Y.ravel() + 400.1)
    exposure = image("x.fits", 1 + 0 * MAP, **{k: v for k, v in CARDS.items() if k[0] == "C"})
    np.testing.assert_array_equal(hole("circle(240,430,12.4)", events, exposure=exposure), DISC)
    with pytest.raises(ValueError, match="Line 2.*until it is binned"):
        hole("image\ncircle(20,15,6.2)", events, exposure=1)


def test_tables_and_healpix_maps_and_what_is_printed():
    path = image("a.fits", MAP, **CARDS)
    place = WCS(fits.getheader(path)).pixel_to_world(X.ravel() - 1, Y.ravel() - 1).galactic
    Table({"glon": place.l, "glat": place.b, "v": MAP.ravel()}).write("t.ecsv")
    hole('icrs\ncircle(150,60,12.4")')
    data = jc.io.read("t.ecsv", exclude="a.reg", bins=2)
    close(data.values, MAP[~DISC])
    assert f"1 regions exclude {DISC.sum()} samples, {100 * DISC.mean():.3g}%" in str(data.notes)

    header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4}
    sky = table("h.fits", header, T=np.arange(192.0))
    for unframed in (sky, geotiff("a.tif", MAP, "EPSG:4326", (0.1, 0, 10, 0, -0.1, 52))):
        with pytest.raises(ValueError, match="states no frame.*write wcs"):
            hole("galactic\ncircle(0,90,30)", unframed)
    hole("wcs\ncircle(0,90,30)", sky)
    assert jc.io.read(sky, exclude="a.reg", bins=2).values.min() == 12
    with pytest.raises(ValueError, match="on the sphere"):
        hole("circle(1,1,1)", sky)
