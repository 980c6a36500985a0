"""`Plan`, the one description of a measurement, and the functions that make one."""

import weakref
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.errors.assumptions import assume
from jaxcorr.errors.covariances import PROBES, quickest_covariance
from jaxcorr.errors.intervals import Limits, Uncertainty
from jaxcorr.errors.isotropy import Isotropy, isotropy_test
from jaxcorr.errors.samples import Samples
from jaxcorr.errors.unstated import has_unknown_noise, with_unstated_noise
from jaxcorr.estimator.describe import (
    checked_detectors,
    checked_maps,
    describe,
    named_axes,
    required,
    with_units,
)
from jaxcorr.estimator.expectation import (
    Forward,
    expectation,
    forward,
    mean_estimate,
    quick_forward,
)
from jaxcorr.estimator.inputs import Maps
from jaxcorr.estimator.measure import measure
from jaxcorr.estimator.measurement import Measured, Measurement
from jaxcorr.estimator.patched import Jackknife, patches_for, with_jackknife
from jaxcorr.estimator.result import Estimate, is_field
from jaxcorr.fitting.maps.fit import Vecchia, fit_map, likelihood_of
from jaxcorr.fitting.maps.several import fit_maps
from jaxcorr.fitting.parameters import with_positive_amplitudes
from jaxcorr.fitting.profiles import deviations
from jaxcorr.fitting.result import Fit, finished
from jaxcorr.geometry.base import Geometry
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.models.coregional import Coregional, require_maps
from jaxcorr.plans.base import BasePlan
from jaxcorr.simulate.observed import observe, sky_sampler
from jaxcorr.support.arrays import (
    checked_key,
    is_traced,
    key_or_default,
    real_array,
    require_in_range,
)
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.foreign import in_order
from jaxcorr.support.pytree import pytree, replace
from jaxcorr.support.types import Array, ArrayLike, Float, Key, PyTree, Scalar, ShownMatrix
from jaxcorr.weights.descent import Optimizer
from jaxcorr.weights.objective import Search
from jaxcorr.weights.pixels import OptimizedWeights, optimize

_LAYOUTS: "weakref.WeakKeyDictionary[object, Vecchia]" = weakref.WeakKeyDictionary()


def layout_of(plan: object, measured: Measured) -> Vecchia:
    """The blocks of a plan's likelihood. A concrete plan keeps them, even from within `jit`."""
    if is_traced(plan):
        return Vecchia.of(measured)
    if plan not in _LAYOUTS:
        with jax.core.eval_context():
            _LAYOUTS[plan] = Vecchia.of(measured)
    return _LAYOUTS[plan]


