"""Place sensors by gradient descent on the variance of the shape that they will measure."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save

import jaxcorr as jc

args = options(__doc__)
nodes, model = jc.linear_edges(0, 0.8, 4), jc.models.Exponential(1.0, 0.5)
start = np.random.default_rng(0).uniform(0.2, 0.8, (12 if args.quick else 40, 2))


@jax.jit
@jax.value_and_grad
def variance(positions):
    # Only the linear basis has derivatives in the positions.
    sensors = jc.Points(positions, nodes, basis="linear")
    return jnp.trace(jc.covariance(sensors, model, noise_variance=0.1))


optimizer, positions, history = optax.adam(0.01), jnp.asarray(start), []
state = optimizer.init(positions)
for _ in range(3 if args.quick else 200):
    value, gradient = variance(positions)
    step, state = optimizer.update(gradient, state)
    positions = jnp.clip(positions + step, 0, 1)
    history.append(value)
print(f"Summed variance: {history[0]:.3f} before, {history[-1]:.3f} after")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
axes[0].plot(*np.stack([start, positions]).transpose(2, 0, 1), color="0.8", linewidth=0.8)
axes[0].plot(*start.T, ".", color="0.6", label="start")
axes[0].plot(*positions.T, "o", label="end")
axes[0].set(aspect=1, title="sensors in a unit square")
axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
axes[1].plot(history)
axes[1].set(xlabel="step", ylabel="summed variance")
save(figure, args.output, "move_sensors")
