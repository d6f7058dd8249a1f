"""A trajectory from a file of its own, matched to a raw file's readouts."""

import math
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.arrays.companions import as_points, open_named
from cupyrecon.io.assembly.arrays.conventions import bart_axes
from cupyrecon.io.assembly.labelled import PARTS, Labelled, parse_axes
from cupyrecon.io.assembly.raw.counters import Counted, count_images
from cupyrecon.io.assembly.raw.probes import groups_by
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.containers import values_of
from cupyrecon.io.readers.readouts import RawFile
from cupyrecon.mri.readouts import ranks_within
from cupyrecon.mri.trajectory import readout_axis

_OUTER = (*PARTS, "frame", "partition")  # the axes that counters index


def _components_last(values: HostArray, lengths: set[int], *, matlab: bool) -> HostArray:
    """`lengths` are those that its axis of samples may have."""
    first, last = (values.ndim > 1 and values.shape[end] in (2, 3) for end in (0, -1))
    if values.dtype.kind == "c" and (values.imag.any() or not (first or last)):
        return as_points(values[..., None])
    if first and (not last or (matlab and values.shape[1] in lengths)):
        return np.moveaxis(values.real, 0, -1)
    return values.real


def _by_shape(array: Any, lengths: set[int], counts: dict[str, int], *, matlab: bool) -> Labelled:
    """Spokes lie next to the samples. Axes beyond them are the scan's of the same length; if there
    are none, they all count spokes."""
    values = _components_last(values_of(array).squeeze(), lengths, matlab=matlab)
    if values.ndim == 2 and (flat := [n for n in lengths if n and len(values) % n == 0]):
        values = values.reshape(-1, max(flat), values.shape[1])  # all samples in one list
    fitting = [axis for axis, n in enumerate(values.shape[:-1]) if n in lengths]
    if not fitting or values.shape[-1] not in (2, 3):
        raise InputError(
            f"the trajectory has shape {tuple(array.shape)}, but needs an axis of {max(lengths)}"
            " samples and one of 2 or 3 components. If it has, name its axes with --traj-axes"
        )
    closest = readout_axis(np.nan_to_num(values[None])) - 1
    sample = closest if closest in fitting else fitting[0 if matlab else -1]
    others = [axis for axis in range(values.ndim - 1) if axis != sample]
    values = values.transpose(*(others[::-1] if sample == 0 else others), sample, -1)
    outer: list[str] = []
    for size in values.shape[:-3]:
        names = ("frame", "partition", *PARTS[::-1])
        outer += [name for name in names if counts[name] == size and name not in outer][:1]
    if len(outer) < values.ndim - 3 or values.ndim == 2:
        values, outer = values.reshape(-1, *values.shape[-2:]), []
    return Labelled(values, (*outer, "spoke", "sample", "component"))


def _labelled(options: LoadOptions, lengths: set[int], counts: dict[str, int]) -> Labelled:
    array, file_format = open_named(options, "traj")
    if options.traj_axes:
        return Labelled.fit(array, parse_axes(options.traj_axes, "traj_axes"), "traj")
    if file_format == "cfl":
        return bart_axes(array, "traj", off_grid=True)
    return _by_shape(array, lengths, counts, matlab=file_format == "mat")


def _spoke_numbers(
    raw: RawFile, count: int, indices: dict[str, HostArray], own: list[str]
) -> HostArray | None:
    """Which of `count` spokes each image readout is, beside the axes that the trajectory `own`s."""
    rows, line = raw.image_rows, raw.table["line"][raw.image_rows]
    if np.ptp(line) and np.ptp(line) + 1 == count:
        return np.asarray(line - line.min())
    if count == len(raw.table) != len(rows) and not own:  # it covers the noise scans too
        return rows
    # In the order they were taken: through the whole scan, or anew for each of these.
    for shared in ((), ("echo", "set"), PARTS, ("partition",), (*PARTS, "partition"), _OUTER):
        group = groups_by(indices, np.arange(len(rows)), *own, *shared)
        if np.bincount(group).max() == count:
            return ranks_within(group)
    if np.ptp(line) and line.max() < count and len(np.unique(line)) > count / 2:
        return np.asarray(line)
    if not np.ptp(line) and not (np.bincount(group) % count).any():  # played over and over
        return np.asarray(ranks_within(group) % count)
    return None


def _indices(raw: RawFile, counted: Counted) -> dict[str, HostArray]:
    partition = raw.table["partition"][raw.image_rows]
    counters = (*counted.parts.T, counted.frame, partition - partition.min())
    return dict(zip(_OUTER, counters, strict=True))


def with_trajectory_file(raw: RawFile, options: LoadOptions) -> RawFile:
    table, rows = raw.table, raw.image_rows
    indices = _indices(raw, count_images(raw, options))
    counts = {name: int(values.max()) + 1 for name, values in indices.items()}
    samples = table["samples"][rows]
    kept = samples - table["discard_pre"][rows] - table["discard_post"][rows]
    stored = _labelled(options, {int(samples.max()), int(kept.max())}, counts)
    points = as_points(stored.read({}, (*_OUTER, "spoke", "sample", "component"), "traj"))
    own = [name for name in _OUTER if stored.size(name) > 1]
    if any(stored.size(name) != counts[name] for name in own):
        # Such as frames, where the scan has continuous spokes.
        points, own = points.reshape(*[1] * len(_OUTER), -1, *points.shape[-2:]), []
    numbers = _spoke_numbers(raw, points.shape[-3], indices, own)
    has_all = (samples == points.shape[-2]).all()
    if numbers is None or not (has_all or (kept == points.shape[-2]).all()) or points.shape[-1] < 2:
        described = " × ".join(f"{n} {name}" for name, n in counts.items() if n > 1)
        raise InputError(
            f"the trajectory is {stored.describe()}, but the scan has {len(rows)} readouts of"
            f" {samples.max()} samples, in {described or 'one image'}. If it is the right file,"
            " name its axes with --traj-axes"
        )
    outer = [indices[name] * (name in own) for name in _OUTER]
    number = np.zeros(len(table), np.int64)
    number[rows] = np.ravel_multi_index((*outer, numbers), points.shape[:-2])
    listed = points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:])

    def points_of(some: HostArray) -> HostArray:
        first = table[some[0]]
        margins = (0, 0) if has_all else (first["discard_pre"], first["discard_post"])
        return np.pad(listed[number[some]], ((0, 0), margins, (0, 0)))

    raw = raw.with_trajectory(points_of, points.shape[-1])
    return raw.noted(f"traj: {stored.describe()}")
