"""From a scanner's raw readouts to acquisitions: one for each slice, echo and set."""

import functools
import math
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.array_scan import label_companions, open_companions, read_companions
from cupyrecon.io.assembly.labelled import PARTS, SPACE, Labelled
from cupyrecon.io.assembly.raw_cartesian import CartesianGrid, batches
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import CALIBRATION, IMAGE, NOISE, TICK_SECONDS, RawFile, Space
from cupyrecon.mri.acquisition import Acquisition, Placement
from cupyrecon.mri.scan import Scan
from cupyrecon.mri.trajectory import (
    implied_grid,
    in_cycles_per_fov,
    recognise_units,
    spatial_components,
)
from cupyrecon.resources import require_memory

_WIDEST_FIELD = 1.5  # edition 1 widens the grid by the header's oversampling, up to this


def _with_reference_as_data(raw: RawFile) -> RawFile:
    """Reference lines that were taken within the scan are samples of its image too."""
    table = raw.table.copy()
    images = table[table["kind"] & IMAGE > 0]
    alike = np.logical_and.reduce([np.isin(table[key], images[key]) for key in ("space", "coils")])
    table["kind"][(table["kind"] == CALIBRATION) & alike] |= IMAGE
    return replace(raw, table=table)


def _image_rows(raw: RawFile, options: LoadOptions) -> tuple[HostArray, Space]:
    table = raw.table
    rows = np.flatnonzero((table["kind"] & IMAGE > 0) & (table["samples"] * table["coils"] > 0))
    spaces = np.unique(table["space"][rows]).tolist()
    if not spaces:
        raise InputError("it holds no image data: only noise, calibration or other readouts")
    if options.encoding not in spaces and (len(spaces) > 1 or options.encoding is not None):
        raise InputError(
            f"it has images in the encoding spaces {spaces}. Choose one with --encoding"
        )
    chosen = spaces[0] if options.encoding is None else options.encoding
    rows = rows[table["space"][rows] == chosen]
    if len(counts := np.unique(table["coils"][rows])) > 1:
        raise InputError(f"its readouts have different numbers of coils: {counts.tolist()}")
    described = chosen < len(raw.header.spaces)
    return rows, raw.header.spaces[chosen] if described else Space(trajectory="")


def _counted(table: HostArray, options: LoadOptions) -> tuple[HostArray, HostArray, str]:
    """Each readout's frame, its (set, echo, slice), and the name of what counts frames."""
    phase, repetition = (table[name] - table[name].min() for name in ("phase", "repetition"))
    source = options.frames_from or ("phase" if phase.any() else "repetition")
    if phase.any() and repetition.any() and not options.frames_from:
        raise InputError(
            f"it has {phase.max() + 1} cardiac phases and {repetition.max() + 1} repetitions. Say"
            " which are the frames with --frames-from phase, repetition or both"
        )
    frame, other = {
        "phase": (phase, repetition),
        "repetition": (repetition, phase),
        "both": (repetition * (phase.max() + 1) + phase, 0 * phase),
    }[source]
    counters = (table["set"] * (other.max() + 1) + other, table["echo"], table["slice"])
    parts = np.stack([np.unique(values, return_inverse=True)[1] for values in counters], axis=1)
    # Slices are often counted in the order they were taken. Here they go in order through space.
    firsts = table[np.unique(parts[:, 2], return_index=True)[1]]
    heights = np.nan_to_num(firsts["position"] @ firsts["directions"][0, 2])
    if np.allclose(firsts["directions"], firsts["directions"][0], atol=1e-3):
        parts[:, 2] = np.argsort(np.argsort(heights, kind="stable"))[parts[:, 2]]
    return frame, parts, source


def _placement(raw: RawFile, table: HostArray, frame: HostArray, source: str) -> Placement:
    first, ticks = table[0], table["pulse_ticks" if source == "phase" else "ticks"]
    taken, inverse = np.unique(frame, return_inverse=True)
    times = np.bincount(inverse, ticks) / np.bincount(inverse)
    interval = (
        np.median(np.diff(times) / np.diff(taken)) if len(taken) > 1 else np.ptp(table["ticks"])
    )
    directions, protocol = np.nan_to_num(first["directions"]), dict(raw.header.protocol)
    if first["echo"] < len(raw.header.echo_times):
        protocol["EchoTime"] = str(raw.header.echo_times[first["echo"]])
    return Placement(
        directions=tuple(map(tuple, directions.tolist()))
        if np.allclose(directions @ directions.T, np.eye(3), atol=1e-2)
        else None,
        centre=tuple(np.nan_to_num(first["position"]).tolist()),
        frame_seconds=float(interval) * TICK_SECONDS if interval > 0 else None,
        protocol=protocol,
        patient=raw.header.patient,
    )


