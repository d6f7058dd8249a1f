"""What a default run asks of a GPU and of the host before its first iteration, beside a release.

Calls and waits are counted on the emulated device, as in `gpu_counts`. The host's time is that of
NumPy and of Python's launches, on one thread: the processor's time outside the emulator. Each
version runs in a process of its own, both at once, after a tiny scan that loads everything.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import FunctionType
from typing import Any

from benchmarks.sizes import sized

SIZE, FRAMES, COILS = sized((256, 40, 16), (24, 4, 2))
ROOT = Path(__file__).parents[1]
STAGES = {"prepared": "preparing the samples", "calibrated": "coil maps", "iterating": "the rest"}


class HostClock:
    """It stands still within the functions that it is told to leave out."""

    def __init__(self) -> None:
        self._depth, self._left_out = 0, 0.0

    def __call__(self) -> float:
        return time.thread_time() - self._left_out

    def _without(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def left_out(*arguments: Any, **keywords: Any) -> Any:
            began, self._depth = self._depth or time.thread_time(), self._depth + 1
            try:
                return function(*arguments, **keywords)
            finally:
                self._depth -= 1
                self._left_out += 0 if self._depth else time.thread_time() - began

        return left_out

    def leave_out(self, *owners: Any) -> None:
        for owner in owners:
            for name, member in list(vars(owner).items()):
                if isinstance(member, FunctionType | functools.partial):
                    setattr(owner, name, self._without(member))


class EnoughError(Exception):
    pass


def measure() -> dict[str, list[float]]:
    """Calls, waits and the host's seconds from the start, at the end of each stage."""
    import cupyrecon as cr
    from cupyrecon.api import mri, run
    from cupyrecon.mri.phantoms import perfusion_phantom
    from cupyrecon.mri.simulation import simulate
    from tests.emulated import arrays, emulated_gpus, kernels, machine

    clock, marks = HostClock(), {}

    def mark(stage: str) -> None:
        marks[stage] = [gpu.launches.total(), gpu.syncs, clock() - began]

    def marking(step: Callable[..., Any], *arguments: Any) -> Any:
        result = step(*arguments)
        mark(step.__name__)
        return result

    def stop(*arguments: Any) -> None:
        mark("iterating")
        raise EnoughError

    mri.prepared = functools.partial(marking, mri.prepared)
    mri.calibrated = functools.partial(marking, mri.calibrated)
    run.iterate = stop
    with emulated_gpus(16 << 30) as gpu:
        cupy, plan = sys.modules["cupy"], sys.modules["cufinufft"].Plan
        arrays.ndarray.__del__ = lambda array: vars(array).clear()  # CuPy would keep its memory
        clock.leave_out(machine.Machine, arrays.ndarray, kernels.RawKernel, plan)
        cupy.asarray = gpu.upload
        clock.leave_out(cupy, sys.modules["cupyx.scipy"].fft)
        for size, frames in ((32, 4), (SIZE, FRAMES)):
            scan = replace(
                simulate(perfusion_phantom(size, frames), "golden", 20, COILS), sens=None
            )
            gpu.reset()
            began = clock()
            with suppress(EnoughError):
                cr.reconstruct(scan, backend="cuda")
    return marks


def measure_in(folder: str) -> None:
    """With the package in this folder, and not the installed one."""
    sys.meta_path[:] = [own for own in sys.meta_path if "editable" not in type(own).__module__]
    sys.path.insert(0, folder)
    print(json.dumps(measure()))


def marks_of(revision: str | None) -> dict[str, list[float]]:
    """None stands for the working tree."""
    with tempfile.TemporaryDirectory() as folder:
        pack = ["git", "archive", revision] if revision else ["tar", "-c"]
        packed = subprocess.check_output([*pack, "cupyrecon", "kernels"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        Path(folder, "kernels").rename(Path(folder, "cupyrecon", "backend", "kernels"))
        call = f"from benchmarks.gpu_setup import measure_in; measure_in({folder!r})"
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "CUPYRECON_THREADS": "1"}
        printed = subprocess.check_output([sys.executable, "-c", call], cwd=ROOT, env=one_thread)
    return json.loads(printed)


def main() -> None:
    import numpy as np

    from cupyrecon.bench.tables import markdown_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="d82f6a7", help="a git revision [release 0.2.0]")
    with ThreadPoolExecutor(2) as pool:
        versions = list(pool.map(marks_of, [None, parser.parse_args().against]))
    ends = np.array([[[0, 0, 0], *(marks[stage] for stage in STAGES)] for marks in versions])
    spans = {name: ends[:, n + 1] - ends[:, n] for n, name in enumerate(STAGES.values())}
    spans["set-up: those two"] = ends[:, 3] - ends[:, 1]
    rows = [
        (
            name,
            f"{now[0]:.0f} ({then[0]:.0f})",
            f"{now[1]:.0f} ({then[1]:.0f})",
            f"{now[2] / then[2]:.2f}× of {then[2]:.2f} s",
        )
        for name, (now, then) in spans.items()
    ]
    case = f"{SIZE}² × {FRAMES}, {COILS} coils"
    print(markdown_table((case, "calls (earlier)", "waits (earlier)", "the host's time"), rows))


if __name__ == "__main__":
    main()
