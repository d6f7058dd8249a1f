"""The CUDA backend's promises, on the emulated device: transfers, waits, memory and devices."""

import gc
import sys
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.api.memory import job_bytes, run_bytes
from cupyrecon.api.scans import calibrated
from cupyrecon.backend import select_backend
from cupyrecon.calibration import joint
from cupyrecon.errors import BackendError, TooLargeError
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.placement import Placement
from cupyrecon.solvers.driver import REVIEW_EVERY
from cupyrecon.solvers.momentum import Momentum
from tests.emulated import emulated_gpus
from tests.emulated.libraries import HANDLE_BYTES
from tests.helpers import error, folded_scan, prepared, small_scan

QUICK = cr.KtSLR(iterations=10)
BRIEF = cr.KtSLR(iterations=4, noise=0.01)  # for large scans: it runs no pilot
# The paced solver also moves a field of motion, twice in a run. tests/motion counts that.
UNPACED = replace(QUICK, solver="momentum")
RUNS = {
    "heavy-ball": (cr.KtSLR(solver="heavy-ball"), "lines", 4),
    "motion": (cr.KtSLR(quality="best", solver="momentum"), "lines", 1),
    "toeplitz": (cr.KtSLR(solver="heavy-ball"), "golden", 2),
    "admm, closed form": (cr.KtSLR(solver="admm", periodic_time=True), "lines", 1),
    "admm, cg": (cr.KtSLR(solver="admm", cg_steps=2), "lines", 4),
    "mm": (cr.KtSLR(solver="mm"), "lines", 1),
    "lpluss": (cr.LPlusS(), "lines", 4),
    "chartrand": (cr.NonconvexCS(wavelet_weight=1, reweighted=True, inner=4), "lines", 1),
    "nlrcs": (cr.NLRCS(group=8, reach=3, regroup_every=4), "lines", 1),
}


def traffic(machine, method, scan, iterations):
    gc.collect()
    machine.reset()
    cr.reconstruct(scan, method=replace(method, iterations=iterations, tolerance=0), backend="cuda")
    return len(machine.uploads), len(machine.downloads), machine.syncs, machine.peak[0]


def assert_within_budget(machine, method, scan):
    short, long = (traffic(machine, method, scan, n) for n in (15, 15 + 4 * REVIEW_EVERY))
    assert np.subtract(long, short)[:3].tolist() == [0, 4, 4], "transfers inside the loop"
    assert long[3] <= short[3] * 1.02, "memory grows with the iterations"
    images = machine.downloads.count(8 * len(scan.kspace) * np.prod(scan.grid))
    assert images == (3 if isinstance(method, cr.LPlusS) else 1)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.proof
def test_iterations_stay_on_the_device(machine, name):
    method, pattern, coils = RUNS[name]
    assert_within_budget(machine, method, small_scan(pattern, coils, 24, 4, 8)[1])


@pytest.mark.parametrize("name", ["toeplitz", "nlrcs"])
def test_iterations_stay_on_the_device_on_the_library_path(name):
    method, pattern, coils = RUNS[name]
    with emulated_gpus(path="library") as machine:
        assert_within_budget(machine, method, small_scan(pattern, coils, 24, 4, 8)[1])


@pytest.mark.parametrize("name", [*RUNS, "no maps"])
def test_the_library_path_agrees_with_numpy(name):
    method, pattern, coils = RUNS.get(name, RUNS["toeplitz"])
    scan = small_scan(pattern, coils, 17, 3, 12)[1]
    scan = replace(scan, sens=None) if name == "no maps" else scan
    options = {"method": replace(method, iterations=4), "precision": "double"}
    with emulated_gpus(path="library"):
        ours, reference = (
            cr.reconstruct(scan, backend=b, **options).image for b in ("cuda", "numpy")
        )
    assert error(ours, reference) < (
        1e-3 if name == "no maps" else 1e-7
    )  # maps are fitted in single


# The paced solver takes more in the one iteration that begins its sparse term.
@pytest.mark.parametrize(("solver", "summary"), [("momentum", np.max), ("paced", np.mean)])
def test_an_iteration_takes_at_most_15_calls(machine, solver, summary):
    calls, scan = [], small_scan("golden", 2, 32, 4, 8)[1]
    cr.reconstruct(
        scan,
        method=replace(BRIEF, iterations=15, solver=solver, compensate_motion=False),
        backend="cuda",
        callback=lambda at: calls.append(machine.launches.total()),
    )
    assert summary(np.diff(calls)) <= 15


