"""Every kind of plan and result goes through JAX's loops and tree utilities, copies and files."""

import copy
import functools
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import close, slow_but
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxcorr as jc

RNG = np.random.default_rng(0)
X, RANDOMS = RNG.random((48, 2)) * 6, RNG.random((400, 2)) * 6
EDGES, KEY, MODEL = [0.5, 1.5, 3, 5], jax.random.key(0), jc.models.Exponential(1.0, 2.0)
GRID = jc.Grid((6, 8), EDGES)
MAP, TEMPLATE = RNG.uniform(1, 2, (2, 6, 8))


def of_a_map(geometry, **options):
    return jc.prepare(geometry, **options), lambda plan, x: plan(x.reshape(geometry.shape))


# Each gives a plan, and a function that applies it to 48 positive numbers.
PLANS = {
    "grid": lambda: of_a_map(GRID),
    "templates": lambda: of_a_map(GRID, templates=TEMPLATE, trend=1, psf=np.ones((2, 2))),
    "sectors": lambda: of_a_map(jc.Grid((6, 8), EDGES, sectors=2), noise_variance=0.1),
    "counts": lambda: (jc.prepare_counts(GRID, TEMPLATE), lambda plan, x: plan(x.reshape(6, 8))),
    "cross": lambda: (
        jc.prepare_cross(GRID, templates_a=TEMPLATE),
        lambda plan, x: plan(x.reshape(6, 8), MAP),
    ),
    "blocks": lambda: of_a_map(jc.Grid(48, EDGES, slop=20)),
    "points": lambda: of_a_map(jc.Points(X, EDGES)),
    "one bin": lambda: of_a_map(jc.Points(X, [0, 9])),
    "linear": lambda: of_a_map(jc.Points(X, EDGES, basis="linear")),
    "box": lambda: of_a_map(jc.Points(X, EDGES, periodic=6)),
    "slop": lambda: of_a_map(jc.Points(X[:, 0], EDGES, slop=0.3)),
    "sphere": lambda: of_a_map(jc.Sphere(*X.T, EDGES)),
    "healpix": lambda: of_a_map(jc.Healpix(2, [0, 50, 100, 180], footprint=np.arange(48) > 3)),
    "catalogue": lambda: (jc.prepare_catalogue(RANDOMS, EDGES), lambda plan, u: plan(X, u)),
    "patches": lambda: (
        jc.prepare_catalogue(RANDOMS, EDGES, patches=4, trend=1, slop=0.3, sky=True),
        lambda plan, u: plan(X, u),
    ),
}
RESULTS = {
    "variogram": lambda: jc.variogram(GRID, MAP),
    "stack": lambda: jc.stack([jc.estimate(GRID, x) for x in (MAP, TEMPLATE)]).relative_to("pairs"),
    "joint": lambda: jc.prepare_joint([made("grid")[0]] * 2, patches=4)([MAP, TEMPLATE]),
    "cells": lambda: jc.counts_in_cells(X, EDGES, 1.0),
    "ensemble": lambda: jc.simulate.ensemble(KEY, lambda key: jax.random.normal(key, (3,)), 4),
    "sampler": lambda: jc.simulate.sampler(GRID, MODEL),
    "grid sampler": lambda: jc.simulate.sampler(jc.Grid((20, 20), EDGES), MODEL),
    "healpix sampler": lambda: jc.simulate.sampler(made("healpix")[0].measurement.geometry, MODEL),
    "waves": lambda: jc.simulate.sampler(
        jc.Points(np.random.default_rng(1).random((9000, 2)) * 9, EDGES), MODEL
    ),
    "fit": lambda: jc.fit(jc.expected(GRID, MODEL), MODEL, GRID, covariance=np.eye(3)),
    "covariance": lambda: jc.stochastic_covariance(KEY, GRID, MODEL),
    "weights": lambda: jc.optimize_weights(GRID, MODEL, noise_variance=0.1, steps=2),
    "pair weights": lambda: jc.pair_weights(
        jc.Grid((6, 8), [0, 2, 4, 9], basis="linear"), MODEL, noise_variance=3.0
    ),
    "isotropy": lambda: made("sectors")[0].isotropy(MAP),
}


