"""Saved results."""

import dataclasses
import os
import re
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from astropy.table import Table
from cases import close
from files import SHAPE, VALUES, image

import jaxcorr as jc

EDGES = [0, 0.005, 0.008, 0.05, 0.1, 0.3]


@pytest.fixture
def result(tmp_path):
    measured = jc.io.read(image(tmp_path / "map.fits", BUNIT="K"), EDGES).measure()
    return dataclasses.replace(measured, estimate=measured.estimate.with_covariance(np.eye(5)))


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_results_reload_exactly_and_open_as_tables(tmp_path, result, suffix):
    path = tmp_path / f"out.{suffix}"
    jc.io.save(path, result)
    loaded = jc.io.load(path)
    jax.tree.map(np.testing.assert_array_equal, loaded.estimate, result.estimate)
    assert (loaded.unit, loaded.value_unit, loaded.settings) == ("deg", "K", result.settings)
    table = Table.read(path)
    assert (table["upper"].unit, table["error"].unit) == ("deg", "K2")
    assert list(table["upper"]) == EDGES[1:] and list(table["correlation"].mask) == [0, 1, 0, 0, 0]


def test_a_version_1_file_opens_and_stacks():
    saved = jc.io.load(Path(__file__).parents[1] / "version1.ecsv")
    # The file holds the map (i² mod 7) of shape (4, 5), with weights 1 + i.
    d = oracle.membership(oracle.euclidean(oracle.grid_positions((4, 5))), [0, 1, 2, 3, 5])
    values, weights = np.arange(20.0) ** 2 % 7, 1 + np.arange(20.0)
    shape = oracle.solve(oracle.bias_matrix(d, weights), oracle.naive(d, values, weights))
    close(saved.estimate.correlation, shape)
    close(jc.io.stack([saved, saved]).estimate.correlation, shape)
    close(saved.fields[0].weights.ravel(), weights)
    pairs = np.einsum("pij,i,j->p", d, weights, weights)
    close(saved.estimate.relative_to("field").correlation, shape - np.average(shape, weights=pairs))


def test_a_version_2_file_opens_and_stacks():
    saved = jc.io.load(Path(__file__).parents[1] / "version2.ecsv")
    # The file holds the same map, weights and bins, less the template (i mod 3).
    grid, i = jc.Grid((4, 5), [0, 1, 2, 3, 5]), np.arange(20.0).reshape(4, 5)
    plan = jc.prepare(grid, 1 + i, templates=[i % 3])
    fresh = plan(i**2 % 7)
    close(saved.estimate.correlation, fresh.correlation)
    close(
        saved.estimate.amplitudes,
        np.polyfit(*map(np.ravel, (i % 3, i**2 % 7)), 1, w=np.ravel(1 + i) ** 0.5)[:1],
    )
    close(jc.io.stack([saved, saved]).estimate.correlation, fresh.correlation)
    start, options = jc.models.Exponential(1.0, 1.0), {"covariance": np.eye(4), "fixed": "length"}
    close(
        saved.fit(start, **options).model.amplitude,
        plan.fit(fresh, start, **options).model.amplitude,
        1e-6,
    )


def test_a_version_3_file_opens_with_its_errors_in_the_fields_zero():
    saved = jc.io.load(Path(__file__).parents[1] / "version3.ecsv")
    # The same map and weights in the first three bins, with the errors of exp(−r).
    i = np.arange(20.0).reshape(4, 5)
    plan = jc.prepare(jc.Grid((4, 5), [0, 1, 2, 3]), 1 + i)
    close(saved.estimate.correlation, plan(i**2 % 7).relative_to("field").correlation)
    model = jc.models.Exponential(1.0, 1.0)
    close(saved.estimate.covariance, plan.covariance(model, reference="field"))
    close(saved.estimate.relative_to("bins").covariance, plan.covariance(model))
    assert saved.estimate.in_field_zero and saved.field_intervals is not None


