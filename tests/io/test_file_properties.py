"""Where the readers' options meet units, stacks and saving."""

import contextlib
import tempfile

import jax
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from cases import close
from files import geotiff, image
from hypothesis import strategies as st
from scenarios import for_all
from scipy.signal import fftconvolve

import jaxcorr as jc

SHAPE = (8, 10)
cases = st.fixed_dictionaries(
    {
        "counts": st.sampled_from([True, False]),
        "weights": st.sampled_from([False, True]),
        "cross": st.sampled_from([False, True]),
        "template": st.sampled_from([True, False]),
        "psf": st.sampled_from([True, False]),
        "trend": st.sampled_from([0, 1]),
        "basis": st.sampled_from(["tophat", "linear"]),
        "sectors": st.sampled_from([None, 2]),
        "rebin": st.sampled_from([2, None]),
        "mask": st.sampled_from([True, False]),
        "suffix": st.sampled_from(["ecsv", "fits"]),
        "seed": st.integers(0, 1000),
    }
)


def measured(case, field, other_units=False):
    """A field, read from files in the usual units or in others, then saved and loaded."""
    rng = np.random.default_rng([case["seed"], field])
    unit, per_degree = ("arcmin", 60) if other_units else ("deg", 1)
    options = {name: case[name] for name in ("trend", "basis", "sectors", "rebin")}

    def write(name, values, **cards):
        return image(f"{name}.fits", values, **cards)

    def a_map(name):
        if case["counts"]:
            return write(name, rng.poisson(20, SHAPE) * 1.0)
        values = rng.normal(3, 1, SHAPE)
        return (
            write(name, values * 1e3, BUNIT="mK") if other_units else write(name, values, BUNIT="K")
        )

    depth = rng.uniform(1, 2, SHAPE) * (1 + field)
    if case["counts"] and other_units:
        options["exposure"] = write("exposure", depth, BUNIT="ks")
    elif case["counts"]:
        options["exposure"] = write("exposure", 1e3 * depth, BUNIT="s")
    if case["weights"]:
        options["weights"] = write("weights", depth**2)
    if case["mask"]:
        options["mask"] = write("cover", rng.uniform(-0.1, 1.5, SHAPE).clip(0, 1))
    if case["template"]:
        options["templates"] = write("template", rng.normal(size=SHAPE))
    if case["psf"]:
        options["psf"] = write("psf", np.array([[1.0, 2], [4, 1]]))
    if case["cross"]:
        options["cross"] = a_map("second")
    edges = np.array([0.005, 0.025, 0.047, 0.075, 0.11]) * per_degree
    result = jc.io.read(a_map("map"), edges, unit=unit, **options).measure()
    jc.io.save(f"result.{case['suffix']}", result)
    loaded = jc.io.load(f"result.{case['suffix']}")
    np.testing.assert_array_equal(loaded.estimate.correlation, result.estimate.correlation)
    return loaded


def predicted(result):
    """The mean estimate through the plans that a result remakes."""
    model = jc.models.Exponential(1.0, 0.03)
    return jc.stack([plan.expected(model) for plan in result.plans()], result.field_weights)


@for_all(1, 10, cases)
def test_stacks_of_saved_results(case):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        a, b, c = (measured(case, field) for field in range(3))
        others = [measured(case, field, other_units=True) for field in (1, 2)]
        whole = jc.io.stack([a, b, c], [1, 2, 3])
        jc.io.save("inner.ecsv", jc.io.stack(others, [2, 3]))
        nested = jc.io.stack([a, jc.io.load("inner.ecsv")])
    close(jc.io.stack([a]).estimate.correlation, a.estimate.correlation, 1e-8)
    for stacked in (jc.io.stack([a, *others], [1, 2, 3]), nested):
        close(stacked.estimate.correlation, whole.estimate.correlation, 1e-8)
        close(stacked.estimate.means, whole.estimate.means, 1e-8)
        close(predicted(stacked).correlation, predicted(whole).correlation, 1e-8)
        close(predicted(stacked).pair_weight, whole.estimate.pair_weight, 1e-8)


circles = st.tuples(st.floats(1, 10), st.floats(1, 8), st.floats(0.6, 3))
spellings = st.sampled_from(
    [
        "circle({},{},{})",
        "CIRCLE {} {} {} # color=red",
        "cir({}, {}, {}p)",
        "ell({0},{1},{2},{2},7)",
    ]
)


