"""What pairs of catalogues share, with randoms and in a box."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel
from jaxcorr.catalogues.groups import PointSet
from jaxcorr.catalogues.objects import Region
from jaxcorr.errors.catalogues.covariance import ShotNoise, Tables, field_covariance
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.result import Estimate, is_field
from jaxcorr.models.checks import Domain, traceable
from jaxcorr.plans.fields import Conditions
from jaxcorr.simulate.objects import Objects
from jaxcorr.support.arithmetic import matmul, nan_unless
from jaxcorr.support.arrays import is_false, is_traced, real_array, require_in_range
from jaxcorr.support.compiling import kept
from jaxcorr.support.pytree import fill
from jaxcorr.support.types import Array, ArrayLike, Float, Key, ShownMatrix


class Weighting(NamedTuple):
    """What their weights do to each of two catalogues."""

    noise: Float[Array, "2 cells"]  # The shot noise, over that of as many objects with no weights.
    means: Float[Array, " 2"]  # The objects' mean weight.


class ObjectPair(abc.ABC):
    """The measurement of a catalogue with itself or with another. A subclass is a pytree."""

    @property
    def crossed(self) -> bool:
        """Whether there must be two catalogues, as each has randoms of its own."""
        return False

    @property
    @abc.abstractmethod
    def domain(self) -> Domain:
        """Where models will be evaluated."""

    @abc.abstractmethod
    def measure(self, given: Sequence[PointSet]) -> Estimate:
        """The estimate from one catalogue or two."""

    @abc.abstractmethod
    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""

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

    @abc.abstractmethod
    def _tabulated(self) -> Tables:
        """`tables`, made afresh."""

    @abc.abstractmethod
    def _weighted_noise(self, tables: Tables, weights: ArrayLike | None) -> Weighting:
        """For objects with a user's weights or, by default, with those of the randoms."""

    @abc.abstractmethod
    def _mocks(self, model: Kernel) -> Callable[[Key, int], Objects]:
        """The function that draws so many objects."""

    @kept
    def tables(self) -> Tables:
        """What the covariance needs of the randoms or the box."""
        if self.forward().bins.basis != "tophat":
            raise ValueError(
                "A catalogue's model covariance needs top-hat bins. On the linear basis, take "
                "errors from patches or from mocks."
            )
        return self._tabulated()

    def covariance(self, model: Kernel, given: Conditions) -> ShownMatrix:
        """The covariance of `correlation`."""
        matrix, count, weights = self.w_covariance(model, given), given.count, given.weights
        counts = jnp.broadcast_to(jnp.asarray(count, matrix.dtype), 2)
        distinct = counts[0] * (counts[1] - (np.ndim(count) == 0))
        means = self._weighted_noise(self.tables(), weights).means / self.forward().scale
        return matrix * (distinct * means[0] * means[1]) ** 2

    def w_covariance(self, model: Kernel, given: Conditions) -> ShownMatrix:
        """The covariance of `w`."""
        count, weights, lognormal = given.count, given.weights, given.lognormal
        model_a, model_b, reference = given.model_a, given.model_b, given.reference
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

    def simulate(self, key: Key, model: Kernel, count: int) -> Objects:
        """The positions of exactly `count` objects from a log-normal density."""
        if is_traced(model, count):
            raise TypeError("A mock's model and count cannot be traced; close over them.")
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a whole number of objects, not {count!r}.")
        model = traceable(self.domain, model)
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
