"""The container of saved results and plans: an `.npz` of plain arrays, with one entry of JSON."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxcorr.support.limits import require_memory

FORMAT_VERSION = 5
# An array is compressed if so many of its numbers shrink to less than this share.
PROBED, WORTHWHILE = 2**13, 0.9

Arrays: TypeAlias = dict[str, np.ndarray]
# Plain JSON data, as a user's options or a file gave it.
Settings: TypeAlias = dict[str, Any]


class NewerFormat(ValueError):
    """The file comes from a later release. The message follows the file's name."""


def zipped(arrays: Mapping[str, object], description: Settings) -> bytes:
    """The archive, without the arrays that are None."""
    text = json.dumps({"format_version": FORMAT_VERSION, **description})
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in {
            **arrays,
            "description": np.frombuffer(text.encode(), np.uint8),
        }.items():
            if array is not None:
                array = np.asarray(array)
                archive.compression = zipfile.ZIP_DEFLATED if _packs(array) else zipfile.ZIP_STORED
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, array, allow_pickle=False)
    return stream.getvalue()


def _packs(array: np.ndarray) -> bool:
    """Whether compressing is worth its time. Positions would shrink by a twentieth, and slowly."""
    sample = array.flat[:: max(1, array.size // PROBED)].tobytes()
    return array.size < PROBED or len(zlib.compress(sample, 1)) < WORTHWHILE * len(sample)


def unzipped(content: bytes) -> tuple[Arrays, Settings]:
    """The inverse of `zipped`, for every version up to this one."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    require_memory("The saved file", size, "Check where it came from")
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    description = json.loads(arrays["description"].tobytes())
    if (version := description["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise NewerFormat(
            f"has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade jaxcorr."
        )
    return arrays, description