@pytree
class Plan(BasePlan):
    """A measurement: its geometry, weights, noise, templates and point-spread function.

    Call it on a map, or on two for a cross-correlation, to get an `Estimate`. Its methods push a
    model through the same measurement. It is made by `prepare`, `prepare_counts` or
    `prepare_cross`, is a pytree, and works in the precision of the arrays that it was made from.
    """

    measurement: Measurement
    jackknife: Jackknife | None = None

    @numpy_promotion
    def __call__(self, values: ArrayLike, other: ArrayLike | None = None) -> Estimate:
        """Estimate from a map of values, or of counts if the plan is for counts."""
        given = [values] if other is None else [values, other]
        maps, levels = checked_maps(self.measurement, *given)
        result = with_units(measure(self.measurement, maps, levels), self.measurement, *given)
        require_in_range(result.correlation, result.naive)
        if self.jackknife is None:
            return result
        result = with_jackknife(result, self.jackknife, self.measurement, maps)
        return replace(result, prefers_model=True)

    @property
    def patches(self) -> Patches | None:
        """The patches of the jackknife, if there is one."""
        return None if self.jackknife is None else self.jackknife.patches

    def __repr__(self) -> str:
        return f"Plan({self.measurement.geometry!r})"

    @property
    def domain(self) -> Domain:
        return Domain.of(self.measurement.geometry, variance=self.measurement.psf is not None)

    @numpy_promotion
    def forward(self) -> Forward:
        return forward(self.measurement)

    @numpy_promotion
    def expected(self, model: Kernel, *, mean: ArrayLike = 0.0) -> Estimate:
        """The ensemble mean of the estimate, for a field whose correlation function is `model`.

        The model is evaluated at every separation, so nothing is assumed about it inside a bin.
        `mean`, a pair for two maps, shows in `mean` and `w`, and in the shot noise of `naive`.
        """
        if self.measurement.crossed and isinstance(model, Coregional):
            model = require_maps(model, 2)[0, 1]
        model = traceable(self.domain, model)
        mean = real_array("mean", mean).astype(self.measurement.dtype)
        if mean.shape not in ((), (len(self.measurement.detectors),)):
            raise ValueError(f"mean must be one number for each map, but has shape {mean.shape}.")
        result = expectation(self.measurement, model, mean)
        require_in_range(result.correlation)
        return result

    @numpy_promotion
    def covariance(
        self,
        model: Kernel,
        *,
        mean: ArrayLike | None = None,
        key: Key | None = None,
        model_a: Kernel | None = None,
        model_b: Kernel | None = None,
        probes: int = PROBES,
        reference: str | None = None,
    ) -> ShownMatrix:
        """The covariance of `correlation`: exact up to 1,500 samples, and stochastic beyond.

        Args:
            model: C. For a cross-correlation it is a `models.Coregional`, or C_ab with the
                next two.
            mean: For counts, the mean rate: a number or a map, or a pair for two maps.
            key: Seeds the stochastic covariance. By default the seed is fixed.
            model_a: For a cross-correlation, the first map's own C.
            model_b: The second map's.
            probes: More give a more accurate stochastic covariance.
            reference: "field" for the covariance in that zero; tell `with_covariance` the same.
        """
        assumed = assume(self.measurement, model, mean, (model_a, model_b))
        measurement = self.measurement.in_field_zero() if is_field(reference) else self.measurement
        return quickest_covariance(measurement, assumed, key, probes).covariance

    def showing_self_pairs(self) -> "Plan":
        return Plan(self.measurement.showing_self_pairs())

    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        measurement = self.measurement
        means = jnp.maximum(estimate.means, 0)
        if measurement.crossed:  # The least there can be: both maps hold only what they share.
            own = with_positive_amplitudes(model)
            mean = means if measurement.counted else None
            return self.covariance(model, mean=mean, model_a=own, model_b=own)
        if measurement.counted:
            return self.covariance(model, mean=means[0])
        return Plan(self.measurement_of(estimate, model)).covariance(model)

    def measurement_of(self, estimate: Estimate, model: Kernel) -> Measurement:
        if not has_unknown_noise(self.measurement):
            return self.measurement
        predicted = self.expected(model) if estimate.bins.hides_self_pairs else estimate
        return with_unstated_noise(self.measurement, estimate, predicted)

    @numpy_promotion
    def optimize(
        self,
        model: Kernel,
        *,
        mean: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        parameter: str | None = None,
        objective: Callable[[Array], Array] | None = None,
        optimizer: Optimizer | None = None,
        steps: int | None = None,
        smoothing: float | None = None,
        key: Key | None = None,
    ) -> OptimizedWeights:
        """Improve on this plan's weights. The arguments are those of `optimize_weights`."""
        if self.measurement.crossed:
            raise ValueError("Weights are optimised for one map; optimise each map's own plan.")
        assumed = assume(self.measurement, model, mean)
        search = Search.checked(
            self.measurement, assumed.model, bins, parameter, objective, optimizer, steps, smoothing
        )
        return optimize(self.measurement, assumed, search, key)

    @numpy_promotion
    def simulate(
        self,
        key: Key,
        model: Kernel,
        *,
        mean: ArrayLike | None = None,
        tolerance: float | None = None,
    ) -> Float[Array, "..."]:
        """One map as it would be observed, blurred and with its noise, and 0 where unobserved.

        A diffuse field is Gaussian. Counts come from a log-normal rate, whose `mean` is needed.
        A cross-correlation's plan takes a `models.Coregional`, and gives both its maps.
        `tolerance` is as for `simulate.sampler`.
        """
        sky = sky_sampler(self.measurement, model, mean, tolerance)
        return observe(self.measurement, sky, checked_key(key))

    def _on_the_host(self, values: ArrayLike) -> Estimate:
        """The estimate, for the methods that take one map and cannot be traced."""
        if is_traced(self, values):
            raise TypeError("This method runs on the host; call it outside jit, vmap and grad.")
        if self.measurement.crossed:
            raise ValueError(
                "This method is for one map; a cross-correlation has covariance, fit and fit_map."
            )
        return Plan(self.measurement)(values)

    @numpy_promotion
    def intervals(
        self, values: ArrayLike, level: float = 0.95, *, reference: str | ArrayLike | None = None
    ) -> Limits:
        """Limits (low, high) for the true shape behind a map's `correlation`, with no model.

        They allow for C itself being uncertain, so on a small field they are far from symmetric.
        `reference` is the zero point, as for `Estimate.relative_to`.
        """
        estimate = self._on_the_host(values)
        deviations(level)
        Samples.of(self.measurement, values).warn_if_bright()
        return Uncertainty.of(self.measurement, values, estimate).limits(level, reference)

    def _listed(self, values: ArrayLike) -> list[ArrayLike]:
        """The maps of a likelihood."""
        if not self.measurement.crossed:
            return [values]
        is_two = len(values) == 2 and np.shape(values[0]) == self.measurement.geometry.shape
        if not is_two:
            raise ValueError(
                "The likelihood of a cross-correlation is that of both its maps; pass a list of "
                "the two, with a models.Coregional."
            )
        return list(values)

    @numpy_promotion
    def map_log_likelihood(self, values: ArrayLike, model: Kernel) -> Scalar:
        """The restricted log-likelihood of a map: blind to its mean, templates and trend.

        The field is Gaussian with C = `model`, blurred by the plan's PSF, plus the plan's noise.
        Counts are a Gaussian rate with the Poisson variance. Weights only say what is observed.
        It is exact up to 3,000 samples, and Vecchia's approximation beyond.

        Examples:
            >>> plan = jc.prepare(jc.Grid((8, 8), [0, 2, 5, 10]))
            >>> values = np.random.default_rng(0).normal(size=(8, 8))
            >>> round(float(plan.map_log_likelihood(values, jc.models.Nugget(1.0))))
            -84
        """
        maps, _ = checked_maps(self.measurement, *self._listed(values))
        return likelihood_of(self.measurement, layout_of(self, self.measurement), maps, model)

    @numpy_promotion
    def fit_map(
        self,
        values: ArrayLike,
        model: PyTree,
        fixed: str | Sequence[str] = (),
        *,
        level: float = 0.95,
    ) -> Fit:
        """Fit a model to a map itself, by `map_log_likelihood`. No fit to bins is more precise.

        Args:
            values: The map, or the counts. A cross-correlation's plan takes a list of its two
                maps, and fits them as `JointPlan.fit_map` does.
            model: As for `fit`. The search tries starts of its own too.
            fixed: Names of parameters to hold.
            level: The probability between the fit's `low` and `high`, which come from the profile
                of the likelihood where errors are skewed. Under `jit` and `vmap` they are None.
        """
        deviations(level)
        given, layout = self._listed(values), layout_of(self, self.measurement)
        estimate = Plan(self.measurement)(*given)
        maps, _ = checked_maps(self.measurement, *given)
        if self.measurement.crossed:
            fit = fit_maps(self.measurement, layout, maps, estimate.means, model, fixed)
            predicted = mean_estimate(
                quick_forward(self.measurement), fit.model[0, 1], estimate.means
            )
            done = finished(fit._replace(model=fit.model[0, 1], predicted=predicted), estimate)
            return done._replace(model=fit.model)
        if not is_traced(estimate):
            Samples.of(self.measurement, values).warn_if_bright(heeds_noise=True)
        return fit_map(self.measurement, layout, maps[0], estimate, model, fixed, level)

    @numpy_promotion
    def parameter_intervals(
        self,
        values: ArrayLike,
        model: PyTree,
        level: float = 0.95,
        *,
        fixed: str | Sequence[str] = (),
    ) -> tuple[PyTree, PyTree, PyTree]:
        """The `model`, `low` and `high` of `fit_map`."""
        self._on_the_host(values)
        fit = self.fit_map(values, model, fixed, level=level)
        return fit.model, fit.low, fit.high

    @numpy_promotion
    def isotropy(self, values: ArrayLike, *, key: Key | None = None) -> Isotropy:
        """Test whether a map's sectors agree, against simulations of its isotropic fit.

        There are 399 simulations or more, so the least p-value is about 1/400.
        """
        return isotropy_test(self.measurement, self._on_the_host(values), key_or_default(key))


