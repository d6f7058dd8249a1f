"""Fits the constants of the weight rules in cupyrecon/methods/defaults.py.

Scans are each solved on a grid of weights, and scored in dB against their truth and by the share
of small lesions that survives. The constants are those with the best mean score, read off splines
through the grids. The scans are simulated, clean or flawed, or are sampled from scanned series with
their own phase. A few are large. Scans of three further series are only checked. Seeds from 1000 up
are used here, so the other benchmarks take lower ones.
"""

import argparse
import dataclasses
import json
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize

from benchmarks.flawed_scans import FlawedScan, draw_scan
from benchmarks.scanned_cases import UNSEEN, draw_large, draw_scanned
from benchmarks.sizes import sized
from benchmarks.sweep_cases import Case, draw_case
from cupyrecon.api.scans import maps_for
from cupyrecon.backend import CpuBackend
from cupyrecon.backend.terms import HostArray, as_sets
from cupyrecon.bench.data import ser_db
from cupyrecon.calibration import calibrate
from cupyrecon.calibration.error import with_total_error
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import quick_solve
from cupyrecon.methods.defaults import (
    PACED_RANK_RULE,
    PACED_TV_RULE,
    RANK_RULE,
    TV_RULE,
    TYPICAL_GRADIENT,
    TYPICAL_RANK,
)
from cupyrecon.methods.rules import PowerLaw
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed, pose
from cupyrecon.operators.base import Statistics
from cupyrecon.penalties.base import for_exponent
from cupyrecon.prepare import prepare
from cupyrecon.quality.lesions import plan_lesions
from cupyrecon.quality.probe import CONTRAST, Probe
from cupyrecon.resources import usable_threads

FIRST_SEED = 1000
_PRESENT = {"paced": (PACED_RANK_RULE, PACED_TV_RULE), "heavy-ball": (RANK_RULE, TV_RULE)}
_RANK_FACTORS, _TV_FACTORS = (0.45, 1, 2.2), (0.4, 1, 2.5)  # times the present rules' weights
_SCALES = ("floor", "factor", "still")  # fitted as logarithms; the others are exponents
_INERTIA = 0.02  # dB for each squared unit that a constant moves, so that idle ones stay put
_DRAWS: dict[str, Callable[[int], Case | FlawedScan]] = {
    "flawed": lambda seed: draw_scan(seed, size=80),
    "clean": draw_case,
    "scanned": draw_scanned,
    "large": draw_large,
    "unseen": lambda seed: draw_scanned(seed, UNSEEN),
}


def _kept(scan: ScanPart, posed: Posed, method: KtSLR, x: HostArray) -> float:
    """The share of the probe's first lesions that survives, if `method` found `x`."""
    image = posed.to_image(x)
    lesions = plan_lesions(np.abs(image).sum(axis=0), ~posed.empty)[0]

    def solve(marked: ScanPart) -> HostArray:
        again = pose(marked, posed.problem.backend, x.dtype)
        return np.asarray(again.to_image(quick_solve(method, again.problem)))

    peak = CONTRAST * float(np.sqrt(np.mean(np.abs(image) ** 2)))
    _, kept, added = zip(*Probe(scan, posed, x, image).gains(lesions, peak, solve), strict=True)
    return float(sum(kept) / sum(added))


def measure(job: tuple[str, str, int]) -> dict[str, Any] | None:
    """A scan's statistics, the weights that were tried, and the scores for each pair of them."""
    solver, kind, seed = job
    case, backend = _DRAWS[kind](seed), CpuBackend(1)
    given = ScanPart(**case.arrays) if isinstance(case, FlawedScan) else case.acquisition
    if solver == "paced" and len(given.kspace) == 1:
        return None

    def score(x: HostArray) -> float:
        """Of complex values over the whole image. Estimated maps have a phase of their own, so with
        those it is the coils' images that are compared."""
        if not isinstance(case, FlawedScan):
            return ser_db(posed.to_image(x), case.truth)
        maps = as_sets(maps_for(given, scan), given.grid)
        return ser_db(np.einsum("ts...,sc...->tc...", posed.to_sets(x), maps), case.coil_images)

    with backend.active():
        scan = calibrate(prepare(ScanPart.of(given).checked(), backend), backend)
        posed = with_total_error(scan, pose(scan, backend, np.complex64))
        problem, base = posed.problem, KtSLR(solver=solver if len(given.kspace) > 1 else None)
        present = dataclasses.replace(base, p_rank=0.5, p_tv=1).resolved(
            problem
        )  # as the rules are
        ranks = np.multiply(present.rank_weight, _RANK_FACTORS).tolist()
        tvs = np.multiply(present.tv_weight, _TV_FACTORS).tolist()
        usual, (scores, kept) = base.resolved(problem), np.zeros((2, 3, 3))
        for r, t in np.ndindex(3, 3):
            rank = for_exponent(ranks[r], 0.5, usual.p_rank, TYPICAL_RANK)
            tv = for_exponent(tvs[t], 1, usual.p_tv, TYPICAL_GRADIENT)
            method = dataclasses.replace(base, rank_weight=rank, tv_weight=tv)
            x = quick_solve(method := method.resolved(problem), problem)
            scores[r, t], kept[r, t] = score(x), _kept(scan, posed, method, x) if 1 in (r, t) else 0
    kept = kept[:, 1:2] + kept[1] - kept[1, 1]  # the two weights' tolls are taken to add up
    print(f"{case.label}: at best {scores.max():.2f} dB, lesions {kept[1, 1]:.2f}", flush=True)
    facts = {"statistics": dataclasses.asdict(problem.statistics), "frames": problem.shape[0]}
    grid = {"ranks": ranks, "tvs": tvs, "scores": scores.tolist(), "kept": kept.tolist()}
    return {"kind": kind, "label": case.label} | grid | facts


