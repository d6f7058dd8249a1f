"""Set-up off the grid runs on the device where it can, and on the host otherwise."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend, select_backend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.cuda import spreading, trials
from cupyrecon.backend.gridding import HostGridding
from cupyrecon.backend.steps import Steps
from tests.emulated import emulated_gpus
from tests.helpers import DTYPES, error, noise, small_scan

pytestmark = pytest.mark.proof

METHOD = cr.KtSLR(iterations=2, noise=0.01, block=4, subbands=False)


def miss(scan):
    images = (cr.reconstruct(scan, method=METHOD, backend=b).image for b in ("cuda", "cpu"))
    return error(*images)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("grid", [(21,), (12, 9), (12, 12), (45, 13), (7, 8, 9)], ids=str)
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


@pytest.fixture
def large_frames(monkeypatch):
    monkeypatch.setattr(spreading, "_MOST_SAMPLES", 0)


def test_small_frames_take_a_few_launches_in_all_and_no_cufinufft():
    with emulated_gpus(has_cufinufft=False) as machine:
        assert miss(small_scan("golden", 2, 16, 8, 8)[1]) < 1e-3
    assert machine.launches["spread_samples"] == 3


def test_samples_on_the_edge_or_beyond_it_or_all_in_one_place_are_gridded(machine):
    angles = np.pi * np.array([[1, -1], [-1, 1], [1, 1], [2.5, -3], [0.999999, 0], *[[0, 0]] * 300])
    samples, found = noise(1, 5, len(angles), dtype=np.complex64), []
    for backend in (select_backend("cuda"), NumpyBackend()):
        gridding = backend.gridding((1, 13, 40), np.complex64, 5, len(angles))
        images = gridding.grid_frames([angles], slice(0, 1), backend.to_device(samples))
        again = gridding.sample_frames([angles], slice(0, 1), images)
        found.append([backend.to_host(images), backend.to_host(again)[..., :5]])
    assert machine.launches["interpolate_samples"]
    assert disagreement(*found) < 3e-5


@pytest.mark.usefixtures("large_frames")
@pytest.mark.parametrize("has_cufinufft", [True, False])
def test_large_frames_are_cufinuffts_or_else_the_hosts(has_cufinufft):
    with emulated_gpus(has_cufinufft=has_cufinufft) as machine:
        assert miss(small_scan("golden", 2, 16, 4, 8)[1]) < 1e-3
    assert ("cufinufft" in machine.launches) == has_cufinufft


@pytest.mark.usefixtures("large_frames")
def test_a_plan_that_fails_is_retried_as_a_lack_of_memory(machine, monkeypatch, caplog):
    import cufinufft

    plan, failures = cufinufft.Plan, [RuntimeError("Error creating plan.")] * 2

    def scarce(*arguments, **options):
        if failures:
            raise failures.pop()
        return plan(*arguments, **options)

    monkeypatch.setattr(cufinufft, "Plan", scarce)
    with caplog.at_level("INFO"):
        assert miss(small_scan("golden", 2, 16, 4, 8)[1]) < 1e-3
    assert "smaller chunks" in caplog.text


def test_a_plan_that_finds_no_memory_in_its_trial_leaves_no_verdict():
    with emulated_gpus(1 << 20, path="auto") as machine:
        backend, trial = select_backend("cuda"), trials.gridding(3, np.dtype(np.complex64))
        machine.taken_by_others = 1 << 18
        with pytest.raises(RuntimeError, match="Error creating plan") as raised:
            backend.judge(trial)
        assert backend.is_out_of_memory(raised.value)
        assert backend.verdicts.find(trial.step) is None


@pytest.mark.usefixtures("large_frames")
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
