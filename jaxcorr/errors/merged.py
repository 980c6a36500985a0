"""The statistics of a map's cells, under a sum of Gaussians fitted to its estimate."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcorr.errors.cells import CellMatrix, PerCell
from jaxcorr.errors.coarse import CoarseField
from jaxcorr.errors.plug_in import fitted_amplitudes, mixture_for
from jaxcorr.errors.poisson import cumulant_terms
from jaxcorr.errors.samples import Samples
from jaxcorr.errors.unstated import has_unknown_noise
from jaxcorr.estimator.measurement import Measurement
from jaxcorr.estimator.result import Estimate
from jaxcorr.support.types import Float

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# White noise of this share of the generic signal keeps the modes independent.
WHITE = 0.01


class Merged(NamedTuple):
    """The cells' covariance is Σ amplitudes · parts, plus the known noise."""

    cells: CoarseField
    memberships: "list[csr_array]"
    lengths: Float[np.ndarray, " terms"]
    parts: Float[np.ndarray, "parts cells cells"]  # A Gaussian for each length, and white noise.
    amplitudes: Float[np.ndarray, " parts"]
    noise: PerCell

    @classmethod
    def of(
        cls, measurement: Measurement, samples: Samples, cells: CoarseField, estimate: Estimate
    ) -> "Merged":
        """Fit the amplitudes. The first length is too great to fit, but not to matter."""
        lengths = np.asarray(mixture_for(measurement.geometry).lengths)
        lengths = np.append(2 * lengths[0], lengths)
        white = cells.noise(samples.weights.max() / samples.weights)
        parts = np.array([*map(cells.gaussian, lengths), np.diag(white)])
        memberships = list(cells.memberships())
        fitted = slice(1, None if has_unknown_noise(measurement) else -1)
        spread = np.array([cells.projected(part) for part in parts[fitted]])
        sums = [spread[:, d.row, d.col] @ d.data for d in (d.tocoo() for d in memberships)]
        templates = np.transpose(sums)
        if has_unknown_noise(measurement):
            # The pairs within a cell may be shared among bins, but its noise is all in the first.
            within = np.array([d.diagonal() for d in memberships]) @ (cells.weights**2 * white)
            templates[-1] += within.sum() * (np.arange(len(within)) == 0) - within
        templates = np.asarray(measurement.coupling.right_side(templates), float)
        amplitudes = np.zeros(len(parts))
        amplitudes[fitted] = fitted_amplitudes(templates, estimate)
        noise = cells.noise(samples.expected_noise(float(estimate.mean)))
        return cls(cells, memberships, lengths, parts, amplitudes, noise)

    @property
    def signal(self) -> CellMatrix:
        """The fitted covariance, without the known noise."""
        return np.tensordot(self.amplitudes, self.parts, 1)

    def modes(
        self, count: int
    ) -> tuple[Float[np.ndarray, "modes cells"], Float[np.ndarray, "bins modes modes"]]:
        """Filters for the strongest modes of a generic field, and the modes' pair sums.

        They are chosen without looking at the map, and are blind to its mean and templates.
        """
        from scipy.linalg import eigh

        cells = self.cells
        generic = np.tensordot(np.append(self.lengths / self.lengths[1], WHITE), self.parts, 1)
        roots = np.sqrt(np.bincount(cells.labels))
        size = len(roots)
        count = min(count, size - cells.basis.shape[1])
        strengths = cells.projected(generic) / roots / roots[:, None]
        vectors = eigh(strengths, subset_by_index=(size - count, size - 1))[1].T
        patterns = vectors * roots
        forms = np.array([patterns @ (d @ patterns.T) for d in self.memberships])
        return cells.weighted_residual(vectors / roots), forms

    def covariance(self, samples: Samples, from_counts: bool) -> Float[np.ndarray, "bins bins"]:
        """That of the corrected pair sums, as in `traces` and `poisson`."""
        cells, signal = self.cells, self.signal
        sigma = signal + np.diag(self.noise)
        residual = cells.projected(sigma)
        used = [p for p, d in enumerate(self.memberships) if d.nnz]
        forms = np.empty((len(used), *sigma.shape))
        for form, p in zip(forms, used, strict=True):
            form[:] = self.memberships[p] @ residual
        total = 2 * np.tensordot(forms, forms, ((1, 2), (2, 1)))
        if samples.gain is not None:
            for form, p in zip(forms, used, strict=True):
                form[:] = cells.projected(self.memberships[p].toarray())  # Q_p
            gain = cells.noise(samples.gain)
            flat = forms.reshape(len(forms), -1)
            total += cumulant_terms(
                diagonal=gain * forms.diagonal(0, 1, 2),
                spread=gain * np.einsum("pij,ij->pi", forms, signal),
                squares=flat * (signal * gain * gain[:, None]).ravel() @ flat.T,
                sigma=sigma,
                alpha=None if from_counts else cells.weights,
            )
        every = np.zeros((len(self.memberships),) * 2)
        every[np.ix_(used, used)] = total
        return every
