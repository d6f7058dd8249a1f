"""The tuned kernels' registers, as NVRTC reports them, their shared memory, and the occupancy that
follows: the share of a multiprocessor's threads that can be resident. None of it is a measurement
of speed.
"""

import argparse
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.sizes import sized
from cupyrecon.backend.cuda.convolution import passes_for
from cupyrecon.backend.cuda.library import THREADS_PER_BLOCK, WARP
from cupyrecon.backend.cuda.shrinkage import Launch
from cupyrecon.backend.cuda.source import unit_of, unit_source
from cupyrecon.backend.cuda.sums import SUM_SHARED_BYTES
from cupyrecon.bench.tables import markdown_table
from tests import nvrtc

SINGLE, KIB = np.dtype(np.complex64), 1024


@dataclass(frozen=True)
class Multiprocessor:
    threads: int
    blocks: int
    shared_bytes: int
    reserved_bytes: int  # of shared memory, for each block
    most_shared_bytes: int  # for one block

    def occupancy(self, registers: int, threads: int, shared_bytes: int) -> float:
        """Registers go to a warp 256 at a time, from four files of 16,384."""
        warps = 4 * (16384 // (256 * -(-registers * WARP // 256)))
        by_memory = self.shared_bytes // max(1, 256 * -(-shared_bytes // 256) + self.reserved_bytes)
        blocks = min(self.blocks, self.threads // threads, warps * WARP // threads, by_memory)
        return blocks * threads / self.threads


MULTIPROCESSORS = {
    60: Multiprocessor(2048, 32, 64 * KIB, 0, 48 * KIB),
    70: Multiprocessor(2048, 32, 96 * KIB, 0, 96 * KIB),
    80: Multiprocessor(2048, 32, 164 * KIB, KIB, 163 * KIB),
    90: Multiprocessor(2048, 32, 228 * KIB, KIB, 227 * KIB),
    120: Multiprocessor(1536, 24, 100 * KIB, KIB, 99 * KIB),
}


def launches(most_shared: int) -> Iterator[tuple[str, str, tuple[str, ...], int, int]]:
    """What it is for; and the kernel, its flags, threads and shared memory."""
    for order in (16, 24, 40, 64):
        own = Launch.of(order, 256, SINGLE, False, most_shared)
        yield f"shrinkage, order {order}", "shrink_tiled", own.flags, own.threads, own.shared_bytes
    for side, curves in ((128, 1), (256, 1), (256, 4)):
        passes = passes_for((side, side), (2 * side, 2 * side), 1, curves, SINGLE, most_shared)
        for name, own in list(zip(("outer", "middle"), passes, strict=True))[curves > 1 :]:
            label = f"normal operator, {side}², {name} pass" + f", {curves} curves" * (curves > 1)
            yield (
                label,
                "convolve_lines",
                ("COUPLED",) * (curves > 1),
                own.threads,
                own.shared_bytes,
            )
    for label, kernel in (("descent", "descend_smoothed"), ("momentum", "advance")):
        yield label, kernel, (), THREADS_PER_BLOCK, SUM_SHARED_BYTES
    yield "products of set-up", "multiply", (), THREADS_PER_BLOCK, 0


@functools.cache
def registers(kernel: str, flags: tuple[str, ...], architecture: int) -> int:
    compiled = nvrtc.compile_source(unit_source(unit_of(kernel)), np.float32, architecture, flags)
    return compiled.kernels[kernel].registers


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows: dict[str, list[str]] = {}
    architectures = sized(list(MULTIPROCESSORS), [80])
    for architecture in architectures:
        multiprocessor = MULTIPROCESSORS[architecture]
        for label, kernel, flags, threads, shared in launches(multiprocessor.most_shared_bytes):
            used = registers(kernel, flags, architecture)
            row = rows.setdefault(label, [label, str(threads), f"{shared / KIB:.1f} KiB"])
            row.append(f"{used}, {multiprocessor.occupancy(used, threads, shared):.0%}")
    heads = ("registers, occupancy", "threads", "shared", *(f"sm_{n}" for n in architectures))
    print(markdown_table(heads, list(rows.values())))


if __name__ == "__main__":
    main()
