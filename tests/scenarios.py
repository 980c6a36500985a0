"""Measurements that combine many options, drawn by Hypothesis, each with its brute-force answer."""

import dataclasses
import functools
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import oracle
import pytest
import scipy.linalg
from astropy_healpix import HEALPix
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import jaxcorr as jc

SHAPES = {1: (37,), 2: (5, 7), 3: (3, 3, 5)}
SPACING = np.array([1.0, 0.8, 1.3])
COUNT = 48
PSF = np.array([[[3.0, 1], [0, 2]], [[1, 0], [2, 1]]])


def for_all(quick, slow, *strategies):
    """A seeded test of a few examples, and a slow one of many others, from one property."""

    def decorate(check):
        @pytest.mark.parametrize(
            ("number", "count"), [(1, quick), pytest.param(2, slow, marks=pytest.mark.slow)]
        )
        def test(number, count):
            # Each example compiles its own programs, so shrinking would take hours.
            limits = settings(
                max_examples=count,
                deadline=None,
                database=None,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            )
            seed(number)(limits(given(*strategies)(check)))()

        return test

    return decorate


@st.composite
def scenarios(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    kind = one_of("grid", "points", "sphere", "healpix")
    flat = kind in ("grid", "points")
    ndim = one_of(2, 1, 3) if flat else 2
    basis = one_of("tophat", "linear")
    periodic = flat and one_of(False, False, True)
    sectors = one_of(None, 2, 3) if flat and ndim == 2 else None
    noise = one_of("free background", "counts", "variance", "none")
    return Scenario(
        kind=kind,
        ndim=ndim,
        basis=basis,
        periodic=periodic,
        sectors=sectors,
        slop=one_of(0.0, 0.3) if kind != "grid" and basis == "tophat" and not sectors else 0.0,
        first=one_of(0.13, 0.0),
        last=one_of(0.61, 1.05),
        noise=noise,
        templates=one_of(1, 0, 2),
        trend=0 if periodic else one_of(0, 1),
        psf=kind == "grid" and one_of(True, False),
        crossed=one_of(False, True),
        seed=draw(st.integers(0, 1000)),
    )


@dataclasses.dataclass(frozen=True)
class Scenario:
    kind: str
    ndim: int
    basis: str
    periodic: bool
    sectors: int | None
    slop: float
    first: float  # The first and last edges, as shares of the largest separation.
    last: float
    noise: str
    templates: int
    trend: int
    psf: bool
    crossed: bool
    seed: int

    @property
    def curved(self):
        return self.kind in ("sphere", "healpix")

    @property
    def counted(self):
        return self.noise in ("counts", "free background")

    @functools.cached_property
    def places(self):
        """Positions in km or as longitude and latitude, the periods, and the observed samples."""
        rng = np.random.default_rng(self.seed)
        if self.kind == "grid":
            x = oracle.grid_positions(SHAPES[self.ndim], SPACING[: self.ndim])
            sides = SPACING[: self.ndim] * SHAPES[self.ndim]
        elif self.kind == "healpix":
            x = np.stack([angle.deg for angle in HEALPix(2).healpix_to_lonlat(np.arange(COUNT))], 1)
            sides = None
        else:
            sides = np.array([70.0, 60] if self.curved else [5.0, 4, 3][: self.ndim])
            x = rng.random((COUNT, self.ndim)) * sides
            x[1] = x[0]
        seen = np.ones(len(x), bool)
        if self.kind in ("grid", "healpix"):
            seen[rng.choice(len(x), 4, replace=False)] = False
        return x, sides if self.periodic else None, seen

    def lags(self):
        x, periods, _ = self.places
        return self.wrapped(x[:, None] - x)

    def wrapped(self, lag):
        periods = self.places[1]
        return lag if periods is None else lag - periods * np.round(lag / periods)

    @functools.cached_property
    def r(self):
        if self.curved:
            return oracle.great_circle(*self.places[0].T)
        return np.linalg.norm(self.lags(), axis=-1)

    def order(self, shuffled):
        """The samples in their own order, or in another that the geometry allows."""
        count = len(self.r)
        if not shuffled:
            return np.arange(count)
        if self.kind == "healpix":
            return HEALPix(2).nested_to_ring(np.arange(count))
        if self.kind == "grid":
            return np.arange(count)[::-1]
        return np.random.default_rng(0).permutation(count)

    def geometry(self, shuffled=False, stretch=1.0):
        """If stretched, lengths are that much larger, and are given in other units."""
        x, periods, seen = self.places
        x, seen = x[self.order(shuffled)], seen[self.order(shuffled)]
        edges = np.linspace(self.first, self.last, 4) * self.r.max()
        options = {"basis": self.basis} | ({} if self.kind == "grid" else {"slop": self.slop})
        if self.kind == "healpix":
            edges = edges * u.deg if stretch == 1 else (edges * u.deg).to(u.arcmin)
            return jc.Healpix(2, edges, footprint=seen, nest=shuffled, **options)
        if self.kind == "sphere":
            return jc.Sphere(*(x.T * u.deg).to(u.deg if stretch == 1 else u.rad), edges, **options)

        def length(km):
            return None if km is None else (km * stretch * u.km).to(u.km if stretch == 1 else u.m)

        edges, options["sectors"] = edges * stretch * u.km, self.sectors
        if self.kind == "points":
            return jc.Points(length(x), edges, periodic=length(periods), **options)
        shape, spacing = SHAPES[self.ndim], length(SPACING[: self.ndim])
        options |= {"footprint": seen.reshape(shape), "periodic": self.periodic}
        return jc.Grid(shape, edges, spacing=spacing, **options)

    def maps(self, field):
        """The flat arrays of one map or two. Each field of a stack has its own."""
        rng, count = np.random.default_rng([self.seed, field]), len(self.r)

        def one():
            exposure, spurious, weights = rng.uniform(0.5, 2, (3, count))
            return SimpleNamespace(
                values=rng.poisson(6, count) if self.counted else rng.normal(3, 1, count),
                weights=(1 + field) * weights * (np.arange(count) != rng.integers(count)),
                exposure=exposure if self.counted else None,
                spurious=spurious if self.counted else None,
                noise_variance=spurious / 4 if self.noise == "variance" else None,
                templates=rng.normal(size=(self.templates, count)) if self.templates else None,
            )

        return [one(), one()] if self.crossed else [one()]

    @property
    def beam(self):
        return PSF[(0,) * (3 - self.ndim)] if self.psf else None

    def measure(self, geometry, maps, shuffled=False, factor=1.0):
        """The plan and its estimate, with the signal made `factor` times as large."""
        powers = {"values": int(not self.counted), "exposure": -1, "noise_variance": 2}

        def shaped(name, x):
            x = x[..., self.order(shuffled)] * factor ** powers.get(name, 0)
            return x.reshape(x.shape[:-1] + geometry.shape)

        given = [{k: shaped(k, x) for k, x in vars(m).items() if x is not None} for m in maps]
        values = [arrays.pop("values") for arrays in given]
        options = {"trend": self.trend, "psf": self.beam}
        options |= {"free_background": self.noise == "free background"} if self.counted else {}
        if self.crossed:
            both = {
                f"{k}_{side}": x for side, m in zip("ab", given, strict=True) for k, x in m.items()
            }
            plan = jc.prepare_cross(geometry, **both, **options)
        else:
            plan = (jc.prepare_counts if self.counted else jc.prepare)(
                geometry, **given[0], **options
            )
        return plan, plan(*values)

    # The oracle

    def membership(self, bins):
        """d; which of its bins are shown; and the shapes that the trend hides."""
        d = oracle.membership(self.r, bins.edges, self.basis, bins.below + bins.shown)
        middles = bins.edges if self.basis == "linear" else (bins.edges[1:] + bins.edges[:-1]) / 2
        squares = np.sin(np.radians(middles.clip(max=180)) / 2) ** 2 if self.curved else middles**2
        shown = bins.below + np.arange(bins.shown)
        if not self.sectors:
            return d, shown, [squares] * self.trend
        x, y = np.moveaxis(self.lags(), -1, 0)
        sector = np.floor(np.arctan2(y, x) * self.sectors / np.pi + 0.5 + 1e-9) % self.sectors
        directions = np.arange(self.sectors)
        apart = [ring * (sector == k) * (self.r > 0) for k in directions for ring in d]
        own = np.eye(len(x))
        angles = 2 * np.pi * directions / self.sectors
        waves = np.array([np.ones(self.sectors), np.cos(angles), np.sin(angles)]).round(12)
        modes = [np.append(np.outer(wave, squares), [0, 0]) for wave in waves] * self.trend
        shown = (len(d) * directions[:, None] + shown).ravel()
        return np.array([*apart, own, (self.r == 0) - own]), shown, modes

    def _projector(self, m):
        x, _, seen = self.places
        if self.curved:
            lon, lat = np.radians(x.T)
            x = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
        rows = [*([] if m.templates is None else m.templates), *(x.T if self.trend else [])]
        if self.noise == "free background":
            rows.append(m.spurious / m.exposure)
        return oracle.projector(m.weights * seen, rows)

    def sums(self, d, maps, sigma=None):
        """A field's B, diagonal of H, n, and pair sums before and after noise is removed.

        They are those of its maps or, given the covariance `sigma`, their mean without noise.
        """
        ws = [self._projector(m) for m in maps]
        alphas = [m.weights * self.places[2] for m in maps]
        signals = [(m.values - m.spurious) / m.exposure if self.counted else m.values for m in maps]
        products = np.outer(signals[0], signals[-1]) if sigma is None else sigma
        m, variance = maps[0], 0 * alphas[0]
        if sigma is None and not self.crossed and self.noise == "variance":
            variance = m.noise_variance
        elif sigma is None and not self.crossed and self.counted:
            uneven = self.templates or self.trend or self.noise == "free background"
            even = np.average(signals[0], weights=alphas[0]) * m.exposure + m.spurious
            variance = (m.values if uneven else even) / m.exposure**2
        naive, noise = (
            np.sum(d * (ws[0] @ x @ ws[-1]), (1, 2)) for x in (products, np.diag(variance))
        )
        norm, n = (oracle.pair_sums(x, alphas[0], alphas[-1]) for x in (d**2, d))
        return oracle.normal(d, ws[0], ws[-1]), norm, n, naive, naive - noise

    def best_fit(self, d, maps, sigma, modes):
        """The least-squares fit of the bins to the covariance `sigma`, less the hidden modes."""
        pairs = np.outer(*(m.weights * self.places[2] for m in (maps[0], maps[-1])))
        overlap = np.tensordot(d * pairs, d, ([1, 2], [1, 2]))
        fit, norm = np.linalg.lstsq(overlap, np.tensordot(d, pairs * sigma))[0], np.diag(overlap)
        return solution(np.diag(norm), norm, norm * fit, modes)[0]

    def covariance(self, model):
        """Σ_ij for a model, as seen through the PSF."""
        if not self.psf:
            return model(self.r)
        offsets = oracle.grid_positions(self.beam.shape, SPACING[: self.ndim])
        shares = self.beam.ravel() / self.beam.sum()
        lags = self.wrapped(self.lags()[:, :, None, None] + offsets[:, None] - offsets)
        return model(np.linalg.norm(lags, axis=-1)) @ shares @ shares


def solution(normal, norm, corrected, modes):
    """The solution with no part along the constant or the modes, and how well it is conditioned."""
    full = norm > 1e-12 * norm.max()
    root = np.sqrt(norm[full])
    free = scipy.linalg.null_space([root * x[full] for x in (np.ones(len(norm)), *modes)])
    matrix = free.T @ (normal[full][:, full] / root / root[:, None]) @ free
    found = np.zeros(len(norm))
    found[full] = free @ np.linalg.lstsq(matrix, free.T @ (corrected[full] / root))[0] / root
    return found, np.linalg.svd(matrix, compute_uv=False).min(initial=1)
