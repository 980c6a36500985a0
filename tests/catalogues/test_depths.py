"""Fields and groups whose catalogues differ in depth, in weights or in their number of randoms."""

import jax
import numpy as np
import pytest
from cases import close, sigmas

import jaxcorr as jc

pytestmark = pytest.mark.filterwarnings("ignore:.*randoms for each")

EDGES, SPREAD, CENTRES = [0, 0.02, 0.04, 0.08], 0.015, 400
# Members of clusters have this correlation, however few of them are seen.
MODEL = jc.models.Gaussian(1 / (CENTRES * 4 * np.pi * SPREAD**2), 2**0.5 * SPREAD)


def clusters(rng, members):
    centres = rng.uniform(-0.1, 1.1, (rng.poisson(CENTRES * 1.44), 2))
    x = np.repeat(centres, rng.poisson(members, len(centres)), axis=0)
    x = x + rng.normal(0, SPREAD, x.shape)
    return x[np.all((x > 0) & (x < 1), axis=1)]


def padded(x, length):
    return np.resize(x, (length, 2)), 1.0 * (np.arange(length) < len(x))


@pytest.fixture(scope="module")
def fields():
    """A shallow field and a deep one."""
    rng = np.random.default_rng(0)
    return [(clusters(rng, members), rng.random((3000, 2))) for members in (0.5, 2)]


def test_a_stack_weights_each_contrast_by_its_pairs_of_objects(fields):
    randoms = fields[0][1]
    plan = jc.prepare_catalogue(randoms, EDGES)
    each = [plan(*padded(x, 1024)) for x, _ in fields]
    pairs = np.array([len(x) ** 2 for x, _ in fields]) * [3, 1]
    found = jc.stack(each, [3, 1])
    close(found.field_w, np.average([x.field_w for x in each], 0, pairs), 1e-9)
    close(found.naive_w, np.average([x.naive_w for x in each], 0, pairs), 1e-9)
    x, weights = padded(fields[0][0], 1024)
    close(jc.stack([plan(x, 1e4 * weights), each[1]], [3, 1]).field_w, found.field_w, 1e-9)
    errors = [
        x.with_w_covariance(k * np.eye(3), reference="field")
        for k, x in zip((4, 1), each, strict=True)
    ]
    variance = (pairs / pairs.sum()) ** 2 @ [4, 1]
    close(jc.stack(errors, [3, 1]).field_w_error, np.full(3, variance**0.5), 0.02)


@pytest.mark.slow
def test_no_number_of_randoms_or_area_matters_and_saved_fields_stack_alike(fields, tmp_path):
    (a, r), (b, s) = fields
    each = [jc.estimate_catalogue(a, r, EDGES), jc.estimate_catalogue(b, s, EDGES)]
    found = jc.stack(each)
    other = jc.estimate_catalogue(b, s, EDGES, area=77.0, random_weights=np.full(len(s), 9.0))
    close(jc.stack([each[0], other]).field_w, found.field_w, 1e-9)
    close(jc.stack([jc.stack(each), each[0]]).field_w, jc.stack([*each, each[0]]).field_w, 1e-9)
    for k, x in enumerate([each[0], other]):
        jc.io.save(tmp_path / f"{k}.ecsv", x)
    saved = jc.stack([jc.io.load(tmp_path / f"{k}.ecsv") for k in range(2)])
    close(saved.estimate.field_w, found.field_w, 1e-9)
    cells = [jc.counts_in_cells(x, [0, 0.1, 0.3], 0.05, randoms=r).estimate() for x in (a, b)]
    pairs = [len(a) ** 2, len(b) ** 2]
    close(jc.stack(cells).naive_w, np.average([x.naive_w for x in cells], 0, pairs), 0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_fields_of_unlike_depth_give_the_true_shape_and_amplitude():
    rng = np.random.default_rng(1)
    plans = [jc.prepare_catalogue(rng.random((count, 2)), EDGES) for count in (4000, 12000)]
    stacks = [
        jc.stack(
            [plan(*padded(clusters(rng, k), 2048)) for plan, k in zip(plans, (1, 3), strict=True)]
        )
        for _ in range(60)
    ]
    assert sigmas([x.field_w for x in stacks], plans[1].expected(MODEL).field_w) < 3.5
    fits = [jc.fit(x, MODEL, plans, fixed="length") for x in stacks[:20]]
    amplitudes = np.array([[x.model.amplitude] for x in fits])
    assert sigmas(amplitudes, MODEL.amplitude) < 3.5
    ratio = amplitudes.std(ddof=1) / np.mean([x.errors.amplitude for x in fits])
    assert abs(ratio - 1) < 3 / np.sqrt(2 * 19)


@pytest.mark.slow
@pytest.mark.optimised
def test_groups_of_unlike_depth_give_the_true_shape():
    rng = np.random.default_rng(2)
    randoms = rng.random((12000, 2))

    def quarter(x):
        return (2 * x).astype(int) @ [2, 1]

    def estimate():
        x = clusters(rng, 4)
        x = x[rng.random(len(x)) < np.array([1, 0.3, 0.8, 0.2])[quarter(x)]]
        x, weights = padded(x, 2048)
        return plan(x, weights, groups=quarter(x))

    plan = jc.prepare_catalogue(randoms, EDGES, random_groups=quarter(randoms))
    found = np.array([estimate().w for _ in range(150)])
    right = plan.expected(MODEL).w
    assert sigmas(found, right) < 3.5 < sigmas(found, 1.2 * right)
    x, weights = padded(clusters(rng, 3), 2048)
    both = jax.vmap(lambda w: plan(x, w, groups=quarter(x)).w)(
        np.array([weights, weights * 10.0 ** quarter(x)])
    )
    close(both[1], both[0], 1e-9)
    close(plan(x, weights * 10.0 ** quarter(x), groups=quarter(x)).w, both[0], 1e-9)
