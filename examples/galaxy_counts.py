"""w(θ) from galaxy catalogues of small round fields, beside the Landy–Szalay estimator."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from scipy.spatial import KDTree

import jaxcorr as jc

args = options(__doc__)
rng, edges = np.random.default_rng(0), jc.linear_edges(0, 9, 9)
model, fields = jc.models.Exponential(0.2, 4.0), 4 if args.quick else 400
density = jc.simulate.sampler(jc.Grid((50, 50), edges, spacing=0.2), model, 1.0, lognormal=True)


def scatter(counts):
    """Points in their pixels, cut to a field 10′ across."""
    pixels = np.repeat(np.indices(counts.shape).reshape(2, -1).T, counts.ravel(), axis=0)
    points = 0.2 * (pixels + rng.random(pixels.shape)) - 5
    return points[np.hypot(*points.T) < 5]


def pair_fraction(a, b):
    counts = np.diff(KDTree(a).count_neighbors(KDTree(b), edges))  # Self-pairs drop out.
    return counts / (len(a) * (len(b) - (a is b)))


randoms = scatter(rng.poisson(8.0, (50, 50)))
rr = pair_fraction(randoms, randoms)
estimates, landy_szalay = [], []
for key in jax.random.split(jax.random.key(0), fields):
    galaxies = scatter(rng.poisson(0.15 * np.asarray(density(key))))
    cells = jc.counts_in_cells(galaxies, edges, 0.2, randoms=randoms, bounds=[[-5, 5]] * 2)
    estimates.append(cells.estimate())
    landy_szalay.append(
        (pair_fraction(galaxies, galaxies) - 2 * pair_fraction(galaxies, randoms)) / rr + 1
    )

# Stacking first divides by the mean density of all the fields, which is far better known.
joint = jc.stack(estimates)
truth = jc.expected(cells.geometry, model, cells.exposure).correlation
usual = np.mean(landy_szalay, axis=0)
figure, ax = plt.subplots()
ax.plot(joint.separation, truth, "k:", label="truth")
ax.plot(joint.separation, usual - usual.mean(), "s--", color="C1", label="Landy–Szalay")
ax.errorbar(joint.separation, joint.w, joint.error / joint.mean**2, fmt="o", label="jaxcorr")
ax.set(xlabel="θ [arcmin]", ylabel="w less its mean", title=f"{fields} fields")
ax.legend()
save(figure, args.output, "galaxy_counts")
