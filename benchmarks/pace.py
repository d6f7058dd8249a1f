"""What each part of the paced solver gains, and the evidence from which it sets its pace.

Scanned series are sampled in lines, and solved with one part changed at a time. A cell has the
magnitudes' score, the share of a one-frame flash that the probe finds kept, and the iterations. The
last row has the largest persistence of the image's moves while thresholds fell at the planned pace.
"""

import argparse
import logging
from typing import Any

import numpy as np
from scipy import signal

import cupyrecon as cr
from benchmarks.scanned_cases import scanned_series
from benchmarks.sizes import sized
from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import Array, HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table
from cupyrecon.methods.defaults import RUN_LENGTHS
from cupyrecon.mri.simulation import simulate
from cupyrecon.solvers.driver import REVIEW_EVERY
from cupyrecon.solvers.pace import persistence
from cupyrecon.solvers.phase import Turning

SIZE, PLANNED = sized(96, 32), RUN_LENGTHS["paced"].iterations["default"]
SCANS = sized(  # the series, lines a frame, coils, and the noise that is added
    [
        ("rat_echoes", 20, 1, 0.0),
        ("rat_echoes", 28, 1, 0.0),
        ("rat_recovery", 28, 1, 0.0),
        ("cine a", 12, 8, 0.03),
    ],
    [("phantom", 12, 1, 0.01)],
)
VARIANTS: dict[str, dict[str, Any]] = {
    "the default": {},
    "never waiting": {"iterations": PLANNED},
    "twice the planned iterations": {"planned_iterations": 2 * PLANNED},
    "`--quality fast`": {"quality": "fast"},
    "`--iterations 20`": {"iterations": 20},
    "the same with `--solver momentum`": {"iterations": 20, "solver": "momentum"},
    "`--no-follow-phase`": {"follow_phase": False},
    "`--follow-phase`": {"follow_phase": True},
    "`--sparse-cutoff 0`": {"sparse_cutoff": 0},
    "`--sparse-cutoff 2`": {"sparse_cutoff": 2},
    "`--sparse-cutoff 3.5`": {"sparse_cutoff": 3.5},
    "`--p-rank 0.5`": {"p_rank": 0.5},
    "`--p-tv 1`": {"p_tv": 1},
    "`--tv-weight 0`": {"tv_weight": 0},
    "`--solver heavy-ball`": {"solver": "heavy-ball"},
}


def scores(scan: cr.Acquisition, truth: HostArray, parameters: dict[str, Any]) -> str:
    result = cr.reconstruct(scan, method=cr.KtSLR(**parameters), probe=True)
    flash = result.quality.retention.shares[5, "one frame"]
    return f"{ser_db(abs(result.image), abs(truth)):.1f} dB, {flash:.2f}, {len(result.history)}"


def largest_persistence(scan: cr.Acquisition) -> str:
    memory: dict[str, Array] = {}
    found = []

    def look(progress: cr.Progress[HostArray]) -> bool:
        if progress.iteration % REVIEW_EVERY == 0:
            found.append(persistence(progress.image, memory, NumpyBackend()))
        return progress.iteration >= 0.55 * PLANNED  # where the solver stops looking

    cr.reconstruct(scan, method=cr.KtSLR(iterations=PLANNED), callback=look)
    return f"{max(value for value in found if value is not None):+.2f}"


def column(name: str, lines: int, coils: int, noise: float) -> list[str]:
    truth = scanned_series(name)
    for axis in (1, 2):
        truth = signal.resample(truth, SIZE, axis=axis)
    scan = simulate(truth, "lines", lines, coils, noise)
    turning = Turning.of(truth.astype(np.complex64), NumpyBackend())
    return [
        *(scores(scan, truth, parameters) for parameters in VARIANTS.values()),
        f"{turning.in_time:.2f}, {turning.in_space:.2f}",
        largest_persistence(scan),
    ]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.disable(logging.WARNING)
    labels = [*VARIANTS, "the phase's step in time, and in space", "persistence"]
    rows = list(zip(labels, *(column(*scan) for scan in SCANS), strict=True))
    titles = (f"{name}, {lines} lines" for name, lines, *_ in SCANS)
    print(markdown_table(("dB, flash, iterations", *titles), rows))


if __name__ == "__main__":
    main()