@functools.cache
def made(name):
    return PLANS[name]()


def equal(found, right):
    assert jax.tree.structure(found) == jax.tree.structure(right)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), theirs, rtol=1e-9, atol=1e-12)


def through_a_file(tree):
    leaves, structure = jax.tree.flatten(tree)
    np.savez(stream := io.BytesIO(), *leaves)
    stored = np.load(io.BytesIO(stream.getvalue()))
    return jax.tree.unflatten(pickle.loads(pickle.dumps(structure)), list(stored.values()))


def copies(tree):
    """The tree as it comes back from each way of copying or storing it."""
    return [
        copy.copy(tree),
        copy.deepcopy(tree),
        pickle.loads(pickle.dumps(tree)),
        through_a_file(tree),
        jax.device_get(jax.device_put(tree)),
        jax.tree.map_with_path(lambda _, x: x, tree),
    ]


def looped(tree):
    """The same for JAX's loops and transforms."""
    batch = jax.tree.map(lambda x: jnp.stack([x] * 3), tree)
    batches = [
        lax.map(lambda x: x, batch, batch_size=2),
        lax.scan(lambda _, x: (None, x), None, batch)[1],
        jax.vmap(lambda x: x)(batch),
    ]
    flat, unravel = ravel_pytree(tree)
    return [
        *(jax.tree.map(lambda x: x[2], each) for each in batches),
        lax.fori_loop(0, 2, lambda _, x: x, tree),
        lax.while_loop(lambda x: x[0] < 2, lambda x: (x[0] + 1, x[1]), (0, tree))[1],
        lax.cond(flat[0] > 0, lambda: tree, lambda: tree),
        jax.checkpoint(lambda x: x)(tree),
        unravel(flat),
    ]


def check_tree(tree):
    assert all(np.size(leaf) for leaf in jax.tree.leaves(tree))
    assert repr(jax.eval_shape(lambda x: x, tree))
    for found in copies(tree) + jax.jit(looped)(tree):
        equal(found, tree)


@pytest.mark.parametrize("name", slow_but(PLANS, "grid", "catalogue"))
def test_a_plan_and_its_estimates(name):
    (plan, apply), maps = made(name), np.random.default_rng(1).uniform(1, 2, (3, 48))
    estimates = [apply(plan, x) for x in maps]
    check_tree(plan)
    check_tree(estimates[0])
    equal(apply(pickle.loads(pickle.dumps(plan)), maps[0]), estimates[0])
    in_batches = jax.jit(lambda plan: lax.map(lambda x: apply(plan, x), maps, batch_size=2))
    for found, right in zip(in_batches(plan), estimates, strict=True):
        equal(found, right)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["maps", "catalogue"])
def test_plans_are_made_in_batches_and_applied_in_batches(kind):
    def prepare(weights):
        if kind == "maps":
            return jc.prepare(GRID, weights[:48].reshape(6, 8))
        return jc.prepare_catalogue(RANDOMS, EDGES, random_weights=weights)

    def shape(plan):
        return plan(MAP if kind == "maps" else X).correlation

    weights = np.random.default_rng(1).uniform(1, 2, (3, 400))
    plans = lax.map(prepare, weights, batch_size=2)
    close(lax.map(shape, plans, batch_size=2), [shape(prepare(x)) for x in weights], 1e-9)


@pytest.mark.parametrize("name", slow_but(RESULTS, "variogram", "sampler", "ensemble", "cells"))
def test_a_result(name):
    check_tree(RESULTS[name]())


def test_plans_for_other_randoms_have_another_structure():
    plan = made("catalogue")[0]
    moved = np.concatenate([RANDOMS[1::-1], RANDOMS[2:]])
    assert jax.tree.structure(plan) != jax.tree.structure(jc.prepare_catalogue(moved, EDGES))
