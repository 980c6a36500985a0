"""Fit a correlation length as long as half the field, and recover the offset with it."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxcorr as jc

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
grid = jc.Grid((14, 16), jc.linear_edges(0, 10, 10), spacing=0.5)
truth, noise, fields = jc.models.Gaussian(1.0, 3.9), 0.1, 30 if args.quick else 300

first, second = jax.random.split(jax.random.key(0))
maps = jax.vmap(jc.simulate.sampler(grid, truth))(jax.random.split(first, fields))
maps += noise**0.5 * jax.random.normal(second, maps.shape)
joint = jc.stack(jax.vmap(jc.prepare(grid, noise_variance=noise))(maps))


def covariance(model):
    return jc.covariance(grid, model, noise_variance=noise) / fields


best = jc.fit(joint, jc.models.Gaussian(0.5, 2.0), grid, covariance=covariance)
print(f"length {best.model.length:.2f} ± {best.errors.length:.2f} (true {truth.length})")
print(f"offset {best.offset:.3f}, χ² {best.chi2:.1f} for {best.dof} degrees of freedom")

figure, ax = plt.subplots()
r = np.linspace(0, 10, 100)
ax.plot(r, truth(r), "k:", label="truth")
ax.plot(r, best.model(r), color="C2", label="fit")
ax.errorbar(
    joint.separation, joint.correlation + best.offset, joint.error, fmt="o", label="shape + offset"
)
ax.plot(joint.separation, joint.naive, "s--", color="C1", label="naive")
ax.set(xlabel="separation [arcmin]", ylabel="C")
ax.legend()
save(figure, args.output, "fit_length")
