"""Pairs in three dimensions, beside Corrfunc. Our times include the set-up and the correction."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np

import jaxcorr as jc
from benchmarks.measure import agree, alone, best, data_folder, header, once, peak_gib, row
from jaxcorr.spaces.angles import unit_vectors

RNG = np.random.default_rng(0)
SLOP, CORES = 0.3, os.cpu_count()
BOX = {"periodic": True, "boxsize": 1.0}
SURVEY_EDGES = np.linspace(1, 101, 21)


def needs_corrfunc(case):
    if importlib.util.find_spec("Corrfunc"):
        return case
    return lambda: print("(This case needs Corrfunc, and is skipped.)")


def in_our_order(counted, rings):
    """Corrfunc's pairs, weighted if it had weights, for one bin of μ or π after another."""
    pairs = counted["npairs"] * (counted["weightavg"] if counted["weightavg"].any() else 1)
    return pairs.reshape(rings, -1).T.ravel()


def cube_job():
    x, values = RNG.random((150_000, 3)), RNG.normal(size=150_000)
    edges = np.linspace(1 / 160, 1 / 8, 20)
    return (
        x,
        edges,
        lambda **options: jc.estimate(jc.Points(x, edges, slop=SLOP, **options), values),
    )


@needs_corrfunc
def cube():
    from Corrfunc.theory import DD

    x, edges, ours = cube_job()

    def peer():
        return DD(1, CORES, edges, *x.T.copy(), periodic=False)["npairs"]

    first, result = once(ours)
    time, theirs = best(ours, peer)
    worst = np.abs(result.pair_weight / peer() - 1).max()
    header("cube", "first s", "set-up and estimate s", "Corrfunc s", "ratio", "pair counts off by")
    row("150,000 points", first, time, theirs, theirs / time, f"{worst:.1e}")


def mu_job():
    x, edges = RNG.random((300_000, 3)), np.linspace(1 / 160, 1 / 8, 21)
    options = {"periodic": 1.0, "mu": 10, "line_of_sight": 2}
    return x, edges, functools.partial(jc.estimate_catalogue, x, None, edges, **options)


def haloes(count):
    """Galaxies in haloes of one to a few thousand, in 500 clumps in a box of side 500."""
    richness = np.minimum(RNG.pareto(1.0, count) + 1, 3000).astype(int)
    hosts = np.repeat(np.arange(count), richness)[:count]
    centres = RNG.uniform(0, 500, (500, 3))[RNG.integers(500, size=count)]
    centres += RNG.normal(0, 10, centres.shape)
    radii = 0.1 * richness[hosts, None] ** (1 / 3)
    return RNG.permutation(centres[hosts] + radii * RNG.normal(size=(count, 3))) % 500


@needs_corrfunc
def boxes():
    from Corrfunc.theory import DDrppi, DDsmu

    header("exact, once compiled", "first s", "s", "Corrfunc s", "ratio", "pair counts off by")

    def compare(name, ours, peer, rings, total):
        first, result = once(ours)
        time, theirs = best(ours, peer)
        counts = (1 + result.naive_w) * result.pair_weight / result.scale**2 * total
        row(
            name,
            first,
            time,
            theirs,
            theirs / time,
            agree(counts / in_our_order(peer(), rings), 1, 1e-10),
        )

    x, edges, ours = mu_job()
    peer = functools.partial(DDsmu, 1, CORES, edges, 1.0, 10, *x.T.copy(), **BOX)
    compare("300,000 in (s, μ)", ours, peer, 20, len(x) * (len(x) - 1))

    x, edges = haloes(300_000), np.geomspace(0.1, 25, 16)
    weights = RNG.uniform(0.5, 2, len(x))
    options = {"weights": weights, "periodic": 500.0, "pi": np.arange(41.0), "line_of_sight": 2}
    ours = functools.partial(jc.estimate_catalogue, x, None, edges, **options)
    weighted = {"weights1": weights, "weight_type": "pair_product"}
    box = BOX | {"boxsize": 500.0}
    peer = functools.partial(DDrppi, 1, CORES, 40.0, edges, *x.T.copy(), **weighted, **box)
    compare(
        "300,000 clustered, in (r_p, π)", ours, peer, 15, weights.sum() ** 2 - weights @ weights
    )


def survey():
    """The positions of 10⁵ objects and 10⁶ randoms, in Mpc."""
    rng = np.random.default_rng(0)
    skies = (rng.uniform([0, 0, 0.4], [40, 30, 0.7], (n, 3)).T for n in (100_000, 1_000_000))
    return [jc.comoving_positions(*sky, cosmology="Planck18").value for sky in skies]


