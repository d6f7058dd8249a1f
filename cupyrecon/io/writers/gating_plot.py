"""A picture of the gating: each signal, with its beats and the bin of each readout."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.gating.report import summary_of
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.placement import Placement

_MOST_PANELS = 32
_COLOURS = {CARDIAC: "hsv", RESPIRATORY: "viridis"}


def _draw(figure: Any, axes: Any, report: Mapping[str, Any], kind: str) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    plot, count = report["plot"], report["axes"][kind]
    times, signal = plot["times"], plot[kind]["signal"]
    axes.plot(*signal, color="0.6", linewidth=0.7)
    colours = colormaps[_COLOURS[kind]](np.arange(count) / max(1, count - (kind != CARDIAC)))
    dots = axes.scatter(
        times,
        np.interp(times, *signal),
        s=5,
        c=plot[kind]["bins"],
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=count - 0.5,
        linewidths=0,
        zorder=3,
    )
    figure.colorbar(dots, ax=axes, label="bin", pad=0.005, ticks=MaxNLocator(5, integer=True))
    for start in report[kind].get("beats", ()):
        axes.axvline(start, color="0.3", linewidth=0.5)
    for start, length in report[kind].get("rejected", ()):
        axes.axvspan(start, start + length, color="red", alpha=0.2, linewidth=0)
    axes.set(xlim=plot["span"], yticks=[], ylabel="heartbeat" if kind == CARDIAC else "breath")
    axes.set_xlabel("seconds" if report["in_seconds"] else "time, in the scan's own unit")


def write_gating_plot(path: Path, placements: Sequence[Placement]) -> None:
    """Parts that share their gating, as a stack's slices do, share a panel."""
    from matplotlib.figure import Figure

    panels: list[tuple[Placement, Mapping[str, Any], str]] = []
    for own in placements:
        is_first = not (own.index.get("echo") or own.index.get("set"))
        if (report := own.gating) and is_first and not (panels and panels[-1][1] == report):
            panels += [(own, report, kind) for kind in _COLOURS if kind in report]
    panels = panels[:_MOST_PANELS]
    figure = Figure(figsize=(13, 2.4 * len(panels)), layout="constrained")
    for axes, (own, report, kind) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True
    ):
        _draw(figure, axes, report, kind)
        part = f"slice {own.index['slice']}: " if "slice" in own.index and not own.stack else ""
        axes.set_title(part + summary_of(report, [kind]), loc="left", size=10, parse_math=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of letters in a file's name that the font lacks
        figure.savefig(path, format="png", dpi=100)
