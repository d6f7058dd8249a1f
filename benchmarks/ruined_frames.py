"""How far the worst frame stands out, in sound scans and in scans with frames ruined by motion.

The limits in cupyrecon/checks/ruined_frames.py lie between the two. A frame that stands out by a
negligible amount counts as 0. In a ruined frame, the body is in another place for every readout.
"""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import cupyrecon as cr
from benchmarks.flawed_scans import KINDS, draw_scan
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.checks import check
from cupyrecon.checks.ruined_frames import standing_out
from cupyrecon.mri.continuous import FreeBreathing, InversionRecovery
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.readouts import along_readout, frequencies
from cupyrecon.mri.simulation import simulate

SIZE, FRAMES, RUINED = sized(64, 24), sized(20, 6), sized([8, 9, 10], [3])
SAMPLINGS = sized(
    [(p, n, c) for p, n in (("lines", 16), ("lines", 64), ("golden", 13)) for c in (1, 2, 6)],
    [("lines", 8, 1)],
)
Trial = tuple[str, Any, dict[str, Any]]  # a name, a scan, and its options


def sound_series() -> dict[str, HostArray]:
    chest, time = perfusion_phantom(SIZE, FRAMES), np.arange(FRAMES)[:, None, None] / FRAMES
    rows, columns = np.ogrid[:SIZE, :SIZE]
    vessel = np.hypot(rows - SIZE / 2, columns - SIZE / 3) < SIZE / 12
    ball = np.hypot(rows - SIZE / 2, columns - SIZE * (0.15 + 0.7 * time)) < SIZE / 8
    return {
        "perfusion": chest,
        "a bright bolus": chest + 10 * vessel * np.exp(-(((time - 0.5) / 0.06) ** 2)),
        "an empty baseline": chest * (time > 0.2) + 0.0,
        "mostly baseline": chest * (time > 0.6) + 0.0,
        "decaying echoes": chest[-1] * np.exp(-5 * time + 6j * time * rows / SIZE),
        "an inversion": chest[-1] * (1 - 2 * np.exp(-4 * time / (0.5 + chest[-1]))),
        "a rolling ball": ball.astype(np.float32),
        "a jump between frames": np.where(time > 0.8, np.roll(chest, SIZE // 8, 2), chest),
    }


def shaken(scan: ScanPart, pixels: float) -> ScanPart:
    rng, shape = np.random.default_rng(0), list(scan.taken.shape)
    shape[along_readout(scan)] = 1
    shifts = rng.uniform(-pixels, pixels, shape)
    shifts[np.setdiff1d(range(FRAMES), RUINED)] = 0
    turns = np.exp(2j * np.pi * frequencies(scan)[-1] * shifts / SIZE)
    return replace(scan, kspace=(scan.kspace * turns[:, None]).astype(np.complex64))


def trials() -> Iterator[Trial]:
    series = sound_series()
    for pattern, count, coils in SAMPLINGS:
        label = f"{count} {pattern}, {coils} coil(s)"
        scans = {
            name: replace(simulate(truth, pattern, count, coils, 0.03), sens=None)
            for name, truth in series.items()
        }
        yield from ((f"{label}: {name}", scan, {}) for name, scan in scans.items())
        for pixels in (2, 5):
            yield f"{label}: RUINED by {pixels} pixels", shaken(scans["perfusion"], pixels), {}
    for seed in range(sized(2 * len(KINDS), 0)):
        flawed = draw_scan(seed, SIZE)
        yield flawed.label, cr.Acquisition(**flawed.arrays), {}
    if sized(True, False):
        chest = FreeBreathing(
            size=48, readouts=2000, readout_seconds=0.008, coils=4, uptake=True
        ).scan()
        yield "breathing, with uptake", chest, {"spokes_per_frame": 34}
        yield "the same, with a basis", chest, {"spokes_per_frame": 13, "basis": "auto:4"}
        yield "the same, gated", chest, {"gate": "cardiac", "phases": 10}
        yield "the same, by breath", chest, {"gate": "respiratory", "phases": 5}
        head = InversionRecovery(size=48, readouts=500, coils=4)
        yield "an inversion, with a basis", head.scan(), {"basis": head.basis()}


def judged(scan: Any, options: dict[str, Any]) -> tuple[float, bool]:
    """How far a default run's worst frame stands out, and whether the run warns of it."""
    with mock.patch("cupyrecon.api.mri.check", wraps=check) as spy:
        warnings = cr.reconstruct(scan, **options).warnings
    evidence = spy.call_args.args[0]
    worst = float(standing_out(evidence, evidence.fit).max())
    return worst, any("ruined" in line for line in warnings)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.disable(logging.WARNING)
    for name, scan, options in trials():
        worst, warned = judged(scan, options)
        print(f"{name}: {worst:.1f}{', warns' * warned}", flush=True)


if __name__ == "__main__":
    main()