@pytest.mark.parametrize("path", [pytest.param("tuned", marks=pytest.mark.proof), "library"])
def test_the_paced_solver_agrees_with_numpy_and_moves_only_scalars(path):
    scan, seen = small_scan("lines", 2, 17, 6, 8)[1], []
    method = cr.KtSLR(follow_phase=True, planned_iterations=30, iterations=35, smoothing=0.5)
    method = replace(method, compensate_motion=False)  # tests/motion counts what that moves
    with emulated_gpus(path=path) as machine:

        def note(at):
            seen.append((len(machine.downloads), sum(machine.uploads) + sum(machine.downloads)))

        ours = cr.reconstruct(
            scan, method=method, backend="cuda", precision="double", callback=note
        )
    downloads, size = np.subtract(seen[-1], seen[0])
    assert downloads <= 2 * len(seen) // REVIEW_EVERY
    assert size < 100 * len(seen)
    reference = cr.reconstruct(scan, method=method, backend="numpy", precision="double")
    assert error(ours.image, reference.image) < 1e-6


def test_iterations_stay_on_the_device_for_a_still_image(machine):
    assert_within_budget(machine, cr.KtSLR(), small_scan("lines", 4, 24, 1, 12)[1])


@pytest.mark.proof
def test_iterations_stay_on_the_device_with_two_sets_of_maps(machine):
    kspace = folded_scan()[1][:2]
    scan = Acquisition(kspace, sens=cr.reconstruct(kspace, method=QUICK, backend="cpu").sens)
    assert len(scan.sens) == 2
    method = cr.KtSLR(solver="heavy-ball")
    short, long = (traffic(machine, method, scan, n) for n in (15, 15 + 4 * REVIEW_EVERY))
    assert np.subtract(long, short)[:3].tolist() == [0, 4, 4]


@pytest.mark.parametrize("kind", ["lines", "golden", "two time axes"])
@pytest.mark.proof
def test_iterations_stay_on_the_device_with_a_basis_or_two_time_axes(machine, kind):
    truth, scan = small_scan("golden" if kind == "golden" else "lines", 2, 16, 8, 8)
    if kind == "two time axes":
        scan = replace(scan, placement=Placement(second_time=2, periodic=True))
    else:
        scan = replace(scan, basis=np.linalg.svd(truth.reshape(8, -1))[0][:, :3] * 1j)
    unpaced = replace(BRIEF, solver="momentum")
    short, long = (traffic(machine, unpaced, scan, n) for n in (5, 5 + REVIEW_EVERY))
    assert np.subtract(long, short)[:3].tolist() == [0, 1, 1]
    images = (cr.reconstruct(scan, method=BRIEF, backend=b).image for b in ("cuda", "numpy"))
    assert error(*images) < 1e-3


def test_a_learnt_basis_and_gating_take_arrays_on_the_device(machine):
    scan, options = small_scan("lines", 2, 16, 8, 8)[1], {"method": BRIEF, "basis": "auto:2"}
    options |= {"sens": scan.sens, "gate": np.sin(np.arange(8.0)), "phases": 3}
    image = cr.reconstruct(machine.upload(scan.kspace), **options).image
    assert error(image.get(), cr.reconstruct(scan.kspace, backend="cpu", **options).image) < 2e-3


def test_a_hidden_transfer_would_be_seen(machine, monkeypatch):
    step = Momentum.step

    def peeking(solver, iteration):
        float(solver.image().real[0, 0, 0])
        return step(solver, iteration)

    monkeypatch.setattr(Momentum, "step", peeking)
    with pytest.raises(AssertionError, match="transfers inside the loop"):
        assert_within_budget(machine, BRIEF, small_scan(size=16, frames=2)[1])


def test_kspace_goes_up_once_the_image_comes_down_once_and_nothing_stays(machine):
    truth, scan = small_scan()
    for _ in range(2):
        machine.reset()
        cr.reconstruct(scan, method=UNPACED, backend="cuda")
        assert sum(machine.uploads) < 1.01 * (scan.kspace.nbytes + scan.sens.nbytes)
        assert sum(machine.downloads) < 1.01 * 8 * truth.size
        assert machine.used == [0]


