"""Set-up off the grid runs on the device where it can, and on the host otherwise."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.cuda import trials
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.steps import Steps
from tests.emulated import emulated_gpus
from tests.helpers import DTYPES, error, small_scan

pytestmark = pytest.mark.proof

METHOD = cr.KtSLR(iterations=2, noise=0.01, block=4, subbands=False)


def miss(scan):
    images = (cr.reconstruct(scan, method=METHOD, backend=b).image for b in ("cuda", "cpu"))
    return error(*images)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("grid", [(21,), (12, 9), (16, 16), (7, 8, 9)], ids=str)
def test_each_transform_agrees_with_the_hosts(machine, grid, dtype):
    ours, hosts = (
        Steps(b, (2, *grid), 3, dtype).gridding().outputs(b)
        for b in (select_backend("cuda"), NumpyBackend())
    )
    assert disagreement(ours, hosts) < allowed_disagreement(dtype)


def test_nothing_is_gridded_on_the_host_not_even_for_coil_maps(machine, monkeypatch):
    truth, scan = small_scan("golden", 2, 16, 3, 24)
    monkeypatch.delattr(HostGridding, "_plan")
    image = cr.reconstruct(
        replace(scan, sens=None), method=cr.KtSLR(iterations=10), backend="cuda"
    ).image
    assert np.corrcoef(np.abs(image).ravel(), np.abs(truth).ravel())[0, 1] > 0.9


def test_without_cufinufft_the_host_grids():
    with emulated_gpus(has_cufinufft=False) as machine:
        assert miss(small_scan("golden", 2, 16, 4, 8)[1]) < 1e-3
    assert "cufinufft" not in machine.launches


def test_the_host_takes_over_when_cufinufft_fails(monkeypatch, caplog):
    def refuse(*arguments, **options):
        raise RuntimeError("Error creating plan.")

    with emulated_gpus(path="auto"), caplog.at_level("INFO"):
        import cufinufft

        assert select_backend("cuda").judge(trials.gridding(2, np.dtype(np.complex64))).is_tuned
        monkeypatch.setattr(cufinufft, "Plan", refuse)
        assert miss(small_scan("golden", 2, 16, 4, 8)[1]) < 1e-3
    assert "cuFINUFFT failed" in caplog.text


def test_a_grid_too_large_for_the_work_space_stays_on_the_host():
    with emulated_gpus(path="auto"):
        gridding = select_backend("cuda").gridding((1, 256, 256, 256), np.complex64, 16, 10**7)
    assert isinstance(gridding, HostGridding)


def test_a_large_gpus_trial_is_not_failed_by_rounding():
    with emulated_gpus(path="auto"):
        backend = select_backend("cuda")
        backend.gpu.multiprocessors = 132
        assert backend.judge(trials.gridding(1, np.dtype(np.complex64))).is_tuned
