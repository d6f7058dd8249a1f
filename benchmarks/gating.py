"""Self-gating against the true phase, and heartbeat × breath against the heartbeat alone."""

import argparse
from dataclasses import replace

import numpy as np

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.continuous import FreeBreathing

PHASES, STATES = 20, 4


def drawn(seed: int, heart_rate: float) -> FreeBreathing:
    rng = np.random.default_rng(seed)
    return FreeBreathing(
        size=sized(96, 24),
        readouts=sized(8000, 1500),
        readout_seconds=sized(0.003, 0.01),
        heart_rate=heart_rate,
        breath_rate=rng.uniform(10, 22),
        breath_depth=rng.uniform(0.7, 1.2),
        coils=int(rng.choice([4, 8, 12])),
        noise=rng.uniform(0.02, 0.15),
        settling=rng.uniform(0, 1.5),
        premature=(6,) * (seed % 2),
        seed=seed,
    )


def with_delays(body: FreeBreathing) -> Acquisition:
    """Sampled up to a sample and a half from where its trajectory says."""
    spokes = body.spokes
    delays = np.random.default_rng(body.seed).uniform(-1.5, 1.5, 2)
    scan = body.scan(spokes + (spokes[:, 1:2] - spokes[:, :1]) * delays)
    return replace(scan, traj=spokes[None])


def heart_score(body: FreeBreathing, result: cr.Result, breaths: HostArray) -> float:
    """Of magnitudes around the heart, against the mean over these depths of breath.

    A self-gated cycle may start anywhere, so the truth starts where it does.
    """
    found = np.array(result.gating["cardiac"]["beats"][1:])
    cycles = np.interp(found, body.r_waves, np.arange(len(body.r_waves)))
    start = np.angle(np.exp(2j * np.pi * cycles).mean()) / (2 * np.pi)
    phases = start + (np.arange(PHASES) + 0.5) / PHASES
    truth = np.array([np.mean([body.image(p, depth) for depth in breaths], axis=0) for p in phases])
    image = np.abs(result.image).reshape(-1, *truth.shape)[0]
    heart = (
        ...,
        slice(body.size // 4, 5 * body.size // 8),
        slice(body.size // 4, 3 * body.size // 4),
    )
    return ser_db(image[heart] * (truth.sum() / image.sum()), truth[heart])


def unreported_beats(body: FreeBreathing, result: cr.Result) -> int:
    """True beats that no beat was found for, and beats that are none, unless they were rejected."""
    report, times = result.gating["cardiac"], body.times
    starts = np.array(report["beats"])
    cycles = np.interp(starts, body.r_waves, np.arange(len(body.r_waves)))
    is_kept = ~np.isin(starts[:-1], [start for start, _ in report["rejected"]])
    return int(
        np.count_nonzero((np.abs(np.diff(cycles) - 1) > 0.25) & is_kept & (starts[:-1] >= times[0]))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--two-axes", type=int, default=3, help="on every so many of the scans")
    arguments = parser.parse_args()
    for number, rate in enumerate(sized(np.linspace(40, 120, 10), [70])):
        body = drawn(arguments.first_seed + number, rate)
        scan, breaths = with_delays(body), np.quantile(body.inhaled, np.arange(0.5, 12) / 12)
        own, true = (cr.reconstruct(scan, gate=g, phases=PHASES) for g in ("cardiac", body.phase))
        scores = [heart_score(body, result, breaths) for result in (own, true)]
        line = (
            f"{rate:3.0f} a minute: self-gated {scores[0]:.2f} dB, true phase {scores[1]:.2f} dB;"
            f" {len(own.gating['cardiac']['rejected'])} beats rejected,"
            f" {unreported_beats(body, own)} wrong and unreported; {len(own.warnings)} warnings"
        )
        if number % arguments.two_axes == 0:
            both = cr.reconstruct(scan, gate="cardiac,respiratory", phases=(PHASES, STATES))
            # The heartbeat alone is held against whichever still body suits it best.
            alone = max(heart_score(body, own, [depth]) for depth in breaths[::2])
            line += f". With breath {heart_score(body, both, breaths[1:2]):.2f} dB,"
            line += f" without {alone:.2f} dB"
        print(line, flush=True)


if __name__ == "__main__":
    main()
