"""What one iteration asks of a GPU, counted on the emulated device. These are counts, not times.

A library call, such as an FFT or a batched eigensolve, counts once, however many kernels it runs.
Bytes are the sizes of each call's arrays, so an array that is read and written counts once.
"""

import argparse

import cupyrecon as cr
from cupyrecon.bench.tables import markdown_table
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from cupyrecon.resources import format_bytes
from tests.emulated import emulated_gpus

SPAN = 30  # a whole number of cycles of block sizes and of stopping tests


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    truth, rows = perfusion_phantom(128, 24), []
    for pattern, coils in (("lines", 8), ("golden", 8), ("radial", 1)):
        with emulated_gpus(16 << 30) as machine:
            totals = []

            def count(at: cr.Progress, machine=machine, totals=totals) -> bool:
                totals.append((machine.launches.total(), machine.bytes_moved, machine.syncs))
                return at.iteration > SPAN

            cr.reconstruct(simulate(truth, pattern, 20, coils), backend="cuda", callback=count)
        calls, moved, waits = (
            (last - first) / SPAN for first, last in zip(totals[0], totals[-1], strict=True)
        )
        rows.append(
            (
                f"{pattern}, {coils} coil{'s' * (coils > 1)}",
                f"{calls:.0f}",
                format_bytes(moved),
                f"{waits:.1f}",
            )
        )
    print(
        markdown_table(
            ("128×128×24, each iteration", "launches and library calls", "bytes", "waits"), rows
        )
    )


if __name__ == "__main__":
    main()
