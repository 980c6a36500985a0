"""Pair weights by inverse covariance: the quadratic estimator of least variance."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, Mapped, evaluate
from jaxcorr.errors.assumptions import Assumptions, with_variance
from jaxcorr.errors.covariances import PROBES, shape_covariance
from jaxcorr.errors.traces import MAX_EXACT, PairMatrix, pair_traces, require_dense
from jaxcorr.estimator.describe import checked_detectors
from jaxcorr.estimator.detector import Detector
from jaxcorr.estimator.expectation import Direct
from jaxcorr.estimator.inputs import Maps, check_map
from jaxcorr.estimator.measurement import Measurement, coupling_of
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.solve import solver
from jaxcorr.estimator.templates import Projection
from jaxcorr.estimator.terms import Coupling, couple
from jaxcorr.geometry.base import Geometry
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import (
    centre,
    divide,
    epsilon,
    magnitude,
    matmul,
    nan_unless,
    safe_sqrt,
)
from jaxcorr.support.arrays import is_false, is_traced, working_float
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import (
    Array,
    ArrayLike,
    Bool,
    Float,
    Map,
    PerBin,
    Scalar,
    Shown,
    ShownMatrix,
)

# A squared bias over this fraction of the squared signal is a collapse.
COLLAPSE = 0.05
# On a large field Σ⁻¹ is exact in this many modes, which are found in this many iterations.
MODES = 64
ITERATIONS = 3
# Their matrix is made definite by this many units in the last place of its trace.
RIDGE_ULPS = 64


@pytree
class Quadratic:
    """An estimator that filters a map, sums its pairs and solves. Sums are in units of `unit`."""

    geometry: Geometry
    observed: Map  # One or zero.
    filter: PairMatrix | Projection
    shape: Float[Array, "shown bins"]
    noise: PerBin
    unit: Scalar

    @jax.jit
    def __call__(self, values: Map) -> Shown:
        values = centre(values, self.observed > 0) / jnp.sqrt(self.unit)
        if isinstance(self.filter, Projection):
            filtered = self.filter.weighted_residual(self.filter.weights * values)
        else:
            filtered = matmul(self.filter, values)
        sums = self.geometry.engine.pair_sums(filtered)
        return matmul(self.shape, sums - self.noise) * self.unit


@pytree
class PairWeights:
    """An inverse-covariance estimator. Call it on a map for the shape at the nodes.

    Attributes:
        separation: The nodes.
        valid: Whether each node is determined.
        covariance: The covariance of the shape, for a Gaussian field.
        bias: The shape's ensemble mean less the true shape at the nodes.
        relative_bias: The summed squares of `bias`, over those of the true shape.
    """

    separation: Shown
    valid: Bool[Array, " shown"]
    covariance: ShownMatrix
    bias: Shown
    relative_bias: Scalar
    _estimator: Quadratic

    @property
    def mean_squared_error(self) -> Scalar:
        """Variance plus squared bias, summed over the nodes: the figure to judge by."""
        return jnp.trace(self.covariance) + jnp.sum(self.bias**2)

    @numpy_promotion
    def __call__(self, values: ArrayLike) -> Shown:
        estimator = self._estimator
        return estimator(check_map(estimator.geometry, "values", values, estimator.observed))


@numpy_promotion
def pair_weights(
    geometry: Geometry,
    model: Kernel,
    *,
    noise_variance: ArrayLike,
    truth: Kernel | None = None,
    tolerance: float = COLLAPSE,
) -> PairWeights:
    """Weight pairs by W = Σ⁻¹, with the mean projected out, instead of by α_i α_j.

    The variance is lower than with any pixel weights, but W magnifies whatever the basis cannot
    describe. With little noise the estimate collapses towards zero, and is refused.
    Beyond 5,000 samples W holds the signal's 64 strongest modes, and `covariance` is stochastic.

    Args:
        geometry: Any, with `basis="linear"`.
        model: The assumed C, from which W is built.
        noise_variance: The white noise; positive at every observed sample.
        truth: The C for which to report bias and covariance, if not `model`.
        tolerance: The `relative_bias` to accept. Beyond it, a traced estimator gives NaN.
    """
    dtype = working_float(noise_variance, *jax.tree.leaves(model))
    (detector,) = checked_detectors(geometry, Maps(noise_variance=noise_variance), dtype=dtype)
    model = with_variance(geometry, model, "model")
    if geometry.bins.basis != "linear":
        raise ValueError(
            "Pair weights need basis='linear': with top-hat bins the estimate of a smooth C "
            "collapses to zero."
        )
    if geometry.bins.directed:
        raise ValueError("Pair weights take no sectors, mu or pi; use optimize_weights.")
    if dense := geometry.size <= MAX_EXACT:
        require_dense("Pair weighting", geometry.engine, dtype.itemsize, "Rebin the map")
    else:
        size = dtype.itemsize * (12 * MODES + geometry.bins.count) * geometry.size
        require_memory(f"Pair weighting of {geometry.size:,} samples", size, "Rebin the map")
    noise = detector.noise_variance
    observed = detector.weights
    if noise is None or not is_traced(noise) and ((noise == 0) & (observed > 0)).any():
        raise ValueError("noise_variance must be positive wherever observed, to invert Σ.")
    truth = None if truth is None else traceable(Domain.of(geometry), truth, "truth")
    result = (_by_inversion if dense else _by_modes)(geometry, detector, model, truth)
    if not is_traced(result) and not np.isfinite(result.covariance).all():
        raise ValueError("model plus noise is not positive definite; check it, or use float64.")
    sound = ~(result.relative_bias > tolerance)
    if is_false(sound):
        raise ValueError(
            f"The pair-weighted estimate collapses: its squared bias is {result.relative_bias:.0%} "
            "of the squared signal. Use more nodes or optimize_weights, or pass a tolerance to "
            "accept that."
        )
    estimator = result._estimator  # noqa: SLF001
    return replace(result, _estimator=replace(estimator, shape=nan_unless(sound, estimator.shape)))


@compiled()
def _by_inversion(
    geometry: Geometry, detector: Detector, model: Kernel, truth: Kernel | None
) -> PairWeights:
    assert detector.noise_variance is not None
    coupling = coupling_of(geometry, (detector,))
    engine = coupling.engine
    bins = geometry.bins
    dtype = coupling.weights.dtype
    ones = (coupling.weights > 0).astype(dtype)
    pairs = engine.space.all_pairs()
    unit = magnitude(detector.noise_variance)
    noise = ones * detector.noise_variance / unit

    def signal(model: Kernel) -> Array:
        return ones[:, None] * evaluate(model, pairs).astype(dtype) * ones / unit

    lower = jnp.linalg.cholesky(signal(model) + jnp.diag(noise + 1 - ones))
    inverse = jax.scipy.linalg.cho_solve((lower, True), jnp.diag(ones))
    totals = inverse.sum(axis=1)
    inverse -= jnp.outer(totals, totals) / totals.sum()

    def binned(matrix: Array) -> Array:
        return bins.sums(pairs, matrix).sum(axis=0)

    populated = coupling.response.populated
    fisher = jnp.where(populated[:, None] & populated, pair_traces(engine, inverse), 0)
    norm = jnp.diagonal(fisher)
    response = Response(fisher, jnp.where(populated, norm, 0), norm, 0 * norm, jnp.ones(1, dtype))
    solved = solver(response, bins)

    actual = model if truth is None else truth
    filtered = matmul(matmul(inverse, signal(actual)), inverse)
    filtered_noise = matmul(inverse * noise, inverse)
    traces = fisher if truth is None else pair_traces(engine, filtered + filtered_noise)
    nodes = bins.limits()[1].astype(dtype)
    target = centre(actual(nodes).astype(dtype), solved.valid) / unit
    bias = matmul(solved.shape, binned(filtered)) - target
    covariance = 2 * matmul(matmul(solved.shape, traces), solved.shape.T)
    return PairWeights(
        separation=nodes,
        valid=solved.valid,
        covariance=nan_unless(jnp.isfinite(totals.sum()), covariance * unit * unit),
        bias=bias * unit,
        relative_bias=jnp.sum(bias**2) / jnp.sum(target**2),
        _estimator=Quadratic(
            replace(geometry, engine=engine),
            ones,
            inverse,
            solved.shape,
            binned(filtered_noise),
            unit,
        ),
    )


def _damping(engine: Engine, side: Projection, signal: Kernel) -> Projection:
    """Σ⁻¹ as templates that are only partly removed, for weights that are the inverse noise.

    By Woodbury's identity, a mode whose signal is λ times its noise loses the share λ/(1 + λ).
    """
    root = safe_sqrt(side.weights)
    dtype = side.weights.dtype

    def spread(rows: Array) -> Array:
        seen = engine.convolve(side.weighted_residual(root * rows), signal)
        return root * side.residual(seen)

    def strengthen(rows: Array, _: None) -> tuple[Array, None]:
        images = spread(rows)  # A little of the rows themselves keeps them independent.
        return jnp.linalg.qr((images / magnitude(images) + 1e-6 * rows).T)[0].T, None

    start = jax.random.normal(jax.random.key(0), (MODES, engine.space.size), dtype) * (root > 0)
    modes = jax.lax.scan(strengthen, start / engine.space.size**0.5, length=ITERATIONS)[0]
    ratios = matmul(modes, spread(modes).T)
    identity = jnp.eye(MODES, dtype=dtype)
    ratios += RIDGE_ULPS * epsilon(ratios) * (1 + jnp.trace(ratios)) * identity
    lost = jnp.linalg.cholesky(jnp.linalg.solve(identity + ratios, ratios))
    basis = side.residual(divide(matmul(lost.T, modes), root, root > 0))
    return replace(side, basis=basis, mixing=jnp.eye(MODES + 1, dtype=dtype))


@compiled()
def _damped(
    geometry: Geometry, detector: Detector, model: Kernel, truth: Kernel
) -> tuple[Coupling, Scalar, PerBin]:
    """The coupling in units of the largest noise, that unit, and the truth's mean pair sums."""
    assert detector.noise_variance is not None
    dtype = detector.weights.dtype
    engine = geometry.engine.cached(dtype)
    unit = magnitude(detector.noise_variance)
    noise = detector.noise_variance / unit
    side = Detector(divide(1, noise, detector.weights > 0)).projection(geometry)
    signal = Mapped(model, lambda c: c.astype(dtype) / unit * side.scale)
    coupling = couple(engine, (_damping(engine, side, signal),), (side.weights**2 * noise)[None])
    return coupling, unit, Direct(coupling, None)(truth)[0]


def _by_modes(
    geometry: Geometry, detector: Detector, model: Kernel, truth: Kernel | None
) -> PairWeights:
    """The response is exact for the weights used, however many modes they leave out."""
    truth = model if truth is None else truth
    dtype = detector.weights.dtype
    coupling, unit, sums = _damped(geometry, detector, model, truth)
    solved = coupling.solver
    nodes = geometry.bins.limits()[1]
    target = centre(truth(nodes).astype(dtype), solved.valid)
    bias = matmul(solved.shape, sums) - target
    size = magnitude(target)
    measurement = Measurement(geometry, (detector,), coupling)
    found = shape_covariance(measurement, Assumptions((truth,)), jax.random.key(0), 2 * PROBES)
    return PairWeights(
        separation=nodes.astype(dtype),
        valid=solved.valid,
        covariance=found.covariance,
        bias=bias,
        relative_bias=jnp.sum((bias / size) ** 2) / jnp.sum((target / size) ** 2),
        _estimator=Quadratic(
            geometry=replace(geometry, engine=coupling.engine),
            observed=(coupling.weights > 0).astype(dtype),
            filter=coupling.sides[0],
            shape=solved.shape,
            noise=coupling.noise[0],
            unit=unit,
        ),
    )
