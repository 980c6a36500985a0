"""Builds the native kernel. If that fails the install still succeeds, and every sum runs on XLA."""

import importlib.util
import os
import platform
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("jaxcorr/sums/tree/kernel")
# These let loops with roots, comparisons and sums vectorise. None needs OpenMP's library.
FLAGS = ["-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
FLAGS += ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden"]
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS.append("-mprefer-vector-width=512")
# With this set, a warning or a failed build is an error.
STRICT = os.environ.get("JAXCORR_STRICT_BUILD", "0") not in ("", "0")

jaxlib = importlib.util.find_spec("jaxlib")
headers = ["-isystem", str(Path(jaxlib.origin).with_name("include"))] if jaxlib else []

# It is a plain shared library, which `native.py` loads with ctypes, so it suits every Python.
kernel = Extension(
    "jaxcorr.sums.tree.kernel.pairs",
    [(FOLDER / "kernel.cc").as_posix()],
    depends=sorted(header.as_posix() for header in FOLDER.glob("*.h")),
    extra_compile_args=[*FLAGS, *headers, "-pthread", "-Wall", "-Wextra", *["-Werror"] * STRICT],
    extra_link_args=["-pthread"],
    optional=not STRICT,
    py_limited_api=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