@pytest.mark.proof
def test_device_arrays_stay_on_their_own_device():
    scan = small_scan(size=64, frames=24)[1]
    with emulated_gpus(1 << 32, 1 << 30, path="library") as machine:
        cupy = sys.modules["cupy"]
        with cupy.cuda.Device(1):
            kspace, sens = cupy.asarray(scan.kspace), cupy.asarray(scan.sens)
        machine.reset()
        image = cr.reconstruct(kspace, sens=sens, method=UNPACED).image
        assert isinstance(image, cupy.ndarray)
        assert (image.device.id, machine.current, machine.peak[0]) == (1, 0, 0)
        # The mask and the samples that noise is measured on travel; k-space does not.
        assert sum(machine.downloads) + sum(machine.uploads) < scan.kspace.nbytes / 2
        assert error(image.get(), cr.reconstruct(scan, method=UNPACED, backend="cpu").image) < 1e-3
        assert cr.reconstruct(kspace, sens=sens, method=QUICK, backend="cpu").image.device.id == 1
        with pytest.raises(BackendError, match="the data is on cuda:1"):
            cr.reconstruct(kspace, sens=sens, backend="cuda:0")


class Tensor:
    """Another library's GPU array, which speaks only DLPack."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def __array_namespace__(self):
        return type("library", (), {"from_dlpack": Tensor})


def test_other_tensors_come_and_go_through_dlpack(machine):
    scan = small_scan(coils=1)[1]
    image = cr.reconstruct(Tensor(machine.upload(scan.kspace)), method=QUICK).image
    assert isinstance(image, Tensor)
    assert (
        error(image.__dlpack__().get(), cr.reconstruct(scan, method=QUICK, backend="cpu").image)
        < 1e-3
    )


@pytest.mark.parametrize("path", ["tuned", "library"])
@pytest.mark.parametrize("pattern", ["lines", "golden"])
@pytest.mark.proof
def test_work_is_chunked_to_fit_the_estimate(pattern, path, caplog):
    scan, single = small_scan(pattern, 8, 32, 12)[1], np.dtype(np.complex64)
    needed = job_bytes(scan, BRIEF, single)
    with emulated_gpus():
        for_libraries = run_bytes(scan, BRIEF, single, select_backend("cuda")) - needed
    with (
        emulated_gpus(int(1.3 * needed) + for_libraries, path=path) as machine,
        caplog.at_level("INFO"),
    ):
        if path == "tuned":  # it takes no handles
            machine.taken_by_others = 2 * HANDLE_BYTES
        image = cr.reconstruct(scan, method=BRIEF, backend="cuda").image
    assert "smaller chunks" not in caplog.text
    assert error(image, cr.reconstruct(scan, method=BRIEF, backend="cpu").image) < 1e-3
    with (
        emulated_gpus(needed + for_libraries // 2),
        pytest.raises(TooLargeError, match=r"needs about \d+ MiB"),
    ):
        cr.reconstruct(scan, method=BRIEF, backend="cuda")


@pytest.mark.proof
def test_running_out_of_memory_retries_in_smaller_chunks_and_then_gives_the_size(caplog):
    scan = small_scan("lines", 8, 32, 12)[1]
    needed = job_bytes(scan, BRIEF, np.dtype(np.complex64))
    with emulated_gpus(1 << 30) as machine, caplog.at_level("INFO"):
        machine.taken_by_others = (1 << 30) - int(1.3 * needed)
        image = cr.reconstruct(scan, method=BRIEF, backend="cuda").image
        assert "smaller chunks" in caplog.text
        assert error(image, cr.reconstruct(scan, method=BRIEF, backend="cpu").image) < 1e-3
        machine.taken_by_others = (1 << 30) - needed // 4
        with pytest.raises(cr.RunError, match=r"even in small chunks.*needs about \d+ MiB"):
            cr.reconstruct(scan, method=BRIEF, backend="cuda")


@pytest.mark.proof
def test_the_calls_and_waits_of_set_up_do_not_grow_with_frames_or_coils(machine, monkeypatch):
    monkeypatch.setattr(joint, "_SETTLED", np.inf)  # so that both take as many rounds
    counts = []
    for coils, frames in ((2, 4), (5, 9)):
        scan = replace(small_scan("golden", coils, 16, frames, 6)[1], sens=None)
        machine.reset()
        calibrated(prepared(scan), QUICK, select_backend("cuda"), np.dtype(np.complex64))
        counts.append((machine.launches.total(), machine.syncs))
    assert counts[0] == counts[1]
    assert counts[0][0] < 800
    assert counts[0][1] <= 6
