"""Hu, Lingala and Jacob (2012). Their logo and scan are not to be had, so both have stand-ins."""

import math
from typing import Any

import numpy as np

from cupyrecon.api.general import solve
from cupyrecon.api.mri import reconstruct
from cupyrecon.api.run import Progress
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import load_series, ser_db
from cupyrecon.bench.papers.baselines import SoftThresholding, VariableSplitting
from cupyrecon.bench.papers.common import Findings, Row, climb
from cupyrecon.bench.papers.operators import random_projection
from cupyrecon.methods import KtSLR
from cupyrecon.mri.simulation import simulate

EXACT_DB = 80
SAMPLE_COUNTS = range(100, 1501, 100)
# (p_rank, p_tv), None for a penalty that is left out; and the samples that the paper needs.
PENALTIES: dict[str, tuple[float | None, float | None, int]] = {
    "nuclear norm": (1, None, 1300),
    "Schatten-½": (0.5, None, 900),
    "TV": (None, 1, 800),
    "TV-½": (None, 0.5, 400),
    "both, convex": (1, 1, 700),
    "both, nonconvex": (0.5, 0.5, 200),
}
_STAND_IN = "a stand-in logo, 46×81 of rank 5, under random orthonormal rows"


def logo() -> HostArray:
    """Block letters on a grey ground."""
    bands = [
        "...........",
        ".#.#.###.#.",
        ".###..#..#.",
        ".#.#..#..+.",
        ".#.#.###.+.",
        "...........",
    ]
    shades = np.array([[{".": 0.3, "#": 1.0, "+": 0.6}[cell] for cell in band] for band in bands])
    return shades.repeat([5, 9, 9, 9, 9, 5], 0).repeat([6, 8, 7, 8, 7, 7, 8, 7, 7, 9, 7], 1)


def exact_settings(p_rank: float | None, p_tv: float | None, **others: Any) -> dict[str, Any]:
    """For data with no noise: λ = 1e-8 on each penalty that is used."""
    weights = [0 if p is None else 1e-8 ** (1 / (2 - p)) for p in (p_rank, p_tv)]
    settings = dict(zip(("rank_weight", "tv_weight"), weights, strict=True))
    return settings | {
        "p_rank": p_rank or 1,
        "p_tv": p_tv or 1,
        "time_weight": 1,
        "tolerance": 1e-9,
        **others,
    }


def recovery(
    method: KtSLR, samples: int, backend: Backend, enough: float = np.inf, seed: int = 0
) -> list[float]:
    """The logo's quality in dB after each iteration, until it has `enough`."""
    truth, qualities = logo(), []
    operator = random_projection(samples, truth.size, seed)

    def follow(at: Progress) -> bool:
        qualities.append(ser_db(at.image, truth))
        return qualities[-1] >= enough

    solve(
        operator,
        operator @ truth.ravel(),
        shape=truth.shape,
        method=method,
        backend=backend,
        precision="double",
        callback=follow,
    )
    return qualities


def samples_needed(p_rank: float | None, p_tv: float | None, backend: Backend) -> float:
    """With either splitting solver. Found by bisection, as quality jumps at a threshold."""
    settings = exact_settings(p_rank, p_tv, iterations=1000)
    low, high = -1, len(SAMPLE_COUNTS)
    while high - low > 1:
        middle = (low + high) // 2
        methods = (KtSLR(**settings, solver=solver) for solver in ("admm", "mm"))
        runs = (recovery(method, SAMPLE_COUNTS[middle], backend, EXACT_DB) for method in methods)
        low, high = (low, middle) if any(run[-1] >= EXACT_DB for run in runs) else (middle, high)
    return SAMPLE_COUNTS[high] if high < len(SAMPLE_COUNTS) else math.inf


def samples(backend: Backend) -> Findings:
    needed = {
        name: samples_needed(p_rank, p_tv, backend) for name, (p_rank, p_tv, _) in PENALTIES.items()
    }
    rivals = {
        "Schatten-½": ["nuclear norm"],
        "TV-½": ["TV"],
        "both, convex": ["nuclear norm", "TV"],
        "both, nonconvex": ["Schatten-½", "TV-½", "both, convex"],
    }
    rows = [
        Row(
            name,
            str(count),
            str(PENALTIES[name][2]),
            all(count < needed[r] for r in rivals[name]) if name in rivals else None,
        )
        for name, count in needed.items()
    ]
    return Findings(f"Hu: samples needed for {EXACT_DB} dB; {_STAND_IN}", rows)


