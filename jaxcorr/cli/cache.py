"""Keeping the command's compiled programs between runs, in JAX's persistent cache."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

OFF_VARIABLE = "JAXCORR_NO_CACHE"
MAX_BYTES = 2**28


def cache_folder() -> Path:
    """The folder for this user."""
    if named := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(named, "jaxcorr")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxcorr"


def usable_folder() -> Path | None:
    """That folder, made ready; or None if the cache is off or cannot be used."""
    # JAX bounds the cache, and shares it between runs, only with filelock.
    if os.environ.get(OFF_VARIABLE, "0") not in ("", "0") or not importlib.util.find_spec(
        "filelock"
    ):
        return None
    try:
        folder = cache_folder()
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    # What is in the cache gets run, so it must be this user's own.
    own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    if not own or not os.access(folder, os.W_OK):
        return None
    _remove_halves(folder)
    return folder


def _remove_halves(folder: Path) -> None:
    """An entry is two files. If a run ended between them, JAX could never write another."""
    from filelock import FileLock

    with contextlib.suppress(OSError), FileLock(folder / ".lockfile", timeout=1):
        names = set(os.listdir(folder))
        for name in names:
            key, _, kind = name.rpartition("-")
            if kind in ("cache", "atime") and not {f"{key}-cache", f"{key}-atime"} <= names:
                (folder / name).unlink()


def _in_use() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"]


def is_complaint(message: str) -> bool:
    """Whether a warning is about the cache. JAX then compiles afresh, so it can be started anew."""
    if "persistent compilation cache" not in message:
        return False
    if "Error reading" in message and str(cache_folder()) == _in_use():
        with contextlib.suppress(OSError):
            for entry in (*cache_folder().glob("*-cache"), *cache_folder().glob("*-atime")):
                entry.unlink(missing_ok=True)
    return True


@contextlib.contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """Use the cache meanwhile, unless it is off or unusable, or the user has given JAX another."""
    folder = usable_folder() if wanted and not _in_use() else None
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MAX_BYTES,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values: dict[str, object]) -> None:
        if folder is not None:
            for name, value in values.items():
                jax.config.update(name, value)
            compilation_cache.reset_cache()

    apply(settings)
    try:
        yield
    finally:
        apply(before)
