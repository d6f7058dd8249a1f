"""Time for an iteration, and peak memory, as frames, pixels and coils grow."""

import argparse
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend import CpuBackend
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import PeakMemory, format_bytes

Setting = tuple[int, int, int]  # frames, side, coils
_MOST_RUNS = sized(7, 1)
_PAIRS: dict[str, tuple[Setting, Setting]] = {
    "10 to 100 frames": ((10, 128, 8), (100, 128, 8)),
    "20 to 200 frames": ((20, 128, 8), (200, 128, 8)),
    "100² to 320² pixels": ((20, 100, 8), (20, 320, 8)),
    "2 to 20 coils": ((20, 128, 2), (20, 128, 20)),
}
_TINY_PAIRS = {"2 to 4 frames": ((2, 48, 2), (4, 48, 2))}
_LARGEST: Setting = sized((100, 256, 16), (4, 48, 2))


def measure(setting: Setting) -> tuple[float, int, float]:
    """Seconds an iteration; bytes, k-space included; and the whole process's peak over k-space."""
    frames, side, coils = setting
    at_start = psutil.Process().memory_info().rss
    scan = simulate(perfusion_phantom(side, frames), "lines", side // 8, coils)
    with PeakMemory() as memory:
        steps = [
            np.diff(cr.reconstruct(scan, backend=CpuBackend()).history.seconds)
            for _ in range(int(np.clip(8e7 // scan.kspace.size, 1, _MOST_RUNS)))
        ]
    # Runs are identical, and other work on the machine only adds time: so each iteration's least.
    seconds = np.min(steps, axis=0).mean()
    return (
        seconds,
        memory.peak - at_start,
        1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scan.kspace.nbytes,
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        rows = []
        for name, settings in sized(_PAIRS, _TINY_PAIRS).items():
            before, after = fresh.map(measure, settings)
            rows.append((name, f"{after[0] / before[0]:.2f}×", f"{after[1] / before[1]:.1f}×"))
        print(markdown_table(("", "time for an iteration", "memory"), rows))
        _, used, ratio = fresh.submit(measure, _LARGEST).result()
    frames, side, coils = _LARGEST
    print(
        f"{side}×{side}×{frames} frames, {coils} coils: {format_bytes(used)};"
        f" the process peaks at {ratio:.2f}× its k-space"
    )


if __name__ == "__main__":
    main()
