"""Many small X-ray fields of three sizes and depths, solved together."""

import jax
import numpy as np
from common import options, save, vignetted

import jaxcorr as jc

args = options(__doc__)
nodes, model = jc.linear_edges(0, 12, 8), jc.models.Exponential(0.3, 5.0)
batches = []
for k, (side, pixel, depth) in enumerate([(16, 0.25, 8.0), (16, 0.5, 3.0), (24, 0.5, 1.0)]):
    grid = jc.Grid((side, side), nodes, spacing=pixel, basis="linear")
    exposure = depth * vignetted(grid.shape)
    field = jc.simulate.sampler(grid, model, 1.0, lognormal=True)
    first, second = jax.random.split(jax.random.key(k), (2, 20 if args.quick else 1000))
    rates = jax.vmap(field)(first)
    counts = jax.vmap(jc.simulate.counts, (0, 0, None))(second, rates, exposure)
    batches.append(jax.vmap(jc.prepare_counts(grid, exposure))(counts))

joint = jc.stack(batches)
print(joint)
truth = model(joint.separation)
# The fields differ in their own zeros, so all are compared in that of the bins.
ax = jc.plot.estimate(joint.relative_to("bins"), unit="arcmin")
ax.plot(joint.separation, truth - truth.mean(), "k:", label="truth less its mean")
average = np.mean([batch.correlation.mean(axis=0) for batch in batches], axis=0)
ax.plot(joint.separation, average, "x", color="C3", label="average of each field's shape (wrong)")
ax.legend()
save(ax.figure, args.output, "stacked_fields")
