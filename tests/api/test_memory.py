"""The estimate that jobs are admitted by, against what they allocate."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.api.memory import job_bytes, most_job_bytes, registration_bytes, sample_bytes
from cupyrecon.api.scans import checked_part
from cupyrecon.backend import CpuBackend
from tests.helpers import prepared, small_scan
from tests.motion.bodies import scan_of


@pytest.mark.parametrize(
    "method",
    [
        cr.KtSLR(),
        cr.KtSLR(quality="best"),
        cr.KtSLR(solver="paced", follow_phase=False),
        cr.KtSLR(follow_phase=True),
        cr.KtSLR(solver="admm"),
        cr.LPlusS(),
        cr.NonconvexCS(wavelet_weight=1),
        cr.NLRCS(),
        cr.PlugAndPlay(cr.shrink),
    ],
)
def test_the_estimate_covers_each_method(method):
    scan, backend = small_scan("lines", 2, 96, 24, 24)[1], CpuBackend(1)
    is_paced = getattr(method, "follow_phase", None) is not None  # its last arrays come late
    method, backend.work_bytes = replace(method, iterations=30 if is_paced else 2), 1 << 19
    # Imports are no part of it.
    cr.reconstruct(small_scan(size=16, frames=2)[1], method=method, backend=backend)
    tracemalloc.start()
    try:
        cr.reconstruct(scan, method=method, backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / job_bytes(scan, method, np.dtype(np.complex64)) < 1


@pytest.mark.parametrize("coils", [1, 16])
def test_the_estimate_covers_a_long_radial_scan(coils):
    """Its samples take far more than its images."""
    scan, method = small_scan("golden", coils, 16, 1, 2400)[1], cr.KtSLR(iterations=2)
    (backend := CpuBackend(1)).work_bytes = 1 << 19
    part = checked_part(replace(scan, sens=None), {}, {"spokes_per_frame": 600})
    cr.reconstruct(small_scan("golden")[1], method=method, backend=backend)  # for the imports
    tracemalloc.start()
    try:
        cr.reconstruct(part, method=method, backend=backend)
        peak = tracemalloc.get_traced_memory()[1] + part.kspace.nbytes
    finally:
        tracemalloc.stop()
    estimate = most_job_bytes(part, method, np.dtype(np.complex64)) + sample_bytes(part)
    assert 0.5 < peak / estimate < 1


def test_frames_that_are_still_to_be_cut_are_counted():
    scan, single = small_scan("golden", 1, 16, 1, 2400)[1], np.dtype(np.complex64)
    before = checked_part(scan, {}, {"spokes_per_frame": 12})
    assert job_bytes(before, cr.KtSLR(), single) == job_bytes(prepared(before), cr.KtSLR(), single)


@pytest.mark.parametrize("grid", [(96, 96), (48, 48, 16)])
def test_the_estimates_cover_motion(grid):
    (truth, scan), backend = scan_of(3, "lines", grid), CpuBackend(1)
    method, backend.work_bytes = (
        cr.KtSLR(compensate_motion=True, follow_phase=False, iterations=12),
        1 << 19,
    )
    series = truth.astype(np.complex64)
    for run, estimate in (
        (
            lambda: cr.reconstruct(scan, method=method, backend=backend),
            job_bytes(scan, method, series.dtype),
        ),
        (
            lambda: cr.register(series, backend=backend),
            registration_bytes(series.shape, series.dtype, whole_field=True),
        ),
    ):
        run()  # for the imports
        tracemalloc.start()
        try:
            run()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert 0.5 < peak / estimate < 1
