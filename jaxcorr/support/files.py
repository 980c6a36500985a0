"""Writing files so that a failure loses nothing."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Name this file in any error of the system, which would name a draft or nothing."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"Cannot write {path}: {error.strerror or error}.")
        named.errno = error.errno
        raise named from error


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise an error if `path` cannot be written, or is one of the inputs under any name."""
    path = Path(path)
    with writing_to(path):
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is a folder or a device; give the name of a file to write.")
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
        if path.exists() and any(Path(x).exists() and path.samefile(x) for x in inputs):
            raise ValueError(f"{path} is an input, and is never overwritten; choose another name.")
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
        # Only a trial is sure: a folder's permissions do not tell of a read-only disk.
        tempfile.TemporaryFile(dir=path.resolve().parent).close()


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace `path` in one step, so that it holds either its old content or all of the new."""
    target = Path(path).resolve()
    draft = target.with_name(f".jaxcorr-{secrets.token_hex(8)}.tmp")
    with writing_to(path):
        try:
            with open(draft, "xb") as stream:
                if target.exists():  # First, so that private content is never open to others.
                    shutil.copymode(target, draft)
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
