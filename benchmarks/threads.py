"""What two threads gain in a default run, beside what two independent matrix products gain."""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend import CpuBackend
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import in_threads

_ROUNDS, _MATRIX_SIDE, _FRAMES = sized((9, 1500, 24), (1, 100, 4))
_READOUTS = sized({128: 21, 256: 42}, {24: 8})  # in a frame, by the image's side


def seconds_for_products(threads: int) -> float:
    matrix = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    with CpuBackend().active():  # which holds BLAS to one thread
        began = time.perf_counter()
        in_threads(lambda _: matrix @ matrix, 4, threads)
        return time.perf_counter() - began


def seconds_for_run(scan: cr.Acquisition, threads: int) -> float:
    return cr.reconstruct(scan, backend=CpuBackend(threads)).seconds


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jobs: dict[str, Callable[[int], float]] = {"products": seconds_for_products}
    for side, readouts in _READOUTS.items():
        for name, pattern in (("lines", "lines"), ("spokes", "golden")):
            scan = simulate(perfusion_phantom(side, _FRAMES), pattern, readouts, coils=8)
            jobs[f"{name}, {side}²"] = functools.partial(seconds_for_run, scan)
    # In turns, since the machine's speed drifts.
    rounds = [[[job(1), job(2)] for job in jobs.values()] for _ in range(_ROUNDS)]
    gains = np.median(np.divide(*np.transpose(rounds)), axis=1)
    for name, gain in zip(jobs, gains, strict=True):
        print(f"{name}: {gain:.2f}×, or {gain / gains[0]:.0%} of the products' gain")


if __name__ == "__main__":
    main()
