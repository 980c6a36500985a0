"""Millions of points, catalogues and HEALPix maps, beside TreeCorr's default slop."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import treecorr

import jaxcorr as jc
from benchmarks.measure import alone, best, header, once, peak_gib, row

RNG = np.random.default_rng(0)
SLOP, BINS = 0.3, 20


def bins_of(edges):
    return {"min_sep": edges[0], "max_sep": edges[-1], "nbins": len(edges) - 1}


def with_treecorr(place, values, edges, **options):
    pairs = treecorr.KKCorrelation(**bins_of(edges), **options)
    pairs.process(treecorr.Catalog(k=values - values.mean(), **place))
    return pairs.xi


def departure(found, exact):
    """The largest difference from the exact naive estimate, as a share of its peak."""
    return f"{np.abs(np.asarray(found) - exact).max() / np.abs(exact).max():.2%}"


def scattered(count, clustered):
    """Positions in the unit square, and values with structure on many scales."""
    x = RNG.random((count, 2))
    if clustered:
        x = RNG.uniform(0.1, 0.9, (64, 2))[np.arange(count) % 64] + RNG.normal(0, 0.02, x.shape)
    waves = sum(np.sin(k * x[:, 0] + 1) * np.cos(k * x[:, 1]) for k in (4, 16, 64, 256))
    return x, waves + RNG.normal(size=count)


def on_points(x, values, slop=SLOP):
    return jc.estimate(jc.Points(x, jc.log_edges(1e-3, 1.42, BINS), slop=slop), values)


def million_points():
    header(
        "10⁶ points",
        "first s",
        "set-up and estimate s",
        "TreeCorr s",
        "ratio",
        "our error",
        "its error",
    )
    edges = jc.log_edges(1e-3, 1.42, BINS)
    for clustered in (False, True):
        x, values = scattered(10**6, clustered)
        first, result = once(on_points, x, values)
        time = min(once(on_points, x, values)[0] for _ in range(2))
        theirs, xi = once(with_treecorr, {"x": x[:, 0], "y": x[:, 1]}, values, edges)
        # Exact sums would take ten minutes. A sixth of the slop errs some thirty times less.
        exact, valid = np.asarray(on_points(x, values, SLOP / 6).naive), np.asarray(result.valid)
        errors = (departure(np.asarray(each)[valid], exact[valid]) for each in (result.naive, xi))
        row("clustered" if clustered else "uniform", first, time, theirs, theirs / time, *errors)


def on_the_sky(count, clustered=False):
    """Positions in a patch 20° across; clustered ones come in groups of many sizes."""
    x = np.c_[
        RNG.uniform(140, 160, 2 * count), np.degrees(np.arcsin(RNG.uniform(0.17, 0.5, 2 * count)))
    ]
    if clustered:
        sizes = np.geomspace(0.02, 1, 2 * count // 20)[np.arange(2 * count) // 20]
        x = RNG.permutation(
            x[np.arange(2 * count) // 20] + sizes[:, None] * RNG.normal(size=x.shape)
        )
    return x[(np.abs(x[:, 0] - 150) < 10) & (np.abs(np.sin(np.radians(x[:, 1])) - 0.335) < 0.165)][
        :count
    ]


def catalogues():
    edges, randoms = jc.log_edges(0.02, 28, BINS), on_the_sky(10**6)
    objects, further = on_the_sky(10**5, True), on_the_sky(10**5, True)

    def catalogue(x):
        return treecorr.Catalog(ra=x[:, 0], dec=x[:, 1], ra_units="deg", dec_units="deg")

    def count(*sets):
        pairs = treecorr.NNCorrelation(**bins_of(edges), sep_units="deg", metric="Arc")
        pairs.process(*sets)
        return pairs

    theirs_randoms, theirs_objects = catalogue(randoms), catalogue(objects)
    theirs, (dd, dr, rr) = once(
        lambda: [
            count(*x)
            for x in ([theirs_objects], [theirs_objects, theirs_randoms], [theirs_randoms])
        ]
    )
    whole = functools.partial(jc.estimate_catalogue, objects, randoms, edges, sky=True)
    (first, result), time = once(whole, slop=SLOP), once(whole, slop=SLOP)[0]
    exact = np.asarray(whole(slop=SLOP / 6).naive_w)
    errors = departure(result.naive_w, exact), departure(dd.calculateXi(rr=rr, dr=dr)[0], exact)
    header(
        "10⁵ objects, 10⁶ randoms",
        "first s",
        "jaxcorr s",
        "TreeCorr s",
        "ratio",
        "our error",
        "its error",
    )
    row("DD, DR and RR", first, time, theirs, theirs / time, *errors)
    plan = jc.prepare_catalogue(randoms, edges, sky=True, slop=SLOP)
    first, time = (once(plan, further)[0] for _ in range(2))
    theirs = once(lambda: [count(x := catalogue(further)), count(x, theirs_randoms)])[0]
    row("a further catalogue: DD and DR", first, time, theirs, theirs / time, "", "")


def survey_command():
    from astropy.table import Table

    with tempfile.TemporaryDirectory() as folder:
        for name, x in (("randoms", on_the_sky(10**6)), ("objects", on_the_sky(10**5, True))):
            Table(x, names=("RA", "DEC"), units=("deg", "deg")).write(f"{folder}/{name}.fits")
        line = (
            "-m jaxcorr estimate objects.fits --randoms randoms.fits --log --bins 15 --min-sep 0.01"
            f" --max-sep 3 --patches 50 --slop {SLOP} -o w.ecsv"
        ).split()
        script = [Path(__file__).with_name("treecorr_survey.py"), folder, "50"]
        # An empty cache of compiled programs, and bytecode as an installation has it.
        environment = os.environ | {
            "XDG_CACHE_HOME": f"{folder}/cache",
            "PYTHONDONTWRITEBYTECODE": "",
        }

        def python(*words):
            return subprocess.check_output([sys.executable, *words], env=environment, cwd=folder)

        python("-c", "import jaxcorr.cli.estimate")
        first = once(python, *line)[0]
        theirs, printed = once(python, *script)
        again = once(python, *line)[0]
        theirs = min(theirs, once(python, *script)[0])
        result = jc.io.load(f"{folder}/w.ecsv").estimate
    difference = departure(result.naive_w, np.array(printed.split()[:15], float))
    header("10⁵ objects, 10⁶ randoms, 50 patches", "jaxcorr s", "TreeCorr s", "ratio", "difference")
    row("first run", first, theirs, theirs / first, difference)
    row("a repeat", again, theirs, theirs / again, difference)


def masked_sky(nside):
    """A map with structure on many scales, and a mask that cuts a band 40° wide."""
    from astropy_healpix import healpix_to_xyz

    values, seen = np.empty(12 * nside**2), np.empty(12 * nside**2, bool)
    for part in np.array_split(np.arange(len(values)), 48):
        x, y, z = healpix_to_xyz(part, nside)
        values[part] = sum(np.sin(k * x + 1) * np.cos(k * z) for k in (3, 12, 48)) + RNG.normal(
            size=len(x)
        )
        seen[part] = np.abs(0.6 * y + 0.8 * z) > 0.34
    return values, seen


def on_healpix(nside, values, seen, slop=SLOP):
    edges = jc.log_edges(0.25, 180, BINS)
    return jc.estimate(jc.Healpix(nside, edges, footprint=seen, slop=slop), values)


def healpix():
    from astropy_healpix import healpix_to_lonlat

    values, seen = masked_sky(512)
    time, result = once(on_healpix, 512, values, seen)

    def peer():
        lon, lat = (x.rad for x in healpix_to_lonlat(np.flatnonzero(seen), 512))
        place = {"ra": lon, "dec": lat, "ra_units": "rad", "dec_units": "rad"}
        return with_treecorr(
            place, values[seen], np.radians(jc.log_edges(0.25, 180, BINS)), metric="Arc"
        )

    theirs, xi = once(peer)
    exact = np.asarray(on_healpix(512, values, seen, SLOP / 6).naive)
    header("NSIDE 512, masked", "from cold s", "TreeCorr s", "ratio", "our error", "its error")
    row(
        f"{seen.sum():,} pixels",
        time,
        theirs,
        theirs / time,
        departure(result.naive, exact),
        departure(xi, exact),
    )


def one_size(kind, size):
    jax.config.update("jax_enable_x64", True)
    run = (
        functools.partial(on_points, *scattered(size, False))
        if kind == "points"
        else functools.partial(on_healpix, size, *masked_sky(size))
    )
    return once(run)[0], peak_gib()


def largest():
    header("case", "from cold s", "peak GiB", "over linear time")
    for kind, small, large, factor in (("points", 10**6, 10**7, 10), ("NSIDE", 512, 2048, 16)):
        first, second = (alone(one_size, kind, size) for size in (small, large))
        row(f"{kind} {small:,}", *first, "")
        row(f"{kind} {large:,}", *second, second[0] / first[0] / factor)


def patches_of_maps():
    header("set-up and estimate, once compiled", "plain s", "with 50 patches s", "ratio")
    edges = jc.log_edges(1e-3, 1.42, BINS)
    x, values = scattered(10**6, False)
    image = RNG.normal(size=(512, 512))
    for name, geometry, data in [
        ("10⁶ points, slop", lambda: jc.Points(x, edges, slop=SLOP), values),
        ("30,000 points, exact", lambda: jc.Points(x[:30_000], edges), values[:30_000]),
        ("512², exact", lambda: jc.Grid(image.shape, 512 * edges), image),
        ("512², slop", lambda: jc.Grid(image.shape, 512 * edges, slop=SLOP), image),
    ]:
        jobs = [
            lambda patches=patches, geometry=geometry, data=data: jc.estimate(
                geometry(), data, patches=patches
            )
            for patches in (None, 50)
        ]
        plain, divided = best(*jobs, repeats=3)
        row(name, plain, divided, divided / plain)


def automatic_slop():
    """The command's own slop against exact sums, with its limit lowered to below the randoms."""
    from astropy.table import Table

    from jaxcorr.io import sampling

    rng = np.random.default_rng(3802)

    def clusters(count, members, width, axes=2):
        centres = np.repeat(rng.random((count // members, axes)), members, axis=0)
        return (centres + rng.normal(0, width, centres.shape)) % 1

    def table(x):
        if x.shape[1] > 2:
            return Table(100 * x + [0, 0, 200], names=list("xyz"))
        ra, dec = 150 + 7 * x[:, 0], np.degrees(np.arcsin(0.5 + 0.08 * x[:, 1]))
        return Table([ra, dec, rng.uniform(1, 3, len(x))], names=["ra", "dec", "completeness"])

    log = {"log": True, "bins": 12, "max_sep": 2.0}
    cases = {
        "1,000 objects, default bins": (clusters(1000, 4, 0.03), {}),
        "3,000, weighted, logarithmic": (
            clusters(3000, 3, 0.01),
            log | {"weights": "completeness"},
        ),
        "10,000, equal bins": (clusters(10_000, 10, 0.01), {"bins": 10, "max_sep": 2.0}),
        "10,000, sectors": (clusters(10_000, 10, 0.004), log | {"sectors": 4}),
        "30,000, weak, logarithmic": (clusters(30_000, 3, 0.01), log),
        "30,000, strong, logarithmic": (clusters(30_000, 30, 0.005), log),
        "20,000 in rich clusters": (clusters(20_000, 100, 0.012), log),
        "10,000 in a cube": (clusters(10_000, 10, 0.03, 3), {"log": True, "bins": 8}),
    }
    warnings.simplefilter("ignore")
    sampling.MOST_PAIRS = 0
    header("Objects and bins", "Slop", "Error in `field_w`, of the peak")
    for name, (x, options) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = f"{folder}/objects.fits", f"{folder}/randoms.fits"
            table(x).write(paths[0])
            table(rng.random((200_000 // (x.shape[1] - 1), x.shape[1]))).write(paths[1])
            found, exact = (jc.io.read_catalogue(*paths, slop=x, **options) for x in (None, 0))
        ours, right = (x.measure().estimate for x in (found, exact))
        error = departure(ours.field_w[right.valid], right.field_w[right.valid])
        row(name, f"{found.randoms.sampling.slop:g}", error)
