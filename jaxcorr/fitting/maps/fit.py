"""A map's likelihood and its fit, from a user's arguments."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.estimator.expectation import Forward, mean_estimate, quick_forward
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.maps.blocks import Blocks, many_blocks, one_block
from jaxcorr.fitting.maps.descent import Peak
from jaxcorr.fitting.maps.limits import parameter_limits
from jaxcorr.fitting.maps.photons import counts_covariance, widened
from jaxcorr.fitting.maps.residuals import misfit
from jaxcorr.fitting.maps.restricted import Restricted, restricted
from jaxcorr.fitting.maps.search import highest_peak
from jaxcorr.fitting.parameters import (
    Free,
    as_model,
    example_of,
    free_parameters,
    from_vector,
    to_vector,
)
from jaxcorr.fitting.result import Fit, finished
from jaxcorr.fitting.verdict import runs_away, warn_of_faults
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.support.arithmetic import epsilon, nan_unless, safe_sqrt
from jaxcorr.support.arrays import is_false, is_traced, module_for
from jaxcorr.support.compiling import compiled, without_derivative
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Index, Map, PyTree, Scalar

# The likelihood is exact up to this many samples. Beyond the second, the search starts in blocks.
EXACT_SAMPLES, QUICK_SAMPLES = 3000, 800
# A large map's search starts on this many samples, and goes on to one in THINNING of them.
FIRST_SAMPLES, THINNING = 2048, 8
# Numbers held for each pair in an exact gradient, and otherwise for each sample.
PAIR_COPIES, SAMPLE_COPIES = 12, 40
# A map is constant if its residuals are under this many units in the last place of its values.
CONSTANT_ULPS = 64


@pytree
class Layout:
    """The blocks of a measurement's likelihood, and those of cheaper copies, cheapest first."""

    blocks: Blocks
    rough: tuple[Blocks, ...]

    @classmethod
    def of(cls, measurement: Measurement) -> "Layout":
        """If the weights are traced, every sample counts as one that may be observed."""
        if measurement.crossed:
            raise ValueError(
                "The likelihood is that of one map, since C_ab does not describe two; fit a "
                "cross-correlation's estimate with `fit`."
            )
        space = measurement.geometry.space
        weights = measurement.coupling.weights
        observed = module_for(weights).asarray(weights) != 0
        count = space.size if is_traced(observed) else int(observed.sum())
        columns = measurement.coupling.sides[0].count
        held = PAIR_COPIES * count**2 * (count <= EXACT_SAMPLES)
        held += (SAMPLE_COPIES + 4 * columns) * space.size
        job = f"The likelihood of {count:,} samples"
        require_memory(job, measurement.dtype.itemsize * held, "Rebin the map")
        if count <= QUICK_SAMPLES:
            return cls(one_block(observed), ())
        blocks = many_blocks(space, observed)
        if count <= EXACT_SAMPLES:
            return cls(one_block(observed), (blocks,))
        sizes = [FIRST_SAMPLES, max(count // THINNING, 4 * FIRST_SAMPLES)]
        return cls(blocks, tuple(blocks.thinned(size) for size in sizes))


def domain_of(measurement: Measurement) -> Domain:
    """Where the likelihood evaluates a model: at the samples' own pairs, whatever the bins."""
    space = measurement.geometry.space
    return Domain(space.extent, has_directions=space.has_directions)


def require_definite(deviance: Scalar, dtype: np.dtype) -> None:
    """Raise ValueError if a concrete deviance shows that Σ could not be factorised."""
    if is_false(jnp.isfinite(deviance)):
        raise ValueError(
            f"The model's covariance of the samples is singular, or not positive, in {dtype}. A "
            "smooth model, a PSF or samples at one position need a nugget or a noise_variance; "
            "on the sphere or in a periodic box, some models are valid only at short lengths."
        )


def fit_map(
    measurement: Measurement,
    layout: Layout,
    values: Map,
    estimate: Estimate,
    model: PyTree,
    fixed: str | Sequence[str],
    level: float,
) -> Fit:
    """The fit to a checked map with this estimate."""
    model = as_model(model)
    free = free_parameters(model, fixed)
    domain = domain_of(measurement)
    traceable(domain, example_of(model, domain.extent))
    data = restricted(measurement, values, layout.blocks)
    data, model = without_derivative(
        (data, model), "A fit has no derivative; differentiate map_log_likelihood instead."
    )
    _require_enough(measurement, data, values, int(free.sum()))
    rough = list(map(data.in_blocks, layout.rough))
    peak = highest_peak(data, rough, model, free)
    require_definite(peak.deviance, measurement.dtype)
    best = from_vector(model, peak.values)
    relative = None
    if measurement.counted:
        cheapest = data if len(data.blocks.members) > 1 or not rough else rough[0]
        relative = counts_covariance(measurement, cheapest, best, estimate.mean, peak, free)
    forward = quick_forward(measurement)
    fit = _as_fit(peak, relative, best, free, forward, estimate, *misfit(data, best))
    fit = finished(fit._replace(converged=fit.converged & ~runs_away(best, free, domain)), estimate)
    if is_traced(fit):
        return fit
    limits = parameter_limits(data, rough, best, peak, free, level)
    if measurement.counted:
        limits = widened(limits, best, peak, free, np.asarray(to_vector(fit.errors)), level)
    low, high = limits
    fit = fit._replace(low=from_vector(best, low), high=from_vector(best, high))
    warn_of_faults(fit, free, domain, "the map")
    return fit


def _require_enough(measurement: Measurement, data: Restricted, values: Map, free: int) -> None:
    if is_traced(data, values):
        return
    if data.freedom <= free:
        raise ValueError(
            f"Too few samples for the model: the mean and templates leave {int(data.freedom)} "
            f"degrees of freedom for {free} free parameter(s). Hold some with `fixed`."
        )
    detector = measurement.detectors[0]
    largest = np.abs(np.asarray(detector.signal(values) / detector.unit)).max()
    if not np.any(data.columns[:, -1]) or data.unit <= CONSTANT_ULPS * epsilon(values) * largest:
        raise ValueError(
            "The map is constant once its templates and trend are removed, so it holds no "
            "correlation to fit."
        )


@compiled(light=True)
def _as_fit(
    peak: Peak,
    relative: Fisher | None,
    model: PyTree,
    free: Free,
    forward: Forward,
    estimate: Estimate,
    chi2: Scalar,
    terms: Index,
) -> Fit:
    relative = parameter_covariance(peak.fisher, free) if relative is None else relative
    errors = peak.sizes * safe_sqrt(jnp.diagonal(relative))
    sound = jnp.isfinite(peak.deviance)
    return Fit(
        model=jax.tree.map(lambda x: nan_unless(sound, x), model),
        errors=from_vector(model, errors),
        covariance=peak.sizes[:, None] * relative * peak.sizes,
        offset=jnp.zeros_like(chi2),
        predicted=mean_estimate(forward, model, estimate.means),
        chi2=chi2,
        dof=jnp.maximum(terms - free.sum(), 0),
        converged=peak.settled & jnp.all(jnp.isfinite(errors)),
    )
