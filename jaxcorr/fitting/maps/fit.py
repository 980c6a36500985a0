"""The likelihood of one map or of several, and its fit, from a user's arguments."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.estimator.expectation import quick_forward
from jaxcorr.estimator.measurement import Measured
from jaxcorr.estimator.result import Estimate
from jaxcorr.fitting.dependence import require_independent_maps
from jaxcorr.fitting.factors import Varied
from jaxcorr.fitting.finishing import finished
from jaxcorr.fitting.least_squares import Fisher, parameter_covariance
from jaxcorr.fitting.limits import SKEWED, VERY_SKEWED, Profile
from jaxcorr.fitting.maps.blocks import Blocks, many_blocks, one_block
from jaxcorr.fitting.maps.descent import descend
from jaxcorr.fitting.maps.photons import counts_covariance
from jaxcorr.fitting.maps.residuals import misfit
from jaxcorr.fitting.maps.restricted import Restricted, log_density, restricted
from jaxcorr.fitting.maps.search import highest_peak, rippled
from jaxcorr.fitting.maps.sites import warn_of_odd_sites
from jaxcorr.fitting.peak import Peak
from jaxcorr.fitting.problem import FittedPair, Problem, singular_terms
from jaxcorr.fitting.profiles import deviations
from jaxcorr.fitting.result import Fit, spoilt_unless
from jaxcorr.fitting.verdict import runs_away, warn_of_faults
from jaxcorr.models.checks import Domain, traceable, traceable_terms
from jaxcorr.models.entries import Free, entry_names
from jaxcorr.support.arithmetic import divide, epsilon, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, module_for
from jaxcorr.support.compiling import compiled, without_derivative
from jaxcorr.support.limits import require_memory
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, Flag, Float, Index, Map, PyTree, Scalar

# The likelihood is exact up to this many samples. Beyond the second, the search starts in blocks.
EXACT_SAMPLES, QUICK_SAMPLES = 3000, 800
# A large map's search starts on this many samples, and goes on to one in THINNING of them.
FIRST_SAMPLES, THINNING = 2048, 8
# Numbers held for each pair in an exact gradient, and otherwise for each sample.
PAIR_COPIES, SAMPLE_COPIES = 12, 40
# A map is constant if its residuals are under this many units in the last place of its values.
CONSTANT_ULPS = 64
# Each point of a profile is found to this multiple of the usual tolerance. Over so many samples
# that is slow.
PROFILE_EASE, SLOW_SAMPLES = 30.0, 2**14
# The largest round-off at which ln L of a few hundred samples is good to about 0.1, and at which
# a fit's errors, which are differences of its slopes, are good to about 5%.
ROUGHEST_DENSITY, ROUGHEST_FIT = 5e-4, 1e-4


@pytree
class Vecchia:
    """The blocks of a measurement's likelihood, and those of cheaper copies, cheapest first."""

    blocks: Blocks
    rough: tuple[Blocks, ...]

    @classmethod
    def of(cls, measured: Measured) -> "Vecchia":
        """If the weights are traced, every sample counts as one that may be observed."""
        space, sides = measured.geometry.space, measured.sides
        xp = module_for([side.weights for side in sides])
        observed = xp.stack([xp.asarray(side.weights) != 0 for side in sides])
        count = observed.size if is_traced(observed) else int(observed.sum())
        columns = sum(side.count for side in sides)
        held = PAIR_COPIES * count**2 * (count <= EXACT_SAMPLES)
        held += (SAMPLE_COPIES + 4 * columns) * observed.size
        job = f"The likelihood of {count:,} samples"
        require_memory(job, measured.dtype.itemsize * held, "Rebin the map")
        if count <= QUICK_SAMPLES:
            return cls(one_block(observed.ravel()), ())
        blocks = many_blocks(space, observed.any(axis=0)).for_maps(observed)
        if count <= EXACT_SAMPLES:
            return cls(one_block(observed.ravel()), (blocks,))
        sizes = [FIRST_SAMPLES, max(count // len(sides) // THINNING, 4 * FIRST_SAMPLES)]
        return cls(blocks, tuple(blocks.thinned(size) for size in sizes))


def domain_of(measured: Measured) -> Domain:
    """Where the likelihood evaluates a model: at the samples' own pairs, whatever the bins."""
    space = measured.geometry.space
    return Domain(space.extent, has_directions=space.has_directions)


def require_definite(deviance: Scalar, dtype: np.dtype) -> None:
    """Raise ValueError if a concrete deviance shows that Σ could not be factorised."""
    if is_false(jnp.isfinite(deviance)):
        raise ValueError(
            f"The model's covariance of the samples is singular, or not positive, in {dtype}. A "
            "smooth model, a PSF or samples at one position need a nugget or a noise_variance; "
            "on the sphere or in a periodic box, some models are valid only at short lengths."
        )


def require_precise(round_off: Scalar, limit: float, dtype: np.dtype) -> Flag:
    """Raise ValueError if a concrete round-off is over the limit, and else say if it is within."""
    precise = round_off <= limit
    if is_false(precise):
        mend = "Use float64 (jax_enable_x64), or add" if dtype == np.float32 else "Add"
        raise ValueError(
            f"The field is too smooth for {dtype}: under this model each sample is so nearly fixed "
            f"by its neighbours that round-off decides the likelihood. {mend} a nugget or a "
            "noise_variance that is not negligible."
        )
    return precise


def likelihood_of(
    measured: Measured, layout: Vecchia, maps: Sequence[Map], model: Kernel
) -> Scalar:
    """ln L of checked maps, for a user's model."""
    if measured.several:
        model = traceable_terms(domain_of(measured), model, len(maps))
    else:
        model = traceable(domain_of(measured), model)
    result, round_off = log_density(restricted(measured, maps, layout.blocks), model)
    require_definite(result, measured.dtype)
    return nan_unless(require_precise(round_off, ROUGHEST_DENSITY, measured.dtype), result)


def fit_map(
    measured: Measured,
    layout: Vecchia,
    maps: Sequence[Map],
    estimate: Estimate,
    model: PyTree,
    fixed: str | Sequence[str],
    level: float | None,
) -> Fit:
    """The fit to checked maps that have this estimate. With no `level` it has no limits."""
    normal = None if level is None else deviations(level)
    names = estimate.names or (("a", "b") if measured.several else ())
    varied = Varied.of(model, fixed, len(names))
    singular_terms(domain_of(measured), varied.model)  # In this domain it refuses them.
    data, model = _prepared(measured, layout, maps, varied.model, varied.free)
    independent = not names or require_independent_maps(measured, data.columns, data.trust, names)
    rough = list(map(data.in_blocks, layout.rough))
    peak = highest_peak(data, rough, model, varied.free)
    fit = _fit_at(peak, measured, data, rough, varied.free, estimate.means[: len(maps)])
    forwards = {k: [quick_forward(measured.parts[k])] for k in set(measured.kinds)}
    pairs = [
        FittedPair(x, forwards[k]) for x, k in zip(estimate.estimates, measured.kinds, strict=True)
    ]
    problem = Problem(pairs, data.space.extent, measured.pairs, estimate.names, measured.kinds, ())
    fit = replace(finished(fit, problem, estimate), is_exact=layout.blocks.knots is None)
    if is_traced(fit):
        return spoilt_unless(independent, fit)
    if normal is not None:
        fit = _profile(data, rough, peak, varied).in_quadrature(fit, normal)
    warn_of_faults(fit, peak.model, varied, data.extents, "the maps" if names else "the map")
    return fit


def _profile(data: Restricted, rough: list[Restricted], peak: Peak, varied: Varied) -> Profile:
    """It is walked on the last of the cheaper copies, if there are any."""
    climb = functools.partial(descend, rough[-1] if rough else data)
    return Profile(
        peak=peak,
        varied=varied,
        climb=lambda start, others: climb(start, others, PROFILE_EASE),
        extent=np.asarray(data.extents, float),
        skewed=SKEWED if data.freedom <= SLOW_SAMPLES else VERY_SKEWED,
        rippled=rippled,
        rough_peak=(lambda: climb(peak.model, varied.free, 1.0)) if rough else None,
    )


def _prepared(
    measured: Measured, layout: Vecchia, maps: Sequence[Map], model: PyTree, free: Free
) -> tuple[Restricted, PyTree]:
    """The maps' likelihood and the model, which refuse a derivative, if there is enough to fit."""
    data, model = without_derivative(
        (restricted(measured, maps, layout.blocks), model),
        "A fit has no derivative; differentiate map_log_likelihood instead.",
    )
    if is_traced(data, maps):
        return data, model
    if data.freedom <= free.sum():
        raise ValueError(
            f"Too few samples for the model: the mean and templates leave {int(data.freedom)} "
            f"degrees of freedom for {free.sum()} free parameter(s). Hold some with `fixed`."
        )
    warn_of_odd_sites(measured, maps)
    residuals = np.asarray(data.columns)[:, -1].reshape(len(maps), -1)
    trusted = np.asarray(data.trust).reshape(residuals.shape) == 1
    for k, (detector, values) in enumerate(zip(measured.detectors, maps, strict=True)):
        largest = np.abs(np.asarray(detector.signal(values) / detector.unit)[trusted[k]]).max(
            initial=0
        )
        least = CONSTANT_ULPS * epsilon(values) * largest
        if not np.any(residuals[k]) or np.asarray(data.units)[k] <= least:
            raise ValueError(
                f"{f'Map {k}' if len(maps) > 1 else 'The map'} is constant once its templates and "
                "trend are removed, so it holds no correlation to fit."
            )
    return data, model


def _fit_at(
    peak: Peak,
    measured: Measured,
    data: Restricted,
    rough: list[Restricted],
    free: Free,
    means: Float[Array, " maps"],
) -> Fit:
    """The fit, without a prediction or an offset."""
    require_definite(peak.deviance, measured.dtype)
    chi2, terms, tails, round_off = misfit(data, peak.model)
    precise = require_precise(round_off, ROUGHEST_FIT, measured.dtype)
    if any(detector.exposure is not None for detector in measured.detectors):
        cheapest = data if len(data.blocks.members) > 1 or not rough else rough[0]
        relative = counts_covariance(measured, cheapest, means, peak, free)
    else:
        relative = _with_tails(peak, free, tails)
    # The residuals of several maps are pooled, so a term's whole matrix counts as one parameter.
    names = entry_names(peak.model)
    counts = np.select([names == "amplitude", names == "loading"], [1 / len(means), 0], 1)
    return _as_fit(peak, relative, free, data.extents, chi2, terms - round(counts @ free), precise)


@compiled(light=True)
def _with_tails(peak: Peak, free: Free, tails: Scalar) -> Fisher:
    """The covariance of the values over their sizes. Heavy tails scale all amplitudes together."""
    scaling = divide(peak.values, peak.sizes, free & (entry_names(peak.model) == "amplitude"))
    return parameter_covariance(peak.fisher, free) + tails * jnp.outer(scaling, scaling)


@compiled(light=True)
def _as_fit(
    peak: Peak, relative: Fisher, free: Free, extents: Array, chi2: Scalar, dof: Index, sound: Flag
) -> Fit:
    peak = peak._replace(settled=peak.settled & ~runs_away(peak.model, free, extents))
    fit = peak.as_fit(relative, chi2, jnp.maximum(dof, 0))
    return spoilt_unless(sound & jnp.isfinite(peak.deviance), fit)
