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
from cupyrecon.backend.cuda import CudaBackend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.steps import Steps, allowed_disagreement, disagreement
from cupyrecon.errors import BackendError
from cupyrecon.methods import KtSLR
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import available_memory, format_bytes, usable_threads

_LIBRARIES = ("numpy", "scipy", "finufft", "h5py", "distributed", "cupy-cuda12x", "cupy-cuda13x")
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


def run(arguments: argparse.Namespace) -> int:
    _describe_machine()
    references: dict[str, list[HostArray]] = {}
    healthy = True
    for name, found in usable_backends().items():
        if isinstance(found, BackendError):
            print(f"{name}: not usable: {found}")
            continue
        for backend in found.on_each_device() if isinstance(found, CudaBackend) else [found]:
            count, failures = _failures(backend, references)
            print(
                f"{backend.describe()}, {format_bytes(backend.free_memory())} free:"
                f" {count - len(failures)} of {count} checks pass"
            )
            for failure in failures:
                print(f"  FAILED {failure}")
            healthy &= not failures
    return 0 if healthy else 1
