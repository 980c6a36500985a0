"""An unknown offset for each group of a map's samples."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import case, check_derivatives, close, sigmas, slow_but

import jaxcorr as jc


def labelled(c):
    """Three bands, one of them split at random, and a group of one sample."""
    rng = np.random.default_rng(5)
    labels = np.digitize(c.x[:, 0], np.quantile(c.x[:, 0], [0.3, 0.6]))
    labels += 5 * (labels == 2) * (rng.random(len(labels)) < 0.5)
    labels[np.flatnonzero(c.alpha)[3]] = -4
    return labels


def indicators(labels):
    return np.array([labels == x for x in np.unique(labels)], float)


def chips(size, count):
    rows, columns = np.indices((size, size)) * count // size
    return rows * count + columns


def forms_of(plan, c, w_a, w_b):
    """Q[p] for which correlation[p] = aᵀ Q[p] b, from the oracle's sums in the plan's fine bins.

    test_smoothing.py checks the matrix that takes those sums to the shape.
    """
    coupling = plan.measurement.coupling
    bins = coupling.engine.bins
    d = oracle.membership(c.r, bins.edges, bins.basis, bins.below + bins.shown)
    return np.tensordot(coupling.solver.shape, w_a @ d @ w_b, 1) / coupling.scale**2


GEOMETRIES = ["grid2", "grid_linear", "grid_cylinder", "points_hidden", "points_linear", "sphere"]


@pytest.mark.parametrize("name", slow_but(GEOMETRIES, "grid2", "points_hidden"))
def test_groups_with_a_template_and_noise_match_the_oracle(name):
    c = case(name)
    shape, labels, values = c.geometry.shape, labelled(c), c.values.ravel()
    template, noise = np.cos(np.arange(len(values))) + 2, c.exposure.ravel()
    plan = jc.prepare(
        c.geometry,
        c.weights,
        noise_variance=c.exposure,
        templates=template.reshape(shape),
        groups=labels.reshape(shape),
    )
    w = oracle.projector(c.alpha, [*indicators(labels), template])
    forms, found = forms_of(plan, c, w, w), plan(c.values)
    close(found.correlation, forms @ values @ values - forms.diagonal(0, 1, 2) @ noise, 1e-9)
    close(plan.expected(c.model).correlation, np.sum(forms * c.model(c.r), (1, 2)), 1e-9)
    naive = oracle.pair_average(c.d, c.alpha, oracle.products(c.alpha, w @ values))
    close(found.naive, naive[c.visible], 1e-9)

    levels, amplitude = np.split(
        oracle.amplitudes(c.alpha, [*indicators(labels)[1:], template], values), [-1]
    )
    levels[1:] += levels[0]
    close(found.amplitudes, amplitude)
    close(found.mean, np.average(values - amplitude * template, weights=c.alpha))
    close(found.mean + found.offsets, levels)
    assert found.group_labels == tuple(np.unique(labels))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid2", "points_hidden"])
def test_counts_equal_the_same_groups_as_templates(name):
    c = case(name)
    shape, labels = c.geometry.shape, labelled(c)
    options = {"spurious": c.spurious, "weights": c.weights, "trend": 1, "patches": 3}
    ours = jc.prepare_counts(c.geometry, c.exposure, groups=labels.reshape(shape), **options)
    theirs = jc.prepare_counts(
        c.geometry, c.exposure, templates=indicators(labels).reshape(-1, *shape), **options
    )
    for field in ("correlation", "naive", "w", "error", "mean"):
        close(getattr(ours(c.counts), field), getattr(theirs(c.counts), field), 1e-9)
    model = jc.models.Exponential(0.3, 2.0)
    close(ours.covariance(model, mean=2.0), theirs.covariance(model, mean=2.0), 1e-9)
    close(*(x.map_log_likelihood(c.counts, model) for x in (ours, theirs)), 1e-9)


@pytest.mark.parametrize("name", slow_but(["grid2", "points_linear"]))
def test_a_cross_correlation_matches_the_oracle(name):
    c = case(name)
    shape, labels, other = (
        c.geometry.shape,
        labelled(c),
        c.exposure * (c.alpha > 0).reshape(c.geometry.shape),
    )
    other = other * (labels != 0).reshape(shape)  # The second map misses a whole group.
    template = np.cos(np.arange(len(labels)))
    plan = jc.prepare_cross(
        c.geometry,
        c.weights,
        other,
        templates_b=template.reshape(shape),
        groups=labels.reshape(shape),
    )
    w_a = oracle.projector(c.alpha, indicators(labels))
    w_b = oracle.projector(other.ravel(), [*indicators(labels), template])
    forms, found = forms_of(plan, c, w_a, w_b), plan(c.values, c.spurious)
    close(found.correlation, forms @ c.spurious.ravel() @ c.values.ravel(), 1e-9)
    close(plan.expected(c.model).correlation, np.sum(forms * c.model(c.r), (1, 2)), 1e-9)
    assert found.offsets_b[found.group_labels.index(0)] == 0


def test_offsets_change_nothing_but_themselves_and_labels_may_be_words():
    c = case("grid2")
    rows = np.indices(c.geometry.shape)[0]
    added = np.random.default_rng(0).normal(size=len(rows)) * 100
    before = jc.estimate(c.geometry, c.values, c.weights, groups="rows")
    names = np.array(list("abcdefg"))[rows]
    after = jc.estimate(c.geometry, c.values + added[rows], c.weights, groups=names)
    close(after.correlation, before.correlation, 1e-9)
    close(after.mean + after.offsets - before.mean - before.offsets, added)
    assert after.group_labels == tuple("abcdefg")
    plain = jc.estimate(c.geometry, c.values + added[rows], c.weights)
    assert np.ptp(plain.correlation) > 100 * np.ptp(before.correlation)


@pytest.mark.slow
def test_columns_one_group_and_a_masked_group():
    c = case("grid2")
    columns = np.indices(c.geometry.shape)[1]
    weights = c.weights * (columns != 2)
    found = jc.estimate(c.geometry, c.values, weights, groups="columns")
    templates = indicators(columns)
    close(
        found.correlation,
        jc.estimate(c.geometry, c.values, weights, templates=templates).correlation,
    )
    assert 2 not in found.group_labels and np.isfinite(found.offsets).all()
    traced = jax.jit(lambda w: jc.estimate(c.geometry, c.values, w, groups="columns"))(weights)
    close(traced.correlation, found.correlation)
    one = jc.estimate(c.geometry, c.values, weights, groups=0 * columns)
    close(one.correlation, jc.estimate(c.geometry, c.values, weights).correlation)


def test_chips_as_templates_leave_the_whole_fields_mean_in_any_order():
    c = case("grid2")
    templates = indicators(labelled(c).reshape(c.geometry.shape))
    values = c.values + np.tensordot(np.arange(len(templates)), templates, 1)
    for order in (templates, templates[::-1]):
        found = jc.estimate(c.geometry, values, c.weights, templates=order)
        close(found.mean, np.average(values.ravel(), weights=c.alpha))
        close(found.w, found.correlation / found.mean**2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid2", "points_hidden"])
def test_derivatives_batches_and_float32(name):
    c = case(name)
    labels = labelled(c).reshape(c.geometry.shape)

    def shape(values, weights):
        return jc.estimate(
            c.geometry, values, weights, groups=labels, noise_variance=0.3
        ).correlation

    check_derivatives(shape, (c.values, c.weights))
    both = jax.vmap(shape)(np.stack([c.values, c.exposure]), np.stack([c.weights, c.exposure]))
    close(both[1], shape(c.exposure, c.exposure))
    single = shape(np.float32(c.values + 30 * labels), np.float32(c.weights))
    assert single.dtype == np.float32
    close(single, both[0], 1e-3)


def test_bad_labels_are_refused():
    c = case("grid2")
    rows = np.indices(c.geometry.shape)[0]
    for groups, message in [
        (rows[1:], r"groups has shape \(6, 9\)"),
        (np.where(rows == 3, np.nan, rows), "empty, masked or NaN label"),
        (np.where(rows == 3, "", "a"), "empty, masked or NaN label"),
        (rows / 2, "whole numbers or text"),
        ("lines", "'rows' or 'columns'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.prepare(c.geometry, groups=groups)
    with pytest.raises(ValueError, match="needs a grid"):
        jc.prepare(case("points_hidden").geometry, groups="rows")
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: jc.prepare(c.geometry, groups=x))(rows)


@pytest.mark.slow
def test_groups_that_leave_nothing_or_lack_a_label_give_no_number():
    c = case("grid2")
    with pytest.raises(ValueError, match="Nothing is left to measure"):
        jc.prepare(c.geometry, groups=np.arange(63).reshape(7, 9))
    rows = np.indices(c.geometry.shape)[0]
    gaps = np.where(rows == 3, np.nan, rows)
    estimate = jax.jit(lambda w: jc.estimate(c.geometry, c.values, w, groups=gaps))
    assert jnp.isnan(estimate(c.weights).correlation).all()
    assert jnp.isfinite(estimate(c.weights * (rows != 3)).correlation).all()


def bias_of(plan, model):
    """The share of its range by which the mean shape misses that with one mean removed."""
    right = jc.prepare(plan.measurement.geometry).expected(model).correlation
    return np.abs(plan.expected(model).correlation - right).max() / np.ptp(right)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["tophat", "linear"])
def test_simulated_chips_have_the_expected_mean_and_covariance_and_are_fitted(basis):
    labels, model = chips(16, 2), jc.models.Exponential(1.0, 3.0)
    grid = jc.Grid((16, 16), jc.linear_edges(0, 22, 6), basis=basis)
    plan, plain = (jc.prepare(grid, noise_variance=0.2, groups=x) for x in (labels, None))
    keys = jax.random.split(jax.random.key(0), 3000)
    maps = jax.vmap(lambda key: plan.simulate(key, model))(keys)
    maps += np.random.default_rng(0).normal(size=(len(keys), 4))[:, labels]
    batch, mean = jax.vmap(plan)(maps), plan.expected(model).correlation
    assert sigmas(batch.correlation, mean) < 4 < sigmas(jax.vmap(plain)(maps).correlation, mean)
    assert sigmas((batch.correlation - mean) ** 2, np.diag(plan.covariance(model))) < 4
    stacked = jc.stack(batch)
    assert stacked.offsets is None
    found = plan.fit(stacked, jc.models.Exponential())
    assert abs(found.model.length - 3) < 4 * found.errors.length < 0.6
    fits = [plan.fit_map(x, model) for x in (maps[0], maps[0] + 50 * labels)]
    close(fits[0].model.length, fits[1].model.length, 1e-4)


@pytest.mark.slow
def test_rows_hide_a_function_of_the_lag_across_them_and_no_more():
    """So the mode is reported but not removed: a C that falls in every direction comes back."""
    grid = jc.Grid((20, 20), jc.linear_edges(0, 27, 9), sectors=3, basis="linear")
    plan, model = jc.prepare(grid, groups="rows"), jc.models.Gaussian(1.0, 3.0)
    mean = plan.expected(model)
    assert mean.hidden_modes == ("f(lag[0])",) and "a + f(lag[0])" in repr(mean)
    assert bias_of(plan, model) < 0.02
    stripes = np.cos(np.arange(20))[:, None] * np.ones(20)
    values = np.random.default_rng(0).normal(size=(20, 20))
    close(plan(values + 9 * stripes).correlation, plan(values).correlation, 1e-9)
    with pytest.raises(ValueError, match="hide different modes"):
        jc.stack([mean, jc.prepare(grid).expected(model)])


@pytest.mark.slow
def test_bins_that_the_groups_leave_open_are_invalid():
    # Within each of two distant groups all is known, but nothing ties the pairs between them.
    x = np.r_[np.arange(12), 100 + np.arange(12)]
    points, values = jc.Points(x, [0, 2, 5, 12, 120]), np.cos(x)
    with pytest.warns(UserWarning, match="groups leave too little.* 1 populated"):
        found = jc.estimate(points, values, groups=x // 100)
    assert found.valid.tolist() == [True, True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "chips", "points"])
def test_a_slop_keeps_within_a_hundredth_of_the_range(kind):
    rng, edges = np.random.default_rng(0), jc.linear_edges(0, 180, 12)
    if kind == "points":
        x = 128 * rng.random((12_000, 2))
        exact, sloppy = (jc.Points(x, edges, slop=slop) for slop in (0, 0.1))
        groups = (x // 32).astype(int) @ [4, 1]
    else:
        exact, sloppy = (jc.Grid((128, 128), edges, slop=slop) for slop in (0, 0.6))
        groups = "rows" if kind == "rows" else chips(128, 2)
    values = jc.simulate.gaussian(jax.random.key(0), sloppy, jc.models.Exponential(1.0, 20.0))
    weights, template = rng.uniform(0.5, 1.5, exact.shape), rng.normal(size=exact.shape)
    options = {"groups": groups, "templates": template, "noise_variance": 1.0}
    ours, right = (jc.estimate(x, values, weights, **options).correlation for x in (sloppy, exact))
    assert 0 < np.abs(ours - right).max() < 0.01 * np.ptp(right)


@pytest.mark.slow
def test_offsets_on_the_chips_of_a_real_field_change_nothing(data):
    folder = data / "rosat"
    field = jc.io.read(folder / "counts.fits.gz", exposure=folder / "exposure.fits.gz", rebin=8)
    labels = chips(len(field.values), 4)
    rate = field.values / np.where(field.exposure > 0, field.exposure, 1)
    plan = jc.prepare(field.geometry, field.weights, groups=labels)
    offsets = np.random.default_rng(0).normal(size=16) * 100 * rate.mean()
    close(plan(rate + offsets[labels]).correlation, plan(rate).correlation, 1e-9)
