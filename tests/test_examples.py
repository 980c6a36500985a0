"""Every example, at a small size, and all the code in the manual."""

import re
import subprocess
import sys
from pathlib import Path

import manual
import numpy as np
import pytest
from files import table

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/common.py"})
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, tmp_path, plain_environment, request):
    files = [request.getfixturevalue("data") / "rosat"] if "rosat" in example.stem else []
    if example.stem == "healpix_map":
        header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4}
        maps = {
            "map": np.random.default_rng(0).normal(size=192),
            "mask": 1.0 * (np.arange(192) > 40),
        }
        files = [table(tmp_path / name, header, T=values) for name, values in maps.items()]
    command = [sys.executable, example, *files, "--quick", "--output", tmp_path]
    done = subprocess.run(command, env=plain_environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout)
    assert len(list(tmp_path.glob("*.png"))) == (5 if example.stem == "paper_figures" else 1)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_manual(page, tmp_path, plain_environment):
    printed = manual.printed(page, tmp_path, plain_environment)
    assert printed and not re.search(r"\bnan\b", "".join(printed))
    for now, shown in zip(printed, manual.shown(page), strict=True):
        assert manual.agree(now, shown), f"Run `python tests/manual.py {page}`; it prints:\n{now}"
    if page.parent.name == "tutorials":
        assert manual.figures(page) and all((tmp_path / x).exists() for x in manual.figures(page))


def test_an_output_that_is_out_of_date_is_noticed():
    assert manual.agree("length [ 1.20 -0.  ] of 12\n", "length [1.21 0.] of 12")
    for other in ("1.22 of 12", "-1.20 of 12", "1.20 of 13", "nan of 12", "1.20 in 12", ""):
        assert not manual.agree("1.20 of 12", other)
