"""Move random points by gradient until they have a given correlation function."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save

import jaxcorr as jc

args = options(__doc__)
# Only the linear basis has derivatives in the positions.
plan = jc.prepare_catalogue(None, jc.linear_edges(0, 0.2, 16), periodic=[1, 1], basis="linear")
target = plan.expected(lambda r: 1.5 * jnp.exp(-r / 0.04) * jnp.cos(r / 0.04))
start = np.random.default_rng(0).random((300 if args.quick else 3000, 2))


@jax.jit
@jax.value_and_grad
def loss(positions):
    return jnp.mean((plan(positions).field_w - target.field_w) ** 2)


steps = 3 if args.quick else 300
optimizer, positions = optax.adam(optax.cosine_decay_schedule(0.002, steps)), jnp.asarray(start)
state = optimizer.init(positions)
for _ in range(steps):
    step, state = optimizer.update(loss(positions)[1], state)
    positions = (positions + step) % 1
before, after = (loss(x)[0] ** 0.5 for x in (start, positions))
print(f"Rms distance from the target: {before:.3f} before, {after:.3f} after")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
axes[0].plot(*positions.T, ".", markersize=2)
axes[0].set(aspect=1, title="the points at the end")
axes[1].plot(target.separation, plan(start).field_w, color="0.6", label="start")
axes[1].plot(target.separation, plan(positions).field_w, label="end")
axes[1].plot(target.separation, target.field_w, "ko", label="target")
axes[1].set(xlabel="separation", ylabel="ξ")
axes[1].legend()
save(figure, args.output, "move_points")