def _shortfall(row: dict[str, Any], worth: float) -> Callable[[PowerLaw, PowerLaw], float]:
    """From two rules to the dB by which they fall short of the scan's best score."""
    axes = [np.log(row[name]) for name in ("ranks", "tvs")]
    scores = np.array(row["scores"]) + worth * np.minimum(1, row["kept"])
    surface = RectBivariateSpline(*axes, scores, kx=2, ky=2)
    best = surface(*(np.linspace(axis[0], axis[-1], 40) for axis in axes)).max()

    def shortfall(*rules: PowerLaw) -> float:
        point = np.log([rule(Statistics(**row["statistics"]), row["frames"]) for rule in rules])
        inside = [
            np.clip(value, axis[0], axis[-1]) for value, axis in zip(point, axes, strict=True)
        ]
        return float(best - surface.ev(*inside) + 0.3 * np.sum((point - inside) ** 2))

    return shortfall


def _moved(rule: PowerLaw, moves: HostArray) -> PowerLaw:
    constants = dataclasses.asdict(rule).items()
    return PowerLaw(
        *(
            value * np.exp(move) if name in _SCALES else value + move
            for (name, value), move in zip(constants, moves, strict=True)
        )
    )


def fit(rows: list[dict[str, Any]], present: tuple[PowerLaw, PowerLaw], worth: float) -> None:
    shortfalls, kinds = [_shortfall(row, worth) for row in rows], [row["kind"] for row in rows]

    def rules(moves: HostArray) -> list[PowerLaw]:
        return list(map(_moved, present, np.split(moves, 2)))

    def by_scan(moves: HostArray) -> HostArray:
        moved = rules(moves)
        return np.array([shortfall(*moved) for shortfall in shortfalls])

    shares = [kind != "unseen" for kind in kinds]
    unmoved = np.zeros(2 * len(dataclasses.fields(PowerLaw)))
    moves = minimize(  # the logarithm keeps a few hopeless scans from setting the rule
        lambda m: np.average(np.log1p(by_scan(m)), weights=shares) + _INERTIA * m @ m,
        unmoved,
        method="L-BFGS-B",
    ).x
    for name, rule in zip(("rank", "total variation"), rules(moves), strict=True):
        constants = (f"{key}={value:.3g}" for key, value in dataclasses.asdict(rule).items())
        print(f"{name}: PowerLaw({', '.join(constants)})")
    for kind in dict.fromkeys(kinds):
        now, then = (by_scan(own)[np.equal(kinds, kind)].mean() for own in (unmoved, moves))
        print(f"{kind} scans fall short by {now:.2f} dB now, {then:.2f} dB then")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scores", type=Path, help="a JSON file, which is made unless it exists")
    parser.add_argument(
        "--solver",
        choices=list(_PRESENT),
        default="paced",
        help="the other's rules serve stills too",
    )
    parser.add_argument(
        "--worth",
        type=float,
        default=10,
        help="dB that the lesions' whole contrast counts for [10]",
    )
    for kind, count in zip(_DRAWS, (33, 20, 30, 8, 15), strict=True):
        parser.add_argument(f"--{kind}", type=int, default=sized(count, 1), help=f"scans [{count}]")
    arguments = parser.parse_args()
    if not arguments.scores.exists():
        jobs = [
            (arguments.solver, kind, FIRST_SEED + n)
            for kind in _DRAWS
            for n in range(getattr(arguments, kind))
        ]
        with get_context("spawn").Pool(usable_threads()) as pool:
            arguments.scores.write_text(json.dumps([*filter(None, pool.map(measure, jobs, 1))]))
    fit(json.loads(arguments.scores.read_text()), _PRESENT[arguments.solver], arguments.worth)


if __name__ == "__main__":
    main()
