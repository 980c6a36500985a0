"""FITS images, event lists, HEALPix maps and .npy arrays."""

import bz2
import gzip

import numpy as np
import oracle
import pytest
from astropy.io import fits
from astropy_healpix import HEALPix
from cases import close
from files import SCALE, SHAPE, SKY, VALUES, image, table

import jaxcorr as jc

COS, SIN = np.cos(0.5), np.sin(0.5)
NO_SCALE = dict.fromkeys(SCALE)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CDELT1": -36.0, "CDELT2": 72.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
        {
            **NO_SCALE,
            "CD1_1": -0.01 * COS,
            "CD1_2": 0.02 * SIN,
            "CD2_1": 0.01 * SIN,
            "CD2_2": 0.02 * COS,
        },
        {"PC1_1": COS, "PC1_2": -2 * SIN, "PC2_1": SIN / 2, "PC2_2": COS},
        {"CROTA2": 30.0},
    ],
)
def test_pixel_scale(tmp_path, cards):
    data = jc.io.read(image(tmp_path / "map.img", **cards), unit="arcmin")
    close(data.geometry.spacing, [1.2, 0.6])
    close(data.values, VALUES)


def test_containers(tmp_path):
    header = fits.Header({**SKY, **SCALE})
    packed = fits.CompImageHDU(VALUES, header, "SCI", compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), packed]).writeto(tmp_path / "a.fz")
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(VALUES + 1), fits.ImageHDU(VALUES, header, "SCI")]
    fits.HDUList(hdus).writeto(tmp_path / "b.fits")
    (tmp_path / "c.dat").write_bytes(gzip.compress(image(tmp_path / "c").read_bytes()))
    image(tmp_path / "d.fits", VALUES[None, None], CTYPE3="FREQ", CDELT3=1e6, CTYPE4="STOKES")
    for name in ("a.fz", "b.fits[sci]", "b.fits[2]", "c.dat", "d.fits"):
        data = jc.io.read(tmp_path / name, mask=image(tmp_path / "mask", np.ones(SHAPE)))
        close(data.values, VALUES)
        close(data.geometry.spacing, [0.02, 0.01])
    with pytest.raises(ValueError, match="no such extension.*SCI"):
        jc.io.read(tmp_path / "b.fits[ERR]")


def test_scaled_integers_blank_and_nan_are_gaps(tmp_path):
    stored = np.round(VALUES * 100).astype(np.int16)
    stored[2, 3] = -999
    scaled = image(tmp_path / "a.fits", stored, BSCALE=0.01, BZERO=5.0, BLANK=-999)
    gappy = image(tmp_path / "b.fits", np.where(stored == -999, np.nan, VALUES + 5))
    for path in (scaled, gappy):
        data = jc.io.read(path)
        close(data.weights, stored != -999)
        close(data.values, (VALUES + 5) * (stored != -999))


def test_cubes(tmp_path):
    cube = np.stack([VALUES, 2 * VALUES, 3 * VALUES])
    spectral = image(tmp_path / "a.fits", cube, CTYPE3="FREQ", CDELT3=1e6)
    with pytest.raises(ValueError, match="different units.*--plane"):
        jc.io.read(spectral)
    close(jc.io.read(spectral, plane=1).values, 2 * VALUES)
    assert jc.io.read(spectral, unit="pix").geometry.shape == cube.shape
    cards = {f"CUNIT{k}": "Mpc" for k in (1, 2, 3)} | {"CTYPE1": "X", "CTYPE2": "Y", "CDELT3": 0.5}
    close(
        jc.io.read(image(tmp_path / "b.fits", cube, **cards), unit="kpc").geometry.spacing,
        [500, 20, 10],
    )


