"""What an estimate stores, and the attributes that follow from that."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.membership import Bins
from jaxcorr.bins.merging import require_few
from jaxcorr.estimator.equations import Equations
from jaxcorr.estimator.origin import Origin
from jaxcorr.estimator.pair_counts import PairCounts
from jaxcorr.estimator.scatter import Curve, CurveMatrix, Valid, by_pair, flat, scaled
from jaxcorr.support.arrays import module_for
from jaxcorr.support.compiling import compiled, numpy_promotion
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, Float

# The attributes whose last axis runs over the entries, and those whose last two do.
FLAT = (
    *("separation", "lower", "upper", "naive", "pair_weight", "valid", "pair_counts", "reference"),
    *("correlation", "error", "field_correlation", "field_error", "field_replicas", "deviations"),
)
SQUARE = ("coefficients", "field_coefficients")


def _of_origin(name: str) -> Any:
    """An attribute that only the estimate of one pair has."""
    return property(lambda self: getattr(self.origin, name))


@pytree
class Curves:
    """The arrays of an `Estimate`, in which the bins of its pairs lie end to end.

    The shape is kept in the field's zero, with its errors if they are known there. `zeros` makes
    `correlation` and its errors from those, and every other form is made when it is asked for.
    """

    separation: Curve
    lower: Curve
    upper: Curve
    naive: Curve
    pair_weight: Curve
    valid: Valid
    correlation: Curve
    field_correlation: Curve
    origins: tuple[Origin, ...]  # One for each pair.
    error: Curve | None = None
    coefficients: CurveMatrix | None = None  # The errors' correlation coefficients.
    field_error: Curve | None = None
    field_coefficients: CurveMatrix | None = None
    field_replicas: Float[Array, "... parts _entries"] | None = None
    # For too many bins to have coefficients: rows whose squares sum to the field's covariance.
    deviations: Float[Array, "... _rows _entries"] | None = None
    reference: Curve | None = None  # Each bin's share in its pair's zero, if that was chosen.
    pair_counts: PairCounts | None = None
    names: tuple[str, ...] = static(default=())
    in_field_zero: bool = static(default=False)
    prefers_model: bool = static(default=False)  # Whether a fit sets these errors aside.

    equations = _of_origin("equations")
    scale = _of_origin("scale")
    mean = _of_origin("mean")
    group_labels = _of_origin("group_labels")
    value_units = _of_origin("value_units")

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The two maps of each pair, in the order of the arrays."""
        return tuple(itertools.combinations_with_replacement(range(len(self.names) or 1), 2))

    @property
    def is_catalogue(self) -> bool:
        """Whether it is of objects, so that `correlation` is in units of their squared density."""
        return self.origins[0].equations.tally is not None

    @property
    def has_covariance(self) -> bool:
        """Whether it has errors, and knows how they are correlated."""
        is_known = self.coefficients is not None or self.deviations is not None
        return self.error is not None and is_known

    def _matrix(self, coefficients: Array | None, error: Array | None) -> CurveMatrix | None:
        if error is not None:
            require_few(self.bins, "A covariance")
        return scaled(coefficients, error)

    @property
    def covariance(self) -> CurveMatrix | None:
        """The covariance of `correlation`, or None. Bins of unknown error hold 0."""
        return self._matrix(self.coefficients, self.error)

    @property
    def field_covariance(self) -> CurveMatrix | None:
        """The covariance of `field_correlation`, or None if it is not known."""
        return self._matrix(self.field_coefficients, self.field_error)

    @property
    def w(self) -> Curve:
        """The dimensionless shape C/μ², or C/(μ_a μ_b) for a cross-correlation."""
        return self._divided(self.correlation)

    @property
    def w_error(self) -> Curve | None:
        """The standard error of `w`, or None."""
        return None if self.error is None else jnp.abs(self._divided(self.error))

    @property
    def w_covariance(self) -> CurveMatrix | None:
        """The covariance of `w`, or None."""
        return self._matrix(self.coefficients, self._divided(self.error))

    @property
    def field_w(self) -> Curve:
        """`field_correlation` divided as `w` is. For a catalogue, this is the one to plot."""
        return self._divided(self.field_correlation)

    @property
    def field_w_error(self) -> Curve | None:
        """The standard error of `field_w`, or None."""
        return None if self.field_error is None else jnp.abs(self._divided(self.field_error))

    @property
    def field_w_covariance(self) -> CurveMatrix | None:
        """The covariance of `field_w`, or None."""
        return self._matrix(self.field_coefficients, self._divided(self.field_error))

    @property
    def naive_w(self) -> Curve:
        """`naive` divided as `w` is. For a catalogue this is the Landy–Szalay estimate."""
        return self._divided(self.naive)

    def _divided(self, curve: Curve | None) -> Any:
        equations = [x.equations for x in self.origins]
        return None if curve is None else dimensionless(curve, self.valid, equations)

    @property
    def squared_means(self) -> Curve:
        """For each entry, what it is divided by to be dimensionless."""
        each = [x.equations.squared_mean for x in self.origins]
        shown = self.valid.shape[-1] // len(each)
        return module_for(each).stack(each, axis=-1).repeat(shown, axis=-1)

    @property
    def pair_shares(self) -> Curve:
        """`pair_weight` for weights that sum to one, which cannot overflow."""
        return end_to_end(
            x.equations.response.pair_weight[..., x.bins.visible] for x in self.origins
        )

    @property
    def errs_in_shape_alone(self) -> bool:
        """Whether it is shown in the field's zero, but has errors only for another."""
        return self.reference is None and self.error is not None and self.field_error is None

    @property
    def jackknife_parts(self) -> Float[Array, "..."] | None:
        """If the errors are a jackknife's, the fewest parts that any pair left out in turn."""
        each = [x.jackknife_parts for x in self.origins if x.jackknife_parts is not None]
        return module_for(each).stack(each).min(axis=0) if each else None

    @property
    def bins(self) -> Bins:
        """The bins asked for, which all pairs share, and the first pair's hidden ones."""
        return self.origins[0].bins

    @property
    def direction(self) -> Float[np.ndarray, " entries"] | None:
        """With sectors, each entry's direction in radians, and otherwise None."""
        return self._divisions().astype(self.separation.dtype) if self.bins.sectors else None

    @property
    def mu(self) -> Float[np.ndarray, " entries"] | None:
        """With bins of μ, the middle of each entry's, and otherwise None."""
        return self._divisions() if self.bins.along == "mu" else None

    @property
    def pi(self) -> Float[np.ndarray, " entries"] | None:
        """With bins of π, the middle of each entry's, and otherwise None."""
        return self._divisions() if self.bins.along == "pi" else None

    def _divisions(self) -> Float[np.ndarray, " entries"]:
        return np.tile(self.bins.rings()[1][self.bins.visible], len(self.origins))

    @property
    def hidden_modes(self) -> tuple[str, ...]:
        """What is hidden of C besides the constant, in any pair. Not under `jit`.

        A plane hides "r^2", where on the sphere r is the chord. If bins have directions, shells
        hide "f(pi)", any function of π alone, and a grid's rows "f(lag[0])".
        """
        return tuple(dict.fromkeys(mode for x in self.origins for mode in x.hidden_modes))

    @property
    def means(self) -> Float[Array, "*batch maps"]:
        """The means of both maps of a cross-correlation, or of each map of a joint estimate."""
        if not self.names:
            return self.equations.means
        own = [x.mean for x, (a, b) in zip(self.origins, self.pairs, strict=True) if a == b]
        return module_for(own).stack(own, axis=-1)

    @property
    def origin(self) -> Origin:
        """The only one of the `origins`, which a joint estimate lacks."""
        if len(self.origins) > 1:
            raise AttributeError(
                "This attribute belongs to one pair of maps; choose the pair, as in found[0, 1]."
            )
        return self.origins[0]

    def curves_of(self, number: int) -> "Curves":
        """Those of one of the `pairs`."""
        xp, shown = module_for(self), self.valid.shape[-1] // len(self.origins)
        own = slice(number * shown, (number + 1) * shown)
        curves, matrices = ({name: getattr(self, name) for name in x} for x in (FLAT, SQUARE))
        a, b = self.pairs[number]
        return Curves(
            **jax.tree.map(lambda x: xp.asarray(x)[..., own], curves),
            **jax.tree.map(lambda x: xp.asarray(x)[..., own, own], matrices),
            origins=(self.origins[number],),
            in_field_zero=self.in_field_zero,
            # A model of two catalogues' cross-correlation alone does not give its errors.
            prefers_model=self.prefers_model and (a == b or not self.is_catalogue),
        )

    def with_origin(self, **changes: object) -> Self:
        """A copy with these changes to each of the `origins`."""
        return replace(self, origins=tuple(replace(x, **changes) for x in self.origins))

    @property
    def amplitudes(self) -> Float[Array, "*batch templates"] | None:
        """The fitted amplitudes, or None if there are none, as in a stack.

        First come the templates. Then, if the background is free, its fractional excess over the
        level given. Last is the trend: the coefficients of x, y, x², xy, y², ... about the field's
        weighted centre. A template that repeats earlier ones has amplitude 0.
        """
        return self.origin.fitted[0][..., 1:] if self.origin.fitted else None

    @property
    def amplitudes_b(self) -> Float[Array, "*batch templates"] | None:
        """The `amplitudes` of the second map of a cross-correlation."""
        return self.origin.fitted[1][..., 1:] if self.origin.fitted[1:] else None

    @property
    def offsets(self) -> Float[Array, "*batch groups"] | None:
        """Each group's fitted level less `mean`, or None if there are no groups, as in a stack."""
        return None if self.origin.levels is None else self.origin.levels[..., 0, :]

    @property
    def offsets_b(self) -> Float[Array, "*batch groups"] | None:
        """The `offsets` of the second map of a cross-correlation."""
        return None if self.origin.levels is None else self.origin.levels[..., -1, :]


