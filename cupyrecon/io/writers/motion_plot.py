"""A picture of the registration: one line over time, before and after."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cupyrecon.mri.placement import Placement

_MOST_ROWS = 12


def write_motion_plot(path: Path, placements: Sequence[Placement]) -> None:
    """A row for each field. Of many, some are shown that are spread evenly."""
    from matplotlib.figure import Figure

    rows = [(own, own.registration) for own in placements if "plot" in (own.registration or ())]
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    figure = Figure(figsize=(11, 0.3 + 3.6 * len(rows)), layout="constrained")
    for pair, (placement, report) in zip(
        figure.subplots(len(rows), 2, squeeze=False), rows, strict=True
    ):
        assert report is not None
        line, white = report["plot"], np.quantile(report["plot"].before, 0.995) or 1
        place = ", ".join(
            ":" if a == line.axis else str(n) for a, n in enumerate(line.through_voxel)
        )
        is_slice = "slice" in placement.index and not placement.stack
        name = f"slice {placement.index['slice']}, " if is_slice else ""
        titles = (
            f"{name}voxels [{place}], as reconstructed",
            f"registered to {report['position']}",
        )
        for axes, values, title in zip(pair, (line.before, line.after), titles, strict=True):
            axes.imshow(
                values.T, cmap="gray", vmin=0, vmax=white, aspect="auto", interpolation="nearest"
            )
            axes.set(xlabel="frame", ylabel=f"voxel along axis {line.axis}")
            axes.set_title(title, loc="left", size=10)
    figure.savefig(path, format="png", dpi=100)
