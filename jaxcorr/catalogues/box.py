"""A periodic box with no randoms: its random pairs are known in closed form.

Every point then has the same neighbour sums, so M = I − 1nᵀ, and the correction is a constant. All
hidden pairs are kept in the last bin.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcorr.bins.kernels import Kernel, along_angle
from jaxcorr.bins.membership import Bins, Quadrature, ball_volume, checked_sectors
from jaxcorr.bins.sight import checked_cuts, covering
from jaxcorr.catalogues.positions import host_positions, jitter_of, sharing, space_of, wrapped
from jaxcorr.catalogues.selection import Weighted
from jaxcorr.catalogues.sums import tally_of
from jaxcorr.catalogues.survey import PointSet, View, checked_weights
from jaxcorr.estimator.equations import make_equations
from jaxcorr.estimator.expectation import Forward
from jaxcorr.estimator.response import Response, make_response, normal_matrix
from jaxcorr.estimator.result import Estimate, assemble
from jaxcorr.estimator.solve import solver
from jaxcorr.geometry.points import checked_periods
from jaxcorr.geometry.samples import checked_slop, require_count
from jaxcorr.spaces.sight import Sight
from jaxcorr.sums.choice import catalogue_engine, checked_engine
from jaxcorr.sums.engine import Engine
from jaxcorr.support.arithmetic import matmul
from jaxcorr.support.arrays import module_for
from jaxcorr.support.compiling import compiled
from jaxcorr.support.foreign import split_edges
from jaxcorr.support.pytree import pytree, replace, static
from jaxcorr.support.types import Array, ArrayLike, PerBin, Scalar

# A model's average over the box is taken at so many separations, in so many directions.
RADII, DIRECTIONS = 160, 64


@pytree
class Box:
    """The box, its bins, and the share of all pairs in each."""

    bins: Bins
    pair_weight: PerBin
    sides: tuple[float, ...] = static()
    slop: float = static()
    axis: int | None = static()  # Of the line of sight.
    engine: str = static()

    @classmethod
    def of(
        cls, edges: ArrayLike, view: View, ndim: int, slop: float, sectors: int | None, engine: str
    ) -> "Box":
        """Check a user's options, for positions in so many dimensions."""
        edges, unit = split_edges(edges)
        sides = checked_periods(view.periodic, unit, ndim)
        if sides is None or not np.isfinite(sides).all():
            raise ValueError("Only a box that is periodic on every axis needs no randoms.")
        cuts = checked_cuts(*view[:3], ndim, unit)
        axis = None if cuts is None else Sight.along(view.line_of_sight, "a periodic box").axis
        extent = float(np.linalg.norm(sides / 2))
        bins = covering(
            cuts, edges, "tophat", 1.01 * extent, unit=unit, sectors=checked_sectors(sectors, ndim)
        )
        reach = np.full(ndim, bins.edges[bins.asked][-1])
        if bins.along == "pi":
            reach[axis] = bins.cuts[-1]
        if np.any(reach > sides / 2):
            raise ValueError(
                f"The bins reach beyond half the box, {(sides / 2).tolist()}, where its random "
                "pairs have no closed form; shorten them, or pass randoms."
            )
        kept = np.r_[: min(bins.asked.stop + (bins.along == "pi"), len(bins.edges) - 1), -1]
        bins = replace(bins, edges=bins.edges[kept], slack=bins.slack[kept])
        n = np.zeros(bins.count)
        n[bins.visible] = bins.volumes(ndim) / sides.prod()
        n[-1] = 1 - n.sum()
        return cls(bins, n, tuple(sides.tolist()), checked_slop(slop), axis, checked_engine(engine))

    @property
    def response(self) -> Response:
        """diag(n) M."""
        n = jnp.asarray(self.pair_weight)
        return make_response(normal_matrix(jnp.diag(n), [jnp.outer(n, n)], n), n, n, 0 * n)

    def measure(self, given: Sequence[PointSet], dtype: np.dtype) -> Estimate:
        """The estimate from one catalogue or two."""
        periods = np.array(self.sides)
        positions = {each.name: each.positions for each in given}
        parts = host_positions(positions, self.bins.unit, False)
        if parts[0].shape[1] != len(periods):
            raise ValueError(
                f"objects has {parts[0].shape[1]} columns, but the box {len(periods)} sides."
            )
        bins = replace(self.bins, slack=self.bins.slack + jitter_of([*parts, periods[None]]))
        parts = [wrapped(name, x, periods) for name, x in zip(positions, parts, strict=True)]
        count = sum(map(len, parts))
        require_count(count, self.slop, "objects")
        space, x = space_of(np.concatenate(parts), None, periods)
        space = replace(space, sight=None if self.axis is None else Sight(self.axis))
        weights = [
            checked_weights(each, len(part), dtype) for each, part in zip(given, parts, strict=True)
        ]
        if len(parts) > 1:
            xp = module_for(weights)
            order = sharing(x[: len(parts[0])], x[len(parts[0]) :], count)
            weights = [
                xp.pad(weights[0], (0, len(parts[1]))),
                xp.pad(weights[1], (len(parts[0]), 0))[order],
            ]
        u, totals = _normalised(weights)
        engine = catalogue_engine(space, x, bins, self.slop, self.engine)
        sums = _pair_sums(engine, *u)
        return _estimate(self, sums, u, totals)

    def forward(self) -> Forward:
        """The function from a model to its mean estimate."""
        rng, sides = np.random.default_rng(0), np.array(self.sides)
        directions = rng.normal(size=(DIRECTIONS, len(sides)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        edges = np.geomspace(1e-5, 1, RADII + 1) * np.linalg.norm(sides / 2)
        r = np.sqrt(edges[1:] * edges[:-1])[:, None]
        inside = np.all(np.abs(r[..., None] * directions) <= sides / 2, axis=-1)
        shares = inside.mean(axis=1, keepdims=True) * np.diff(edges ** len(sides))[:, None]
        shares *= ball_volume(len(sides)) / sides.prod()
        corners = r > sides.min() / 2  # Only there are the shares uncertain.
        shares[corners] *= (1 - shares[~corners].sum()) / (shares[corners].sum() or 1)
        # These angles from the line of sight, or round a plane, give a multipole no share.
        nodes, weights = np.polynomial.legendre.leggauss(8)
        angles = np.arccos(nodes) if len(sides) > 2 else (nodes + 1) * np.pi / 2
        whole = Quadrature(*np.broadcast_arrays(r, angles, shares * weights / shares.sum() / 2))
        signal = _Signal(self, self.bins.quadrature(len(sides)), whole)
        response = self.response
        scale = np.asarray(math.prod(self.sides), response.normal.dtype)
        return Forward(self.bins, response, solver(response, self.bins), scale, signal, True)

    def balanced(self, sums: PerBin) -> PerBin:
        """The sums in the bins asked for, with what makes their total zero in the last."""
        shown = jnp.zeros_like(sums).at[self.bins.visible].set(sums[self.bins.visible])
        return shown.at[-1].set(-shown.sum())


@pytree
class _Signal:
    box: Box
    cells: Quadrature
    whole: Quadrature

    def __call__(self, model: Kernel) -> tuple[PerBin, Scalar]:
        cells, whole = (x.shares * along_angle(model, *x[:2]) for x in (self.cells, self.whole))
        level = whole.sum()
        return self.box.balanced(self.box.pair_weight * (cells.sum(axis=0) - level)), level


@compiled()
def _pair_sums(engine: Engine, *weights: Array) -> PerBin:
    return engine.pair_sums(*weights)


@compiled(light=True)
def _normalised(weights: list[Array]) -> tuple[list[Array], list[Array]]:
    found = [Weighted(each, each[None]).normalised() for each in weights]
    return [u for u, _ in found], [total for _, total in found]


@compiled(light=True)
def _estimate(box: Box, pairs: PerBin, u: list[Array], totals: list[Array]) -> Estimate:
    box = replace(box, pair_weight=box.pair_weight.astype(pairs.dtype))
    volume = math.prod(box.sides)
    densities = [total / volume for total in totals]
    square, shot = densities[0] * densities[-1], matmul(u[0], u[-1])
    sums = box.balanced(pairs - (1 - shot) * box.pair_weight) * square
    equations = make_equations(box.response, sums, 0.0, *densities)
    equations = replace(equations, shot=shot * square, tally=tally_of(u, densities))
    return assemble(box.bins, equations, jnp.asarray(volume, pairs.dtype))
