"""Train a small network to weight a catalogue's objects, through the variance of its estimate."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save

import jaxcorr as jc

args = options(__doc__)
# The survey is deep on the left, and its bright objects are the more strongly biased.
rng, count = np.random.default_rng(0), 3000 if args.quick else 30_000
randoms = rng.random((count, 2)) ** [2, 1]
log_depth, brightness = -np.log(randoms[:, 0]) / 2, rng.normal(size=count)
plan = jc.prepare_catalogue(randoms, jc.linear_edges(0.05, 0.5, 6), slop=0.3)
model = jc.models.Exponential(0.2, 0.1)
variance = plan.variance(model, count=count // 10, bias=np.exp(0.3 * brightness))


def network(layers, *features):
    """A positive weight for each object."""
    first, offsets, last = layers
    return jnp.exp(jnp.tanh(jnp.stack(features, axis=-1) @ first + offsets) @ last)


@jax.jit
@jax.value_and_grad
def loss(layers):
    return variance(network(layers, log_depth, brightness))


layers = rng.normal(0, 0.3, (2, 16)), rng.normal(0, 0.3, 16), np.zeros(16)
optimizer = optax.adam(0.03)
state, history = optimizer.init(layers), []
for _ in range(5 if args.quick else 200):
    value, slope = loss(layers)
    step, state = optimizer.update(slope, state)
    layers = optax.apply_updates(layers, step)
    history.append(value)
print(f"The summed variance of w fell by {1 - history[-1]:.1%}.")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
axes[0].plot(history)
axes[0].set(xlabel="step", ylabel="variance over that with no weights")
logs = np.linspace(0, 3, 50)
for level in (-1, 0, 1):
    weights = network(layers, logs, np.full(50, level))
    axes[1].loglog(np.exp(logs), weights, label=f"bias {np.exp(0.3 * level):.2f}")
axes[1].set(xlabel="depth", ylabel="weight")
axes[1].legend()
save(figure, args.output, "learn_weights")
