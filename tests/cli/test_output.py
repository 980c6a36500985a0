"""What the command writes, to files and to the terminal."""

import errno
import io
import os
import stat
import sys
import tempfile

import numpy as np
import pytest
from astropy.table import Table
from files import run

from jaxcorr.cli import main
from jaxcorr.support.files import write_atomically

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")
ROWS = np.random.default_rng(0).random((40, 3))


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("outputs", ["-o a.ecsv", "--plot a.png", "--periodic 1 -o folder/"])
def test_an_unwritable_place_is_named_before_anything_is_read(outputs, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EROFS))
    assert run(f"estimate absent.csv {outputs}") == 1
    name = outputs.split()[-1].rstrip("/")
    assert f"Cannot write {name}: Read-only file system" in capsys.readouterr().err


def test_a_rewritten_file_keeps_its_mode_and_a_failure_names_it(tmp_path, monkeypatch):
    path = tmp_path / "a.ecsv"
    path.touch(0o600)
    write_atomically(path, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="Cannot write a.ecsv: No space") as caught:
        write_atomically("a.ecsv", b"newer")
    assert caught.value.errno == errno.ENOSPC
    assert path.read_bytes() == b"new" and os.listdir() == ["a.ecsv"]


def test_names_neither_control_the_terminal_nor_need_its_encoding(monkeypatch, capsys):
    name = "a\x1b[2J\nb.csv"
    Table(ROWS, names=["x", "y", "δ18O"]).write(name, format="ascii.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    assert main(["estimate", name, "--bins", "3"]) == 0
    assert main(["stack", name]) == 1
    with pytest.raises(SystemExit):
        main(["demo", name])
    shown, messages = raw.getvalue().decode(), capsys.readouterr().err
    assert "a [2J b.csv" in shown and r"\u03b418O" in shown and messages.count("a [2J b.csv") == 2
    assert "\x1b" not in shown + messages
