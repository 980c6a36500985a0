"""The paper's equations by brute force, in NumPy. Shares no code with the package."""

import numpy as np
import scipy.linalg


def grid_positions(shape, spacing=1.0):
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(spacing, float)


def euclidean(positions, periods=None):
    x = np.asarray(positions, float).reshape(len(positions), -1)
    offset = np.abs(x[:, None] - x[None])
    if periods is not None:
        offset = np.minimum(offset, np.asarray(periods) - offset)
    return np.sqrt((offset**2).sum(-1))


def great_circle(lon, lat, rows=slice(None)):
    """Vincenty's formula, in degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    d, s, c = lon[rows, None] - lon, np.sin(lat), np.cos(lat)
    s1, c1 = s[rows, None], c[rows, None]
    top = np.hypot(c * np.sin(d), c1 * s - s1 * c * np.cos(d))
    return np.degrees(np.arctan2(top, s1 * s + c1 * c * np.cos(d)))


def membership(r, edges, basis="tophat", closed=None):
    """d[p, i, j]. Edges that start 0, 0 give self-pairs a bin; edge `closed` is closed above."""
    edges, r = np.round(np.asarray(edges, float), 11), np.round(r, 11)
    if edges[1] == 0:
        closed = None if closed is None else closed - 1
        d = membership(r, edges[1:], basis, closed)
        return np.concatenate([np.eye(len(r))[None], d * (1 - np.eye(len(r)))])
    if basis == "linear":
        return np.array([np.interp(r, edges, row) for row in np.eye(len(edges))])
    closed = len(edges) - 1 if closed is None else closed
    above = [r > edge if k == closed else r >= edge for k, edge in enumerate(edges)]
    return np.array([a & ~b for a, b in zip(above[:-1], above[1:], strict=True)], float)


def pair_sums(d, a, b):
    return np.einsum("pij,i,j->p", d, a, b)


def pair_average(d, alpha, term, beta=None):
    """The average of term[i, j] over the pairs of each bin; 0 if there are none."""
    weight = d * np.outer(alpha, alpha if beta is None else beta)
    n = weight.sum((1, 2))
    return (weight * term).sum((1, 2)) / np.where(n > 0, n, 1)


def naive(d, s, alpha):
    delta = s - np.average(s, weights=alpha)
    return pair_average(d, alpha, np.outer(delta, delta))


def bias_matrix(d, alpha):
    d1 = d @ alpha / alpha.sum()
    d2 = d1 @ alpha / alpha.sum()
    columns = [pair_average(d, alpha, d[q] - 2 * d1[q][:, None] + d2[q]) for q in range(len(d))]
    return np.array(columns).T


def white_noise(d, alpha, variance):
    e1 = alpha * variance / alpha.sum()
    e2 = (alpha**2 * variance).sum() / alpha.sum() ** 2
    return pair_average(d, alpha, np.diag(variance) - 2 * e1[:, None] + e2)


def mean_removal(alpha):
    return np.eye(len(alpha)) - alpha / alpha.sum()


def expected_naive(d, covariance, alpha, beta=None):
    beta = alpha if beta is None else beta
    return pair_average(d, alpha, mean_removal(alpha) @ covariance @ mean_removal(beta).T, beta)


def cross_matrix(d, alpha, beta):
    return np.array([expected_naive(d, each, alpha, beta) for each in d]).T


def solve(matrix, vector):
    return np.linalg.pinv(matrix, rcond=1e-11) @ vector


def centred(x, valid):
    x, valid = np.asarray(x), np.asarray(valid)
    return np.where(valid, x - x[valid].mean(), 0)


def quadratic_forms(d, alpha, visible, valid):
    """Q[p] for which correlation[p] = sᵀ Q[p] s."""
    n = pair_sums(d, alpha, alpha)
    remove = mean_removal(alpha)
    forms = remove.T @ (d * np.outer(alpha, alpha)) @ remove / np.where(n > 0, n, 1)[:, None, None]
    rows = solve(bias_matrix(d, alpha), np.eye(len(d)))[visible]
    rows = np.array([centred(column, valid) for column in rows.T]).T
    return np.einsum("pq,qij->pij", rows, forms)


def _columns(alpha, templates):
    return np.column_stack([np.ones(len(alpha)), *(np.ravel(each) for each in templates)])


def amplitudes(alpha, templates, s):
    """The weighted least-squares coefficients of the constant and of each template."""
    return np.linalg.lstsq(_columns(alpha, templates) * alpha[:, None] ** 0.5, s * alpha**0.5)[0]


def projector(alpha, templates):
    """W, which turns a map into its weighted residual."""
    span = scipy.linalg.orth(_columns(alpha, templates) * alpha[:, None] ** 0.5, 1e-11)
    return np.outer(alpha, alpha) ** 0.5 * (np.eye(len(alpha)) - span @ span.T)


def products(alpha, weighted):
    """Products of residuals, from the weighted residuals."""
    residual = weighted / np.where(alpha > 0, alpha, 1)
    return np.outer(residual, residual)


def normal(d, w_a, w_b):
    """How the pair sums aᵀ W_a d_p W_b b respond to C in bin q."""
    return np.einsum("pij,qij->pq", w_a @ d @ w_b, d)


def restricted_log_likelihood(sigma, values, templates=()):
    """The log-density of an orthonormal basis of what the mean and the templates leave."""
    contrasts = scipy.linalg.null_space(_columns(values, templates).T)
    covariance, y = contrasts.T @ sigma @ contrasts, contrasts.T @ values
    squares = y @ np.linalg.solve(covariance, y)
    return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def cramer_rao(covariance_of, parameters):
    """The least standard errors of parameters, for a Gaussian map of unknown mean."""
    parameters = np.asarray(parameters, float)
    inverse = np.linalg.inv(covariance_of(*parameters))
    inverse -= np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    steps = 1e-5 * np.diag(parameters)
    changes = [covariance_of(*parameters + h) - covariance_of(*parameters - h) for h in steps]
    slopes = inverse @ changes / (2e-5 * parameters[:, None, None])
    return np.sqrt(np.diag(np.linalg.inv(np.einsum("aij,bji->ab", slopes, slopes) / 2)))


def sight(first, second, axis, period=None):
    """Each pair's s, |π| and r_p, along an axis or from the origin to its midpoint."""
    lag, line = first[:, None] - second, first[:, None] + second
    if period is not None:
        lag -= period * np.round(lag / period)
    line = line if axis is None else np.eye(3)[axis]
    line = line / np.linalg.norm(line, axis=-1, keepdims=True)
    across = np.linalg.norm(np.cross(lag, line), axis=-1)
    return np.linalg.norm(lag, axis=-1), np.abs(np.sum(lag * line, axis=-1)), across


def cells(first, second, edges, cuts):
    """Each pair's membership of the first number's bins, for one of the second's after another."""
    a, b = np.digitize(first, edges) - 1, np.digitize(second, cuts) - 1
    return np.array(
        [(a == j) & (b == k) for k in range(len(cuts) - 1) for j in range(len(edges) - 1)]
    )


def hats(x, nodes):
    """Each node's share of each number on the linear basis, which is level beyond its ends."""
    return np.array([np.interp(x, nodes, row) for row in np.eye(len(nodes))])
