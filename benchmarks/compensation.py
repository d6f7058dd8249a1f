"""What motion compensation gains and costs, and what the test for motion sees.

Series of real anatomy, with and without a simulated breath, are sampled and given a smooth phase.
Scores are of the magnitudes. Times are those of `reconstruct`, over that with compensation off.
"""

import argparse
import logging
import statistics
from typing import Any

import numpy as np

import cupyrecon as cr
from benchmarks.breaths import Breathing, at_size, unbreathing
from benchmarks.sizes import sized
from cupyrecon.backend import select_backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.bench.tables import markdown_table
from cupyrecon.motion.compensation import LOOKS
from cupyrecon.motion.evidence import explained_by_motion
from cupyrecon.mri.simulation import simulate

SCANS = sized(  # the series, its breath in pixels, the sampling, readouts a frame, and coils
    [
        ("first pass", 0, "lines", 16, 8),
        ("first pass", 0, "golden", 8, 1),
        ("rat_recovery", 0, "lines", 32, 1),
        ("abdomen", 0, "lines", 16, 8),
        ("first pass", 1, "lines", 16, 8),
        ("first pass", 5, "lines", 16, 8),
        ("first pass", 5, "lines", 32, 1),
        ("abdomen", 5, "golden", 13, 8),
        ("beating", 0, "lines", 16, 8),
        ("beating", 5, "golden", 13, 8),
        ("volumes", 3, "lines", 192, 8),
    ],
    [("first pass", 2, "lines", 12, 1)],
)
VARIANTS: list[dict[str, Any]] = [{"compensate_motion": False}, {}, {"compensate_motion": True}]


def scan_of(name: str, depth: float, *sampling: Any) -> tuple[HostArray, cr.Acquisition]:
    series = at_size(name) if name.startswith("rat") else unbreathing(name)
    truth = Breathing.of(series, depth).series
    rows, columns = np.indices(truth.shape[1:])[:2] / truth.shape[1]
    phase = np.exp(2j * np.sin(3 * rows + 4 * columns**2))
    return truth, simulate((truth * phase).astype(np.complex64), *sampling, noise=0.03)


def seen_by_the_test(scan: cr.Acquisition) -> float:
    """In the image at about the iteration where the solver looks."""
    stop = {"callback": lambda progress: progress.iteration > LOOKS[0] * 52}
    early = cr.reconstruct(scan, method=cr.KtSLR(compensate_motion=False), **stop).image
    return explained_by_motion(early, select_backend("cpu"))


def row(name: str, depth: float, *sampling: Any, rounds: int) -> tuple[str, ...]:
    truth, scan = scan_of(name, depth, *sampling)
    runs = [
        [cr.reconstruct(scan, method=cr.KtSLR(**own)) for own in VARIANTS] for _ in range(rounds)
    ]
    off, default, on = (ser_db(np.abs(result.image), truth) for result in runs[0])
    times = (statistics.median(run[n].seconds / run[0].seconds for run in runs) for n in (1, 2))
    is_taken = runs[0][1].params["compensate_motion"]
    return (
        f"{name}, {depth:g} pixels; {sampling[1]} {sampling[0]}, {sampling[2]} coils",
        f"{seen_by_the_test(scan):.2f}, {'on' if is_taken else 'off'}",
        f"{off:.2f} dB",
        *(
            f"{score - off:+.2f} dB, {ratio:.2f}×"
            for score, ratio in zip((default, on), times, strict=True)
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=sized(5, 1), help="of timing")
    rounds = parser.parse_args().rounds
    logging.disable(logging.WARNING)
    titles = ("scan", "explained", "`--no-compensate-motion`", "default", "`--compensate-motion`")
    print(markdown_table(titles, [row(*scan, rounds=rounds) for scan in SCANS]))


if __name__ == "__main__":
    main()
