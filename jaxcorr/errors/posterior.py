"""The posterior of a sum of Gaussians, given a few modes of a map. This runs on the host."""

from collections.abc import Callable

import numpy as np

from jaxcorr.support.types import Float

# The posterior is drawn with this many walkers and steps, of which the first are dropped.
WALKERS, STEPS, SETTLING = 48, 220, 100
# A walk has converged if its two halves' means and spreads agree to this many standard deviations,
# and this share of its steps were accepted. If not, it is started again from its end, this often.
DRIFT, ACCEPTED, ATTEMPTS = 0.5, 0.02, 4
# The prior's range of ln(amplitude), about the one that would explain the whole map.
FAINTEST, BRIGHTEST = -16, 12
# From one length to the next shorter, ln(amplitude) typically rises by one of these. A small field
# has as much variance in every octave. A wide field's spectrum is level, which takes four times as
# much. The roughness is the typical departure from that.
TYPICAL_RISES = np.log([1.0, 4.0])
ROUGHNESS = 1.2
# A walker's step, in differences of two others over the root of its dimensions: 2.38/√2 is the
# best for a Gaussian. The jitter lets it leave the lattice of those differences.
STRIDE, JITTER = 1.7, 0.05


def draw_amplitudes(
    parts: Float[np.ndarray, "parts modes modes"],
    noise: Float[np.ndarray, "modes modes"],
    y: Float[np.ndarray, " modes"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws parts"]:
    """Draws of the parts' amplitudes. The last part is white noise."""
    unit = max(y @ y, np.trace(noise)) / np.trace(parts.sum(axis=0))
    if not unit > 0:
        return np.zeros((1, len(parts)))
    scale = unit * np.trace(parts.sum(axis=0)) / len(y)
    # With y as a further row, the Cholesky factor holds the whitened y.
    base = np.block([[noise / scale, y[:, None] / scale**0.5], [y / scale**0.5, 1e30]])
    padded = np.pad(parts * (unit / scale), ((0, 0), (0, 1), (0, 1)))
    floor = np.abs(np.linalg.eigvalsh(padded[:, :-1, :-1])[:, 0].clip(max=0)) * 2 + 1e-13
    padded += floor[:, None, None] * np.eye(len(base))

    def log_density(logs: np.ndarray) -> np.ndarray:
        inside = ((logs > FAINTEST) & (logs < BRIGHTEST)).all(axis=1)
        amplitudes = np.exp(logs.clip(FAINTEST, BRIGHTEST))
        lower = np.linalg.cholesky(base + np.tensordot(amplitudes, padded, 1))
        log_determinant = np.log(lower.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
        likelihood = -log_determinant - (lower[:, -1, :-1] ** 2).sum(axis=1) / 2
        # Flat in the field's deviation, so that a signal too faint to see is not taken to be nil.
        prior = np.log(amplitudes[:, :-1].sum(axis=1)) / 2
        rises = np.diff(logs[:, :-1]) - TYPICAL_RISES[:, None, None]
        prior += np.logaddexp(*-np.abs(rises).sum(axis=2) / ROUGHNESS)
        return np.where(inside, likelihood + prior, -np.inf)

    starts = _smooth_spectra(10 * WALKERS, len(parts), rng)
    likeliest = starts[np.argsort(-log_density(starts))[:WALKERS]]
    return unit * np.exp(converged_draws(log_density, likeliest, rng))


def _smooth_spectra(
    count: int, parts: int, rng: np.random.Generator
) -> Float[np.ndarray, "count parts"]:
    """ln(amplitudes) of roughened power laws with any white noise, as starting points."""
    slopes = rng.uniform(-2, 2, (count, 1)) * np.linspace(-4, 4, parts)
    logs = slopes - slopes.max(axis=1, keepdims=True) + rng.normal(0, 1.5, (count, 1))
    logs = (logs + rng.normal(0, 0.7, logs.shape)).clip(FAINTEST + 1, BRIGHTEST - 1)
    logs[:, -1] = rng.uniform(FAINTEST + 4, BRIGHTEST - 4, count)
    return logs


def converged_draws(
    log_density: Callable[[np.ndarray], np.ndarray], walkers: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, "draws parts"]:
    """Draws of ln(amplitudes) from these starting points. It refuses ones that still drift."""
    for _ in range(ATTEMPTS):
        chain = _walk(log_density, walkers, rng)
        walkers = chain[-1].copy()
        # The limits depend on the signal's whole variance far more than on any one part.
        variances = np.logaddexp.reduce(chain[..., :-1], axis=-1)
        early, late = np.array_split(variances, 2)
        accepted = np.any(np.diff(chain, axis=0), axis=-1).mean()
        drift = max(abs(early.mean() - late.mean()), abs(early.std() - late.std()))
        if drift <= DRIFT * min(early.std(), late.std()) and accepted >= ACCEPTED:
            return np.concatenate(chain)
    raise ValueError(
        "The sampler behind the intervals did not converge on this map. Take errors from a model "
        "(--error-model) or from patches (--patches) instead."
    )


def _walk(
    log_density: Callable[[np.ndarray], np.ndarray], walkers: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, "steps walkers parts"]:
    """Differential-evolution Monte Carlo: each half moves along differences of the other."""
    density = log_density(walkers)
    kept = []
    half = len(walkers) // 2
    for step in range(2 * STEPS):
        moving, others = np.roll(np.arange(len(walkers)).reshape(2, half), step % 2, axis=0)
        first, second = walkers[rng.choice(others, (2, half))]
        some = rng.random(first.shape) < rng.choice([0.25, 1.0], (half, 1))
        size = STRIDE / np.sqrt(np.maximum(some.sum(axis=1, keepdims=True), 1))
        trial = walkers[moving] + some * (
            size * (first - second) + rng.normal(0, JITTER, first.shape)
        )
        found = log_density(trial)
        accepted = np.log(rng.random(half)) < found - density[moving]
        walkers[moving[accepted]] = trial[accepted]
        density[moving[accepted]] = found[accepted]
        if step >= 2 * SETTLING and step % 2:
            kept.append(walkers.copy())
    return np.array(kept)
