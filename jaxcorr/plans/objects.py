"""What the plans for catalogues share, with randoms and in a box."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.objects import Region
from jaxcorr.errors.catalogues.covariance import ShotNoise, Tables, field_covariance
from jaxcorr.estimator.expectation import mean_estimate
from jaxcorr.estimator.result import Estimate, is_field
from jaxcorr.geometry.labels import Labels
from jaxcorr.geometry.patches import Patches
from jaxcorr.models.checks import traceable
from jaxcorr.plans.base import BasePlan
from jaxcorr.simulate.objects import Objects
from jaxcorr.support.arithmetic import matmul, nan_unless
from jaxcorr.support.arrays import checked_key, is_false, is_traced, real_array, require_in_range
from jaxcorr.support.compiling import numpy_promotion
from jaxcorr.support.pytree import fill
from jaxcorr.support.types import Array, ArrayLike, Float, Key, ShownMatrix


class Weighting(NamedTuple):
    """What their weights do to each of two catalogues."""

    noise: Float[Array, "2 cells"]  # The shot noise, over that of as many objects with no weights.
    means: Float[Array, " 2"]  # The objects' mean weight.


class ObjectPlan(BasePlan):
    """A plan for catalogues. Its models are a dimensionless ξ or w."""

    @property
    @abc.abstractmethod
    def region(self) -> Region:
        """Where the objects may lie."""

    @abc.abstractmethod
    def stating(self, *stated: bool) -> Self:
        """The plan in which the weights of each set of randoms count as given, or not."""

    @abc.abstractmethod
    def point_sets(self) -> list[list[ArrayLike]]:
        """The positions, weights, templates and groups of each set of randoms, to make it again."""

    @property
    def patches(self) -> Patches | None:
        """The plan's patches, if there are any."""
        return self.region.patches

    def labels_of(self, objects: ArrayLike) -> Labels:
        """The patch that each object is put in, unless it is given one."""
        return self.region.labels_of(objects)

    @abc.abstractmethod
    def _tabulated(self) -> Tables:
        """`tables`, made afresh."""

    @abc.abstractmethod
    def _weighted_noise(self, tables: Tables, weights: ArrayLike | None) -> Weighting:
        """For objects with a user's weights or, by default, with those of the randoms."""

    @abc.abstractmethod
    def _mocks(self, model: Kernel) -> Callable[[Key, int], Objects]:
        """The function that draws so many objects."""

    @numpy_promotion
    def tables(self) -> Tables:
        if self.forward().bins.basis != "tophat":
            raise ValueError(
                "A catalogue's model covariance needs top-hat bins. On the linear basis, take "
                "errors from patches or from mocks."
            )
        found = vars(self).get("_tables") or self._tabulated()
        if not is_traced(found):
            fill(self, _tables=found)
        return found

    def showing_self_pairs(self) -> Self:
        raise ValueError("A catalogue has no self-pairs, so no nugget; drop it from the model.")

    def covariance_for(self, estimate: Estimate, model: Kernel) -> ShownMatrix:
        raise ValueError(
            "The estimate does not say how many objects it has, so its errors are unknown; pass "
            "covariance=plan.covariance(model, count=N)."
        )

    @numpy_promotion
    def expected(self, model: Kernel, *, mean: ArrayLike = 1.0) -> Estimate:
        """The mean estimate for a dimensionless ξ or w as `model`, at a known mean density.

        A catalogue is divided by its own density, so a large stack's `w` is this over 1 + w̄.
        `mean` is the density, in objects for each random, or for each unit of `area` or of a box.
        """
        forward = self.forward()
        mean = real_array("mean", mean).astype(forward.scale.dtype)
        return mean_estimate(forward, traceable(self.domain, model), mean)

    @numpy_promotion
    def covariance(
        self,
        model: Kernel,
        *,
        count: ArrayLike,
        weights: ArrayLike | None = None,
        model_a: Kernel | None = None,
        model_b: Kernel | None = None,
        lognormal: bool = False,
        reference: str | None = None,
    ) -> ShownMatrix:
        """The covariance of `correlation`, for catalogues of so many objects.

        The arguments are those of `w_covariance`.
        """
        options = {"weights": weights, "model_a": model_a, "model_b": model_b}
        matrix = self.w_covariance(
            model, count=count, lognormal=lognormal, reference=reference, **options
        )
        counts = jnp.broadcast_to(jnp.asarray(count, matrix.dtype), 2)
        distinct = counts[0] * (counts[1] - (np.ndim(count) == 0))
        means = self._weighted_noise(self.tables(), weights).means / self.forward().scale
        return matrix * (distinct * means[0] * means[1]) ** 2

    @numpy_promotion
    def w_covariance(
        self,
        model: Kernel,
        *,
        count: ArrayLike,
        weights: ArrayLike | None = None,
        model_a: Kernel | None = None,
        model_b: Kernel | None = None,
        lognormal: bool = False,
        reference: str | None = None,
    ) -> ShownMatrix:
        """The covariance of `w`, for catalogues of so many objects. The randoms' noise is in it.

        Args:
            model: ξ or w; for a cross-correlation, that between the catalogues.
            count: The number of objects; for a cross-correlation, a pair of numbers.
            weights: The weight that an object would have at each random; by default, the random's
                own. Pass 1 for objects with no weights. In a box they are a sample of the weights.
            model_a: For a cross-correlation, the first catalogue's own ξ.
            model_b: The second catalogue's.
            lognormal: Whether the density is log-normal, as a fit takes it, and not Gaussian.
            reference: "field" for the covariance of `field_w`; tell `with_w_covariance` the same.
        """
        tables = self.tables()
        counts = _checked_counts(count, tables.forward.scale.dtype)
        crossed = np.ndim(count) == 1
        if crossed != (model_a is not None) or crossed != (model_b is not None):
            raise ValueError("A cross-correlation needs a pair of counts, model_a and model_b.")
        if tables.forward.signed and not crossed:
            raise ValueError("This plan has two sets of randoms, so count must be a pair.")
        own = {"model_a": model_a, "model_b": model_b}
        autos = tuple(traceable(self.domain, x, name) for name, x in own.items() if x is not None)
        first, second = self._weighted_noise(tables, weights).noise / counts[:, None]
        objects = ShotNoise(first, second, first * (not crossed))
        model = traceable(self.domain, model)
        matrix = field_covariance(tables, model, autos, objects, lognormal)
        if is_field(reference):
            return matrix
        valid = jnp.asarray(tables.forward.solver.valid, matrix.dtype)
        centring = jnp.diag(valid) - jnp.outer(valid, valid) / valid.sum()
        return matmul(matmul(centring, matrix), centring)

    @numpy_promotion
    def simulate(self, key: Key, model: Kernel, *, count: int) -> Objects:
        """The positions of exactly `count` objects from a log-normal density, as (N, D).

        They follow the randoms and their weights, or fill the box, and need no weights of their
        own. On the sky they are in degrees. The key may be traced, but not the model.
        """
        if is_traced(model, count):
            raise TypeError("A mock's model and count cannot be traced; close over them.")
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of objects, not {count!r}.")
        key, model = checked_key(key), traceable(self.domain, model)
        leaves, structure = jax.tree.flatten(model)
        identity = structure, [np.asarray(x).tolist() for x in leaves]
        # The set-up costs many draws, so the last model's is kept.
        if vars(self).get("_identity") != identity:
            with jax.ensure_compile_time_eval():
                fill(self, _draw=self._mocks(model), _identity=identity)
        return vars(self)["_draw"](key, int(count))


def in_range(result: Estimate) -> Estimate:
    """The result, unless it is concrete and its density is too high or too low to square."""
    require_in_range(result.correlation)
    if not is_traced(result):
        means, limits = np.asarray(result.means, float), np.finfo(result.correlation.dtype)
        # A bin's sum is the squared density times its share of the pairs, which may be tiny.
        if means[0] * means[-1] < float(limits.tiny) / float(limits.eps):
            raise ValueError(
                f"The density of objects is {means.min():.2g}, which is too low to square in "
                f"{limits.dtype}; rescale the weights or the area, or use float64."
            )
    return result


def _checked_counts(count: ArrayLike, dtype: np.dtype) -> Float[Array, " 2"]:
    counts = real_array("count", count).astype(dtype)
    ok = ((counts >= 2) & (counts < np.inf)).all()
    if counts.shape not in ((), (2,)) or is_false(ok):
        raise ValueError(f"count must be a number of objects from 2 up, or a pair, not {count}.")
    return jnp.broadcast_to(nan_unless(ok, counts), 2)