def test_version_4_files_open_with_their_pair_counts_and_their_plan():
    folder, edges = Path(__file__).parents[1], [0.1, 0.3, 0.6]
    saved, plan = jc.io.load(folder / "version4.ecsv"), jc.io.load_plan(folder / "version4.npz")
    # The objects are the first 20 of these points, and the randoms the rest, in three patches.
    x = np.arange(220.0)[:, None] ** 2 * [2**0.5, 3**0.5] % 1
    r, counts = oracle.euclidean(x), saved.estimate.pair_counts
    close(counts.dd, np.histogram(r[:20, :20], edges)[0] / 20 / 19)
    close(counts.dr, np.histogram(r[:20, 20:], edges)[0] / 20 / 200)
    close(counts.rr, np.histogram(r[20:, 20:], edges)[0] / 200 / 199)
    fresh = jc.estimate_catalogue(x[:20], x[20:], edges, patches=plan.patches.centres)
    for found in (saved.estimate, plan(x[:20])):
        close(found.w_replicas, fresh.w_replicas)
        close(found.pair_counts.replicas.rd, fresh.pair_counts.replicas.rd)
    assert saved.estimate.is_catalogue and saved.estimate.prefers_model


@pytest.mark.slow
def test_a_version_3_file_whose_far_pairs_have_no_direction_is_stacked_and_fitted_so(tmp_path):
    saved = jc.io.load(Path(__file__).parents[1] / "version3_sight.ecsv")
    # The values (i² mod 7) at these points, in two bins of s by two of μ along the last axis.
    x, values = np.arange(150.0)[:, None] ** 2 * np.sqrt([2, 3, 5]) % 1, np.arange(150) ** 2 % 7
    s, pi, across = oracle.sight(x, x, 2)
    mu = pi / np.maximum(s, 1e-9)
    shown = oracle.cells(s, mu, [0.1, 0.25, 0.4], [0, 0.5, 1.1])
    rings = oracle.cells(s, s, [1e-9, *saved.estimate.bins.edges[2:]], [0, 99]) * ~shown.any(axis=0)
    d = np.concatenate([shown, np.eye(150)[None], rings[rings.any(axis=(1, 2))]]) * 1.0
    w = oracle.projector(np.full(150, 1 / 150), [])
    forms = np.einsum("pq,qij->pij", np.linalg.pinv(oracle.normal(d, w, w), 1e-11)[:4], w @ d @ w)
    forms -= forms.mean(axis=0)
    close(saved.estimate.correlation, forms @ values @ values, 1e-7)

    fresh = dataclasses.replace(saved, estimate=saved.plans()[0](values))
    jc.io.save(tmp_path / "both.ecsv", jc.stack([fresh, saved]))
    both = jc.io.load(tmp_path / "both.ecsv")
    close(both.estimate.correlation, saved.estimate.correlation, 1e-7)
    with pytest.raises(ValueError, match="far pairs have no direction"):
        jc.stack([fresh.estimate, saved.estimate])
    model = jc.models.Anisotropic(jc.models.Exponential(1.0, 0.5), 0.3, 0.0)
    mean = np.sum(forms * 2 * model(s, (pi, across)), axis=(1, 2))
    both = dataclasses.replace(both, estimate=dataclasses.replace(both.estimate, correlation=mean))
    fit = both.fit(model, covariance=1e-4 * np.eye(4), fixed=("length", "ratio", "angle"))
    close(fit.model.model.amplitude, 2, 1e-6)


def test_a_version_4_joint_file_opens_whole_and_is_saved_again(tmp_path):
    saved = jc.io.load(Path(__file__).parents[1] / "version4_joint.ecsv")
    # The maps (i² mod 7) in K, and that plus (i³ mod 11) in Jy, in twelve patches.
    i, table = np.arange(120.0).reshape(12, 10), Table.read(saved.inputs[0])
    r, (a, b) = oracle.euclidean(oracle.grid_positions((12, 10))), (i**2 % 7, i**3 % 11 + i**2 % 7)
    products = (a.ravel() - a.reshape(-1, 1)) * (b.ravel() - b.reshape(-1, 1)) / 2
    close(saved["a", "b"].variogram.semivariance[1], products[(r >= 2) & (r < 4)].mean())
    close(saved.estimate.field_error, table["field_error"])
    close(saved.estimate.covariance, np.cov(saved.estimate.replicas.T) * 11**2 / 12)
    close(saved.plans()[0]([a, b]).correlation, table["correlation"])
    jc.io.save(tmp_path / "again.fits", saved)
    again = jc.io.load(tmp_path / "again.fits")
    jax.tree.map(np.testing.assert_array_equal, again.estimate, saved.estimate)
    assert isinstance(again, jc.io.JointResult) and again["b", "b"].value_unit == "Jy"
    stacked = jc.stack([saved, again]).estimate
    close(stacked.field_covariance, saved.estimate.field_covariance / 2, 0.05)


