"""What a scan was gated by, as plain values for its record and its plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.gating.motion import Motion
from cupyrecon.mri.options import CARDIAC, RESPIRATORY

_MOST_DRAWN = 4000  # points of a signal


def _listed(values: HostArray) -> list[float]:
    return [float(f"{value:.7g}") for value in values]


def _drawn(times: HostArray, values: HostArray) -> list[list[float]]:
    """A long signal keeps the highest and lowest of each stretch, so that its peaks still show."""
    if (length := 2 * len(times) // _MOST_DRAWN) > 1:
        stretches = values[: len(values) // length * length].reshape(-1, length)
        extremes = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0).T
        chosen = (extremes + length * np.arange(len(extremes))[:, None]).ravel()
        times, values = times[chosen], values[chosen]
    return [_listed(times), _listed(values)]


def gating_report(
    motion: Motion,
    times: HostArray,
    in_seconds: bool,
    axes: Mapping[str, int],
    bins: Mapping[str, HostArray],
    kept: HostArray,
) -> dict[str, Any]:
    """Times count from the first readout. Without seconds there are no rates."""

    def per_minute(period: float | None) -> float | None:
        return round(60 / period, 1) if period and in_seconds else None

    report: dict[str, Any] = {"axes": dict(axes), "in_seconds": in_seconds}
    report |= {"readouts": len(times), "left_out": int(np.count_nonzero(~kept))}
    report |= {"settled_at": motion.settled_at}
    some = np.flatnonzero(kept)
    some = some[np.argsort(times[some], kind="stable")][:: len(some) // _MOST_DRAWN + 1]
    plot: dict[str, Any] = {
        "times": _listed(times[some]),
        "span": _listed(np.quantile(times, [0, 1])),
    }
    if heartbeat := motion.heartbeat:
        beats = np.column_stack([heartbeat.starts, heartbeat.lengths])
        report[CARDIAC] = {
            "source": heartbeat.source,
            "per_minute": per_minute(heartbeat.period),
            "beats": _listed(heartbeat.starts),
            "rejected": [_listed(beat) for beat in beats[heartbeat.rejected]],
        }
        signal = heartbeat.signal or (times[some], heartbeat.phase_at(times[some]))
        plot[CARDIAC] = {"signal": _drawn(*signal), "bins": bins[CARDIAC][some].tolist()}
    if breathing := motion.breathing:
        report[RESPIRATORY] = {
            "source": breathing.source,
            "per_minute": per_minute(breathing.period),
        }
        signal = (breathing.times, breathing.position)
        plot[RESPIRATORY] = {"signal": _drawn(*signal), "bins": bins[RESPIRATORY][some].tolist()}
    return report | {"plot": plot}


def summary_of(report: Mapping[str, Any], kinds: Sequence[str] = (CARDIAC, RESPIRATORY)) -> str:
    """One line, for a person."""
    facts = []
    for kind in kinds:
        if own := report.get(kind):
            name = "beats" if kind == CARDIAC else "breaths"
            rate = f"{own['per_minute']:g} {name} a minute" if own["per_minute"] else name
            fact = f"{rate} by {own['source']}, in {report['axes'][kind]} bins"
            if kind == CARDIAC:
                fact += f", with {len(own['rejected'])} of {len(own['beats'])} beats rejected"
            facts.append(fact)
    return "; ".join(facts)


def summary_of_parts(reports: Sequence[Mapping[str, Any] | None]) -> str:
    """Of a scan's parts. If they were gated apart, the one with the most rejected beats speaks."""
    gated = [report for report in reports if report]
    worst = max(gated, key=lambda report: len(report.get(CARDIAC, {}).get("rejected", ())))
    are_alike = all(summary_of(report) == summary_of(worst) for report in gated)
    return summary_of(worst) + ("" if are_alike else f" (in one of {len(gated)} parts)")
