"""Redraw the five figures of Huffenberger, Galeazzi and Ursino (arXiv:1205.5791).

The paper gives no amplitude, pixel size or exposure map. Ours are C(0) = μ²/4, pixels of 7.5″,
and an exposure that falls from 4e8 in the middle to a fifth of that in the corners.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save, vignetted

import jaxcorr as jc

args = options(__doc__)
shape, diffuse_maps, poisson_maps = ((14, 16), 100, 200) if args.quick else ((56, 64), 1000, 5000)
grid = jc.Grid(shape, jc.linear_edges(0, 10.5, 21), spacing=8 / shape[1])
mean = 4.3e-9
model = jc.models.Gaussian(mean**2 / 4, 3.9)
exposure = 4e8 * vignetted(shape)
# 85% of all events are spurious, and twice as many fall on one side as on the other.
spurious = np.ones(shape) * np.linspace(2, 4, shape[1])
spurious *= 85 / 15 * mean * exposure.sum() / spurious.sum()

exact = jc.expected(grid, model, exposure)
x, valid = np.asarray(exact.separation), np.asarray(exact.valid)
matrix = jc.bias_matrix(grid, exposure)
truth = np.where(valid, model(x), np.nan) / mean**2
constraint = (matrix @ model(x)) / mean**2 - truth


def summary(result):
    return {"naive": result.naive / mean**2, "shape": result.correlation / mean**2}


def diffuse(key, field, plan):
    return summary(plan(field(key)))


def poisson(key, field, plan):
    first, second = jax.random.split(key)
    return summary(plan(jc.simulate.counts(second, field(first), exposure, spurious)))


def finish(ax, name, title):
    ax.plot(x, truth, color="k", label="input")
    ax.set(xlabel="separation [arcmin]", ylabel="C / μ²", title=title, ylim=(-0.3, 0.42))
    ax.legend(fontsize=8, ncols=2)
    save(ax.figure, args.output, name)


def draw_bias(runs, terms, name):
    ax = jc.plot.bands(x, runs, entry="naive", valid=valid, label="mean naive estimate")
    for k, (label, term) in enumerate(terms.items()):
        ax.plot(x, np.where(valid, term, np.nan), "--", color=f"C{k + 1}", label=label)
    repaired = runs.mean["naive"] - sum(terms.values())
    ax.plot(x, repaired, "o", color="C0", fillstyle="none", label="mean less the bias terms")
    finish(ax, name, f"Bias of the naive estimate, {runs.count:,} maps")


def draw_reconstruction(runs, name):
    _, ax = plt.subplots()
    ax.plot(x[valid], runs.mean["naive"][valid], label="mean naive estimate")
    shown = x[valid], runs.mean["shape"][valid], runs.error["shape"][valid]
    ax.errorbar(*shown, fmt="o", color="C2", markersize=4, label="mean reconstruction")
    ax.plot(x, truth - np.nanmean(truth), "k:", label="input less its mean")
    finish(ax, name, f"Reconstruction, {runs.count:,} maps")
    for entry, found in (("shape", runs.mean["shape"]), ("naive", runs.mean["naive"])):
        off = found - found[valid].mean() - exact.correlation / mean**2
        worst = np.abs(off[valid] / runs.error[entry][valid]).max()
        print(f"  {entry}: at most {worst:.1f} standard errors from the exact expectation")


tools = jc.simulate.sampler(grid, model, mean), jc.prepare(grid, exposure)
runs = jc.simulate.ensemble(
    jax.random.key(1), diffuse, diffuse_maps, args=tools, percentiles=(2.5, 97.5)
)
draw_bias(runs, {"integral constraint": constraint}, "paper_1")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
jc.plot.bias_matrix(matrix, axes[0])
jc.plot.bias_matrix(matrix, axes[1], subtract_identity=True)
save(figure, args.output, "paper_2")
draw_reconstruction(runs, "paper_3")

tools = (
    jc.simulate.sampler(grid, model, mean, lognormal=True),
    jc.prepare_counts(grid, exposure, spurious=spurious),
)
runs = jc.simulate.ensemble(
    jax.random.key(2), poisson, poisson_maps, args=tools, percentiles=(2.5, 97.5)
)
terms = {
    "integral constraint": constraint,
    "signal's shot noise": jc.shot_noise_vector(grid, exposure) / mean,
    "spurious shot noise": jc.spurious_bias(grid, exposure, spurious) / mean**2,
}
draw_bias(runs, terms, "paper_4")
draw_reconstruction(runs, "paper_5")
