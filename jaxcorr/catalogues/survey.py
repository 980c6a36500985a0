"""Placing catalogues on the layout of their randoms. This runs on the host."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcorr._support.arithmetic import nan_unless
from jaxcorr._support.arrays import is_traced, real_array
from jaxcorr._support.foreign import is_sky, split_edges, with_gaps
from jaxcorr._support.limits import require_memory
from jaxcorr._support.types import ArrayLike
from jaxcorr.bins.membership import Bins
from jaxcorr.catalogues.footprint import Footprint, missing_footprint, patches_of
from jaxcorr.catalogues.positions import host_positions
from jaxcorr.catalogues.sums import Weighted
from jaxcorr.estimator.templates import exponents_up_to
from jaxcorr.geometry.choice import require_count
from jaxcorr.spaces.angles import angular_edges, unit_vectors
from jaxcorr.sums.discs.binned import checked_slop, layout_for, widest
from jaxcorr.sums.discs.layout import Sorted
from jaxcorr.sums.discs.sums import Cloud

# Objects may lie this share of the field beyond the outermost randoms.
MARGIN = 0.03


class Survey:
    """The randoms' positions, bins and layout."""

    def __init__(
        self,
        randoms: dict[str, Any],
        edges: ArrayLike,
        sky: bool,
        slop: float,
        trend: int,
        patches: int,
        per_degree: float,
    ) -> None:
        self.frame = next((x[:1] for x in randoms.values() if is_sky(x)), None)
        self.sky = sky or self.frame is not None
        self.trend = trend
        slop = checked_slop(slop, "tophat")
        if is_traced(edges):
            raise ValueError("A catalogue's edges cannot be traced; pass them from outside jit.")
        edges, self.label, per_degree = (
            angular_edges(edges, per_degree) if self.sky else (*split_edges(edges), 1.0)
        )
        parts = host_positions(randoms, self.label, self.sky)
        self.counts = [len(part) for part in parts]
        self.ndim = parts[0].shape[1]
        require_count(sum(self.counts), slop, "randoms")
        if min(self.counts) < 4:
            raise ValueError(
                f"There are only {min(self.counts)} randoms; use ten or more for each object."
            )
        x = np.concatenate(parts)
        self.origin = x.min(axis=0)
        # A power of two scales exactly.
        self.unit = float(
            np.degrees(per_degree)
            if self.sky
            else np.ldexp(1.0, np.frexp(np.ptp(x, axis=0).max())[1])
        )
        self.x = self._embedded(x)
        self.sorted = Sorted.of(self.x)
        periods = np.full(self.x.shape[1], np.inf)
        chord = widest(self.sorted, periods)
        self.extent = self.unit * (2 * np.arcsin(min(chord / 2, 1)) if self.sky else chord)
        radius = self.unit if self.sky else None
        self.bins = Bins.covering(edges, "tophat", self.extent, radius=radius, unit=self.label)
        require_memory(f"A catalogue of {len(x):,} randoms", 400 * len(x), "Use fewer")
        self.layout, self.steps = layout_for(
            self.sorted, self.bins, self.unit, slop, periods, MARGIN
        )
        self.footprints = [
            Footprint(part) for part in np.split(self.x, np.cumsum(self.counts)[:-1])
        ]
        self.centres = self.footprints[0].patch_centres(patches) if patches else None
        self.middle = self.x.mean(axis=0) + 1e-5 * self.sky * np.eye(self.x.shape[1])[0]
        # With zero mean, a trend leaves the density as it is.
        self.levels = self._polynomials(self.footprints[0].sample).mean(axis=1, keepdims=True)

    def _embedded(self, x: np.ndarray) -> np.ndarray:
        return unit_vectors(*x.T) if self.sky else (x - self.origin) / self.unit

    def place(self, name: str, objects: ArrayLike, side: int) -> tuple[np.ndarray, Sorted, Cloud]:
        """A catalogue's coordinates, sorted and in tiles, after a check against its randoms."""
        known = {} if self.frame is None else {"randoms": self.frame}
        x = host_positions(known | {name: objects}, self.label, self.sky)[-1]
        if x.shape[1] != self.ndim:
            raise ValueError(f"{name} has {x.shape[1]} columns, but the randoms have {self.ndim}.")
        x = self._embedded(x)
        self.footprints[side].check(name, x)
        ordered = Sorted.of(x)
        if (cloud := self.layout.cloud(ordered, rounded=True)) is None:
            raise ValueError(missing_footprint(name, "some"))
        return x, ordered, cloud

    def offsets(self, x: np.ndarray) -> np.ndarray:
        """(D, N) about the randoms' centre, in units of separation, as a geometry gives them."""
        if not self.sky:
            return (x - self.middle).T * self.unit
        up = self.middle / np.linalg.norm(self.middle)
        phi = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(phi), np.cos(phi), 0])
        return self.unit * np.stack(
            [x @ east, x @ np.cross(up, east), -np.sum((x - up) ** 2, axis=1) / 2]
        )

    def _polynomials(self, x: np.ndarray) -> np.ndarray:
        offsets = self.offsets(x) if self.trend else x.T
        powers = exponents_up_to(len(offsets), self.trend, self.sky)
        return np.reshape([math.prod(map(pow, offsets, each)) for each in powers], (-1, len(x)))

    def weighted(
        self,
        prefix: str,
        x: np.ndarray,
        weights: Any,
        templates: Any,
        dtype: Any,
        padding: tuple[int, int],
    ) -> Weighted:
        """Checked weights and templates, with points of no weight added before and after."""
        count = len(x)
        weights = _per_point(
            prefix + "weights", np.ones(count) if weights is None else weights, count
        )
        if weights.ndim != 1:
            raise ValueError(
                f"{prefix}weights must have shape ({count},); use jax.vmap for a batch."
            )
        ok = (weights >= 0).all() & ((weights > 0).sum() > 1)
        if not is_traced(ok) and not ok:
            raise ValueError(
                f"{prefix}weights must not be negative, and two or more must be positive."
            )
        weights = nan_unless(ok, weights.astype(dtype)) if is_traced(ok) else weights.astype(dtype)
        given = (
            np.zeros((0, count))
            if templates is None
            else _per_point(prefix + "templates", templates, count)
        )
        xp: Any = jnp if is_traced(weights, given) else np
        rows = xp.concatenate(
            [np.ones((1, count)), given.reshape(-1, count), self._polynomials(x) - self.levels]
        ).astype(dtype)
        patches = np.pad(patches_of(x, self.centres), padding)
        return Weighted(xp.pad(weights, padding), xp.pad(rows, ((0, 0), padding)), patches)


def _per_point(name: str, value: ArrayLike, count: int) -> Any:
    array = real_array(name, with_gaps(value))
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count:,} points; its last axis must "
            f"match."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; fill them in, or drop those points.")
    return array
