"""Cut a real map into small tiles, and recover the whole map's correlation function from them.

The map is the U.S. Geological Survey's elevation model of the Jacksboro fault, which comes with
matplotlib. Its cells are 3 arcseconds a side.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from matplotlib.cbook import get_sample_data

import jaxcorr as jc

jax.config.update("jax_enable_x64", True)
args = options(__doc__)
side, cell = 21, (0.0925, 0.0743)  # In km, at a latitude of 36.6°.
heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
rows, columns = np.array(heights.shape) // side
heights = heights[: rows * side, : columns * side]
tiles = heights.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side, side)

edges = jc.linear_edges(0, 2.1, 14)
whole = jc.estimate(jc.Grid(heights.shape, edges, spacing=cell), heights)
joint = jc.stack(jax.vmap(jc.prepare(jc.Grid((side, side), edges, spacing=cell)))(tiles))

# No field measures the constant, so every curve is set to zero in the first bin.
truth, ours, naive = (x - x[0] for x in (whole.correlation, joint.correlation, joint.naive))
for name, curve in {"naive": naive, "corrected": ours}.items():
    print(f"{name}: off by up to {np.abs(curve - truth).max() / np.ptp(truth):.0%} of the range")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.imshow(heights, cmap="terrain", aspect=cell[0] / cell[1])
left.hlines(side * np.arange(1, rows) - 0.5, 0, columns * side - 1, color="k", linewidth=0.3)
left.vlines(side * np.arange(1, columns) - 0.5, 0, rows * side - 1, color="k", linewidth=0.3)
left.set(xticks=[], yticks=[], title=f"Jacksboro fault (USGS), in {len(tiles)} tiles")
r, errors = joint.separation, joint.relative_to((0, 0.1)).error
right.plot(r, truth, "k-", label="the whole map")
right.plot(r, naive, "s--", color="C1", markersize=4, label="tiles, naive")
right.errorbar(r, ours, errors, fmt="o", markersize=4, label="tiles, corrected")
right.set(xlabel="separation [km]", ylabel="C, less its first bin [m²]")
right.legend()
save(figure, args.output, "terrain_tiles")
