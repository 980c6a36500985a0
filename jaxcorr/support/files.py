"""Writing files so that a failure loses nothing."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise ValueError if `path` cannot be written, or is one of the inputs under any name."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file to write.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    for source in inputs:
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise ValueError(f"{path} is an input, and is never overwritten; choose another name.")


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace `path` in one step, so that it holds either its old content or all of the new."""
    path = Path(path).resolve()
    draft = path.with_name(f".jaxcorr-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
