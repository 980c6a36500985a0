"""The estimate from counts of objects and of randoms in cells."""

import jax.numpy as jnp

from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.equations import make_equations
from jaxcorr.estimator.response import make_response, normal_matrix
from jaxcorr.estimator.result import Estimate
from jaxcorr.geometry.base import Geometry
from jaxcorr.sums.gram import gram
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.types import Map


@compiled(light=True)
@numpy_promotion
def against_randoms(geometry: Geometry, counts: Map, randoms: Map) -> Estimate:
    """The estimate with the randoms as the exposure, less the bias of their own shot noise."""
    engine = geometry.engine.cached(counts.dtype)
    total = randoms.sum()
    alpha = randoms / total
    mean = counts.sum() / total
    # A random paired with itself is shot noise, not area.
    own = geometry.bins.self_pairs(alpha.dtype)
    neighbours = (total * engine.neighbour_sums(alpha) - own[:, None]) / (total - 1)
    pair_weight = matmul(neighbours, alpha)
    overlap = (total * engine.overlap(alpha) - jnp.diag(own)) / (total - 1)
    overlap = jnp.diag(pair_weight) if geometry.bins.basis == "tophat" else overlap
    normal = normal_matrix(overlap, [gram(neighbours, alpha)], pair_weight)
    round_off = engine.round_off(alpha, alpha, pair_weight)
    response = make_response(normal, pair_weight, jnp.diagonal(overlap), round_off)
    naive = engine.pair_sums((counts - mean * randoms) / total)
    excess = (counts + mean**2 * randoms) / total**2
    noise = (own + response.pair_weight) * excess.sum() - 2 * matmul(neighbours, excess)
    return assemble(geometry.bins, make_equations(response, naive, noise, mean), total)