@numpy_promotion
def plan_for(
    geometry: Geometry,
    *given: Maps,
    trend: int = 0,
    psf: ArrayLike | None = None,
    free_background: bool = False,
    dtype: np.dtype | None = None,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Plan:
    """The plan for a user's arguments, which are all checked before the work starts."""
    detectors = checked_detectors(
        geometry, *given, trend=trend, free_background=free_background, groups=groups, dtype=dtype
    )
    if patches is None:
        return Plan(describe(geometry, given, detectors, psf))
    laid_out = patches_for(geometry, detectors, in_order(named_axes(geometry, given), patches))
    measurement = describe(geometry, given, detectors, psf)
    return Plan(measurement, Jackknife.of(geometry, measurement, laid_out))


def prepare(
    geometry: Geometry,
    weights: ArrayLike | None = None,
    *,
    noise_variance: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    trend: int = 0,
    psf: ArrayLike | None = None,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Plan:
    """Describe the measurement of a diffuse field, and do the work that needs no map.

    Args:
        geometry: Where the samples are, and the bins.
        weights: Non-negative weights; one by default. They must not depend on the values.
        noise_variance: The variance σ² of independent noise, one number or a map. Its bias
            is removed from `correlation`.
        templates: Maps of unknown amplitude to project out, of shape (T, *geometry.shape).
        trend: Also project out the polynomials up to this degree; on the sphere, the harmonics.
            The shape is then known up to a + b r² + ... + c r^(2 trend).
        psf: The point-spread function on a grid's pixels. It is not deconvolved: models are
            blurred by it.
        patches: For jackknife errors, on a field many correlation lengths wide: a number of
            patches, a label for each sample, or their centres as (P, D) positions.
        groups: Remove an unknown offset from each group, such as a chip or a night: a label for
            each sample, a whole number or text. On a grid it may be "rows" or "columns".

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> values = np.random.default_rng(0).normal(size=(8, 8))
        >>> plan = jc.prepare(grid, trend=1)
        >>> plan(values).hidden_modes
        ('r^2',)
    """
    maps = Maps(weights=weights, noise_variance=noise_variance, templates=templates)
    return plan_for(geometry, maps, trend=trend, psf=psf, patches=patches, groups=groups)


def prepare_counts(
    geometry: Geometry,
    exposure: ArrayLike,
    *,
    spurious: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    trend: int = 0,
    psf: ArrayLike | None = None,
    free_background: bool = False,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Plan:
    """The same for the rate R = (N − λ^sp)/e behind Poisson counts N.

    Args:
        geometry: Where the samples are, and the bins.
        exposure: e, one number or a map. Samples with zero exposure are ignored.
        spurious: λ^sp, the expected number of background counts in each sample.
        weights: Non-negative weights; the exposure by default.
        templates: As for `prepare`. They are rates, not counts.
        trend: As for `prepare`.
        psf: As for `prepare`.
        free_background: Trust the pattern of `spurious`, but not its level.
        patches: As for `prepare`.
        groups: As for `prepare`. The offsets are rates.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> plan = jc.prepare_counts(grid, 100.0, spurious=1.0)
        >>> round(float(plan(np.full((8, 8), 4)).mean), 3)
        0.03
    """
    maps = Maps(
        weights=weights, exposure=required(exposure), spurious=spurious, templates=templates
    )
    return plan_for(
        geometry,
        maps,
        trend=trend,
        psf=psf,
        free_background=free_background,
        patches=patches,
        groups=groups,
    )


def prepare_cross(
    geometry: Geometry,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
    *,
    exposure_a: ArrayLike | None = None,
    exposure_b: ArrayLike | None = None,
    spurious_a: ArrayLike | None = None,
    spurious_b: ArrayLike | None = None,
    noise_variance_a: ArrayLike | None = None,
    noise_variance_b: ArrayLike | None = None,
    templates: ArrayLike | None = None,
    templates_a: ArrayLike | None = None,
    templates_b: ArrayLike | None = None,
    trend: int = 0,
    psf: ArrayLike | None = None,
    free_background: bool = False,
    patches: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> Plan:
    """The same for the cross-correlation of two maps whose noise is independent.

    The arguments are those of `prepare` or, with exposures, of `prepare_counts`. `templates`,
    `trend`, `psf`, `free_background` and `groups` apply to both maps; `templates_a` and
    `templates_b` replace `templates` for one. The noise leaves no bias, and matters only to the
    covariance.

    Examples:
        >>> grid = jc.Grid((8, 8), [0, 2, 5, 10])
        >>> values = np.random.default_rng(0).normal(size=(8, 8))
        >>> plan = jc.prepare_cross(grid)
        >>> bool(plan(values, -values).correlation[0] < 0)
        True
    """
    templates_a = templates if templates_a is None else templates_a
    templates_b = templates if templates_b is None else templates_b
    first = Maps(None, weights_a, exposure_a, spurious_a, noise_variance_a, templates_a)
    second = Maps(None, weights_b, exposure_b, spurious_b, noise_variance_b, templates_b)
    return plan_for(
        geometry,
        first,
        second,
        trend=trend,
        psf=psf,
        free_background=free_background,
        patches=patches,
        groups=groups,
    )
