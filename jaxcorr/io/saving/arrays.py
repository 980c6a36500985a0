"""The container of saved results and plans: an `.npz` of plain arrays, with one entry of JSON."""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxcorr.support.files import PathLike
from jaxcorr.support.limits import require_memory

FORMAT_VERSION = 5
# An array is compressed if so many of its numbers shrink to less than this share.
PROBED, WORTHWHILE = 2**13, 0.9
# What ends the names of the first map's entries, and of the second's.
SUFFIXES = ("", "_b")

Arrays: TypeAlias = dict[str, np.ndarray]
# Plain JSON data, as a user's options or a file gave it.
Settings: TypeAlias = dict[str, Any]


class State(NamedTuple):
    """All that a file holds."""

    arrays: Arrays
    description: Settings


class _NewerFormat(ValueError):
    """The file comes from a later release. The message follows the file's name."""


def entries_for(attributes: str, prefix: str = "") -> dict[str, str]:
    """A part of the format: each entry of a file, with the attribute that it holds."""
    return {prefix + name: name for name in attributes.split()}


def written(source: object, entries: Mapping[str, str]) -> dict[str, Any]:
    """The entries that a source holds. It may be None, and so hold none."""
    found = {entry: getattr(source, name, None) for entry, name in entries.items()}
    return {entry: x for entry, x in found.items() if x is not None}


def read(stored: Mapping[str, Any], entries: Mapping[str, str]) -> dict[str, Any]:
    """The attributes that are stored."""
    return {name: stored[entry] for entry, name in entries.items() if entry in stored}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays of a part, under the names that they have in the whole."""
    return {prefix + name: x for name, x in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def zipped(arrays: Arrays, description: Settings) -> bytes:
    """The archive, without the arrays that are None."""
    text = json.dumps({"format_version": FORMAT_VERSION, **description})
    entries = arrays | {"description": np.frombuffer(text.encode(), np.uint8)}
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in entries.items():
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


def unzipped(content: bytes) -> State:
    """The inverse of `zipped`, for every version up to this one."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    require_memory("The saved file", size, "Check where it came from")
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    description = json.loads(arrays["description"].tobytes())
    if (version := description["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise _NewerFormat(
            f"has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade jaxcorr."
        )
    return State(arrays, description)


@contextlib.contextmanager
def opening(path: PathLike, kind: str, advice: str) -> Iterator[None]:
    """Turn whatever a damaged or foreign file causes into one error that names it."""
    damaged = KeyError, OSError, EOFError, TypeError, ValueError, zipfile.BadZipFile, zlib.error
    try:
        yield
    except _NewerFormat as error:
        raise ValueError(f"{path} {error}") from error
    except damaged as error:
        raise ValueError(f"{path} is not a whole {kind} ({error}). {advice}") from error
