"""Pixel weights for a vignetted, signal-dominated field, checked on fresh simulations."""

import jax
import matplotlib.pyplot as plt
from common import options, save, vignetted

import jaxcorr as jc

args = options(__doc__)
shape = (7, 8) if args.quick else (21, 24)
grid = jc.Grid(
    shape, jc.linear_edges(0, 8 / shape[1] * (shape[1] - 1) * 1.33, 10), spacing=8 / shape[1]
)
model, exposure = jc.models.Gaussian(1.0, 3.9), vignetted(shape)
noise = 0.02 / exposure
best = jc.optimize_weights(grid, model, noise_variance=noise, steps=3 if args.quick else None)

first, second = jax.random.split(jax.random.key(0))
maps = jax.vmap(jc.simulate.sampler(grid, model))(
    jax.random.split(first, 100 if args.quick else 20_000)
)
maps += noise**0.5 * jax.random.normal(second, maps.shape)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
totals = []
for k, (name, weights) in enumerate([("exposure", exposure), ("optimised", best.weights)]):
    jc.plot.weights(weights, axes[k]).set_title(f"{name} weights")
    results = jax.vmap(jc.prepare(grid, weights, noise_variance=noise))(maps)
    predicted = jc.covariance(grid, model, weights, noise_variance=noise).diagonal()
    axes[2].plot(results.separation[0], predicted, color=f"C{k}", label=name)
    axes[2].plot(results.separation[0], results.correlation.var(axis=0), "o", color=f"C{k}")
    totals.append(results.correlation.var(axis=0).sum())
axes[2].set(xlabel="separation [arcmin]", ylabel="variance", title="predicted, and simulated")
axes[2].legend()
print(f"Summed variance cut by {best.gain:.1%}; on fresh maps by {1 - totals[1] / totals[0]:.1%}")
save(figure, args.output, "optimal_weights")
