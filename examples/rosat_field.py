"""A ROSAT pointing through the command: sources excluded, a plane removed, the background free.

FOLDER holds counts.fits.gz, exposure.fits.gz and background.fits.gz.
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import options
from scipy import ndimage

from jaxcorr.cli import main

args = options(__doc__, "folder")
files = {x: Path(args.folder, f"{x}.fits.gz") for x in ("counts", "exposure", "background")}
counts, exposure = (fits.getdata(files[x]).astype(float) for x in ("counts", "exposure"))
counts *= exposure > 0

# A simple source finder: peaks that stand 5σ above the rate of their surroundings.
surroundings = ndimage.gaussian_filter(counts, 16) / ndimage.gaussian_filter(exposure, 16).clip(1)
level = surroundings * exposure
excess = ndimage.gaussian_filter(counts - level, 3)
significance = excess / np.sqrt(
    ndimage.gaussian_filter(level, 3 / 2**0.5).clip(1e-3) / (36 * np.pi)
)
peaks = np.argwhere((significance == ndimage.maximum_filter(significance, 9)) & (significance > 5))
args.output.mkdir(parents=True, exist_ok=True)
sources = args.output / "rosat_sources.reg"
strengths = significance[tuple(peaks.T)]
radii = np.where(strengths < strengths.max(), 12, 100)  # The brightest is a cluster of galaxies.
circles = [f"circle({x + 1},{y + 1},{r})" for (y, x), r in zip(peaks, radii, strict=True)]
sources.write_text("\n".join(["image", *circles, ""]))

line = ["estimate", files["counts"], "--exposure", files["exposure"]]
line += ["--background", files["background"], "--free-background", "--exclude", sources]
line += ["--trend", 1, "--unit", "arcmin", "--rebin", 8 if args.quick else 4]
line += ["--bins", 15, "--max-sep", 90, "--reference", "pairs", *["--errors"] * (not args.quick)]
line += ["-o", args.output / "rosat.ecsv", "--plot", args.output / "rosat.png"]
print("jaxcorr", *line)
sys.exit(main([str(word) for word in line]))