def _calibration(raw: RawFile, image: HostArray, grid: CartesianGrid) -> HostArray | None:
    """The slice's calibration lines: those of its own echo and set, if it has any."""
    table = raw.table
    usable = (
        (table["kind"] & CALIBRATION > 0)
        & (table["coils"] == image["coils"])
        & (table["slice"] == image["slice"])
    )
    for key in ("space", "echo", "set"):
        alike = usable & (table[key] == image[key])
        usable = alike if alike.any() else usable & (table[key] == table[key][usable.argmax()])
    if not (table["kind"][usable] == CALIBRATION).any():
        return None  # any that there are, are among the image's own
    rows = np.flatnonzero(usable)
    if (index := int(table["space"][rows[0]])) != image["space"]:
        spaces = raw.header.spaces
        if (
            max(index, int(image["space"])) >= len(spaces)
            or spaces[index].encoded_fov[:2] != spaces[int(image["space"])].encoded_fov[:2]
        ):
            return None
        grid = replace(grid, centres=CartesianGrid.around(spaces[index], table[rows]).centres)
    lines: HostArray = grid.fill(raw, rows, np.zeros_like(rows), 1)[0][0]
    return lines


def _on_grid(
    raw: RawFile,
    rows: HostArray,
    frame: HostArray,
    frames: int,
    grid: CartesianGrid,
    placement: Placement,
) -> Acquisition:
    kspace, mask = grid.fill(raw, rows, frame, frames)
    placement = replace(placement, voxel_size=grid.voxel_size, crop=grid.crop[: kspace.ndim - 2])
    return Acquisition(
        kspace, mask, calibration=_calibration(raw, raw.table[rows[0]], grid), placement=placement
    )


def _readouts_by_frame(
    raw: RawFile, rows: HostArray, frame: HostArray, frames: int, space: Space
) -> Acquisition:
    """Frames with fewer or shorter readouts than others are padded, and masked."""
    table, order = raw.table[rows], np.argsort(frame, kind="stable")
    slot = np.empty_like(frame)
    slot[order] = np.arange(len(frame)) - np.searchsorted(frame[order], frame[order])
    shape = (
        frames,
        int(slot.max()) + 1,
        max(1, int((table["samples"] - table["discard_pre"] - table["discard_post"]).max())),
    )
    require_memory(8 * math.prod(shape) * (int(table["coils"][0]) + 4), "its k-space")
    kspace = np.zeros((*shape[:2], table["coils"][0], shape[2]), np.complex64)
    traj, mask = np.zeros((*shape, 3)), np.zeros(shape, bool)
    for places, data, points, _ in batches(raw, rows):
        if points.shape[-1] < 2:
            raise InputError(
                f"this {space.trajectory} scan holds no trajectory. Convert it with one"
            )
        where, length = (frame[places], slot[places]), slice(data.shape[-1])
        kspace[(*where, slice(None), length)], mask[(*where, length)] = data, True
        traj[(*where, length, slice(points.shape[-1]))] = points[..., :3]
    if not np.isfinite(traj).all():
        raise InputError("the trajectory holds NaN or infinity")
    traj = spatial_components(traj, None)
    if np.ptp(table["partition"]) and traj.shape[-1] == 2:
        # A stack: its third column is in whole steps.
        grid, heights = CartesianGrid.around(space, table), np.zeros((*shape, 1))
        heights[frame, slot] = (table["partition"] - grid.centres[2])[:, None, None]
        return Acquisition(
            kspace.swapaxes(1, 2),
            mask,
            np.concatenate([traj, heights], axis=-1),
            shape=(grid.full[2],),
        )
    return Acquisition(kspace.swapaxes(1, 2), mask, traj)


