"""Keeping the command's compiled programs between runs, in JAX's persistent cache."""

import contextlib
import importlib.util
import os
import shutil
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
    return folder if own and os.access(folder, os.W_OK) else None


def _in_use() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"]


def is_complaint(message: str) -> bool:
    """Whether a warning is JAX's about the cache. It compiles afresh, so nothing is lost."""
    return "persistent compilation cache" in message


def start_anew() -> None:
    """Discard our folder, if it is in use: JAX never replaces an entry that it cannot read."""
    if _in_use() == str(folder := cache_folder()):
        shutil.rmtree(folder, ignore_errors=True)
        usable_folder()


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
