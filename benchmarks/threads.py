"""What two threads gain in a default run, beside what two independent matrix products gain."""

import argparse
import time
from collections.abc import Callable

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend import CpuBackend
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import in_threads

_ROUNDS, _MATRIX_SIDE, _SERIES = sized((9, 1500, (128, 24)), (1, 100, (24, 4)))


def seconds_for_products(threads: int) -> float:
    matrix = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    with CpuBackend().active():  # which holds BLAS to one thread
        began = time.perf_counter()
        in_threads(lambda _: matrix @ matrix, 4, threads)
        return time.perf_counter() - began


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    truth = perfusion_phantom(*_SERIES)

    def run_of(pattern: str) -> Callable[[int], float]:
        scan = simulate(truth, pattern, 21, coils=8)
        return lambda threads: cr.reconstruct(scan, backend=CpuBackend(threads)).seconds

    jobs = {"products": seconds_for_products, "lines": run_of("lines"), "spokes": run_of("golden")}
    # In turns, since the machine's speed drifts.
    rounds = [[[job(1), job(2)] for job in jobs.values()] for _ in range(_ROUNDS)]
    gains = np.median(np.divide(*np.transpose(rounds)), axis=1)
    for name, gain in zip(jobs, gains, strict=True):
        print(f"{name}: {gain:.2f}×, or {gain / gains[0]:.0%} of the products' gain")


if __name__ == "__main__":
    main()