@pytest.mark.slow
def test_joint_counts_in_unlike_units_are_stacked_and_fitted(tmp_path):
    model = jc.models.Coregional([([[2.0, 0.5], [0.5, 1.0]], jc.models.Exponential(1.0, 0.07))])
    results = []
    for k, unit in enumerate(("s", "ks")):
        times = ("s", np.full(SHAPE, 2.0)), (unit, (1 + np.indices(SHAPE)[k]) * 3 / 1000**k)
        counts = image(tmp_path / f"{k}.fits", np.full(SHAPE, 5))
        maps = [
            jc.io.read(counts, EDGES, exposure=image(tmp_path / f"{j}{k}.fits", x, BUNIT=own))
            for j, (own, x) in enumerate(times)
        ]
        a, b = (x.measure() for x in maps)
        cross = jc.io.Result(a.estimate, a.unit, a.value_unit, {"cross_unit": b.value_unit})
        scaled = np.outer([1, 1000**k], [1, 1000**k]) * model.terms[0][0]
        own = jc.models.Coregional([(scaled, model.terms[0][1])])
        mean = jc.prepare_joint([x.plan for x in maps]).expected(own, mean=1.0)
        results.append(jc.io.JointResult.of_pairs(mean, [a, cross, b], {}))
    fit = jc.stack(results, errors=None).fit(model, covariance=1e-4 * np.eye(15), fixed="length")
    close(fit.model.terms[0][0], model.terms[0][0], 1e-6)