def survey_from_cold(patches):
    jax.config.update("jax_enable_x64", True)
    options = {"mu": 10, "patches": patches, "slop": SLOP}
    time, result = once(jc.estimate_catalogue, *survey(), SURVEY_EDGES, **options)
    return time, peak_gib(), np.asarray(result.naive_w)


def on_the_sky(x):
    r = np.linalg.norm(x, axis=1)
    return np.degrees(np.arctan2(x[:, 1], x[:, 0])), np.degrees(np.arcsin(x[:, 2] / r)), r


def counted_by_corrfunc(first, second=None):
    """The share of all pairs in each bin. A set is (RA, Dec, distance, weights or None)."""
    from Corrfunc.mocks import DDsmu_mocks

    options = {} if first[3] is None else {"weights1": first[3], "weight_type": "pair_product"}
    if second is not None:
        options |= dict(zip(("RA2", "DEC2", "CZ2", "weights2"), second, strict=True))
    start = int(second is None), 1, CORES, 1.0, 10, SURVEY_EDGES
    counted = DDsmu_mocks(*start, *first[:3], is_comoving_dist=True, **options)
    a, b = (np.ones(len(x[0])) if x[3] is None else x[3] for x in (first, second or first))
    return in_our_order(counted, 20) / (a.sum() * b.sum() - (second is None) * (a @ a))


def survey_with_corrfunc():
    """The time for DD, DR and RR, and Landy–Szalay from them."""
    count = counted_by_corrfunc
    objects, randoms = ((*on_the_sky(x), None) for x in survey())
    time, (dd, dr, rr) = once(lambda: [count(objects), count(objects, randoms), count(randoms)])
    return time, (dd - 2 * dr) / rr + 1


@needs_corrfunc
def redshift_survey():
    header("survey, from cold", "s", "GiB", "Corrfunc s", "ratio", "1 + Landy–Szalay off by")
    theirs, w = survey_with_corrfunc()
    for count in (50, None):
        time, memory, ours = alone(survey_from_cold, count)
        difference = agree(1 + ours, 1 + w, 1e-2)
        row(f"{count or 'no'} patches", time, memory, theirs, theirs / time, difference)


def by_the_command(objects, randoms, edges, *options):
    """The time that the command takes on two tables, with no slop, and its estimate."""
    with tempfile.TemporaryDirectory() as folder:
        objects.write(f"{folder}/objects.fits")
        randoms.write(f"{folder}/randoms.fits")
        line = "-m jaxcorr estimate objects.fits --randoms randoms.fits --no-cache -o w.ecsv"
        words = [*line.split(), "--slop", "0", "--edges", ",".join(map(str, edges)), *options]
        time, printed = once(subprocess.check_output, [sys.executable, *words], cwd=folder)
        assert b"engine: native" in printed, printed
        return time, jc.io.load(f"{folder}/w.ecsv").estimate


@needs_corrfunc
def exact_survey():
    from astropy.table import Table

    header("the command, no slop", "s", "Corrfunc s", "ratio", "1 + Landy–Szalay off by")
    columns = {"names": ("RA", "DEC", "R"), "units": ("deg", "deg", "Mpc")}
    tables = (Table(on_the_sky(x), **columns) for x in survey())
    options = "--distance", "R", "--mu", "10", "--patches", "50"
    time, found = by_the_command(*tables, SURVEY_EDGES, *options)
    theirs, w = survey_with_corrfunc()
    row("50 patches", time, theirs, theirs / time, agree(1 + found.naive_w, 1 + w, 1e-10))


def _catalogues_of(folder):
    """Real objects with their randoms, as (RA, Dec), and edges in degrees."""
    from astropy import wcs
    from astropy.io import fits

    seen = jc.io.read(folder / "wmap/w_band.fits", mask=folder / "wmap/mask.fits")
    pixels = seen.described.sampling.coordinates
    yield "WMAP's warmest pixels among all", pixels[np.argsort(seen.values)[-1400:]], pixels, 60.1

    counts, cards = fits.getdata(folder / "rosat/counts.fits.gz", header=True)
    exposure = fits.getdata(folder / "rosat/exposure.fits.gz").astype(float).ravel()
    photons = np.repeat(np.arange(counts.size), counts.ravel() * (exposure > 0))
    randoms = RNG.choice(counts.size, 5 * len(photons), p=exposure / exposure.sum())
    places = (np.c_[np.divmod(x, counts.shape[1])[::-1]] for x in (photons, randoms))
    skies = (wcs.WCS(cards).all_pix2world(x + RNG.uniform(-0.5, 0.5, x.shape), 0) for x in places)
    yield "ROSAT's photons", *skies, 0.5


