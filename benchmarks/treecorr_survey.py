"""Landy–Szalay with jackknife errors, as a TreeCorr user would write it. Prints w and its error."""

import sys

import numpy as np
import treecorr

folder, patches = sys.argv[1], int(sys.argv[2])
columns = {"ra_col": "RA", "dec_col": "DEC", "ra_units": "deg", "dec_units": "deg"}
randoms = treecorr.Catalog(f"{folder}/randoms.fits", npatch=patches, **columns)
objects = treecorr.Catalog(f"{folder}/objects.fits", patch_centers=randoms.patch_centers, **columns)
bins = {"min_sep": 0.01, "max_sep": 3, "nbins": 15, "sep_units": "deg"}
dd, dr, rr = (treecorr.NNCorrelation(**bins) for _ in range(3))
dd.process(objects)
dr.process(objects, randoms)
rr.process(randoms)
w = dd.calculateXi(rr=rr, dr=dr)[0]
print(*w, *np.sqrt(np.diag(dd.estimate_cov("jackknife", cross_patch_weight="match"))))
