import subprocess
import sys

from cupyrecon.atomic import PARTIAL_PREFIX, staged
from cupyrecon.batching.runner import _claimed

KILLED = """
import os, pathlib, sys
from cupyrecon.atomic import staged
with staged(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("an image")
    os._exit(9)
"""


def test_what_a_killed_run_left_is_cleared_at_once_but_a_living_writer_is_spared(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.nii"], check=False)
    (tmp_path / ".cupyrecon" / "part" / f"{PARTIAL_PREFIX}0a1b2c").mkdir(parents=True)
    assert len(list(tmp_path.rglob(f"{PARTIAL_PREFIX}*"))) == 2
    with staged(tmp_path / "b.nii") as partial, _claimed(tmp_path):
        assert list(tmp_path.rglob(f"{PARTIAL_PREFIX}*")) == [partial.parent]
        partial.write_text("another")
    assert (tmp_path / "b.nii").read_text() == "another"
