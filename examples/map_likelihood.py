"""Fit one map by climbing its restricted likelihood with optax, and compare with `fit_map`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save

import jaxcorr as jc
from jaxcorr.models import Exponential, Nugget

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
sites = np.random.default_rng(0).uniform(0, 100, (150 if args.quick else 500, 2))
plan = jc.prepare(jc.Points(sites, jc.linear_edges(0, 60, 12)), trend=1)
truth = Exponential(1.0, 10.0) + Nugget(0.2)
values = plan.simulate(jax.random.key(1), truth) + 0.05 * sites[:, 0]
optimizer = optax.adam(0.1)


@jax.jit
def step(logs, state):
    """A model is a pytree, so optax can hold the logarithms of its parameters."""
    loss, slope = jax.value_and_grad(
        lambda logs: -plan.map_log_likelihood(values, jax.tree.map(jnp.exp, logs))
    )(logs)
    change, state = optimizer.update(slope, state)
    return optax.apply_updates(logs, change), state, loss


logs = jax.tree.map(jnp.log, Exponential(0.3, 3.0) + Nugget(0.5))
state, losses = optimizer.init(logs), []
for _ in range(150):
    logs, state, loss = step(logs, state)
    losses.append(loss)

best = plan.fit_map(values, "exponential+nugget")
for name, model in {
    "truth": truth,
    "optax": jax.tree.map(jnp.exp, logs),
    "fit_map": best.model,
}.items():
    print(f"{name:8}", np.round(jax.tree.leaves(model), 3))

figure, ax = plt.subplots()
ax.plot(-np.array(losses), label="Adam")
ax.axhline(plan.map_log_likelihood(values, best.model), color="k", ls=":", label="fit_map")
ax.set(xlabel="step", ylabel="ln L")
ax.legend()
save(figure, args.output, "map_likelihood")
