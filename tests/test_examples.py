"""Each example runs, and improves on where it starts."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {  # what it needs, and the least that it gains in dB
    "fista.py": (None, 15),
    "plug_and_play.py": (None, 15),
    "sigpy_app.py": ("sigpy", 12),
    "unrolled_network.py": ("torch", 3),
}


@pytest.mark.script
@pytest.mark.parametrize("name", EXAMPLES)
def test_it_runs(name, tmp_path):
    package, least_gain = EXAMPLES[name]
    if package and not find_spec(package):
        pytest.skip(f"{package} is not installed")
    command = [sys.executable, ROOT / "examples" / name]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    before, after = map(float, re.findall(r": (\S+) dB", run.stdout))
    assert after > before + least_gain


def test_each_is_tested_and_linked_from_the_manual():
    assert {file.name for file in ROOT.glob("examples/*.py")} == {*EXAMPLES, "phantom.py"}
    manual = (ROOT / "docs/toolbox.md").read_text()
    assert all(f"](../examples/{name})" in manual for name in EXAMPLES)
    assert len((ROOT / "examples/fista.py").read_text().splitlines()) <= 20
