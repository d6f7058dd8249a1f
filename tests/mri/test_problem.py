from dataclasses import replace

import numpy as np
import pytest

from cupyrecon.backend import CpuBackend
from cupyrecon.mri.problem import pose
from tests.helpers import prepared, small_scan


@pytest.mark.parametrize("has_odd_frame", [False, True])
def test_a_few_frames_tell_the_norm_only_if_all_are_alike(has_odd_frame):
    scan = small_scan("golden", 4, 32, 20, 9)[1]
    if has_odd_frame:  # whose spokes lie in a narrow fan
        traj = scan.traj.copy()
        traj[1, ..., 0] *= 0.1
        scan = replace(scan, traj=traj)
    posed = pose(prepared(scan), CpuBackend(), np.complex64)
    of_all = posed.encoding.norm(posed.problem.normal)
    assert posed.problem.norm == pytest.approx(of_all, rel=0.015)
    assert (posed.problem.norm == of_all) == has_odd_frame
