"""What one iteration asks of a GPU, counted on the emulated device. These are counts, not times.

A library call, such as an FFT or a batched eigensolve, counts once, however many kernels it runs.
Bytes are the sizes of each call's arrays, so an array that is read and written counts once.
Operations are those of floating point in our own kernels, with a multiply-add as two.
The run is the default, without motion compensation. Its later iterations have the sparse term.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import format_bytes, usable_threads
from tests.emulated import emulated_gpus

SPAN = sized(30, 2)  # a whole number of cycles of block sizes and of stopping tests
SIZE, FRAMES = sized((128, 24), (24, 4))
CASES = sized((("golden", 8), ("lines", 8), ("radial", 1)), (("golden", 2),))
# NVIDIA's peak rates for the SXM modules: operations in single precision, and bytes, each second.
GPUS = {"V100": (15.7e12, 900e9), "A100": (19.5e12, 1555e9), "H100": (67e12, 3350e9)}


def counts(case: tuple[str, int], path: str) -> list[HostArray]:
    """Calls, bytes, waits and operations for each iteration: of the first ones, and of all."""
    scan, totals = simulate(perfusion_phantom(SIZE, FRAMES), case[0], 20, case[1]), []
    method = cr.KtSLR(compensate_motion=False, planned_iterations=sized(None, 2 * SPAN))
    known = cr.reconstruct(scan, method=method, backend="cpu").params  # the emulator runs no pilot

    def count(at: cr.Progress) -> None:
        totals.append((gpu.launches.total(), gpu.bytes_moved, gpu.syncs, gpu.operations))

    build = "counted" if path == "tuned" else "plain"
    with emulated_gpus(16 << 30, path=path, build=build) as gpu:
        cr.reconstruct(scan, method=known, backend="cuda", callback=count)
    return [np.subtract(totals[span], totals[0]) / span for span in (SPAN, len(totals) - 1)]


def least_time(operations: float, moved: float, gpu: str) -> str:
    seconds = np.divide((operations, moved), GPUS[gpu])
    return f"{1000 * seconds.max():.2g} ms ({('operations', 'bytes')[seconds.argmax()]})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--path", choices=("tuned", "library"), default="tuned")
    path = parser.parse_args().path
    with ProcessPoolExecutor(min(len(CASES), usable_threads())) as pool:
        found = list(pool.map(partial(counts, path=path), CASES))
    heads, rows = [f"{SIZE}×{SIZE}×{FRAMES}, each iteration", "calls", "bytes", "waits"], []
    if path == "tuned":
        heads += ["operations", *(f"bound on a {gpu}" for gpu in GPUS)]
    spans = itertools.product(CASES, (f"the first {SPAN}", "all"))
    for ((pattern, coils), span), figures in zip(spans, itertools.chain(*found), strict=True):
        calls, moved, waits, operations = figures
        name = f"{pattern}, {coils} coil{'s' * (coils > 1)}: {span}"
        row = [name, f"{calls:.1f}", format_bytes(moved)]
        row += [f"{waits:.1f}", f"{operations / 1e9:.2f} G"]
        rows.append([*row, *(least_time(operations, moved, gpu) for gpu in GPUS)][: len(heads)])
    print(markdown_table(heads, rows))


if __name__ == "__main__":
    main()
