"""A fit to catalogues, with the covariance and bias of log-normal fields of the fitted model."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.errors.catalogues.blocks import pairs_bias, pairs_covariance
from jaxcorr.errors.catalogues.tables import ShotNoise, Tables
from jaxcorr.estimator.assembly import shown_modes
from jaxcorr.estimator.equations import Tally
from jaxcorr.estimator.scatter import split_covariance
from jaxcorr.fitting.likelihood import Whitener, whitener
from jaxcorr.fitting.problem import Entries, Fittable, FittedPair, Observed, Problem, Shapes
from jaxcorr.fitting.summary import Sums
from jaxcorr.support.arithmetic import nan_unless
from jaxcorr.support.arrays import is_false, module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.pytree import pytree
from jaxcorr.support.types import Array, Flag, Float, PyTree, ShownMatrix

# Objects have no weights if their shot noise is that of their summed weight to within this share.
UNWEIGHTED = 1e-3
# Two catalogues are one if the shot noise that they share is their own to within this share.
SAME_OBJECTS = 1e-4
# A fit counts this share of the variance from peaks. The rest is in rare fields, and does not widen
# the middle of the distribution: with all of it, 68% limits covered 74% of trial fields.
PEAKS = 0.5

UNKNOWN_ERRORS = (
    "The errors of a cross-correlation depend on each side's own correlation, which its model does "
    "not give. Estimate it with patches (--patches, or for maps --errors), pass a covariance from "
    "plan.covariance with model_a and model_b, or fit all three pairs with prepare_joint."
)


@pytree
class Clustering(Problem):
    """The observed values are `w`. A stack may have many fields for each of its plans."""

    tables: Sequence[Tables]  # Those of each plan.
    sums: Sums

    @classmethod
    def through(
        cls, problem: Problem, plans: Sequence[Fittable], sums: Sums = None
    ) -> "Clustering":
        """The problem with the tables of its plans, unless its errors cannot be known."""
        if is_false((_tally(problem.pairs[0]).shot > 0).all()):
            raise ValueError(
                "The estimate does not say how many objects it has, so its errors are unknown; "
                "pass covariance=plan.covariance(model, count=N)."
            )
        if problem.signed or is_false(_is_one_catalogue(problem.pairs[0])):
            raise ValueError(UNKNOWN_ERRORS)
        tables = [x for plan in plans if (x := plan.tables()) is not None]
        if len(tables) < len(plans):
            raise TypeError("A catalogue is fitted through the plan of its randoms or its box.")
        return cls(**vars(problem), tables=tables, sums=sums)

    @property
    def observed(self) -> Observed:
        values = jnp.concatenate([pair.estimate.w for pair in self.pairs])
        return super().observed._replace(values=values)

    @property
    def units(self) -> Float[Array, " pairs"]:
        return jnp.ones_like(super().units)

    def mixed(self, model: PyTree, shapes: Shapes) -> Entries:
        biases = jnp.stack([pairs_bias(tables, self.kernels(model)) for tables in self.tables])
        shares, copies = self.shares()
        factors = (shares.T**2 / copies).repeat(biases.shape[1] // len(copies), axis=1)
        return super().mixed(model, shapes) + jnp.sum(factors * biases, axis=0)

    def shares(self) -> tuple[Float[Array, "pairs plans"], Float[Array, " pairs"]]:
        """Each plan's share in each pair's stack, and the number of fields that it stands for."""
        scales, weights = self.scales(), self.pairs[0].field_weights
        shares = (scales / scales.max(axis=1, keepdims=True)) ** 2
        if weights is not None:
            shares *= jnp.ravel(jnp.asarray(weights, shares.dtype))
        shares /= shares.sum(axis=1, keepdims=True)
        return shares, jnp.sum(shares**2, axis=1) / jnp.stack([_tally(x).share for x in self.pairs])

    def scales(self) -> Float[Array, "pairs plans"]:
        """Those of the forward models, which are in proportion to their fields' objects."""
        return jnp.array([[forward.scale for forward in pair.forwards] for pair in self.pairs])

    def weighed(self, model: PyTree) -> tuple[Whitener, ShownMatrix]:
        """The whitener for this model, and its covariance of `field_w`."""
        # Each plan is compiled apart, so that fields of one shape share their program.
        matrices = [
            pairs_covariance(tables, self.kernels(model), noise, True, PEAKS)
            for tables, noise in zip(self.tables, _noises(self), strict=True)
        ]
        return _of_the_stack(self, model, matrices)

    def whitener(self, model: PyTree) -> Whitener:
        """The whitener for this model's covariance."""
        return self.weighed(model)[0]


def _tally(pair: FittedPair) -> Tally:
    tally = pair.estimate.equations.tally
    assert tally is not None
    return tally


def _is_one_catalogue(pair: FittedPair) -> Flag:
    """Two catalogues may have been measured with one set of randoms."""
    own, shared = _tally(pair).shot, pair.estimate.equations.shot
    return module_for(own, shared).isclose(own, shared, SAME_OBJECTS, 0).all()


@compiled(light=True)
def _noises(problem: Clustering) -> list[ShotNoise]:
    """That of one field of each plan."""
    (shares, copies), scales = problem.shares(), problem.scales()
    largest = scales.max(axis=1)
    spread = jnp.sum(shares**2, axis=1) * jnp.sum(
        (shares / (scales / largest[:, None])) ** 2, axis=1
    )
    to_unit_area = largest * copies / jnp.sqrt(spread)
    estimates = [pair.estimate for pair in problem.pairs]
    shots = (
        jnp.stack([x.equations.shot / x.means[0] / x.means[1] for x in estimates]) * to_unit_area
    )
    shots = nan_unless(_is_one_catalogue(problem.pairs[0]), shots)

    def is_weighted(pair: FittedPair) -> Flag:
        tally, own = _tally(pair), pair.estimate
        typical = tally.shot[0] / own.means[0] * own.scale / jnp.sqrt(tally.share)
        return jnp.abs(typical - 1) > UNWEIGHTED

    flags = jnp.stack([is_weighted(problem.pairs[k]) for k in np.diagonal(problem.places)])
    each = zip(problem.tables, scales.T, strict=True)
    return [tables.shot_noise((shots / scale)[problem.places], flags) for tables, scale in each]


@compiled(light=True)
def _of_the_stack(
    problem: Clustering, model: PyTree, matrices: list[ShownMatrix]
) -> tuple[Whitener, ShownMatrix]:
    found, count = problem.estimate, len(problem.pairs)
    roots = jnp.sqrt(problem.shares()[1]).repeat(len(found.valid) // count)
    covariance = problem.stacked(model, matrices, "field") / roots / roots[:, None]
    error, coefficients = split_covariance(covariance)
    modes = shown_modes(found)
    return whitener(error, coefficients, found.valid, modes, count, problem.sums), covariance
