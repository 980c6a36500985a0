"""The command's cache of compiled programs."""

import subprocess
import sys

import numpy as np
import pytest


@pytest.mark.slow
def test_the_commands_cache_is_used_and_is_harmless_when_damaged_or_absent(
    tmp_path, plain_environment
):
    np.save(tmp_path / "map.npy", np.random.default_rng(0).normal(size=(6, 7)))
    folder = tmp_path / "cache/jaxcorr"
    plain_environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # The command would use that one.

    def start(*words, home=folder.parent):
        environment = plain_environment | {"XDG_CACHE_HOME": str(home), "JAXCORR_NO_CACHE": ""}
        line = [sys.executable, "-m", "jaxcorr", "estimate", "map.npy", "--unit", "pix", *words]
        return subprocess.Popen(
            line, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )

    def output(worker):
        return [
            x for x in worker.communicate()[0].splitlines() if b" ... " not in x
        ], worker.returncode

    right = output(start("--no-cache"))
    assert right[1] == 0 and not folder.exists()
    assert list(map(output, [start(), start()])) == [right] * 2
    entries = list(folder.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert entries and list(map(output, [start(), start(home=tmp_path / "map.npy")])) == [right] * 2
    assert all(entry.read_bytes() != b"damaged" for entry in folder.glob("*-cache"))