def _off_grid(
    acquisition: Acquisition, space: Space, options: LoadOptions, placement: Placement
) -> Acquisition:
    """With the grid found, and the trajectory in cycles per field of view."""
    traj, depth = np.asarray(acquisition.traj), acquisition.shape or ()
    points, ndim = traj[..., : traj.shape[-1] - len(depth)], traj.shape[-1] - len(depth)
    grid = (options.shape or space.recon)[:ndim]
    grid = grid if len(grid) == ndim and all(grid) else implied_grid(points, options.traj_units)
    units, oversampling = options.traj_units, space.oversampling(0)
    if (
        units is None
        and oversampling > 1.25
        and abs(np.abs(points).max() / (max(grid) / 2 * oversampling) - 1) < 0.1
    ):
        points = points / oversampling  # it counts cycles over the encoded field of view
    points = in_cycles_per_fov(points, units or recognise_units(points, grid), grid)
    voxel_size = replace(space, recon=(*grid, *depth, 1)[:3]).voxel_size()
    if depth and voxel_size and space.encoded_fov[2]:
        voxel_size = (*voxel_size[:2], space.encoded_fov[2] / depth[0])
    acquisition = replace(
        acquisition,
        traj=np.concatenate([points, traj[..., ndim:]], axis=-1),
        shape=(*grid, *depth),
        traj_units="fov",
        placement=replace(placement, voxel_size=voxel_size, crop=(*grid, *depth)),
    )
    if options.edition > 1 or options.sens:
        return acquisition
    wide = (round(n * min(oversampling, _WIDEST_FIELD)) for n in grid)
    return acquisition.on_wider_grid((*wide, *depth))


def _with_given_arrays(
    acquisition: Acquisition, part: dict[str, int], counts: dict[str, int], options: LoadOptions
) -> Acquisition:
    """With the maps and mask that the options name."""
    kspace = acquisition.kspace
    samples = ("spoke", "sample") if acquisition.traj is not None else SPACE[: kspace.ndim - 2]
    outline = Labelled(
        np.broadcast_to(0, (*counts.values(), *kspace.shape)), (*counts, "frame", "coil", *samples)
    )
    arrays = read_companions(
        label_companions(open_companions(options, None), outline, options, len(acquisition.grid)),
        outline,
        part,
    )
    mask = acquisition.mask * arrays["mask"] if "mask" in arrays else acquisition.mask
    return replace(acquisition, sens=arrays.get("sens"), mask=mask)


def open_raw_scan(raw: RawFile, options: LoadOptions) -> Scan:
    for name in ("traj", "axes", "variable"):
        if getattr(options, name):
            raise InputError(
                f"--{name} is for files of plain arrays; this {raw.format} file describes itself"
            )
    if raw.header.embedded_reference and options.edition > 1:
        raw = _with_reference_as_data(raw)
    rows, space = _image_rows(raw, options)
    table = raw.table[rows]
    frame, parts, source = _counted(table, options)
    frames, coils = int(frame.max()) + 1, int(table["coils"][0])
    off_grid = (
        space.trajectory != "cartesian"
        if space.trajectory
        else raw.fetch(rows[:1])[1].shape[-1] > 1
    )
    grid = CartesianGrid.around(space, table)
    if options.shape and not off_grid:
        raise InputError("--shape is for trajectories; this scan is Cartesian")
    counts = {axis: int(n) + 1 for axis, n in zip(PARTS, parts.max(axis=0), strict=True) if n}
    codes = np.ravel_multi_index(tuple(parts.T), tuple(parts.max(axis=0) + 1))
    keys, firsts = np.unique(codes, return_index=True)
    indices = [
        {a: int(v) for a, v in zip(PARTS, parts[first], strict=True) if a in counts}
        for first in firsts
    ]
    noise_rows = np.flatnonzero((raw.table["kind"] == NOISE) & (raw.table["coils"] == coils))
    whitens = options.whiten and coils > 1 and len(noise_rows) > 0

    @functools.cache
    def noise_scan() -> HostArray | None:
        noise = [np.concatenate(data, axis=1) for _, data, _, _ in batches(raw, noise_rows)]
        return np.concatenate(noise, axis=1) if noise else None

    def read(part: int) -> Acquisition:
        own = codes == keys[part]
        placement = _placement(raw, table[own], frame[own], source)
        if off_grid:
            acquisition = _off_grid(
                _readouts_by_frame(raw, rows[own], frame[own], frames, space),
                space,
                options,
                placement,
            )
        else:
            acquisition = _on_grid(raw, rows[own], frame[own], frames, grid, placement)
        if options.sens or options.mask:
            acquisition = _with_given_arrays(acquisition, indices[part], counts, options).checked()
        return replace(acquisition, noise=noise_scan() if whitens else None)

    notes = [
        f"{len(rows)} image readouts of {len(raw.table)}; {frames} frames, counted by {source}"
    ]
    if not off_grid and grid.grid != grid.full:
        notes.append(f"readout oversampling of {space.oversampling(0):g}× is removed")
    if whitens:
        notes.append("coils are whitened with the noise scan")
    is_3d = off_grid and (grid.full[2] > 1 or space.recon[2] > 1)
    return Scan(raw.format, indices, read, notes, may_be_stack=is_3d)
