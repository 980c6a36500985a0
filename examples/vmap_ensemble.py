"""A Monte Carlo ensemble with nothing but jax.vmap. M is built once for all the maps."""

import jax
from common import options, save

import jaxcorr as jc

args = options(__doc__)
grid = jc.Grid((28, 32), jc.linear_edges(0, 10.3, 14), spacing=0.25)
model = jc.models.Gaussian(1.0, 3.9)


@jax.jit
@jax.vmap
def measure(key):
    return jc.estimate(grid, jc.simulate.gaussian(key, grid, model))


joint = jc.stack(measure(jax.random.split(jax.random.key(0), 50 if args.quick else 2000)))
ax = jc.plot.estimate(joint, unit="arcmin")
ax.plot(joint.separation, jc.expected(grid, model).field_correlation, "k:", label="expected")
ax.legend()
save(ax.figure, args.output, "vmap_ensemble")
