"""Estimated coil maps against true ones, on simulated scans with the flaws of real ones.

Exits with 1 unless nine in ten come within 1 dB, and none raises a warning.
"""

import argparse
import sys
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np

import cupyrecon as cr
from benchmarks.flawed_scans import KINDS, draw_scan
from cupyrecon.backend import CpuBackend
from cupyrecon.bench.tables import markdown_table
from cupyrecon.resources import usable_threads


@dataclass(frozen=True)
class Outcome:
    label: str
    true_maps: float  # dB
    estimated: float
    sets: int
    residual: float
    warnings: tuple[str, ...]


def measure(seed: int) -> Outcome:
    scan, backend = draw_scan(seed), CpuBackend(1)
    given, estimated = (
        cr.reconstruct(**scan.arrays, sens=s, backend=backend) for s in (scan.sens, None)
    )
    return Outcome(
        scan.label,
        scan.quality(given.image),
        scan.quality(estimated.image),
        sets=max(1, len(estimated.parts)),
        residual=estimated.residual,
        warnings=given.warnings + estimated.warnings,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=3 * len(KINDS))
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    with get_context("spawn").Pool(usable_threads()) as pool:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.scans)
        outcomes = pool.map(measure, seeds, 1)
    rows = [
        (
            o.label,
            f"{o.true_maps:.2f} dB",
            f"{o.estimated - o.true_maps:+.2f} dB",
            o.sets,
            f"{o.residual:.1%}",
        )
        for o in outcomes
    ]
    print(markdown_table(("scan", "true maps", "estimated", "sets", "residual"), rows))
    losses = np.array([o.true_maps - o.estimated for o in outcomes])
    close, warned = np.count_nonzero(losses <= 1), sum(bool(o.warnings) for o in outcomes)
    print(
        f"within 1 dB: {close} of {len(losses)}; mean loss {losses.mean():.2f} dB, worst"
        f" {losses.max():.2f} dB; scans with a warning: {warned}"
    )
    sys.exit(int(close < 0.9 * len(losses) or warned > 0))


if __name__ == "__main__":
    main()
