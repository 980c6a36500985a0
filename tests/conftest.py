import os
from pathlib import Path

import jax
import pytest

# The tests spend their time compiling small programs, not running them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's default: no float64 at all."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def data():
    """The folder of real observations."""
    folder = os.environ.get("JAXCORR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXCORR_DATA does not name the folder of real observations")
    return Path(folder)
