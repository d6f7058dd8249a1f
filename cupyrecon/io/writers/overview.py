"""A picture of how a scan was read: its sampling, its k-space, and a quick image."""

from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.terms import HostArray
from cupyrecon.io.writers.preview import to_grey
from cupyrecon.io.writers.series import Plane, Series
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.readouts import as_readouts
from cupyrecon.operators.cartesian import centred_fft
from cupyrecon.operators.noncartesian import NonCartesianEncoding

_MOST_DRAWN, _MOST_GRIDDED = 100, 2_000_000  # readouts; samples of one coil
_SIDES = ("RL", "AP", "FH")  # the two ends of each of DICOM's axes
_MARK = "#ffb000"


def _averaged(scan: ScanPart) -> HostArray:
    """Cartesian k-space, (coils, *grid), as the mean of the frames that took each sample."""
    total = sum(frame * taken for frame, taken in zip(scan.kspace, scan.taken, strict=True))
    return np.asarray(total * (scan.gain / np.maximum(scan.taken.sum(axis=0), 1)))


def quick_image(scan: ScanPart) -> HostArray:
    """The root sum of squares of the coils' images, with the frames pooled and nothing solved."""
    if scan.traj is None:
        coils = centred_fft(_averaged(scan), tuple(range(1, 1 + len(scan.grid))), inverse=True)
    else:
        scan = as_readouts(scan)
        frames = slice(max(1, _MOST_GRIDDED // scan.taken[0].size))
        taken = scan.taken[frames]
        traj, kspace = np.asarray(scan.traj)[frames][taken], scan.kspace[frames].swapaxes(0, 1)
        encoding = NonCartesianEncoding(
            (1, *scan.grid), traj[None], None, None, NumpyBackend(), "c8"
        )
        coils = encoding.coil_images(kspace[None, :, taken], scan.gain)[0]
    image: HostArray = np.linalg.norm(coils, axis=0)
    return image[centre_slices(scan.grid, scan.placement.crop or scan.grid)]


def _draw_grid(sampling: Any, kspace: Any, scan: ScanPart) -> None:
    lines = np.asarray(scan.taken.any(axis=1))
    if lines.ndim == 3:
        shown, labels = lines[0].T, ("line", "partition")
    elif len(lines) > 1 and (np.outer(scan.taken[0].any(axis=1), lines[0]) == scan.taken[0]).all():
        shown, labels = lines, ("line", "frame")
    else:
        shown, labels = scan.taken[0], ("line", "sample")
    sampling.imshow(shown, cmap="gray", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    sampling.set(xlabel=labels[0], ylabel=labels[1])
    sizes = np.linalg.norm(_averaged(scan), axis=0)
    _draw_sizes(kspace, sizes.max(axis=2) if sizes.ndim == 3 else sizes, "line")
    kspace.plot(scan.grid[1] // 2, scan.grid[0] // 2, "+", color=_MARK, markersize=14)


def _draw_trajectory(sampling: Any, kspace: Any, scan: ScanPart) -> None:
    scan = as_readouts(scan)
    frame = int(scan.taken.sum(axis=(1, 2)).argmax())
    traj, taken = np.asarray(scan.traj)[frame], scan.taken[frame]
    rows = np.flatnonzero(taken.any(axis=1))[:_MOST_DRAWN]
    for row in rows[::-1]:
        style = (
            {"color": _MARK, "linewidth": 2}
            if row == rows[0]
            else {"color": "0.3", "linewidth": 0.5}
        )
        sampling.plot(*traj[row, taken[row], 1::-1].T, **style)
    down, across = (n / 2 for n in scan.grid[:2])
    sampling.plot(across * np.array([1, 1, -1, -1, 1]), down * np.array([1, -1, -1, 1, 1]), "C0:")
    sampling.set(aspect="equal", xlabel="cycles per field of view; the first readout is marked")
    sampling.invert_yaxis()
    _draw_sizes(
        kspace, np.linalg.norm(scan.kspace[frame][:, rows] * scan.gain, axis=0).T, "readout"
    )


def _draw_sizes(axes: Any, sizes: HostArray, across: str) -> None:
    decades = np.log10(np.maximum(sizes / sizes.max(), 1e-4))
    axes.imshow(decades, cmap="gray", aspect="auto", interpolation="nearest")
    axes.set(xlabel=across, ylabel="sample")


def side_towards(step: HostArray) -> str:
    """The letters of the patient's sides that `step` points to, the nearest first."""
    unit = step / np.linalg.norm(step)
    axes = (axis for axis in np.argsort(-np.abs(unit)) if abs(unit[axis]) > 0.35)
    return "".join(_SIDES[axis][int(unit[axis] > 0)] for axis in axes)


def _draw_image(axes: Any, plane: Plane) -> None:
    aspect = np.linalg.norm(plane.down) / np.linalg.norm(plane.across)
    axes.imshow(to_grey(plane.frames[0]), cmap="gray", aspect=aspect)
    axes.set(xticks=[], yticks=[])
    if plane.placement.directions is None:
        axes.set_xlabel("its orientation in the patient is unknown")
        return
    style = {"color": _MARK, "size": 15, "ha": "center", "va": "center", "weight": "bold"}
    for sign in (1, -1):
        for step, (x, y) in ((plane.across, (0.45, 0)), (plane.down, (0, -0.45))):
            place = (0.5 + sign * x, 0.5 + sign * y)
            axes.text(*place, side_towards(sign * step), transform=axes.transAxes, **style)


def write_overview(path: Path, scan: ScanPart) -> None:
    """Of a prepared part, as PNG."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    panels = figure.subplots(1, 3)
    (_draw_grid if scan.traj is None else _draw_trajectory)(panels[0], panels[1], scan)
    planes = Series.of([(quick_image(scan)[None], scan.placement)]).planes()
    _draw_image(panels[2], planes[len(planes) // 2])
    for axes, title in zip(
        panels, ("sampling", "k-space, over 4 decades", "quick image"), strict=True
    ):
        axes.set_title(title)
    figure.savefig(path, format="png", dpi=100)
