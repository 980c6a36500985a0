"""One rule for a pair on an edge: it goes above it, but each last bin holds its upper edge too.

The points are on a lattice of step 0.1, so whole numbers say where each pair belongs.
"""

import jax
import numpy as np
import pytest
from cases import slow_but

import jaxcorr as jc

STEP = 0.1
CUBE = np.indices((7, 7, 7)).reshape(3, -1).T
SQUARE = np.indices((18, 18)).reshape(2, -1).T
KINDS = {
    "series": (np.arange(400)[:, None], {}),
    "rings": (CUBE, {}),
    "box": (CUBE, {"periodic": 10 * STEP}),
    "sectors": (SQUARE, {"sectors": 2}),
    "mu": (CUBE, {"mu": 5, "line_of_sight": 2}),
    "pi": (CUBE, {"pi": np.arange(4) * STEP, "line_of_sight": 2}),
}
EDGES = np.arange(1, 6)
WAYS = ["auto", "xla", "auto slop", "xla slop", "auto float32", "xla float32", "traced"]


def interval(squares, edges):
    """From squared whole numbers, with −1 for what is outside."""
    index = np.searchsorted(edges**2, squares, "right") - 1 - (squares == edges[-1] ** 2)
    return np.where(index < len(edges) - 1, index, -1)


def counted(kind):
    sites = KINDS[kind][0]
    lag = (sites[:, None] - sites).reshape(-1, sites.shape[1])
    lag = np.minimum(np.abs(lag), 10 - np.abs(lag)) if kind == "box" else lag
    squares, last = np.sum(lag**2, axis=1), lag[:, -1] ** 2
    ring = interval(squares - last * (kind == "pi"), EDGES)
    division, count = 0 * ring, 1
    if kind == "sectors":  # The second runs from 45° up to 135°.
        x, y = (lag * np.where(lag[:, 1] < 0, -1, 1)[:, None]).T
        division, count = (x <= y) & (x > -y), 2
    elif kind == "mu":
        division, count = sum(25 * last >= k**2 * squares for k in range(1, 5)), 5
    elif kind == "pi":
        division, count = interval(last, np.arange(4)), 3
    inside = (ring >= 0) & (division >= 0)
    return np.bincount((4 * division + ring)[inside], minlength=4 * count)


@pytest.mark.parametrize("way", slow_but(WAYS, "auto slop"))
@pytest.mark.parametrize("origin", slow_but([0, 1000], 1000))
@pytest.mark.parametrize("kind", slow_but(KINDS, "series", "pi"))
def test_points(kind, origin, way):
    sites, options = KINDS[kind]
    x = origin + STEP * sites

    def count(x, **more):
        points = jc.Points(x, STEP * EDGES, **options, **more)
        return jc.pair_sums(points, np.ones(len(x)))[points.bins.visible]

    with jax.enable_x64("float32" not in way):
        if way == "traced":
            found = jax.jit(count)(x)
        else:
            found = count(x, engine=way.split()[0], slop=0.1 * ("slop" in way))
    np.testing.assert_array_equal(found, counted(kind))


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS[:-1])
@pytest.mark.parametrize("kind", KINDS)
def test_catalogues_far_from_the_origin(kind, way):
    sites, options = KINDS[kind]
    x, pairs = 1000 + STEP * sites, len(sites) * (len(sites) - 1)
    options = options | {"engine": way.split()[0], "slop": 0.1 * ("slop" in way)}
    with jax.enable_x64("float32" not in way), pytest.warns(UserWarning):  # They are too few.
        randoms = jc.estimate_catalogue(x[::3], x, STEP * EDGES, **options)
        np.testing.assert_allclose(randoms.pair_shares * pairs, counted(kind), rtol=2e-5)
        if kind == "box":
            box = jc.estimate_catalogue(x, None, STEP * EDGES, **options)
            found = (1 + box.naive_w) * box.pair_shares * pairs
            np.testing.assert_allclose(found, counted(kind), rtol=2e-5)
