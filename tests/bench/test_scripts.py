"""Every script in benchmarks/ runs to its end, at a tiny size."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.bart import BART
from tests.helpers import CUPYRECON

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(p.stem for p in ROOT.glob("benchmarks/*.py") if "__main__" in p.read_text())
ARGUMENTS = {  # of each run, for a script that needs any
    "fit_weights": ["{folder}/scores.json --flawed 1 --clean 1 --scanned 1 --large 1 --unseen 1"],
    "flawed": ["--scans 1"],
    "gpu_setup": ["--against HEAD"],
    "gpu_start": ["--against HEAD"],
    "large": ["volumes --bart 0.001 4", f"radial {shlex.quote(shlex.join(CUPYRECON))}"],
    "map_cost": ["--repeats 1"],
    "peers": ["--plot {folder}/curves.png"],
    "picture": ["{folder}/scan.png"],
    "stack_memory": ["--format h5 --iterations 2", "--format cfl --iterations 2"],
    "sweep": ["--scans 1"],
    "toolbox": ["--rounds 1"],
}
NEEDS_BART = ("large", "multiband", "subspace", "time_curves", "without_maps")


@pytest.mark.script
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_runs_and_prints_figures(name, tmp_path):
    if name in NEEDS_BART and not shutil.which(BART):
        pytest.skip("BART is not installed")
    tiny = os.environ | {"TINY_BENCHMARKS": "1", "CUPYRECON_DATA": str(tmp_path)}
    for arguments in ARGUMENTS.get(name, [""]):
        words = [word.format(folder=tmp_path) for word in shlex.split(arguments)]
        command = [sys.executable, "-m", f"benchmarks.{name}", *words]
        run = subprocess.run(command, cwd=ROOT, env=tiny, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        assert re.search(r"\d", run.stdout)
        assert not re.search(r"\bnan\b", run.stdout)