def test_no_wcs_means_pixels(tmp_path):
    fits.writeto(tmp_path / "a.fits", VALUES)
    np.save(tmp_path / "a.npy", VALUES.astype(">f8"))
    for name in ("a.fits", "a.npy"):
        with pytest.warns(UserWarning, match="in pixels"):
            close(jc.io.read(tmp_path / name).values, VALUES)
        with pytest.raises(ValueError, match="cannot be given in arcmin"):
            jc.io.read(tmp_path / name, unit="arcmin")


def test_a_small_field_far_from_its_reference_takes_the_local_scale(tmp_path):
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL2": 0.0, "CRPIX2": -2993.5}
    data = jc.io.read(image(tmp_path / "b.fits", **cards))
    close(data.geometry.spacing, [0.02, 0.005], 1e-5)
    assert "not true to scale" in data.notes[0]


def test_refusals(tmp_path):
    main = image(tmp_path / "map.fits")
    (tmp_path / "cut.fits").write_bytes(main.read_bytes()[:3000])
    header = fits.getheader(main)
    header.update(NAXIS1=10**6, NAXIS2=10**6)
    (tmp_path / "huge.fits").write_bytes(header.tostring().encode() + bytes(2880))
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    for path, mask, message in [
        (main, image(tmp_path / "shape.fits", VALUES.T), "shape"),
        (main, image(tmp_path / "moved.fits", CRPIX1=9.0), "WCS.*disagrees"),
        (main, image(tmp_path / "zero.fits", 0 * VALUES), "Nothing is observed"),
        (tmp_path / "cut.fits", None, "cut short"),
        (tmp_path / "huge.fits", None, "too large"),
        (tmp_path / "objects.npy", None, "real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.io.read(path, mask=mask)


def test_bombs_are_refused_without_being_expanded(tmp_path):
    """Each file is damaged after its start, so reading on would give another error."""
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 11_000, "NAXIS2": 11_000}
    header = fits.Header(cards).tostring().encode()
    for start, message in [
        (header + bytes(2**21), "too large"),
        (header[:400] + b" " * 2**22, "no END card"),
        (b"1,2\n" * 2**22, "too large"),
    ]:
        for module in (gzip, bz2) if len(start) < 2**23 else (gzip,):
            packed = module.compress(start)
            (tmp_path / "bomb").write_bytes(packed + packed[:20] + b"damage" * 20)
            with pytest.raises(ValueError, match=message):
                jc.io.read(tmp_path / "bomb")


def test_rebinning_conserves_counts_and_exposure(tmp_path):
    counts, exposure = np.abs(VALUES * 5).round(), np.where(VALUES > -1, 2.0, 0)
    paths = image(tmp_path / "n.fits", counts), image(tmp_path / "e.fits", exposure)
    data = jc.io.read(paths[0], exposure=paths[1], background=0.1, rebin=4)
    seen = exposure > 0
    assert data.values.shape == (3, 4) and data.values.sum() == counts[seen].sum()
    assert data.values[2, 3] == (counts * seen)[8:, 12:].sum()
    close([data.exposure.sum(), data.spurious.sum()], [exposure.sum(), 0.1 * seen.sum()])
    close(data.geometry.spacing, [0.08, 0.04])
    diffuse = jc.io.read(image(tmp_path / "v.fits"), noise_variance=9, rebin=3)
    close(diffuse.values, VALUES.reshape(4, 3, 5, 3).mean((1, 3)))
    close(diffuse.noise_variance, np.ones((4, 5)))


def test_events(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(100.5, 115.5, 3000), rng.uniform(200.5, 212.5, 3000)
    energy = rng.uniform(300, 8000, 3000)
    cards = {"TUNIT3": "eV", "TCRPX1": 108.0, "TCRPX2": 206.0}
    for k in (1, 2):
        cards |= {
            f"TCTYP{k}": SKY[f"CTYPE{k}"],
            f"TCRVL{k}": SKY[f"CRVAL{k}"],
            f"TCDLT{k}": SCALE[f"CDELT{k}"],
        }
    path = table(tmp_path / "evt.fits", cards, "EVENTS", x=x, y=y, energy=energy)
    soft = (energy >= 500) & (energy < 2000)
    counts = np.histogram2d(y[soft], x[soft], SHAPE, [[200.5, 212.5], [100.5, 115.5]])[0]
    exposure = image(tmp_path / "e.fits", np.ones(SHAPE))
    close(jc.io.read(path, exposure=exposure, energy=(0.5, 2)).values, counts)
    close(jc.io.read(path, exposure=1, energy=(0.5, 2), mask=exposure).values, counts)
    coarse = jc.io.read(path, exposure=1, energy=(500, 2000), energy_column="ENERGY", rebin=4)
    assert coarse.values.sum() == soft.sum() and coarse.exposure[0].tolist() == [16, 16, 16, 12]
    close(coarse.geometry.spacing, [0.08, 0.04])


def test_healpix_orders_partial_sky_and_masks(tmp_path):
    grid, ring = HEALPix(4), np.arange(192)
    values = np.random.default_rng(0).normal(size=192).astype(np.float32)
    keep, nested = (ring % 5 > 0) & (ring < 150), grid.nested_to_ring(ring)

    def write(name, ordering, **columns):
        return table(
            tmp_path / name, {"PIXTYPE": "HEALPIX", "ORDERING": ordering, "NSIDE": 4}, **columns
        )

    lon, lat = grid.healpix_to_lonlat(ring[keep])
    d = oracle.membership(oracle.great_circle(lon.deg, lat.deg), [0, 30, 90, 180])
    naive = oracle.naive(d, values[keep].astype(float), np.ones(keep.sum()))
    mask = write("mask", "NESTED", M=keep[nested] * 1.0)
    for path, its_mask in [
        (write("unseen", "RING", T=np.where(keep, values, np.float32(-1.6375e30))), None),
        (write("partial", "RING", PIXEL=ring[keep], T=values[keep]), None),
        (write("nested", "NESTED", T=values[nested]), mask),
        (write("ring", "RING", T=values), mask),
    ]:
        data = jc.io.read(path, [0, 1800, 5400, 10800], mask=its_mask, unit="arcmin")
        close(data.measure().estimate.naive, naive)
    coarse = jc.io.read(tmp_path / "ring", rebin=2)
    close(coarse.values, values[nested].astype(float).reshape(-1, 4).mean(axis=1))
    with pytest.raises(ValueError, match="do not fit NSIDE"):
        jc.io.read(write("short", "RING", T=values[:100]))


@pytest.mark.slow
def test_wmap_equals_a_direct_sum(data):
    def column(name):
        return fits.getdata(data / f"wmap/{name}.fits")["I_STOKES"].ravel().astype(float)

    seen, edges = column("mask") > 0, np.linspace(0, 180, 13)
    lon, lat = (x.deg for x in HEALPix(32).healpix_to_lonlat(np.flatnonzero(seen)))
    w, v = (column(name)[seen] - column(name)[seen].mean() for name in ("w_band", "v_band"))
    sums, near = np.zeros((2, 12)), np.zeros((len(w), 12))
    for i in range(len(w)):
        r = oracle.great_circle(lon, lat, slice(i, i + 1))[0].round(10)
        near[i] = np.histogram(r, edges)[0]
        sums += [w[i] * np.histogram(r, edges, weights=other)[0] for other in (w, v)]
    n, total = near.sum(axis=0), len(w)
    matrix = np.eye(12) - 2 * near.T @ near / n[:, None] / total + n / total**2
    for direct, cross in zip(sums / n, (None, data / "wmap/v_band.fits"), strict=True):
        observation = jc.io.read(
            data / "wmap/w_band.fits", edges, mask=data / "wmap/mask.fits", cross=cross
        )
        result = observation.measure().estimate
        close(result.naive, direct)
        close(result.correlation, oracle.solve(matrix, direct))
