"""The correlation function of a HEALPix map under a mask, and the size of the correction."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

import jaxcorr as jc

jax.config.update("jax_enable_x64", True)
args = options(__doc__, "map", "mask")
data = jc.io.read(args.map, jc.linear_edges(0, 180, 8 if args.quick else 36), mask=args.mask)
result = jc.estimate(data.geometry, data.values, data.weights)

valid = np.asarray(result.valid)
correction = (result.field_correlation - result.naive)[valid]
share = np.abs(correction).max() / np.ptp(result.field_correlation[valid])
print(
    f"{data.geometry.size:,} pixels; the correction changes the shape by {share:.2%} of its range"
)

figure, axes = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
jc.plot.estimate(result, axes[0], unit="deg")
axes[1].plot(result.separation[valid], correction)
axes[1].set(xlabel="separation [deg]", ylabel="change of shape")
save(figure, args.output, "healpix_map")
