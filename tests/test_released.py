"""What has been released stays. `released.json` only ever grows."""

import json
from pathlib import Path

import pytest
import surface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize(("path", "listed"), RELEASED["arguments"].items())
def test_arguments(path, listed):
    now = [each.replace(" ", "") for each in surface.arguments(surface.resolve(path))]
    positional = [each for each in listed.split() if not each.startswith("*")]
    # An argument that was required may gain a default.
    now = [each.partition("=")[0] if each.partition("=")[0] in positional else each for each in now]
    assert now[: len(positional)] == positional and set(listed.split()) <= set(now)
    assert all("=" in each for each in set(now) - set(listed.split()))


@pytest.mark.parametrize(("path", "listed"), RELEASED["attributes"].items())
def test_attributes(path, listed):
    cls = surface.resolve(path)
    now = surface.attributes(cls)
    assert now == listed.split() if issubclass(cls, tuple) else set(listed.split()) <= set(now)


@pytest.mark.parametrize(("command", "listed"), RELEASED["flags"].items())
def test_flags(command, listed):
    assert set(listed.split()) <= set(surface.flags()[command])