@pytest.mark.slow
def test_a_version_4_file_with_groups_is_fitted_as_it_was_measured():
    saved = jc.io.load(Path(__file__).parents[1] / "version4_groups.ecsv")
    # The map (i² mod 7) of shape (12, 12) in two chips, with 2 × 2 pixels merged.
    x, model = oracle.grid_positions((12, 12)), jc.models.Exponential(1.0, 3.0)
    merged = ((x // 2) @ [6, 1] == np.arange(36)[:, None]) / 4
    d = oracle.membership(oracle.euclidean(merged @ x), saved.estimate.bins.edges, closed=4)
    w = oracle.projector(np.ones(36), [np.arange(36) < 18])

    def shape(products):
        sums = np.sum(d * (w @ products @ w), axis=(1, 2))
        return oracle.centred(oracle.solve(oracle.normal(d, w, w), sums)[:4], np.ones(4, bool))

    values = merged @ (np.arange(144) ** 2 % 7)
    close(saved.estimate.correlation, shape(np.outer(values, values)))
    (plan,) = saved.plans()
    right = shape(merged @ model(oracle.euclidean(x)) @ merged.T)
    close(plan.expected(model).correlation, right, 1e-4)  # Far pixels are averaged by a rule.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*randoms for each")
def test_version_5_files_open_with_their_depths_and_their_smooth_correction():
    folder, x = Path(__file__).parents[1], np.arange(260.0)[:, None] ** 2 * [2**0.5, 3**0.5] % 1
    saved, plan = jc.io.load(folder / "version5.ecsv"), jc.io.load_plan(folder / "version5.npz")
    # The stack of the first 20 points and the next 40, in quarters of the square.
    chips = (2 * x).astype(int) @ [2, 1]
    fresh = jc.prepare_catalogue(x[60:], [0.1, 0.3, 0.6], random_groups=chips[60:])
    for each in plan, fresh:
        found = jc.stack([each(x[k], groups=chips[k]) for k in (slice(20), slice(20, 60))])
        close(found.field_w, saved.estimate.field_w, 1e-8)
        close(found.equations.depths, saved.estimate.equations.depths)


@pytest.mark.slow
def test_a_saved_stack_can_be_fitted(tmp_path):
    model, paths = jc.models.Exponential(2.0, 0.07), []
    for k, scale in enumerate((0.01, 0.02)):
        data = jc.io.read(image(tmp_path / f"{k}.fits", CDELT1=scale), EDGES, weights=1 + k)
        mean = jc.expected(data.geometry, model, data.weights)
        paths.append(tmp_path / f"{k}.ecsv")
        jc.io.save(paths[-1], dataclasses.replace(data.measure(), estimate=mean))
    jc.io.save(tmp_path / "all.ecsv", jc.io.stack([jc.io.load(path) for path in paths], [3, 1]))
    start = jc.models.Exponential(1.0, 0.1)
    fit = jc.io.load(tmp_path / "all.ecsv").fit(start, covariance=1e-4 * np.eye(5))
    np.testing.assert_allclose([fit.model.amplitude, fit.model.length], [2, 0.07], rtol=1e-6)


@pytest.mark.slow
def test_rates_from_different_pixel_sizes_are_put_on_one_scale(tmp_path):
    paths = [
        image(tmp_path / f"{k}.fits", np.full(SHAPE, 5 * k**2), CDELT1=0.01 * k, CDELT2=0.01 * k)
        for k in (1, 2)
    ]
    results = [jc.io.read(path, EDGES, exposure=1).measure() for path in paths]
    close(jc.io.stack(results).estimate.mean, 5)
    with pytest.raises(ValueError, match="same units"):
        jc.io.stack([results[0], dataclasses.replace(results[1], unit="s")])


def test_nothing_is_lost(tmp_path, result, monkeypatch):
    os.link(tmp_path / "map.fits", tmp_path / "alias.ecsv")
    with pytest.raises(ValueError, match="never overwritten"):
        jc.io.save(tmp_path / "alias.ecsv", result)
    close(jc.io.read(tmp_path / "map.fits").values, VALUES)

    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "old.ecsv").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jc.io.save(tmp_path / "old.ecsv", result)
    assert (tmp_path / "old.ecsv").read_text() == "old" and len(list(tmp_path.iterdir())) == 3


def test_damaged_and_newer_files_are_refused(tmp_path, result, monkeypatch):
    path = tmp_path / "out.ecsv"
    jc.io.save(path, result)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="not a whole jaxcorr result"):
        jc.io.load(path)
    with monkeypatch.context() as patch:
        patch.setattr("jaxcorr.io.saving.arrays.FORMAT_VERSION", 99)
        jc.io.save(path, result)
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        jc.io.load(path)


def test_stacks_convert_units(tmp_path):
    edges = np.array(EDGES)
    first = jc.io.read(image(tmp_path / "a.fits", BUNIT="K"), 60 * edges, unit="arcmin").measure()
    second = jc.io.read(
        image(tmp_path / "b.fits", 1e3 * VALUES, BUNIT="mK"), 3600 * edges, unit="arcsec"
    )
    joint = jc.io.stack([first, second.measure()])
    close(
        [joint.estimate.correlation, joint.estimate.upper],
        [first.estimate.correlation, 60 * edges[1:]],
    )
    model = jc.models.Exponential(1.0, 3.0)
    close(*(plan.expected(model).correlation for plan in joint.plans()))


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
@pytest.mark.parametrize("unit", ["mag(AB)", "dex(K)", "ft"])
def test_awkward_units_and_formulas_stay_text(tmp_path, suffix, unit):
    title = '=1+1,=cmd|x; @SUM(A1) "-2'
    result = jc.io.read(image(tmp_path / "a.fits", BUNIT=unit, OBJECT=title), EDGES).measure()
    jc.io.save(path := tmp_path / f"out.{suffix}", result)
    loaded = jc.io.load(path)
    assert (loaded.value_unit, loaded.settings["title"]) == (unit, title)
    if suffix == "ecsv":
        assert Table.read(path).meta["settings"]["title"] == title
        assert not re.search(r"""(?m)(^|[\s,;"'])[=@]""", path.read_text())
