"""w(θ) from galaxy catalogues of small round fields, beside the Landy–Szalay estimator."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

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


plan = jc.prepare_catalogue(scatter(rng.poisson(2.0, (50, 50))), edges)
estimates = [
    plan(scatter(rng.poisson(0.15 * np.asarray(density(key)))))
    for key in jax.random.split(jax.random.key(0), fields)
]

# Stacking first divides by the mean density of all the fields, which is far better known.
joint = jc.stack(estimates)
truth = plan.expected(model).field_w
usual = np.mean([each.naive_w for each in estimates], axis=0)
figure, ax = plt.subplots()
ax.plot(joint.separation, truth, "k:", label="truth")
ax.plot(joint.separation, usual, "s--", color="C1", label="Landy–Szalay")
ax.errorbar(joint.separation, joint.field_w, joint.field_w_error, fmt="o", label="jaxcorr")
ax.set(xlabel="θ [arcmin]", ylabel="w less its mean over the field", title=f"{fields} fields")
ax.legend()
save(figure, args.output, "galaxy_counts")
