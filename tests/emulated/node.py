"""A node of emulated GPUs for every process that a command starts, with faults in mid-scan."""

import atexit
import os
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]
SIDE = 32  # only scans of this size meet a fault, and so not those that warm a worker


def node_with(folder, *faults, poison=None):
    """The environment of such a node. GPU n stops in its first `faults[n]` solves. A part with
    `poison` frames stops any GPU. Each solve adds its backend and GPU to `folder`/solves."""
    (folder := Path(folder).absolute()).mkdir()
    for number, count in enumerate(faults):
        for turn in range(count):
            (folder / f"GPU-{number}.{turn}").touch()
    call = f"install({str(folder)!r}, {len(faults)}, {poison})"
    (folder / "sitecustomize.py").write_text(f"from tests.emulated.node import install\n{call}")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    environment["DASK_DISTRIBUTED__DIAGNOSTICS__NVML"] = "False"  # it asks more than is emulated
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    return environment


def install(folder, gpus, poison):
    import pytest

    from cupyrecon.job import Settings
    from tests.emulated import emulated_gpus
    from tests.emulated.nvml import gpu, install_nvml

    with mock.patch.dict(os.environ):  # which keeps CUDA_VISIBLE_DEVICES
        install_nvml(pytest.MonkeyPatch(), [gpu(number, 1 << 32) for number in range(gpus)])
    emulation = emulated_gpus(path="library", cache=folder)
    machine, reconstruct = emulation.__enter__(), Settings.reconstruct
    atexit.register(emulation.__exit__, None, None, None)

    def troubled(settings, part, method, backend, *arguments, **keywords):
        own = os.environ.get("CUDA_VISIBLE_DEVICES", "GPU-0")
        is_watched = part.given.grid[0] == SIDE
        if is_watched and backend.name == "cuda" and not machine.stops_at:
            fault = next(Path(folder).glob(f"{own}.*"), None)
            if fault or len(part.given.kspace) == poison:
                machine.stops_at = "descend"
            if fault:
                fault.unlink(missing_ok=True)
        result = reconstruct(settings, part, method, backend, *arguments, **keywords)
        if is_watched:
            with Path(folder, "solves").open("a") as solves:
                solves.write(f"{backend.name} {own}\n")
        return result

    Settings.reconstruct = troubled
