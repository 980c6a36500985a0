"""The bias terms, in the paper's algebra.

Weights α are scaled to sum to one, so S drops out of every formula. Terms are kept as sums over
pairs, n_p times the paper's averages, because sums from several fields add.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcorr._arrays import divide, magnitude, matmul, nan_unless
from jaxcorr.estimator.chunks import in_chunks
from jaxcorr.estimator.inputs import Field
from jaxcorr.geometry.base import Geometry

# G is summed over this many samples at a time, which spares a second copy of K.
GRAM_BLOCK = 2**13


class Response(NamedTuple):
    """How pair sums respond to C. Bins that are not populated are zero throughout."""

    normal: Array  # diag(n) M
    pair_weight: Array  # n
    norm: Array  # The diagonal of H.
    round_off: Array  # The level at which n stops being trusted.

    @property
    def populated(self) -> Array:
        """The bins that hold pairs."""
        return self.pair_weight > 0

    def average(self, sums: Array) -> Array:
        """Sums over pairs as averages over pairs."""
        return divide(sums, self.pair_weight, self.populated)


def normalise(geometry: Geometry, weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one, and the sum that they had."""
    largest = magnitude(weights)
    weights = jnp.broadcast_to(weights / largest, (geometry.size,))
    total = nan_unless(geometry.is_sound(), weights.sum())
    return weights / total, largest * total


@jax.custom_jvp
def _gram(neighbours: Array, weights: Array) -> Array:
    """G_pq = Σ_i α_i K_ip K_iq."""

    def part(start: Array | int, length: int) -> Array:
        block = lax.dynamic_slice_in_dim(neighbours, start, length, axis=1)
        return matmul(block * lax.dynamic_slice_in_dim(weights, start, length), block.T)

    blocks, rest = divmod(len(weights), GRAM_BLOCK)
    total = part(blocks * GRAM_BLOCK, rest)
    if blocks:
        starts = jnp.arange(blocks) * GRAM_BLOCK
        total, _ = lax.scan(lambda total, k: (total + part(k, GRAM_BLOCK), None), total, starts)
    return total


@_gram.defjvp
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # In reverse mode, each block of the loop above would pass over all of K.
    neighbours, weights = primals
    half = matmul(tangents[0] * weights + neighbours * (tangents[1] / 2), neighbours.T)
    return _gram(neighbours, weights), half + half.T


def response(
    geometry: Geometry, a: Array, near_a: Array, b: Array | None = None, near_b: Array | None = None
) -> Response:
    """diag(n) M = H − 2G + n nᵀ, from weights and their neighbour sums.

    For two maps 2G becomes G(a, K^b) + G(b, K^a), and H and n take one weight from each map.
    """
    if b is None or near_b is None:
        pair_weight, twice_gram = matmul(near_a, a), 2 * _gram(near_a, a)
    else:
        pair_weight, twice_gram = matmul(near_b, a), _gram(near_b, a) + _gram(near_a, b)
    overlap = jnp.diag(pair_weight) if geometry.bins.basis == "tophat" else geometry.overlap(a, b)
    normal = overlap - twice_gram + jnp.outer(pair_weight, pair_weight)

    norm = jnp.diagonal(overlap)
    round_off = geometry.round_off(*lax.stop_gradient((a, a if b is None else b, pair_weight)))
    round_off = lax.stop_gradient(round_off)
    populated = jnp.minimum(pair_weight, norm) > round_off
    vectors = (jnp.where(populated, x, 0) for x in (pair_weight, norm, round_off))
    return Response(jnp.where(populated[:, None] & populated, normal, 0), *vectors)


class Coupling(NamedTuple):
    """Everything that follows from a geometry and one set of weights."""

    geometry: Geometry
    weights: Array  # α
    scale: Array  # The sum of the weights as they were given.
    neighbours: Array  # K, of shape (bins, size)
    response: Response

    @property
    def self_pairs(self) -> Array:
        """d_ii(p), which is the same for every i."""
        bins = self.geometry.bins
        return (jnp.arange(bins.count) == bins.self_bin()).astype(self.weights.dtype)

    def white_noise(self, excess: Array) -> Array:
        """n_p b_p(σ²), what white noise adds to the pair sums, given excess = α²σ²."""
        direct = (self.self_pairs + self.response.pair_weight) * excess.sum()
        return direct - 2 * matmul(self.neighbours, excess)


def couple(geometry: Geometry, weights: Array) -> Coupling:
    """The `Coupling` for checked weights."""
    geometry = geometry.cached(weights.dtype)
    alpha, scale = normalise(geometry, weights)
    neighbours = geometry.neighbour_sums(alpha)
    return Coupling(geometry, alpha, scale, neighbours, response(geometry, alpha, neighbours))


class Detector(NamedTuple):
    """Turns counts into rates. Rates are per `unit` of exposure, which keeps them in range."""

    gain: Array  # unit / e, and 0 where nothing is observed
    unit: Array
    spurious: Array

    @classmethod
    def of(cls, field: Field) -> "Detector":
        """The detector of a checked field of counts."""
        unit = magnitude(field.exposure)
        gain = divide(1, field.exposure / unit, field.exposure != 0)
        spurious = jnp.zeros((), gain.dtype) if field.spurious is None else field.spurious
        return cls(gain, unit, spurious)

    def rate(self, counts: Array) -> Array:
        """R = (N − λ^sp) / e."""
        return (counts - self.spurious) * self.gain

    def shot_noise(self, coupling: Coupling) -> Array:
        """n v^R = n b(1/e)."""
        return coupling.white_noise(coupling.weights * (coupling.weights * self.gain))

    def spurious_noise(self, coupling: Coupling) -> Array:
        """n b(λ^sp/e²)."""
        return coupling.white_noise((coupling.weights * self.gain) ** 2 * self.spurious)


def residual(weights: Array, values: Array) -> tuple[Array, Array, Array]:
    """α (s − mean) / size, the size, and the mean. The size keeps float32 squares in range."""
    mean = jnp.sum(weights * values)
    weighted = weights * (values - mean)
    if weighted.dtype == jnp.float64:
        return weighted, jnp.ones((), weighted.dtype), mean
    size = magnitude(weighted)
    return weighted / size, size, mean


def naive_sums(geometry: Geometry, weights: Array, values: Array) -> tuple[Array, Array]:
    """n_p C0_p, and the weighted mean."""

    def one_map(shared: tuple[Geometry, Array], values: Array) -> Array:
        weighted, size, mean = residual(shared[1], values)
        # JAX needs a function and its derivative rule to agree on where a batch axis goes, and
        # concatenation always puts it first.
        return jnp.concatenate([shared[0].pair_sums(weighted) * size * size, mean[None]])

    both = in_chunks(one_map, geometry.maps_at_once)((geometry, weights), values)
    return both[:-1], both[-1]