@needs_corrfunc
def real_positions():
    """The command with no slop. Corrfunc counts the chords between the same unit vectors."""
    from astropy.table import Table
    from Corrfunc.theory import DD

    def count(edges, *skies):
        first, *second = (np.array(unit_vectors(*x.T).T, order="C") for x in skies)
        other = dict(zip(("X2", "Y2", "Z2"), second[0], strict=True)) if second else {}
        chords = 2 * np.sin(np.radians(edges) / 2)
        pairs = DD(int(not second), CORES, chords, *first, periodic=False, **other)["npairs"]
        return pairs / len(skies[0]) / (len(skies[-1]) - (not second))

    if (data := data_folder()) is None:
        return
    header("the command", "objects", "s", "Corrfunc s", "RR off by", "1 + Landy–Szalay off by")
    for name, objects, randoms, widest in _catalogues_of(data):
        edges = np.geomspace(widest / 25, widest, 11)
        tables = (Table(x, names=("RA", "DEC"), units=("deg", "deg")) for x in (objects, randoms))
        time, found = by_the_command(*tables, edges)
        sets = [objects], [objects, randoms], [randoms]
        theirs, (dd, dr, rr) = once(lambda sets=sets, edges=edges: [count(edges, *x) for x in sets])
        ratios = found.pair_shares / rr, (1 + found.naive_w) / ((dd - 2 * dr) / rr + 2)
        row(name, len(objects), time, theirs, *(agree(x, 1, 1e-10) for x in ratios))


def _on_cores(cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    jax.config.update("jax_enable_x64", True)
    return best(cube_job()[2], mu_job()[2], repeats=6)


def threads():
    header("set-up and estimate", "one core s", "two cores s", "ratio")
    times = np.min([[alone(_on_cores, cores) for cores in (1, 2)] for _ in range(2)], axis=0)
    for name, (one, two) in zip(("cube", "(s, μ) box"), times.T, strict=True):
        row(name, one, two, one / two)


def engines():
    header("set-up and estimate", "native s", "XLA s", "ratio")
    for name, job in (("cube", cube_job()[2]), ("(s, μ) box", mu_job()[2])):
        native, xla = best(
            *(functools.partial(job, engine=x) for x in ("native", "xla")), repeats=2
        )
        row(name, native, xla, xla / native)


def traced_box():
    """10⁵ points in a periodic box, in 20 bins to an eighth of its side."""
    x, weights = RNG.random((100_000, 3)), RNG.uniform(0.5, 2, 100_000)
    edges = np.linspace(1 / 160, 1 / 8, 21)
    header("once compiled", "concrete s", "traced / concrete", "with gradient / concrete")
    for basis in ("tophat", "linear"):
        plan = jc.prepare_catalogue(None, edges, periodic=1.0, basis=basis)

        def loss(x, weights, plan=plan):
            return (plan(x, weights).field_w ** 2).sum()

        moved = (0, 1) if basis == "linear" else 1
        runs = plan, jax.jit(plan), jax.jit(jax.value_and_grad(loss, moved))
        concrete, traced, sloped = best(
            *(functools.partial(f, x, weights) for f in runs), repeats=6
        )
        row(basis, concrete, traced / concrete, sloped / concrete)
    header("the gradient's program", "MiB")
    for count, reach in ((100_000, 1), (100_000, 2), (400_000, 1)):
        plan = jc.prepare_catalogue(None, reach * edges, periodic=1.0, basis="linear")
        run = jax.jit(jax.grad(functools.partial(loss, plan=plan), (0, 1)))
        memory = run.lower(np.zeros((count, 3)), np.ones(count)).compile().memory_analysis()
        row(f"{count:,} points to {reach}/8", round(memory.temp_size_in_bytes / 2**20))


@needs_corrfunc
def further_mock():
    """A further catalogue on the survey's plan, beside Corrfunc's DD and DR."""
    objects, randoms = survey()
    skies = list(map(on_the_sky, (objects, randoms)))
    header("a further mock", "s", "Corrfunc s", "ratio", "DD and DR off by")
    for patches, weights in ((None, None), (None, RNG.uniform(0.5, 2, len(objects))), (50, None)):
        plan = jc.prepare_catalogue(randoms, SURVEY_EDGES, mu=10, slop=SLOP, patches=patches)
        first = *skies[0], weights

        def peer(first=first):
            second = *skies[1], None if first[3] is None else np.ones(len(randoms))
            return [counted_by_corrfunc(first), counted_by_corrfunc(first, second)]

        time, theirs = best(functools.partial(plan, objects, weights), peer, repeats=3)
        ours = plan(objects, weights).pair_counts
        name = f"{patches or 'no'} patches{', weighted' * (weights is not None)}"
        row(
            name,
            time,
            theirs,
            theirs / time,
            agree(np.divide([ours.dd, ours.dr], peer()), 1, 1e-10),
        )
