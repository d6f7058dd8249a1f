"""Fits the constants of the two weight rules in cupyrecon/methods/defaults.py.

Simulated scans, clean and flawed, are each solved on a grid of weights and scored against their
truth. The constants are those with the best mean score, read off splines through the grids. No real
scan takes part. Seeds from 1000 up are used here, so the other benchmarks take lower ones.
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
from benchmarks.sweep_cases import draw_case
from cupyrecon.api.scans import maps_for
from cupyrecon.backend import CpuBackend
from cupyrecon.backend.terms import HostArray, as_sets
from cupyrecon.bench.data import ser_db
from cupyrecon.calibration import calibrate
from cupyrecon.calibration.error import with_total_error
from cupyrecon.methods import KtSLR
from cupyrecon.methods.base import quick_solve
from cupyrecon.methods.defaults import RANK_RULE, TV_RULE
from cupyrecon.methods.rules import PowerLaw
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import pose
from cupyrecon.operators.base import Statistics
from cupyrecon.prepare import prepare
from cupyrecon.resources import usable_threads

FIRST_SEED = 1000
_RANK_FACTORS, _TV_FACTORS = (0.6, 1.2, 2.4), (1 / 4, 1.3, 7)  # times the present rules' weights
_SCALES = ("floor", "factor", "still")  # fitted as logarithms; the others are exponents
# A smoother image scores well while it erases small lesions, so a doubling of low rank's weight
# must earn this many dB.
_SMOOTHING_TOLL = 0.3
_INERTIA = 0.02  # dB for each squared unit that a constant moves, so that idle ones stay put


def measure(job: tuple[str, int]) -> dict[str, Any]:
    """A scan's statistics, the weights that were tried, and the score for each pair of them."""
    kind, seed = job
    case = draw_scan(seed, size=80) if kind == "flawed" else draw_case(seed)
    given = ScanPart(**case.arrays) if isinstance(case, FlawedScan) else case.acquisition
    backend = CpuBackend(1)

    def score(x: HostArray) -> float:
        """Of complex values over the whole image. Estimated maps have a phase of their own, so with
        those it is the coils' images that are compared."""
        if not isinstance(case, FlawedScan):
            return ser_db(posed.to_image(x), case.truth)
        maps = as_sets(maps_for(given, scan), given.grid)
        return ser_db(np.einsum("ts...,sc...->tc...", posed.to_sets(x), maps), case.coil_images)

    with backend.active():
        scan = calibrate(prepare(given.checked(), backend), backend)
        posed = with_total_error(scan, pose(scan, backend, np.complex64))
        problem = posed.problem
        default = KtSLR().resolved(problem)
        ranks = np.multiply(default.rank_weight, _RANK_FACTORS).tolist()
        tvs = np.multiply(default.tv_weight, _TV_FACTORS).tolist()
        methods = [
            [KtSLR(rank_weight=r, tv_weight=t).resolved(problem) for t in tvs] for r in ranks
        ]
        scores = [[score(quick_solve(m, problem)) for m in row] for row in methods]
    print(f"{case.label}: at best {np.max(scores):.2f} dB", flush=True)
    facts = {"statistics": dataclasses.asdict(problem.statistics), "frames": problem.shape[0]}
    return {"kind": kind, "label": case.label, "ranks": ranks, "tvs": tvs, "scores": scores} | facts


def _shortfall(row: dict[str, Any]) -> Callable[[PowerLaw, PowerLaw], float]:
    """From two rules to the dB by which they fall short of the scan's best score."""
    axes = [np.log(row[name]) for name in ("ranks", "tvs")]
    scores = np.array(row["scores"]) - _SMOOTHING_TOLL * np.log2(row["ranks"])[:, None]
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


def fit(rows: list[dict[str, Any]]) -> None:
    shortfalls = list(map(_shortfall, rows))

    def rules(moves: HostArray) -> list[PowerLaw]:
        return list(map(_moved, (RANK_RULE, TV_RULE), np.split(moves, 2)))

    def by_scan(moves: HostArray) -> HostArray:
        return np.array([shortfall(*rules(moves)) for shortfall in shortfalls])

    kinds = [row["kind"] for row in rows]
    shares = [1 / kinds.count(kind) for kind in kinds]  # both kinds count alike
    unmoved = np.zeros(2 * len(dataclasses.fields(PowerLaw)))
    moves = minimize(
        lambda m: np.average(by_scan(m), weights=shares) + _INERTIA * m @ m,
        unmoved,
        method="L-BFGS-B",
    ).x
    for name, rule in zip(("RANK_RULE", "TV_RULE"), rules(moves), strict=True):
        constants = (f"{key}={value:.3g}" for key, value in dataclasses.asdict(rule).items())
        print(f"{name} = PowerLaw({', '.join(constants)})")
    for kind in ("clean", "flawed"):
        own = [row["kind"] == kind for row in rows]
        present, fitted = by_scan(unmoved)[own], by_scan(moves)[own]
        print(
            f"{kind} scans fall short by {present.mean():.2f} dB now, {fitted.mean():.2f} dB then"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scores", type=Path, help="a JSON file, which is made unless it exists")
    parser.add_argument("--flawed", type=int, default=55, help="scans [55]")
    parser.add_argument("--clean", type=int, default=24, help="scans [24]")
    arguments = parser.parse_args()
    if not arguments.scores.exists():
        counts = {"flawed": arguments.flawed, "clean": arguments.clean}
        jobs = [(kind, FIRST_SEED + n) for kind, count in counts.items() for n in range(count)]
        with get_context("spawn").Pool(usable_threads()) as pool:
            arguments.scores.write_text(json.dumps(pool.map(measure, jobs, 1)))
    fit(json.loads(arguments.scores.read_text()))


if __name__ == "__main__":
    main()
