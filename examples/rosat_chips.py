"""A ROSAT pointing cut into 16 chips, each of which is given an offset that `groups` removes.

FOLDER holds counts.fits.gz, exposure.fits.gz and background.fits.gz.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from scipy import ndimage

import jaxcorr as jc

jax.config.update("jax_enable_x64", True)
args = options(__doc__, "folder")
files = {x: Path(args.folder, f"{x}.fits.gz") for x in ("counts", "exposure", "background")}
data = jc.io.read(
    files.pop("counts"),
    **files,
    rebin=8 if args.quick else 4,
    unit="arcmin",
    bins=16,
    max_sep=64,
)
seen = data.exposure > 0.3 * data.exposure.max()
exposure = np.where(seen, data.exposure, np.inf)
rate, noise = (data.values - data.spurious) / exposure, data.values / exposure**2
# The cores of the cluster of galaxies and of the brightest sources are masked.
smoothed = ndimage.gaussian_filter(rate, 1 if args.quick else 2)
seen &= smoothed < np.quantile(smoothed[seen], 0.97)
weights = data.exposure * seen

rows, columns = (4 * (x - x[seen].min()) // (np.ptp(x[seen]) + 1) for x in np.indices(rate.shape))
chips = (4 * rows + columns).clip(0, 15)
shifted = rate + np.random.default_rng(0).normal(0, rate[seen].mean(), 16)[chips]

plain, grouped = (
    jc.prepare(data.geometry, weights, noise_variance=noise, groups=x) for x in (None, chips)
)
change = np.abs(grouped(shifted).correlation - grouped(rate).correlation).max()
print(
    f"With groups, the offsets move the shape by {change / np.ptp(grouped(rate).correlation):.0e}."
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), width_ratios=[1, 1.3])
limits = np.quantile(shifted[seen], [0.02, 0.98])
left.imshow(np.where(seen, shifted, np.nan).clip(*limits), origin="lower")
left.set(title="The rate, with an offset on each chip", xticks=[], yticks=[])
for label, estimate, style in [
    ("With offsets, one mean removed", plain(shifted), "C3s-"),
    ("With offsets or without, groups removed", grouped(shifted), "C0o-"),
    ("Without offsets, one mean removed", plain(rate), "k--"),
]:
    shape = estimate.relative_to((20, 40)).correlation / plain(rate).mean ** 2
    right.plot(estimate.separation[1:], shape[1:], style, label=label)
right.set(xlabel="Separation (arcmin)", ylabel="C / mean², less its value at 20′ to 40′")
right.legend()
save(figure, args.output, "rosat_chips")
