"""What a TreeCorr user would run on the ROSAT field: FOLDER BIN_WIDTH BINS, in pixels."""

import sys

import numpy as np
import treecorr
from astropy.io import fits

folder, width, bins = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
counts, exposure, background = (
    fits.getdata(f"{folder}/{name}.fits.gz").astype(float)
    for name in ("counts", "exposure", "background")
)
y, x = np.nonzero(exposure > 0)
weights = exposure[y, x]
rate = (counts - background)[y, x] / weights
pairs = treecorr.KKCorrelation(min_sep=1e-9, max_sep=width * bins, nbins=bins, bin_type="Linear")
pairs.process(treecorr.Catalog(x=x, y=y, w=weights, k=rate - np.average(rate, weights=weights)))
print(*pairs.xi)
