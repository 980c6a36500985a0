"""Catalogues on the linear basis, against brute force and closed forms."""

import numpy as np
import oracle
import pytest
from cases import close, sigmas, slow_but

import jaxcorr as jc
from jaxcorr.models import Gaussian

RNG = np.random.default_rng(0)
NODES, PI = np.array([0.1, 0.2, 0.3, 0.45]), np.array([0, 0.1, 0.3])


def shares(x, y, nodes, options):
    """Each pair's share in each node that is shown. `nodes` has one more at each end."""
    s, along, across = oracle.sight(x, y, options.get("line_of_sight"), options.get("periodic"))
    radial = oracle.hats(across if "pi" in options else s, nodes)[1:-1]
    turns = np.ones((1, *s.shape))
    if "mu" in options:
        turns = oracle.hats(along / np.maximum(s, 1e-99), [1 / 6, 1 / 2, 5 / 6])
    if "pi" in options:
        turns = oracle.hats(along, [0.05, 0.2, 0.4])[:-1]
    return (turns[:, None] * radial).reshape(-1, *s.shape) * (s > 0)


@pytest.mark.parametrize("trend", slow_but([0, 1], 0))
def test_the_shape_against_brute_force(trend):
    nodes = np.array([0, 0.15, 0.3, 0.6, 1.0, 1.5])
    x, randoms = RNG.random((50, 2)) ** 1.2, RNG.random((300, 2))
    u, alpha = RNG.dirichlet(np.full(50, 9)), RNG.dirichlet(np.full(300, 9))
    options = {"weights": u, "random_weights": alpha, "trend": trend}
    found = jc.estimate_catalogue(x, randoms, nodes, basis="linear", **options)

    every = np.r_[x, randoms]
    d = oracle.hats(oracle.euclidean(every), nodes) * (1 - np.eye(350))
    dd, dr, rr = d[:, :50, :50], d[:, :50, 50:], d[:, 50:, 50:]
    columns = np.c_[np.ones(350), every][:, : 1 + 2 * trend].T
    metric = (columns[:, 50:] * alpha) @ columns[:, 50:].T
    columns = np.linalg.solve(np.linalg.cholesky(metric), columns)
    at_objects, at_randoms = u * columns[:, :50], alpha * columns[:, 50:]
    pairs, triples = 1 - alpha @ alpha, 1 - 3 * alpha @ alpha + 2 * np.sum(alpha**3)
    products = at_randoms @ rr @ at_randoms.T / pairs
    near = rr @ at_randoms.T
    gram = np.einsum("pim,qim,i->pq", near, near, alpha)
    gram -= np.einsum("pij,qij,i,j->pq", rr, rr, alpha, np.sum(at_randoms**2, axis=0))
    normal = np.einsum("pij,qij,i,j->pq", rr, rr, alpha, alpha) / pairs - 2 * gram / triples
    normal += np.einsum("pmn,qmn->pq", products, products)
    normal -= np.diag(normal.sum(axis=1))
    totals = at_objects.sum(axis=1)
    sums = dd @ u @ u - 2 * np.einsum(
        "pij,mi,mj->p", dr, u * (totals[:, None] - at_objects), at_randoms
    )
    sums += np.sum(products * (np.outer(totals, totals) - at_objects @ at_objects.T), axis=(1, 2))
    close(found.equations.response.normal, normal, 1e-9)
    close(found.equations.corrected / found.mean**2, sums, 1e-9)
    if not trend:
        close(found.w, oracle.solve(normal, sums) / (1 - u @ u), 1e-8)


@pytest.mark.parametrize("options", slow_but([{"mu": 3}, {"pi": PI}]))
def test_counts_along_a_line_of_sight_against_brute_force(options):
    x, randoms = RNG.random((60, 3)) + [1, 0, 0], RNG.random((400, 3)) + [1, 0, 0]
    found = jc.estimate_catalogue(x, randoms, NODES, basis="linear", **options)
    nodes = np.r_[0, NODES, 0.45 + 1.2 * 0.15]
    counts = found.pair_counts
    close(counts.dd, shares(x, x, nodes, options).sum(axis=(1, 2)) / 60 / 59)
    close(counts.dr, shares(x, randoms, nodes, options).mean(axis=(1, 2)))
    among = shares(randoms, randoms, nodes, options)
    close(counts.rr, among.sum(axis=(1, 2)) / 400 / 399)
    response, shown = found.equations.response, found.bins.visible
    close(response.norm[shown], np.sum(among**2, axis=(1, 2)) / 400 / 399)
    close(response.pair_weight.sum(), 1)


@pytest.mark.parametrize("options", slow_but([{}, {"mu": 3}, {"pi": PI}]))
def test_a_boxs_random_pairs_are_those_of_many_points(options):
    options = options | {"periodic": 1.3} | ({"line_of_sight": 1} if options else {})
    plan = jc.prepare_catalogue(None, NODES, basis="linear", **options)
    found = [plan(1.3 * x) for x in RNG.random((60, 1500, 3))]
    assert sigmas([each.pair_counts.dd for each in found], found[0].pair_counts.rr) < 4
    assert sigmas([each.field_w for each in found], 0) < 4
    x = 1.3 * RNG.random((200, 3))
    right = shares(x, x, np.r_[0, NODES, 0.63], options).sum(axis=(1, 2)) / 200 / 199
    close(plan(x).pair_counts.dd, right)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mu": 3}, {"pi": np.linspace(0, 0.2, 9)}])
@pytest.mark.parametrize("kind", ["box", "survey"])
def test_a_model_comes_back_as_its_values_at_the_nodes(kind, options):
    nodes, model = np.linspace(0.04, 0.3, 14), Gaussian(1.0, 0.2)
    options = options | ({"line_of_sight": 2} if options else {})
    randoms = RNG.random((3000, 3)) if kind == "survey" else None
    periodic = 1.0 if randoms is None else None
    plan = jc.prepare_catalogue(randoms, nodes, basis="linear", periodic=periodic, **options)
    mean = plan.expected(model)
    right = model(np.hypot(mean.separation, 0 if mean.pi is None else mean.pi))
    close(mean.field_w + mean.equations.level, right, 0.015)


@pytest.mark.slow
def test_clusters_in_a_small_field_have_the_expected_mean_and_are_fitted():
    rng, nodes, width = np.random.default_rng(3), np.linspace(0, 1.42, 9), 0.15
    model = Gaussian(1 / (4 * np.pi * width**2 * 8), 2**0.5 * width)
    plan = jc.prepare_catalogue(rng.random((3000, 2)), nodes, basis="linear")

    def mock():
        x = np.repeat(
            centres := rng.uniform(-1, 2, (rng.poisson(72), 2)),
            rng.poisson(15, len(centres)),
            axis=0,
        )
        x += width * rng.normal(size=x.shape)
        return x[np.all((x > 0) & (x < 1), axis=1)]

    fields = [plan(mock()) for _ in range(600)]
    mean, joint = plan.expected(model), jc.stack(fields)
    assert sigmas([each.field_correlation / joint.mean**2 for each in fields], mean.field_w) < 3.5
    assert sigmas([each.naive / joint.mean**2 for each in fields], mean.field_w) > 4
    found = plan.fit(joint, Gaussian(0.2, 0.3))
    assert abs(found.model.length - model.length) < 3 * found.errors.length


def test_a_box_must_hold_the_last_node_as_it_fades():
    with pytest.raises(ValueError, match="fade out only at"):
        jc.prepare_catalogue(None, NODES, basis="linear", periodic=1.0)
