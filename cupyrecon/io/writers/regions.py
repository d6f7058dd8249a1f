"""Regions of interest as two tables and a plot: their values, and their curves."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.api.fit import FitResult
from cupyrecon.backend.terms import HostArray

# Each fit, with where it lies along the axes that were not fitted, such as {"frame": 3}.
Fits = Sequence[tuple[Mapping[str, int], FitResult]]

_MOST_PLOTTED = 24


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts as a formula does."""
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula and not value.lstrip("-").isdigit() else value
    return f"{value:.6g}".replace("nan", "NaN") if isinstance(value, float) else value


def _write_table(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        table = csv.writer(stream)
        for number, row in enumerate(rows):
            table.writerows([list(row)] * (number == 0) + [list(map(_cell, row.values()))])


def _statistics(values: HostArray) -> dict[str, float]:
    fitted = values[np.isfinite(values)]
    some = fitted if len(fitted) else np.full(1, np.nan)
    figures = {"mean": some.mean(), "median": np.median(some), "spread": some.std()}
    return {"voxels": len(values), "fitted_voxels": len(fitted)} | {
        f"voxel_{name}": float(own) for name, own in figures.items()
    }


def write_values(path: Path, fits: Fits) -> None:
    """A row for each region and map: the fit of its mean curve, and then its voxels' own."""
    rows = (
        {"region": name, **index, "map": key, "unit": unit}
        | {"value": region.values[key], "deviation": region.deviations[key]}
        | _statistics(region.voxels[key])
        for index, fit in fits
        for name, region in fit.regions.items()
        for key, unit in fit.units.items()
    )
    _write_table(path, rows)


def write_curves(path: Path, fits: Fits) -> None:
    rows = (
        {"region": name, **index, fit.labels[0]: x, fit.labels[1]: measured, "fitted": fitted}
        for index, fit in fits
        for name, region in fit.regions.items()
        for x, measured, fitted in zip(fit.axis, region.curve, region.fitted, strict=True)
    )
    _write_table(path, rows)


def _draw_curve(axes: Any, name: str, fits: Fits) -> None:
    first = fits[0][1]
    order = np.argsort(first.axis)
    for _, fit in fits:
        (points,) = axes.plot(fit.axis, fit.regions[name].curve, "o", markersize=3)
        axes.plot(fit.axis[order], fit.regions[name].fitted[order], color=points.get_color())
    region = first.regions[name]
    lines = (
        f"{key} {region.values[key]:.3g} ± {region.deviations[key]:.2g} {unit}"
        for key, unit in first.units.items()
    )
    axes.legend([], [], title="\n".join(lines), frameon=False, title_fontsize=8)
    axes.set(xlabel=first.labels[0], ylabel=first.labels[1])


def _draw_values(axes: Any, name: str, fits: Fits) -> None:
    """As for the flow through a vessel over a heartbeat."""
    for key, unit in fits[0][1].units.items():
        means = [_statistics(fit.regions[name].voxels[key])["voxel_mean"] for _, fit in fits]
        axes.plot([index["frame"] for index, _ in fits], means, ".-", label=f"{key} ({unit})")
    axes.legend(frameon=False, fontsize=8)
    axes.set(xlabel="frame", ylabel="mean of the voxels")


def write_plot(path: Path, fits: Fits) -> None:
    """Of the first regions, if there are very many."""
    from matplotlib.figure import Figure

    every = list(fits[0][1].regions)
    names = every[:_MOST_PLOTTED]
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(4.5 * columns, 3.2 * rows), layout="constrained")
    if len(every) > len(names):
        figure.suptitle(f"the first {len(names)} of {len(every)} regions")
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place)
        (_draw_values if "frame" in fits[0][0] else _draw_curve)(axes, name, fits)
        # The font has few scripts. The tables have every name whole.
        title = "".join(c if c.isprintable() and ord(c) < 0x250 else "?" for c in name[:48])
        axes.set_title(title, loc="left", size=10, parse_math=False)
    figure.savefig(path, format="png", dpi=100)
