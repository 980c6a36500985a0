"""Runs a page of the manual, and compares what its blocks print with what the page shows.

A block's output is the `text` block straight after it. Python blocks run on every page, and shell
blocks only in the tutorials. To write a page's outputs and figures afresh:

    python tests/manual.py docs/tutorials/xray.md
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

BLOCK = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)")
SEPARATOR = "\f\n"
# Processors round differently, which may change a number by this share, or its last digit by one.
ROUND_OFF = Decimal("0.002")


def blocks(page):
    is_tutorial = page.parent.name == "tutorials"
    return [x for x in BLOCK.finditer(page.read_text()) if is_tutorial or x[1] == "python"]


def shown(page):
    return [block[3] or "" for block in blocks(page)]


def figures(page):
    """Those that a tutorial shows, and so must draw."""
    return re.findall(r"!\[.*\]\((\w+\.png)\)", page.read_text())


def printed(page, folder, environment):
    """What each block prints, when they run in turn in one process."""
    code = []
    for block in blocks(page):
        shell = f"import subprocess; subprocess.run({block[2]!r}, shell=True, check=True)"
        code += [block[2] if block[1] == "python" else shell, f"print(end={SEPARATOR!r})"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    done = subprocess.run(
        [sys.executable, "-u", "-c", "\n".join(code)],
        cwd=folder,
        env=environment | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert page.parent.name != "tutorials" or "warning" not in done.stderr.lower(), done.stderr
    # The command's line on the engine names the processor's instructions and threads.
    return re.sub("# engine: .*\n", "", done.stdout).split(SEPARATOR)[:-1]


def agree(first, second):
    """Whether two outputs have the same words, and the same numbers but for round-off."""
    first, second = (NUMBER.split(text) for text in (first, second))
    words = [[x.split() for x in parts[::2]] for parts in (first, second)]
    if words[0] != words[1]:
        return False
    for a, b in zip(map(Decimal, first[1::2]), map(Decimal, second[1::2]), strict=True):
        digit = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
        if abs(a - b) > max(digit * (digit < 1), ROUND_OFF * abs(a)):
            return False
    return True


def update(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        outputs = printed(page, folder, os.environ | {"MPLBACKEND": "Agg"})
        for name in figures(page):
            shutil.copy(Path(folder, name), page.parent)
    for block, output in reversed([*zip(blocks(page), outputs, strict=True)]):
        after = f"\n```text\n{output}```\n" if output else ""
        text = text[: block.end(2)] + "```\n" + after + text[block.end() :]
    page.write_text(text)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        update(Path(argument))
