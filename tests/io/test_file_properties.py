"""Where the readers' options meet units, stacks and saving."""

import contextlib
import tempfile

import numpy as np
from cases import close
from files import image
from hypothesis import strategies as st
from scenarios import for_all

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
        "suffix": st.sampled_from(["ecsv", "fits"]),
        "seed": st.integers(0, 1000),
    }
)


def measured(case, field, other_units=False):
    """A field, read from files in the usual units or in others, then saved and loaded."""
    rng = np.random.default_rng([case["seed"], field])
    unit, per_degree = ("arcmin", 60) if other_units else ("deg", 1)
    options = {name: case[name] for name in ("trend", "basis", "sectors")}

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
