"""Every format on a disk that fills up, which a limit on the size of files stands in for."""

import subprocess
import sys

from cupyrecon.io.saving import OUTPUT_FORMATS

WRITER = """
import resource, signal, sys
import matplotlib.figure, numpy as np, cupyrecon as cr
images = np.random.default_rng(0).random((12, 64, 64)).astype(np.complex64)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (100, 5000):  # within the header, and within the images
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for ending in sys.argv[1:]:
        try:
            cr.save(f"out.{ending}", images)
        except cr.RunError as error:
            print(error)
"""


def test_a_write_that_fails_is_one_error_and_leaves_nothing(tmp_path):
    command = [sys.executable, "-B", "-c", WRITER, *OUTPUT_FORMATS]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    expected = [f"cannot write out.{ending}: File too large" for ending in OUTPUT_FORMATS]
    assert run.stdout.splitlines() == 2 * expected
    assert not list(tmp_path.iterdir())
