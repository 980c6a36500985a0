"""Fit halo-occupation weights to a projected correlation function, by gradient."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import options, save

import jaxcorr as jc

args = options(__doc__)
side, count = 200.0, 2000 if args.quick else 20_000  # Mpc/h, and haloes.
rng = np.random.default_rng(0)
plan = jc.prepare_catalogue(
    None, jc.log_edges(0.2, 15, 10), periodic=side, pi=[0, 10, 20], line_of_sight=2
)

# A toy simulation: the heavier a halo, the likelier it is to lie in a group. Each has one site for
# a central galaxy, and a number of sites for satellites that grows with its mass.
mass = 11.5 + rng.exponential(0.45, count).clip(max=3.3)  # log10
groups = rng.uniform(0, side, (count // 40, 3))[rng.integers(count // 40, size=count)]
grouped = rng.random(count) < (mass - 11.3) / 2
haloes = np.where(grouped[:, None], rng.normal(groups, 4), rng.uniform(0, side, (count, 3)))
sites = np.ceil(10 ** (mass - 12.5)).astype(int)
hosts = np.repeat(np.arange(count), sites)
satellites = rng.normal(haloes[hosts], 0.3 * 10 ** ((mass[hosts, None] - 13) / 3))
positions = np.concatenate([haloes, satellites]) % side


@jax.jit
def measured(parameters):
    """w_p and the density, if each site is weighted by the mean number of galaxies at it."""
    lightest, one_satellite = parameters
    centrals = (1 + jax.scipy.special.erf((mass - lightest) / 0.3)) / 2
    weights = jnp.concatenate([centrals, (centrals * 10 ** (mass - one_satellite) / sites)[hosts]])
    result = plan(positions, weights)
    return result.projected().w, result.mean


truth, start = jnp.array([12.2, 13.4]), jnp.array([11.8, 13.9])
target, density = measured(truth)


@jax.jit
@jax.value_and_grad
def loss(parameters):
    w_p, mean = measured(parameters)
    return jnp.mean((w_p / target - 1) ** 2) + jnp.log(mean / density) ** 2


steps = 3 if args.quick else 200
optimizer, found = optax.adam(optax.cosine_decay_schedule(0.05, steps)), start
state = optimizer.init(found)
for _ in range(steps):
    step, state = optimizer.update(loss(found)[1], state)
    found += step
for name, fitted, true in zip(("log M_min", "log M_1"), found, truth, strict=True):
    print(f"{name}: {fitted:.3f}, where the target has {true:.3f}")

r_p = plan(positions).projected().separation
figure, ax = plt.subplots()
ax.loglog(r_p, measured(start)[0], color="0.6", label="start")
ax.loglog(r_p, measured(found)[0], label="fitted")
ax.loglog(r_p, target, "ko", label="target")
ax.set(xlabel="r_p [Mpc/h]", ylabel="w_p [Mpc/h]")
ax.legend()
save(figure, args.output, "halo_occupation")
