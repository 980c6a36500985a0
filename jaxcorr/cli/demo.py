"""`jaxcorr demo`: the bias, and its repair, on simulated fields."""

import jax
import numpy as np

import jaxcorr as jc
from jaxcorr.cli.commands import DemoCommand
from jaxcorr.cli.figures import figure_saved_to, plot_format
from jaxcorr.support.files import check_target

FIELDS = 10_000


def run(command: DemoCommand) -> int:
    """Simulate, estimate, and compare with the truth."""
    if command.plot:
        check_target(command.plot)
        plot_format(command.plot)
    print(f"Simulating {FIELDS:,} fields of 7' x 8' with a Gaussian correlation of length 3.9' ...")
    grid = jc.Grid((28, 32), jc.linear_edges(0, 10.3, 12), spacing=0.25, basis="linear")
    model = jc.models.Gaussian(1.0, 3.9)
    draw = jc.simulate.sampler(grid, model)
    plan = jc.prepare(grid)
    keys = jax.random.split(jax.random.key(0), FIELDS)
    joint = jc.stack(jax.jit(jax.vmap(lambda key: plan(draw(key))))(keys))

    # The constant cannot be measured, so the truth is given the zero that the estimates have.
    truth = np.asarray(model(joint.separation) - plan.expected(model).equations.level)
    naive, shape, error = map(np.asarray, (joint.naive, joint.field_correlation, joint.field_error))
    print("C less its mean over all the pairs in the field:\n")
    print(f"{'arcmin':>8}{'truth':>10}{'naive':>10}{'corrected':>19}")
    for row in zip(np.asarray(joint.separation), truth, naive, shape, error, strict=True):
        print("{:8.2f}{:10.3f}{:10.3f}{:10.3f} +- {:.3f}".format(*row))
    worst = [np.abs(curve - truth).max() / np.ptp(truth) for curve in (naive, shape)]
    print("\nLargest error, as a share of the range: naive {:.1%}, corrected {:.1%}".format(*worst))
    if command.plot:
        with figure_saved_to(command.plot) as figure:
            ax = figure.subplots()
            ax.plot(joint.separation, truth, color="k", label="truth")
            ax.plot(joint.separation, naive, "s--", color="C1", label="naive")
            ax.errorbar(joint.separation, shape, error, fmt="o", label="corrected")
            ax.set(xlabel="separation [arcmin]", ylabel="C less its mean over the field")
            ax.set_title(f"{FIELDS:,} simulated fields of 7′ × 8′, correlation length 3.9′")
            ax.legend()
    return 0
