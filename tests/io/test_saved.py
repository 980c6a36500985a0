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
