"""cupyrecon doctor"""

import argparse
import importlib.metadata
import platform
from collections.abc import Callable
from functools import partial

import numpy as np

import cupyrecon
from cupyrecon.api.mri import reconstruct
from cupyrecon.backend import NumpyBackend, nvml, usable_backends
from cupyrecon.backend.base import Backend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.cuda import CudaBackend, trials
from cupyrecon.backend.cuda.device import device_count
from cupyrecon.backend.cuda.gridding import load_cufinufft
from cupyrecon.backend.cuda.verdicts import Verdict
from cupyrecon.backend.steps import Steps
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.errors import BackendError
from cupyrecon.methods import KtSLR
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import available_memory, format_bytes, usable_threads

_LIBRARIES = (
    "numpy",
    "scipy",
    "finufft",
    "h5py",
    "distributed",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "cufinufft",
)
_SHAPE, _COILS = (5, 35, 27), 3  # no multiple of a block, a warp or a SIMD vector
_LEAST_DB, _RECONSTRUCTION_ERROR = 15.0, 1e-2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def _describe_machine() -> None:
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    libraries = ", ".join(f"{name} {installed[name]}" for name in _LIBRARIES if name in installed)
    print(
        f"cupyrecon {cupyrecon.__version__}, Python {platform.python_version()},"
        f" {platform.platform()}"
    )
    print(f"libraries: {libraries}")
    print(f"host: {usable_threads()} threads, {format_bytes(available_memory())} of memory free")
    print(
        f"NVIDIA driver: {nvml.driver_version() or 'none'}; visible GPUs:"
        f" {len(nvml.visible_gpus())}"
    )


def _step(name: str, dtype: type, backend: Backend) -> list[HostArray]:
    with backend.active():
        return Steps(backend, _SHAPE, _COILS, dtype).prepare(name).outputs(backend)


def _reconstruction(backend: Backend) -> list[HostArray]:
    truth = perfusion_phantom(32, 8)
    image = reconstruct(
        simulate(truth, "golden", 12, _COILS), method=KtSLR(iterations=20), backend=backend
    ).image
    if (quality := ser_db(image, truth)) < _LEAST_DB:
        raise ArithmeticError(f"the image has a signal-to-error ratio of only {quality:.1f} dB")
    return [image]


def _failures(backend: Backend, references: dict[str, list[HostArray]]) -> tuple[int, list[str]]:
    checks: dict[str, tuple[Callable[[Backend], list[HostArray]], float]] = {
        f"{name}, {np.dtype(dtype)}": (partial(_step, name, dtype), allowed_disagreement(dtype))
        for name in Steps.NAMES
        for dtype in (np.complex64, np.complex128)
    }
    checks["a small reconstruction"] = (_reconstruction, _RECONSTRUCTION_ERROR)
    failures = []
    for name, (check, allowed) in checks.items():
        try:
            if name not in references:
                references[name] = check(NumpyBackend())
            if (error := disagreement(check(backend), references[name])) > allowed:
                failures.append(f"{name}: differs from the reference by {error:.1e}")
        except Exception as error:  # the point is to list everything that is wrong
            failures.append(f"{name}: {type(error).__name__}: {error}")
    return len(checks), failures


def _check(backend: Backend, label: str, references: dict[str, list[HostArray]]) -> bool:
    count, failures = _failures(backend, references)
    print(f"{label}: {count - len(failures)} of {count} checks pass")
    for failure in failures:
        print(f"  FAILED {failure}")
    return not failures


def _verdict_line(verdict: Verdict) -> str:
    if verdict.fault:
        return f"  FAILED {verdict.step}: {verdict.fault}"
    speed = f", at {verdict.gain:.2g}× the library path's speed" if verdict.gain else ""
    path = "tuned" if verdict.is_tuned else "library"
    return f"  {path:7} {verdict.step}: agrees to {verdict.error:.0e}{speed}"


def _show_verdicts(backend: CudaBackend) -> bool:
    """Each is found afresh, and kept for later runs."""
    print(f"{backend.describe()}: the path that runs take, as kept in {backend.verdicts.folder}")
    usual, healthy = trials.at_usual_sizes(), True
    if isinstance(refusal := load_cufinufft(backend.xp), Exception):
        print(f"  library gridding of large frames: on the host. cuFINUFFT fails with: {refusal}")
    else:
        usual += [trials.gridding(ndim, np.dtype(np.complex64)) for ndim in (2, 3)]
    for trial in usual:
        try:
            with backend.active():
                verdict = backend.judge(trial)
        except Exception as error:  # then it is the library path that fails, or the device
            verdict = Verdict(trial.step, f"{type(error).__name__}: {error}")
        print(_verdict_line(verdict), flush=True)
        healthy &= not verdict.fault
    return healthy


def _check_gpu(number: int, references: dict[str, list[HostArray]]) -> bool:
    try:
        backend = CudaBackend(number)
    except BackendError as error:
        print(f"cuda:{number}: not usable: {error}")
        return True
    label = f"{backend.describe()}, {format_bytes(backend.free_memory())} free"
    # The library path goes first, as a fault in a tuned kernel may stop the device.
    return all(
        [
            _check(backend.on_path("library"), f"{label}, library path", references),
            _show_verdicts(backend),
            _check(backend.on_path("tuned"), f"{label}, tuned path", references),
        ]
    )


def run(arguments: argparse.Namespace) -> int:
    _describe_machine()
    references: dict[str, list[HostArray]] = {}
    passed = []
    for name, found in usable_backends().items():
        if isinstance(found, BackendError):
            print(f"{name}: not usable: {found}")
        elif isinstance(found, CudaBackend):
            passed += [_check_gpu(number, references) for number in range(device_count(found.xp))]
        else:
            label = f"{found.describe()}, {format_bytes(found.free_memory())} free"
            passed.append(_check(found, label, references))
    return 0 if all(passed) else 1