def _curves(traces: dict[str, list[float]]) -> dict[str, Any]:
    return {name: (range(1, len(trace) + 1), trace) for name, trace in traces.items()}


def continuation(backend: Backend) -> Findings:
    schedules: dict[str, tuple[float, float | str, str]] = {
        "β × 5 at each stall": (5, 5, "100.6 dB"),
        "β × 50": (5, 50, "–"),
        "β × 100": (5, 100, "–"),
        "β × 10n": (5, "growing", "–"),
        "β = 5": (5, 1, "22.4 dB"),
        "β = 50": (50, 1, "12.1 dB"),
        "β = 150": (150, 1, "6.0 dB"),
    }
    rows, traces = [], {}
    for name, (beta, growth, printed) in schedules.items():
        method = KtSLR(
            **exact_settings(0.5, 0.5), solver="mm", beta=beta, beta_growth=growth, iterations=500
        )
        traces[name] = recovery(method, 1000, backend)
        met = None if printed == "–" else (traces[name][-1] > 100) == (growth != 1)
        rows.append(Row(name, f"{traces[name][-1]:.1f} dB", printed, met))
    return Findings(
        f"Hu: 500 iterations from 1000 samples; {_STAND_IN}",
        rows,
        ("iteration", "dB"),
        _curves(traces),
    )


def baselines(backend: Backend) -> Findings:
    rows, traces, most = [], {}, 1200
    for count, p in ((1500, 0.5), (1500, 0.3), (1000, 0.5), (1000, 0.3)):
        settings = exact_settings(p, None, solver="mm", iterations=most)
        methods: dict[str, list[KtSLR]] = {
            "MM": [KtSLR(**settings)],
            "splitting": [VariableSplitting(**settings, beta=b) for b in (1, 5)],
        }
        # Soft thresholding gets continuation too, and the best of three lengths for it.
        convex = exact_settings(1, None, rank_weight=1e-6)
        methods["soft thresholding"] = [
            SoftThresholding(**convex, iterations=n) for n in (most // 4, most // 2, most)
        ]
        counts = {}
        for name, tries in methods.items():
            runs = [recovery(method, count, backend, EXACT_DB) for method in tries]
            best = traces[f"{name}, {count} samples, p = {p}"] = max(
                runs, key=lambda run: (min(run[-1], EXACT_DB), -len(run))
            )
            counts[name] = len(best) if best[-1] >= EXACT_DB else most + 1
        ours = ", ".join(
            f"{name} {n if n <= most else f'over {most}'}" for name, n in counts.items()
        )
        rows.append(
            Row(
                f"{count} samples, p = {p}",
                ours,
                "MM fewest",
                counts.pop("MM") < min(counts.values()),
            )
        )
    shown = {name: trace for name, trace in traces.items() if name.endswith("0.5")}
    return Findings(
        f"Hu: iterations to {EXACT_DB} dB with low rank alone; {_STAND_IN}",
        rows,
        ("iteration", "dB"),
        _curves(shown),
    )


def perfusion(backend: Backend) -> Findings:
    truth = load_series("pincat")
    scan = simulate(truth, "radial", 20)

    def tuned(start: dict[str, float], **fixed: Any) -> float:
        def score(*weights: float) -> float:
            method = KtSLR(block=None, **fixed, **dict(zip(start, weights, strict=True)))  # type: ignore[arg-type]
            return ser_db(reconstruct(scan, method=method, backend=backend).image, truth)

        return climb(score, list(start.values()), [2.0] * len(start), 0.02)[0]

    variation = tuned({"tv_weight": 1e-3}, rank_weight=0)
    nuclear = tuned({"rank_weight": 2e-4}, tv_weight=0, p_rank=1)
    both = tuned({"rank_weight": 1e-3, "tv_weight": 1e-3}, p_rank=0.1, p_tv=0.5)
    rows = [
        Row("TV", f"{variation:.2f} dB", "23.81 dB"),
        Row("nuclear norm", f"{nuclear:.2f} dB", "26.77 dB"),
        Row("both, nonconvex", f"{both:.2f} dB", "27.92 dB", both - max(variation, nuclear) >= 1.1),
    ]
    return Findings(
        "Hu: 20 spokes a frame, global low rank, each tuned; PINCAT stands in for their scan", rows
    )


experiments = {
    "samples": samples,
    "continuation": continuation,
    "baselines": baselines,
    "perfusion": perfusion,
}
