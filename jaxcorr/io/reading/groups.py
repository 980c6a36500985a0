"""The groups of `--groups`: a column, a map of labels, or a grid's rows or columns."""

import numpy as np

from jaxcorr.geometry.groups import WORDS
from jaxcorr.geometry.labels import UNOBSERVED, flat_labels, numbered, require_labelled
from jaxcorr.io.reading.contents import Contents, Request
from jaxcorr.io.reading.formats.detect import is_file, read_contents
from jaxcorr.io.reading.maps import aligned
from jaxcorr.io.reading.placing import merging
from jaxcorr.support.files import PathLike
from jaxcorr.support.types import Bool


def map_groups(
    source: PathLike,
    main: Contents,
    observed: Bool[np.ndarray, "..."],
    rebin: int,
    kept: np.ndarray,
) -> np.ndarray:
    """The labels of the `kept` samples of a map, once those that were `observed` are rebinned."""
    if is_file(source):
        contents = read_contents(source, Request(pixels=main.unit == "pix"))
        given = aligned(str(source), contents, main)
    elif main.labels is not None:
        given = main.labels(str(source))
    elif source in WORDS:
        if main.healpix is not None or main.values.ndim != 2:
            raise ValueError(f"--groups {source} needs an image of two dimensions.")
        given = np.indices(main.values.shape)[WORDS[str(source)]]
    else:
        raise FileNotFoundError(f"{source} is not a file, nor 'rows' or 'columns'; check --groups.")
    labels, seen = flat_labels(given), observed.ravel()
    require_labelled(str(source), labels.mask & seen, "group")
    names, numbers = numbered(str(source), np.ma.array(labels, mask=~seen))
    if (blocks := merging(main, rebin)) is not None:
        fine, numbers = numbers[seen], np.full(kept.size, UNOBSERVED)
        numbers[blocks[0].ravel()[seen]] = fine
        if (numbers[blocks[0].ravel()[seen]] != fine).any():
            raise ValueError(
                f"--rebin {rebin} would merge samples of different groups, whose offsets differ; "
                "choose a factor that keeps to their borders, or drop it."
            )
    # A sample that is not observed may have any label.
    return np.array(names)[numbers].reshape(kept.shape)
