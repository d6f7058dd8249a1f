"""Steps and whole reconstructions on every usable backend, side by side."""

import dataclasses
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cupyrecon.api.mri import reconstruct
from cupyrecon.backend import CpuBackend, usable_backends
from cupyrecon.backend.base import Backend
from cupyrecon.backend.comparison import allowed_disagreement, disagreement
from cupyrecon.backend.cuda import CudaBackend
from cupyrecon.backend.steps import Steps
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.limits import host_limits
from cupyrecon.bench.timing import Timing, gpu_usage, seconds_for
from cupyrecon.io.records import now, software_versions
from cupyrecon.methods import KtSLR
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate

FORMAT, VERSION = "cupyrecon benchmark", 1
BACKENDS = ("cuda", "cpu", "numpy")
GPU_PATHS = ("cuda tuned", "cuda library")  # "cuda" takes each step as its verdict says
_ALLOWED_DB = 0.1  # between two backends' images


@dataclass(frozen=True)
class Size:
    shape: Shape  # (frames, rows, columns)
    coils: int


SIZES = {
    "small": Size((8, 40, 40), 2),
    "medium": Size((24, 128, 128), 8),
    "large": Size((60, 256, 256), 16),
}


def _step_row(name: str, size: Size, backends: dict[str, Backend], repeats: int) -> dict[str, Any]:
    outputs: dict[str, list[HostArray]] = {}
    seconds: dict[str, list[float]] = {label: [] for label in backends}
    for _ in range(repeats):  # in turns, so that a drift in the machine falls on all alike
        for label, backend in backends.items():
            with backend.active():
                prepared = Steps(backend, size.shape, size.coils, np.complex64).prepare(name)
                # This call gives the values that are compared, and warms the caches as a run would.
                outputs[label] = prepared.outputs(backend)
                seconds[label].append(seconds_for(prepared.call, backend))
    errors = {label: disagreement(outputs[label], outputs["numpy"]) for label in backends}
    results = {
        label: dataclasses.asdict(Timing.of(seconds[label])) | {"error": errors[label]}
        for label in backends
    }
    return {
        "name": name,
        "kind": "step",
        "results": results,
        "agrees": max(errors.values()) <= allowed_disagreement(np.complex64),
    }


def _reconstruction_row(
    pattern: str, coils: int, size: Size, backends: dict[str, Backend], repeats: int
) -> dict[str, Any]:
    truth = perfusion_phantom(size.shape[1], size.shape[0])
    scan, results = simulate(truth, pattern, size.shape[1] // 6, coils), {}
    for label, backend in backends.items():
        reconstruct(scan, method=KtSLR(iterations=6), backend=backend)
        with gpu_usage(backend) as usage:
            # A result has been downloaded, so its own time includes all of the GPU's work.
            runs = [reconstruct(scan, backend=backend) for _ in range(repeats)]
        timing = dataclasses.asdict(Timing.of([run.seconds for run in runs]))
        results[label] = timing | {
            "ser_db": ser_db(runs[0].image, truth),
            **({"gpu": usage} if usage else {}),
        }
    agrees = bool(np.ptp([result["ser_db"] for result in results.values()]) <= _ALLOWED_DB)
    return {
        "name": f"{pattern}, {coils} coil{'s' * (coils > 1)}",
        "kind": "reconstruction",
        "results": results,
        "agrees": agrees,
    }


def run_suite(size: Size, repeats: int, progress: Callable[[int, int], None]) -> dict[str, Any]:
    """The content of the JSON report."""
    found = usable_backends()
    backends = {label: backend for label, backend in found.items() if isinstance(backend, Backend)}
    if isinstance(gpu := backends.get("cuda"), CudaBackend):
        backends |= {label: gpu.on_path(label.split()[1]) for label in GPU_PATHS}
    scans = [("grid-radial", 1), ("radial", 1), ("lines", size.coils), ("golden", size.coils)]
    jobs = [partial(_step_row, name, size, backends, 2 * repeats + 1) for name in Steps.NAMES]
    jobs += [partial(_reconstruction_row, *scan, size, backends, repeats) for scan in scans]
    rows = []
    for job in jobs:
        rows.append(job())
        progress(len(rows), len(jobs))
    cpu = backends.get("cpu")
    return {
        "format": FORMAT,
        "version": VERSION,
        "finished": now(),
        "platform": platform.platform(),
        "versions": software_versions(),
        "size": dataclasses.asdict(size),
        "backends": {
            label: b.describe() if isinstance(b, Backend) else f"not measured: {b}"
            for label, b in found.items()
        },
        "rows": rows,
        "limits": host_limits(cpu, size.shape, size.coils) if isinstance(cpu, CpuBackend) else {},
    }
