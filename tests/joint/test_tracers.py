"""Several catalogues, with one jackknife."""

import numpy as np
import pytest
from cases import close

import jaxcorr as jc
from jaxcorr.models import Coregional, PurePowerLaw

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
EDGES = [0.02, 0.05, 0.1, 0.2]
OBJECTS, RANDOMS = RNG.random((2, 300, 2)), RNG.random((2, 1500, 2))
WEIGHTS = RNG.uniform(0.5, 1.5, 300)


@pytest.mark.parametrize("kind", ["shared", "own", "box"])
def test_each_pair_is_what_one_catalogue_or_two_give(kind):
    randoms = {"shared": RANDOMS[[0, 0]], "own": RANDOMS, "box": [None] * 2}[kind]
    options = {"periodic": [1, 1]} if kind == "box" else {}
    plan = jc.prepare_joint(
        [jc.prepare_catalogue(x, EDGES, **options) for x in randoms], patches=16
    )
    found = plan(OBJECTS, [None, WEIGHTS])
    options["patches"] = 16 if kind == "box" else plan.patches.centres
    alone = jc.estimate_catalogue(OBJECTS[1], randoms[1], EDGES, weights=WEIGHTS, **options)
    options["other_randoms"] = randoms[1] if kind == "own" else None
    cross = jc.estimate_catalogue(
        OBJECTS[0], randoms[0], EDGES, other=OBJECTS[1], other_weights=WEIGHTS, **options
    )
    for ours, theirs in ((found[1, 1], alone), (found[0, 1], cross)):
        close(ours.w, theirs.w)
        close(ours.w_covariance, theirs.w_covariance)
    replicas = np.concatenate([x.w_replicas for x in found.estimates], axis=1)
    close(found.w_covariance, np.cov(replicas.T) * 15**2 / 16)
    close(found[1, 0].pair_counts.dr, cross.pair_counts.rd)
    if kind != "own":
        return
    truth = Coregional([([[0.02, 0.01], [0.01, 0.04]], PurePowerLaw(1.0, 0.8))])
    mean = plan.expected(truth, mean=found.means)
    fit = plan.fit(mean, "purepowerlaw", w_covariance=1e-4 * found.w_covariance)
    close(fit.model.matrices, truth.matrices, 1e-4)
    close(fit.model.models[0].slope, 0.8, 1e-4)
    with pytest.raises(ValueError, match="how many objects"):
        plan.fit(mean, truth)


def test_plans_that_differ_are_refused():
    first = jc.prepare_catalogue(RANDOMS[0], EDGES, patches=16)
    with pytest.raises(ValueError, match="different patches"):
        jc.prepare_joint([first, jc.prepare_catalogue(RANDOMS[1], EDGES, patches=16)])
    with pytest.raises(ValueError, match="differs from plan 0 in edges"):
        jc.prepare_joint(
            [first, jc.prepare_catalogue(RANDOMS[1], np.multiply(EDGES, 1.01), patches=16)]
        )
