"""Three unlike maps on one geometry, and their dense matrices."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import oracle
import scipy.linalg
from cases import case

import jaxcorr as jc
from jaxcorr.models import Coregional, Exponential, Nugget

PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
SMOOTH = np.array([[1.0, 0.6, -0.3], [0.6, 0.8, 0.1], [-0.3, 0.1, 0.5]])
WHITE = np.array([[0.2, 0.05, 0.0], [0.05, 0.1, 0.0], [0.0, 0.0, 0.1]])


@functools.cache
def three(name="grid2", counted=()):
    """The first has weights, the second has chips, and the third has a template.

    Those that are `counted` hold counts at a rate of 4. The others' noise is correlated.
    """
    c, rng = case(name), np.random.default_rng(5)
    shape, size = c.geometry.shape, c.geometry.size
    weights = [c.weights, rng.uniform(0.5, 1, shape), c.weights[::-1]]
    chips, template = (np.arange(size) * 2 // size).reshape(shape), rng.normal(size=shape)
    removed = [{}, {"groups": chips}, {"templates": template}]
    variances = [0.3, rng.uniform(0.2, 0.4, shape), 0.25]
    plans = [
        jc.prepare_counts(c.geometry, c.exposure, spurious=c.spurious, weights=w, **more)
        if k in counted
        else jc.prepare(c.geometry, w, noise_variance=variances[k], **more)
        for k, (w, more) in enumerate(zip(weights, removed, strict=True))
    ]
    diffuse = [k for k in range(3) if k not in counted]
    shared = dict.fromkeys(itertools.combinations(diffuse, 2), 0.1)
    seen = True if c.geometry.footprint is None else c.geometry.footprint
    alphas = [(w * seen).ravel() / (w * seen).sum() for w in weights]
    projectors = list(map(oracle.projector, alphas, [[], [chips], [template]]))

    length = 0.3 * c.r.max()
    signal = np.kron(SMOOTH, np.exp(-c.r / length)) + np.kron(WHITE, np.eye(size))
    gains = [(k in counted) / c.exposure.ravel() for k in range(3)]
    noise = np.zeros((3, 3, size))
    for k, gain in enumerate(gains):
        shot = gain * 4 + gain**2 * c.spurious.ravel()
        noise[k, k] = shot if k in counted else np.ravel(variances[k])
    for a, b in shared:
        noise[a, b] = noise[b, a] = 0.1
    return SimpleNamespace(
        case=c,
        plans=plans,
        plan=jc.prepare_joint(plans, noise_covariance=shared),
        model=Coregional([(SMOOTH, Exponential(1.0, length)), (WHITE, Nugget(1.0))]),
        mean=[4.0 if k in counted else None for k in range(3)] if counted else None,
        maps=[rng.poisson(6, shape) if k in counted else rng.normal(size=shape) for k in range(3)],
        alphas=alphas,
        columns=[[], [chips], [template]],
        projectors=projectors,
        signal=signal,
        noise=np.block([[np.diag(x) for x in row] for row in noise]),
        gain=np.concatenate(gains),
    )


def forms(t):
    """Q for each entry of the flat estimate, as a symmetric matrix on the maps end to end."""
    c, size, found = t.case, t.case.geometry.size, []
    for a, b in PAIRS:
        normal = oracle.normal(c.d, t.projectors[a], t.projectors[b])
        rows = scipy.linalg.pinv(normal, rtol=1e-11)[c.visible]
        valid = (oracle.pair_sums(c.d, t.alphas[a], t.alphas[b]) > 0)[c.visible]
        rows = (rows - rows[valid].mean(axis=0)) * valid[:, None]
        whole = np.zeros((len(rows), 3, size, 3, size))
        whole[:, a, :, b] = np.einsum("pq,qij->pij", rows, t.projectors[a] @ c.d @ t.projectors[b])
        whole = whole.reshape(len(rows), 3 * size, 3 * size)
        found.append((whole + whole.mT) / 2)
    return np.concatenate(found)
