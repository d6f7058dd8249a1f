"""A benchmark report as tables and a plot."""

import statistics
from pathlib import Path
from typing import Any

from cupyrecon.bench.suite import BACKENDS, GPU_PATHS
from cupyrecon.bench.tables import markdown_table
from cupyrecon.errors import InputError
from cupyrecon.resources import format_bytes

Report = dict[str, Any]
_ABSENT = "not measured"


def _time(result: dict[str, Any] | None) -> str:
    if result is None:
        return _ABSENT
    median, spread = result["median"], (result["most"] - result["least"]) / 2
    return (
        f"{f'{median:.2f} s' if median >= 1 else f'{1000 * median:.3g} ms'} ±{spread / median:.0%}"
    )


def _speedup(row: dict[str, Any], label: str) -> float | None:
    results = row["results"]
    return results["numpy"]["median"] / results[label]["median"] if label in results else None


def _times_table(report: Report) -> str:
    lines = []
    for kind in ("step", "reconstruction"):
        rows = [row for row in report["rows"] if row["kind"] == kind]
        ratios = [[_speedup(row, label) for label in BACKENDS[:2]] for row in rows]
        means = [
            statistics.geometric_mean(column) if column[0] else None
            for column in zip(*ratios, strict=True)
        ]
        for row, own in zip(rows, ratios, strict=True):
            times = [_time(row["results"].get(label)) for label in BACKENDS]
            lines.append(
                [
                    row["name"],
                    *times,
                    *(f"{r:.1f}×" if r else "–" for r in own),
                    "yes" if row["agrees"] else "NO",
                ]
            )
        lines.append(
            [
                f"geometric mean of {kind}s",
                "",
                "",
                "",
                *(f"{m:.1f}×" if m else "–" for m in means),
                "",
            ]
        )
    return markdown_table(["", *BACKENDS, "cuda gain", "cpu gain", "agree"], lines)


def _paths_table(report: Report) -> str:
    lines = []
    for row in report["rows"]:
        tuned, library = (row["results"][label] for label in GPU_PATHS)
        gain = f"{library['median'] / tuned['median']:.2f}×"
        lines.append((row["name"], _time(tuned), _time(library), gain))
    return markdown_table(("the GPU's two paths", "tuned", "library", "gain"), lines)


def as_markdown(report: Report) -> str:
    size, by_name = report["size"], {row["name"]: row["results"] for row in report["rows"]}
    sections = [
        f"{'×'.join(map(str, size['shape']))} (frames first), {size['coils']} coils, complex64."
        " Medians, ± half the range; gains are over numpy.",
        "\n".join(f"- {label}: {text}" for label, text in report["backends"].items()),
        _times_table(report),
    ]
    if GPU_PATHS[0] in report["rows"][0]["results"]:
        sections.append(_paths_table(report))
    if limits := [
        (name, bound, f"{1000 * seconds:.3g} ms", f"{by_name[name]['cpu']['least'] / seconds:.2f}×")
        for name, (bound, seconds) in report["limits"].items()
    ]:
        sections.append(
            markdown_table(
                ("cpu step", "its limit", "the limit's time", "best time over it"), limits
            )
        )
    usages = {
        name: (r["cuda"]["gpu"], r["cuda"]["repeats"])
        for name, r in by_name.items()
        if "gpu" in r.get("cuda", {})
    }
    if gpu := [
        (
            name,
            format_bytes(usage["peak_bytes"]) if "peak_bytes" in usage else _ABSENT,
            f"{usage['utilisation_percent']:.0f}%" if "utilisation_percent" in usage else _ABSENT,
            f"{usage['joules'] / repeats:.1f} J" if "joules" in usage else _ABSENT,
        )
        for name, (usage, repeats) in usages.items()
    ]:
        sections.append(
            markdown_table(("on the GPU", "peak memory", "utilisation", "energy a run"), gpu)
        )
    return "\n\n".join(sections)


def comparison(before: Report, after: Report) -> str:
    """A change is called one only if the two ranges of times do not overlap."""
    if before["size"] != after["size"]:
        raise InputError("the two reports are for different sizes")
    earlier, lines = {row["name"]: row["results"] for row in before["rows"]}, []
    for row in after["rows"]:
        for label, new in row["results"].items():
            if old := earlier.get(row["name"], {}).get(label):
                verdict = (
                    "faster"
                    if new["most"] < old["least"]
                    else "slower"
                    if new["least"] > old["most"]
                    else ""
                )
                lines.append(
                    (
                        row["name"],
                        label,
                        _time(old),
                        _time(new),
                        f"{old['median'] / new['median']:.2f}×",
                        verdict,
                    )
                )
    return markdown_table(("", "backend", "before", "after", "gain", ""), lines)


def plot(report: Report, path: Path) -> None:
    from matplotlib.figure import Figure

    rows, figure = report["rows"], Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots()
    for label in (label for label in BACKENDS if label in rows[0]["results"]):
        least, median, most = (
            [row["results"][label][key] for row in rows] for key in ("least", "median", "most")
        )
        axes.hlines(range(len(rows)), least, most, color="grey")
        axes.plot(median, range(len(rows)), "o", label=report["backends"][label])
    axes.set_yticks(range(len(rows)), [row["name"] for row in rows])
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows), -1))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, format="png")
