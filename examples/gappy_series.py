"""Noisy light curves, irregularly sampled in three seasons, with a long correlation time."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxcorr as jc

args = options(__doc__)
rng = np.random.default_rng(0)
days = 60_000 + np.sort(rng.uniform(0, 200, (3, 60)) + [[0], [365], [730]]).ravel()
series = jc.Points(days, jc.linear_edges(0, 900, 18))
model, noise = jc.models.Exponential(1.0, 400.0), 0.3**2

keys = jax.random.split(jax.random.key(0), 20 if args.quick else 2000)
curves = jax.vmap(jc.simulate.sampler(series, model))(keys)
curves += rng.normal(0, noise**0.5, curves.shape)
joint = jc.stack(jax.vmap(jc.prepare(series, noise_variance=noise))(curves))

figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
axes[0].plot(days, curves[0], ".")
axes[0].set(xlabel="MJD", ylabel="flux", title=f"One of {len(keys):,} light curves")
jc.plot.estimate(joint, axes[1], unit="days")
truth = model(joint.separation) - model(series.separations()).mean()
axes[1].plot(joint.separation, truth, "k:", label="truth less its mean over the pairs")
axes[1].legend()
save(figure, args.output, "gappy_series")