@for_all(
    10,
    100,
    st.lists(st.tuples(circles, spellings), min_size=1, max_size=4),
    st.sampled_from(["\n", "\r\n", ";"]),
)
def test_regions_however_they_are_spelt(listed, separator):
    y, x = np.indices(SHAPE) + 1
    shapes = [(np.round(numbers, 2) + 1e-3, text) for numbers, text in listed]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with open("a.reg", "w", newline="") as file:
            file.write(separator.join(text.format(*n) for n, text in shapes))
        path = image("a.fits", np.sin(x * y))
        inside = np.any([np.hypot(x - a, y - b) < r for (a, b, r), _ in shapes], axis=0)
        if inside.any() and not inside.all():
            np.testing.assert_array_equal(
                jc.io.read(path, exclude="a.reg", bins=2).weights == 0, inside
            )


@for_all(
    6,
    60,
    st.sampled_from(["{}", "target_{}", "{}_mean", "FIBER{}"]),
    st.sampled_from(["csv", "fits", "parquet", "ecsv"]),
    st.permutations(range(4)),
)
def test_tables_however_they_are_named_and_ordered(pattern, suffix, order):
    rows = np.random.default_rng(0).uniform(1, 60, (12, 3))
    columns = [rows[:, 0], rows[:, 1], MaskedColumn(rows[:, 2], mask=rows[:, 2] > 50), ["a"] * 12]
    names = [pattern.format("ra"), pattern.format("dec"), "v", "kind"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Table({names[k]: columns[k] for k in order}).write(f"t.{suffix}")
        data = jc.io.read(f"t.{suffix}", bins=2)
    assert data.field.sampling.kind == "sphere"
    close(np.c_[data.field.sampling.coordinates, data.values], rows[rows[:, 2] <= 50])


@for_all(
    4,
    40,
    st.tuples(*[st.sampled_from([-7.0, 2.0, 30.0])] * 2),
    st.sampled_from([0.0, 0.3]),
    st.sampled_from([0.0, 0.4]),
)
def test_rasters_however_they_lie(steps, turn, skew):
    axes = np.array([[np.cos(turn), skew - np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * steps
    values = np.random.default_rng(0).normal(size=(3, 4))
    x = np.indices((3, 4))[::-1].reshape(2, -1).T @ axes.T
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        data = jc.io.read(
            geotiff("a.tif", values, transform=np.c_[axes, [5e5, 4e6]].ravel()), bins=2
        )
    close(data.geometry.separations(), np.linalg.norm(x[:, None] - x, axis=-1), 1e-8)


@pytest.mark.usefixtures("in_a_scratch_folder")
def test_a_merged_pixel_sees_the_psf_through_its_block():
    psf, model = np.array([[1.0, 2, 0], [4, 1, 1]]), jc.models.Exponential(1.0, 2.0)
    np.save("psf.npy", psf), np.save("map.npy", np.random.default_rng(0).normal(size=(9, 12)))
    result = jc.io.read("map.npy", [0, 2, 5, 11], psf="psf.npy", rebin=3, unit="pix").measure()
    jc.io.save("a.ecsv", result)
    (plan,) = jc.io.load("a.ecsv").plans()
    # Each pixel of a wider sky, blurred and merged, is one mode of the map.
    sky = np.eye(10 * 14).reshape(-1, 10, 14)
    seen = (
        fftconvolve(sky, psf[None] / psf.sum(), "valid", (1, 2))
        .reshape(-1, 3, 3, 4, 3)
        .mean((2, 4))
    )
    x = np.indices((10, 14)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(x[:, None] - x, axis=-1) / 2))
    right = jax.vmap(plan)(np.tensordot(root.T, seen, 1)).correlation.sum(axis=0)
    close(plan.expected(model).correlation, right, 1e-8)
    assert plan.simulate(jax.random.key(0), model).shape == (3, 4)


@pytest.mark.usefixtures("in_a_scratch_folder")
def test_coverage_and_the_directions_of_a_stack():
    cover = np.linspace(0, 1, 80).reshape(SHAPE)
    counts = image("n.fits", np.round(50 * cover))
    data = jc.io.read(counts, exposure=2, background=3, mask=image("m.fits", cover))
    close([data.exposure, data.spurious], [2 * cover, 3 * cover])
    with pytest.raises(ValueError, match="between 0 and 1"):
        jc.io.read(counts, exposure=2, mask=image("m.fits", 2 * cover))

    y, x = np.indices(SHAPE)
    np.save("a.npy", np.sin(y))
    Table({"x": x.ravel(), "y": y.ravel(), "v": np.sin(y).ravel()}).write("a.csv")
    array, usual, matching = (
        jc.io.read(path, [0.5, 2.5], sectors=2, unit="pix", positions=names).measure()
        for path, names in (("a.npy", None), ("a.csv", None), ("a.csv", ["y", "x"]))
    )
    close(jc.io.stack([array, matching]).estimate.naive, array.estimate.naive)
    with pytest.raises(ValueError, match="directions"):
        jc.io.stack([array, usual])
