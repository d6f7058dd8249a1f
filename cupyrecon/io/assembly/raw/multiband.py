"""A raw file's simultaneous slices: how many, where they lie, and their single-band scans."""

from dataclasses import dataclass, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.assembly.raw.cartesian import CartesianGrid
from cupyrecon.io.assembly.raw.counters import in_order_through_space
from cupyrecon.io.assembly.raw.off_grid import by_frame
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.readers.readouts import CALIBRATION, IMAGE, Multiband, RawFile
from cupyrecon.mri.grid_lines import pooled_as_trajectory
from cupyrecon.mri.options import MOST_SLICES
from cupyrecon.mri.part import ScanPart
from cupyrecon.operators.cartesian import centred_fft


def _reference_rows(raw: RawFile) -> HostArray:
    table = raw.table
    has_coils = table["coils"] == table["coils"][raw.image_rows[0]]
    return np.flatnonzero((table["kind"] == CALIBRATION) & has_coils & (table["samples"] > 0))


def _count(raw: RawFile, rows: HostArray, counter: str) -> int:
    return len(np.unique(raw.table[counter][rows]))


def _bands_of_reference(raw: RawFile) -> float:
    """How many slices it has for each of the image's."""
    return _count(raw, _reference_rows(raw), "slice") / _count(raw, raw.image_rows, "slice")


def _as_one_slice(raw: RawFile, options: LoadOptions) -> RawFile:
    bands = raw.header.multiband.factor
    if bands > 1:
        raw = raw.warned(
            f"the header says that {bands} slices were excited at once. With --multiband 1 they are"
            " overlaid in one image"
        )
    elif not options.multiband and (bands := int(_bands_of_reference(raw))) > 1:
        raw = raw.warned(
            f"the reference scan has {bands} slices for each of the image's, so these may be"
            f" overlaid. If the scan is multiband, pass --multiband {bands}; if not, --multiband 1"
        )
    return replace(raw, header=replace(raw.header, multiband=Multiband()))


def with_multiband(raw: RawFile, options: LoadOptions) -> RawFile:
    """With the factor that holds in its header, and a reference's own encoding space as such."""
    stated, table, rows = raw.header.multiband, raw.table, raw.image_rows
    if not len(rows):
        return raw
    in_own_space = rows[table["space"][rows] == stated.reference_space]
    is_other_space = stated.spaces and options.encoding not in (None, *stated.spaces)
    if is_other_space or options.encoding == stated.reference_space is not None:
        stated = Multiband()  # such as the single-band images themselves
        raw = replace(raw, header=replace(raw.header, multiband=stated))
    elif 0 < len(in_own_space) < len(rows):
        raw = raw.with_columns(in_own_space, kind=CALIBRATION)
    if (factor := options.multiband or stated.factor) == 1:
        return _as_one_slice(raw, options)
    if factor > MOST_SLICES:
        raise InputError(f"its multiband factor is {factor}, and at most {MOST_SLICES} is taken")
    if factor != stated.factor:
        if stated.factor > 1:
            raw = raw.warned(f"the header's multiband factor is {stated.factor}, not {factor}")
        stated = Multiband(factor)
    has_single_band = _bands_of_reference(raw) == factor
    if not (options.multiband or stated.is_described or has_single_band):
        raise InputError(stated.refusal)
    embedded = raw.header.embedded_reference and not has_single_band
    header = replace(raw.header, multiband=stated, embedded_reference=embedded)
    return replace(raw, header=header).corrected(f"{factor} slices were excited at once")


def with_slice_encodings(raw: RawFile) -> RawFile:
    """The partition counter of simultaneous slices numbers their Fourier encodings."""
    factor, table, rows = raw.header.multiband.factor, raw.table, raw.image_rows
    if factor == 1:
        return raw
    has_height = raw.space.trajectory != "cartesian" and table["components"][rows].max() > 2
    if np.ptp(table["partition"][rows]) >= factor or (
        has_height and raw.fetch(rows[:factor])[1][..., 2].any()
    ):
        raise InputError(
            "multiband scans of volumes, or with kz in their trajectory, are not supported"
        )
    used = np.flatnonzero(table["kind"] & (IMAGE | CALIBRATION))
    raw = raw.with_columns(used, slice_encoding=table["partition"][used], partition=0)
    space = raw.space
    flat = {name: (*getattr(space, name)[:2], 1) for name in ("encoded", "recon")}
    return raw.with_space(**flat, centres=(*space.centres[:2], None))


