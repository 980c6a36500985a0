"""The estimator's exact ensemble mean."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxcorr.bins.kernels import Kernel, along_angle, in_sight
from jaxcorr.bins.membership import Bins, Quadrature
from jaxcorr.bins.refinement import OnRamps, ramps_of
from jaxcorr.bins.steps import Steps
from jaxcorr.estimator.assembly import assemble
from jaxcorr.estimator.equations import Tally, make_equations
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.response import Response
from jaxcorr.estimator.result import Estimate
from jaxcorr.estimator.smoothing import Smoothing
from jaxcorr.estimator.solve import Solver
from jaxcorr.estimator.templates import Projection
from jaxcorr.estimator.terms import Coupling, couple, each_column, of_constants
from jaxcorr.geometry.psf import Psf, blurred
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import ceil_div, divide, matmul
from jaxcorr.support.arrays import is_traced
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, BinMatrix, Float, PerBin, PyTree, Scalar

# A model is evaluated at the pairs of this many scattered samples in a few seconds.
DIRECT_SAMPLES = 2**14
# The columns of groups are convolved together while they hold about this many samples.
BATCH_SAMPLES = 2**22

# One mean, or one for each map.
Means: TypeAlias = Scalar | Float[Array, " maps"]


@pytree
class Direct:
    """A model's pair sums tr(d_p W C W), and its average over all pairs, by convolution.

    For the mean alone this is Σ_ij d_ij(p) α_i α_j (C_ij − 2 B¹_i + B²), in the paper's symbols.
    """

    coupling: Coupling
    psf: Psf | None

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        engine, kernel = self.coupling.engine, blurred(self.psf, model)
        plain = engine.times(kernel).pair_sums(*(side.weights for side in self.coupling.sides))
        return projected_sums(self.coupling, plain, lambda rows: engine.convolve(rows, kernel))


def projected_sums(
    coupling: Coupling, plain: PerBin, times_c: Callable[[Array], Array]
) -> tuple[PerBin, Scalar]:
    """Those of `Direct` for any C, from tr(d_p A C A) and the product of C with some rows."""
    sides = coupling.sides

    def terms(k: int) -> tuple[Array, Array]:
        """Σ_m (A C u_m)ᵀ d_p u_m for one side's columns, and u_mᵀ C u_n with the other's."""
        side, other = sides[k], sides[-1 - k]

        def of_columns(columns: Array) -> tuple[Array, Array]:
            u = side.weights * columns
            spread = other.weights * times_c(u)
            sums = each_column(lambda x: coupling.engine.pair_sums(*x), (spread, u))
            return sums, other.products(spread)

        sums, inner = in_batches(of_columns, side)
        return sums.sum(axis=0), inner

    mixed, inners = zip(*map(terms, range(len(sides))), strict=True)
    both = jnp.sum(inners[0][..., None] * coupling.products, axis=(0, 1))
    return plain - mixed[0] - mixed[-1] + both, of_constants(sides, inners[0])


def in_batches(function: Callable[[Array], PyTree], side: Projection) -> PyTree:
    """`function` of a side's columns, which gives a row for each. Few groups are held at a time."""
    parts = [function(side.dense)] if len(side.dense) else []
    if side.groups is not None:
        count = side.groups.count
        batches = ceil_div(count, max(1, BATCH_SAMPLES // len(side.weights)))
        chosen = jnp.arange(batches * ceil_div(count, batches)).reshape(batches, -1)
        found = lax.map(jax.checkpoint(lambda x: function(side.indicators(x))), chosen)
        parts.insert(0, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found))
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


@pytree
class Stepped:
    """A model's pair sums from the response to C in steps much finer than the bins."""

    matrix: Float[Array, "bins steps"]
    steps: Steps | OnRamps
    pair_weight: Float[Array, " steps"]
    psf: Psf | None = None

    @classmethod
    def on_ramps(cls, smoothing: Smoothing, dimensions: int) -> "Stepped":
        """For fine bins, whose response to a sloping C is known already."""
        ramps = ramps_of(smoothing.refinement.fine.bins).bins
        return cls(smoothing.to_ramps, OnRamps(ramps, dimensions), smoothing.ramp_weight)

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        values = self.steps.values(blurred(self.psf, model)).astype(self.matrix.dtype)
        return matmul(self.matrix, values), matmul(self.pair_weight, values)


@pytree
class Averaged:
    """A model's pair sums from M, and its average over each bin."""

    normal: BinMatrix
    pair_weight: PerBin
    quadrature: Quadrature
    own: Scalar  # The weight of the self-pairs.
    bins: Bins
    psf: Psf | None

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        n, model = self.pair_weight, blurred(self.psf, model)
        separations, angles, shares = self.quadrature
        between = jnp.sum(shares * along_angle(model, separations, angles), axis=0)
        own = divide(self.own * self.bins.self_pairs(n.dtype), n, n > 0)
        averages = (between + own * (model(jnp.zeros(())) - between)).astype(n.dtype)
        return matmul(self.normal, averages), matmul(n, averages)


@pytree
class Forward:
    """A measurement as a function from a model to its mean estimate."""

    bins: Bins
    response: Response
    solver: Solver
    scale: Scalar
    signal: Callable[[Kernel], tuple[PerBin, Scalar]]  # A pytree, such as those above.
    relative: bool = static(default=False)  # Whether models are in units of the squared mean.
    signed: bool = static(default=False)  # Whether they may be negative, as between two maps.
    smoothing: Smoothing | None = None  # If `signal` is for fine bins.

    def right_side(self, model: Kernel) -> tuple[PerBin, Scalar]:
        """The mean of `Equations.corrected` for a unit mean, and the model's over all pairs."""
        sums, level = self.signal(model)
        return sums if self.smoothing is None else matmul(self.smoothing.matrix, sums), level

    def __call__(self, model: Kernel, mean: Means, noise: PerBin | float = 0.0) -> Estimate:
        """`noise` is in the user's bins."""
        means = jnp.broadcast_to(mean, 2)
        signal, level = self.signal(in_sight(model, self.bins.along))
        if self.relative:
            signal, level = (x * means[0] * means[1] for x in (signal, level))
        equations = make_equations(self.response, signal, 0.0, *means, smoothing=self.smoothing)
        naive = equations.naive + jnp.where(self.response.populated, noise, 0)
        tally = Tally.of(jnp.zeros(2, naive.dtype)) if self.relative else None
        equations = replace(equations, naive=naive, level=level, tally=tally)
        return assemble(self.bins, equations, self.scale, self.solver)


def forwards_for(estimate: Estimate, forwards: Sequence[Forward]) -> list[Forward]:
    """The forward models of an estimate's fields, each with the weight that it had in the stack."""
    found, depths = list(forwards), estimate.equations.depths
    if depths is None or len(depths) != len(found):
        return found
    roots = jnp.sqrt(jnp.where(depths > 0, depths, 1))
    return [replace(x, scale=x.scale * root) for x, root in zip(found, roots, strict=True)]


mean_estimate = compiled(light=True)(Forward.__call__)


@compiled(light=True)
def _in_steps(fine: Engine, steps: Steps, coupling: Coupling) -> Stepped:
    response = couple(fine, coupling.sides, None, coupling.same_groups).response
    matrix = matmul(steps.fold.astype(response.normal.dtype), response.normal)
    return Stepped(matrix, steps, response.pair_weight)


def _forward_of(measurement: Measurement, signal: Callable[[Kernel], PyTree]) -> Forward:
    coupling = measurement.coupling
    return Forward(
        bins=measurement.geometry.bins,
        response=coupling.reported.response,
        solver=coupling.reported.solver,
        scale=coupling.scale,
        signal=signal,
        signed=measurement.crossed,
        smoothing=coupling.smoothing,
    )


def forward(measurement: Measurement) -> Forward:
    """The forward model of a measurement of maps."""
    coupling = measurement.coupling
    if (stepped := coupling.engine.stepped()) is None:
        return _forward_of(measurement, Direct(coupling, measurement.psf))
    if coupling.smoothing is not None:
        return rough_forward(measurement)
    return _forward_of(measurement, replace(_in_steps(*stepped, coupling), psf=measurement.psf))


def quick_forward(measurement: Measurement) -> Forward:
    """`forward` or, where that would visit very many pairs, `rough_forward`."""
    engine = measurement.coupling.engine
    is_quick = engine.convolves_quickly or engine.stepped() or engine.space.size <= DIRECT_SAMPLES
    return (
        forward(measurement) if is_quick or is_traced(engine.bins) else rough_forward(measurement)
    )


def rough_forward(measurement: Measurement) -> Forward:
    """The forward model for a C that is averaged over each bin, as if the field had no edge.

    It visits no pairs. It is for scattered samples, whose only blur is that of merged pixels.
    """
    coupling, geometry = measurement.coupling, measurement.geometry
    if coupling.smoothing is not None:
        signal = Stepped.on_ramps(coupling.smoothing, geometry.space.dimensions)
        return _forward_of(measurement, replace(signal, psf=measurement.psf))
    response, quadrature = coupling.response, geometry.bins.quadrature(geometry.space.dimensions)
    own = (coupling.sides[0].weights * coupling.sides[-1].weights).sum()
    averaged = Averaged(
        response.normal, response.pair_weight, quadrature, own, geometry.bins, measurement.psf
    )
    return _forward_of(measurement, averaged)


@compiled(light=True)
def expectation(measurement: Measurement, model: Kernel, mean: Means) -> Estimate:
    """The mean estimate, noise included, for a field with this C."""
    coupling = measurement.coupling
    noise = coupling.noise[0]
    if measurement.counted and not measurement.crossed:
        detector = measurement.detectors[0]
        rows = coupling.noise
        if measurement.projects:
            rows = jax.vmap(coupling.white_noise)(detector.excesses(coupling.weights))
        noise = (mean.ravel()[0] * rows[0] + rows[1] / detector.unit) / detector.unit
    if coupling.smoothing is not None:
        noise = matmul(coupling.smoothing.fold, noise)
    return forward(measurement)(model, mean, noise)
