import os
from pathlib import Path

import jax
import jaxtyping
import pytest

jaxtyping.install_import_hook("jaxcorr", "shapes.checked")

# The tests spend their time compiling small programs, not running them.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version__.startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"  # Later releases reject this flag.
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ["JAXCORR_NO_CACHE"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's default: no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def plain_environment():
    """The environment for a subprocess that should run as it would for a user."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}


@pytest.fixture
def data():
    """The folder of real observations."""
    folder = os.environ.get("JAXCORR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXCORR_DATA does not name the folder of real observations")
    return Path(folder)


@pytest.fixture
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