@dataclass(frozen=True)
class SliceGroups:
    """Groups are the slices that the image's readouts count, in order through space."""

    raw: RawFile
    numbers: HostArray  # (groups, slices): each slice's place in the whole stack
    centres: HostArray  # (groups, slices, 3), in mm
    doubt: str | None

    @classmethod
    def of(cls, raw: RawFile) -> "SliceGroups":
        stated = raw.header.multiband
        firsts = raw.table[in_order_through_space(raw, raw.image_rows)]
        normal = np.nan_to_num(firsts["directions"][0, 2])
        normal = normal if normal.any() else np.array([0.0, 0.0, 1.0])
        positions, groups = np.nan_to_num(firsts["position"]), len(firsts)
        heights = positions @ normal
        # Unless the header says otherwise, the groups interleave.
        gap = np.ptp(heights) / (groups - 1) if np.ptp(heights) else raw.space.recon_fov[2] or 1
        offsets = np.array(stated.offsets or np.arange(stated.factor) * groups * gap)
        if not np.ptp(heights):
            positions = positions + np.outer(np.arange(groups) * gap, normal)
        centres = positions[:, None] + np.outer(offsets, normal)
        numbers = (centres @ normal).argsort(axis=None, kind="stable").argsort()
        numbers, doubt = numbers.reshape(groups, -1), None
        measured = np.zeros((1, 3))
        if _bands_of_reference(raw) == stated.factor:
            measured = raw.table["position"][in_order_through_space(raw, _reference_rows(raw))]
        if np.ptp(measured, axis=0).max() > 0:
            centres = measured[numbers]
        elif not (stated.offsets or np.ptp(heights)):
            doubt = (
                "the file does not say how far apart its simultaneous slices lie, so they are"
                " written side by side"
            )
        return cls(raw, numbers, centres, doubt)

    def places(self, group: int) -> tuple[tuple[int, tuple[float, ...]], ...]:
        """See `Placement.multiband`."""
        centres = map(tuple, self.centres[group].tolist())
        return tuple(zip(self.numbers[group].tolist(), centres, strict=True))

    def single_band(
        self, group: int, scan: ScanPart, grid: CartesianGrid, options: LoadOptions
    ) -> tuple[ScanPart, ...]:
        """A reference for each of the group's slices; or none, if the file has none that fits."""
        raw, rows, factor = self.raw, _reference_rows(self.raw), self.numbers.shape[1]
        if not len(rows):
            return ()
        table = raw.table
        for key in ("space", "echo", "set"):
            rows = rows[table[key][rows] == table[key][rows[0]]]
        counters = table["slice"][in_order_through_space(raw, rows)]
        if len(counters) == self.numbers.size:
            frame_of = {counters[n]: frame for frame, n in enumerate(self.numbers[group])}
            rows = rows[np.isin(table["slice"][rows], list(frame_of))]
            frames = np.array([frame_of[counter] for counter in table["slice"][rows]])
        elif len(counters) == len(self.numbers) and _count(raw, rows, "slice_encoding") == factor:
            rows = rows[table["slice"][rows] == counters[group]]
            frames = np.unique(table["slice_encoding"][rows], return_inverse=True)[1]
        else:
            return ()
        if (slices := _as_frames(raw, rows, frames, scan, grid, options)) is None:
            return ()
        if len(counters) < self.numbers.size:  # a volume
            if slices.traj is not None and np.ptp(slices.traj, axis=0).any():
                return ()
            slices = replace(slices, kspace=centred_fft(slices.kspace, (0,), inverse=True))
        return tuple(_frame_of(slices, n).checked() for n in range(factor))


def _frame_of(scan: ScanPart, number: int) -> ScanPart:
    own = slice(number, number + 1)
    traj = None if scan.traj is None else scan.traj[own]
    return replace(scan, kspace=scan.kspace[own], mask=np.asarray(scan.mask)[own], traj=traj)


def _as_frames(
    raw: RawFile,
    rows: HostArray,
    frames: HostArray,
    scan: ScanPart,
    grid: CartesianGrid,
    options: LoadOptions,
) -> ScanPart | None:
    """Reference readouts, for the grid of `scan`. None if they cover another field of view."""
    spaces, number, count = raw.header.spaces, raw.table["space"][rows[0]], frames.max() + 1
    space = spaces[number] if number < len(spaces) else raw.space
    if scan.traj is None:
        fits = space.encoded_fov[:2] == raw.space.encoded_fov[:2]
        return ScanPart(*grid.fill(raw, rows, frames, count)) if fits else None
    if space.recon_fov[:2] != raw.space.recon_fov[:2]:
        return None
    image = scan.placement.crop or scan.grid
    if space.trajectory != "cartesian":
        has_points = not options.traj and raw.table["components"][rows].min() == 2
        own = by_frame(raw, rows, frames, count, 2, unread=False) if has_points else None
        return own and replace(own, shape=image)
    grid = CartesianGrid.around(space, raw.table, rows)
    lines = ScanPart(*grid.fill(raw, rows, frames, count)).checked()
    lines = pooled_as_trajectory(lines, np.arange(count), count)
    traj = np.asarray(lines.traj) * np.divide(grid.crop[:2], grid.grid[:2])
    inside = (np.abs(traj) <= np.divide(image, 2)).all(axis=-1)
    return replace(lines, traj=traj * inside[..., None], mask=lines.taken & inside, shape=image)
