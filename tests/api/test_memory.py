"""The estimate that jobs are admitted by, against what they allocate."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.api.memory import job_bytes
from cupyrecon.backend import CpuBackend
from tests.helpers import small_scan


@pytest.mark.parametrize(
    "method",
    [
        cr.KtSLR(),
        cr.KtSLR(quality="best"),
        cr.KtSLR(solver="admm"),
        cr.LPlusS(),
        cr.NonconvexCS(wavelet_weight=1),
        cr.NLRCS(),
        cr.PlugAndPlay(cr.shrink),
    ],
)
def test_the_estimate_covers_each_method(method):
    scan, backend = small_scan("lines", 2, 96, 24, 24)[1], CpuBackend(1)
    method, backend.work_bytes = replace(method, iterations=2), 1 << 19
    cr.reconstruct(small_scan()[1], method=method, backend=backend)  # imports are no part of it
    tracemalloc.start()
    try:
        cr.reconstruct(scan, method=method, backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / job_bytes(scan, method, np.dtype(np.complex64)) < 1