def together(estimates: Sequence[Curves], names: tuple[str, ...]) -> Curves:
    """The curves of the pairs of these maps end to end, less their errors' correlations."""
    arrays: dict[str, Any] = {}
    for name in FLAT:
        each = [getattr(x, name) for x in estimates]
        is_whole = all(x is not None for x in each)
        arrays[name] = jax.tree.map(lambda *x: end_to_end(x), *each) if is_whole else None
    return Curves(
        **arrays,
        origins=tuple(x.origin for x in estimates),
        names=names,
        in_field_zero=estimates[0].in_field_zero,
        prefers_model=any(x.prefers_model for x in estimates),
    )


def end_to_end(curves: Iterable[Array]) -> Array:
    """The entries of each pair, one pair after another."""
    each = list(curves)
    return each[0] if len(each) == 1 else module_for(each).concatenate(each, axis=-1)


@compiled(light=True)
@numpy_promotion
def dimensionless(curve: Curve, valid: Valid, equations: Sequence[Equations]) -> Curve:
    """C over the product of each pair's means, less what a catalogue's self-pairs add to that."""
    valid = by_pair(valid, len(equations))
    means = jnp.stack([x.means for x in equations], axis=-2)
    first, second = (jnp.where(valid, means[..., k, None], 1) for k in (0, 1))
    shot = jnp.where(valid, jnp.stack([x.shot for x in equations], axis=-1)[..., None], 0)
    distinct = jnp.where(shot == 0, 1, 1 - shot / first / second)
    return curve / flat(first) / flat(second) / flat(distinct)
