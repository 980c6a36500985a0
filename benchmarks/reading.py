"""Reading large catalogues, beside the libraries that only parse them."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import agree, alone, best, header, peak_gib, row
from jaxcorr.io.reading.formats.detect import read_sheet
from jaxcorr.io.reading.surveys import read_objects
from jaxcorr.options.reading import CatalogueOptions

ROWS = int(float(os.environ.get("JAXCORR_ROWS", "1e7")))


def points(path):
    """The checked positions and weights, which are all that a measurement needs of the file."""
    (table,) = read_objects(CatalogueOptions(path=path, weights="weight"))
    return table.sampling.coordinates, table.weights


def columns(path):
    """Every column as contiguous floats in the machine's own byte order."""
    sheet = read_sheet(path)
    sheet.fetch(sheet.columns)
    return [sheet.cells(column) for column in sheet.columns]


def large_tables():
    """Three positions and a weight in each row. The file is in the system's cache."""
    import fitsio
    import pyarrow.csv

    def natively(path):
        records = fitsio.read(path)
        return [records[name].astype(float) for name in names]

    names = "x", "y", "z", "weight"
    numbers = np.random.default_rng(0).uniform(1, 500, (4, ROWS)).round(6)
    header(f"{ROWS:,} rows", "Its library, s", "Columns, s", "Ratio", "Checked points, s", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        text, binary = (str(Path(folder, name)) for name in ("a.csv", "a.fits"))
        pyarrow.csv.write_csv(pyarrow.table(list(numbers), names), text)
        fitsio.write(binary, np.rec.fromarrays(numbers, names=names))
        for kind, path, parse in [
            ("CSV, pyarrow", text, pyarrow.csv.read_csv),
            ("FITS, fitsio", binary, fitsio.read),
            ("FITS, fitsio and then to native floats", binary, natively),
        ]:
            agree(np.column_stack(points(path)), numbers.T, 1e-12)
            theirs, bare, checked = best(*(partial(f, path) for f in (parse, columns, points)))
            row(kind, theirs, bare, bare / theirs, checked, checked / theirs)


def added_memory(path):
    before = peak_gib()
    count = len(points(path)[1])
    return count, peak_gib() - before


def write_wide(text, binary):
    import fitsio

    names = ["x", "y", "z", "weight", *(f"band{k}" for k in range(296))]
    part = np.random.default_rng(0).uniform(1, 1000, (1000, len(names)))
    lines = "".join(",".join(f"{x:.3f}" for x in each) + "\n" for each in part)
    with open(text, "w") as file, fitsio.FITS(binary, "rw") as table:
        file.write(",".join(names) + "\n")
        records = np.rec.fromarrays(part.T, names=names)
        for k in range(ROWS // 10_000):
            file.write(lines)
            (table[-1].append if k else table.write)(records)


def wide_tables():
    """Four columns of 300."""
    header("Format", "File, GiB", "Rows", "The four columns, GiB", "Added to the peak, GiB")
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("a.csv", "a.fits")]
        alone(write_wide, *paths)
        for kind, path in zip(("CSV", "FITS"), paths, strict=True):
            count, added = alone(added_memory, path)
            row(kind, os.path.getsize(path) / 2**30, f"{count:,}", 32 * count / 2**30, added)
