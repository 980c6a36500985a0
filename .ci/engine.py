"""Check that an installation sums a large job on the engine named, and says so if on XLA."""

import sys
import warnings

import numpy as np

import jaxcorr as jc

wanted, count = sys.argv[1], 20_000
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for step in (1.0, 2.0):
        points = jc.Points(step * np.arange(count), [0.5 * step, 2.5 * step])
    pairs = float(jc.pair_sums(points, np.ones(count))[points.bins.visible][0])
notices = [str(each.message) for each in caught if "native kernel" in str(each.message)]
print(points.engine.name, *notices)
assert points.engine.name.split()[0] == wanted and len(notices) == (wanted == "xla")
assert pairs == 4 * count - 6
