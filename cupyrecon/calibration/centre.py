"""The centre of k-space as a small problem of its own. Maps are smooth, so it tells all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend import NumpyBackend
from cupyrecon.backend.algebra import along_axes
from cupyrecon.backend.base import Backend
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, squared
from cupyrecon.calibration.basis import blurred, pixel_places
from cupyrecon.calibration.brightness import frame_gains
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.blocks import some_frames
from cupyrecon.mri.completeness import is_determined
from cupyrecon.mri.padding import sampled_along
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.pooling import pooled_frames
from cupyrecon.operators.cartesian import centred_fft, collapse_constant_axes
from cupyrecon.operators.model import ForwardModel
from cupyrecon.operators.modulated import ModulatedEncoding
from cupyrecon.operators.physics import Physics

_SIDES = {2: (40, 64), 3: (20, 36)}  # the fewest and most frequencies an axis, by the grid's axes
_RIM = 3  # frequencies. The maps spread signal this far, so the grid must reach past the data
# At low resolution a body that touches an edge blurs past it, and would wrap to the other side.
_EDGE_ROOM = 1.15
_FOLD_ROOM = 1.5  # a body may be this much wider than a Cartesian field of view
_SAMPLES_PER_CYCLE = 7  # of the centre, for each cycle of the maps' highest frequency
_WHOLE_READOUTS = 0.8
_LIKE_FRAMES = 6
_POOLED_FRAMES = 16  # the frames of a basis are too many, and have too few samples, to stand alone


def _central_side(grid: Shape) -> int:
    """How many frequencies of each axis are used. Larger scans can afford, and resolve, more."""
    return 4 * (int(np.clip(math.prod(grid) ** (1 / len(grid)) / 3, *_SIDES[len(grid)])) // 4)


def highest_frequencies(grid: Shape) -> list[float]:
    """Of the maps along each axis, in cycles per field of view."""
    return [min(_central_side(grid) / _SAMPLES_PER_CYCLE, n / 5) for n in grid]


def _places(grid: Shape, fields: Sequence[float]) -> list[HostArray]:
    return [(np.arange(n) - n // 2) * field / n for n, field in zip(grid, fields, strict=True)]


@dataclass(frozen=True)
class Centre:
    """The misfit Σ‖W^½ (F z − y)‖² of low-resolution coil images z, as its three terms.

    The images cover `fields` times the scan's field of view along each axis. With off-resonance or
    simultaneous slices, F is a `ModulatedEncoding`: `transfer` has its axis of terms, and the
    slices' images are joined along the grid's first axis.
    """

    transfer: HostArray  # Fᴴ W F, as the spectrum that `Backend.convolution` takes
    coil_images: HostArray  # Fᴴ W y: (coils, frames, *grid)
    energy: float  # ‖W^½ y‖²
    samples: float  # Σ W over all frames, for one coil
    fields: tuple[float, ...]
    norm: float  # ‖Fᴴ W F‖ within the field of view
    may_fold: tuple[int, ...] = ()  # the axes that a wider body could fold along
    unfolded: tuple[int, ...] = ()  # those along which the images reach out to hold it
    factors: HostArray | None = None  # of those terms: (terms, slices, *grid)

    @property
    def slices(self) -> int:
        return 1 if self.factors is None else self.factors.shape[1]

    @property
    def grid(self) -> Shape:
        """Of one slice."""
        rows, *others = self.coil_images.shape[2:]
        return (rows // self.slices, *others)

    def by_slice(self, images: Array) -> Array:
        """(count, slices, *grid), from images with their slices joined."""
        return images.reshape(-1, self.slices, *self.grid)

    def planned(self, transfer: Array, maps: Array | None, backend: Backend) -> LinearMap:
        """Sᴴ Fᴴ W F S, for some of its `transfer`'s frames, and maps S of the images' layout."""
        if self.factors is None:
            return backend.convolution(transfer, maps, self.grid)
        sets = None if maps is None else backend.to_device(self.by_slice(maps).swapaxes(0, 1))
        factors = backend.to_device(self.factors)
        return backend.modulated_convolution(transfer, factors, sets, self.grid)

    @property
    def places(self) -> list[HostArray]:
        """Of the pixels along each axis, where the scan's field of view is ±0.5."""
        return _places(self.grid, self.fields)

    def blur(self, axis: int) -> float:
        """How far the images spread a sharp edge, in fields of view."""
        return 1.5 * self.fields[axis] / self.grid[axis]

    def unfolding(self, axes: Sequence[int]) -> "Centre":
        """On a grid that is wider along `axes`, where pixels one field of view apart add up."""
        transfer, images, fields = self.transfer, self.by_slice(self.coil_images), list(self.fields)
        factors = self.factors
        for axis in axes:
            period, wide = self.grid[axis], 2 * round(self.grid[axis] * _FOLD_ROOM / 2)
            folded = (np.arange(wide) - wide // 2 + period // 2) % period
            images, from_end = images.take(folded, 2 + axis), axis - len(self.grid)
            factors = None if factors is None else factors.take(folded, from_end)
            # Over twice the field of view, the samples are every other frequency.
            own = np.moveaxis(transfer, from_end, 0)
            spread = np.zeros((2 * period, *own.shape[1:]), own.dtype)
            spread[::2] = 2 * own
            transfer, fields[axis] = np.moveaxis(spread, 0, from_end), wide / period
        images = images.reshape(*self.coil_images.shape[:2], -1, *images.shape[3:])
        return replace(
            self,
            transfer=transfer,
            coil_images=images,
            fields=tuple(fields),
            unfolded=tuple(axes),
            factors=factors,
        )


def _refuse(reason: str) -> InputError:
    return InputError(
        "coil maps cannot be estimated: even over all frames, the centre of k-space has no fully"
        f" sampled region, and {reason}. Give maps with sens (--sens)"
    )


def _require_unambiguous(transfer: HostArray) -> None:
    """Refuse samples on a coarser lattice, such as every other line, where maps and image can trade
    their aliases. The lattice's cell divides every determinant of the samples' differences.
    """
    points = np.argwhere(np.fft.fftshift((transfer != 0).any(axis=0)).squeeze())
    ndim = points.shape[1]
    differences = (
        points[np.random.default_rng(0).integers(len(points), size=(200, ndim))] - points[0]
    )
    if np.gcd.reduce(np.rint(np.linalg.det(differences)).astype(int)) != 1:
        raise _refuse("its lines lie on a regular, coarser grid")


def _is_alike(centre: Centre, first: Centre) -> bool:
    """Whether the two can share their images' grid, and their terms."""
    if centre.factors is None or first.factors is None:
        return centre.fields == first.fields and centre.factors is first.factors
    is_same_size = (centre.fields, centre.factors.shape) == (first.fields, first.factors.shape)
    return is_same_size and np.allclose(centre.factors, first.factors, atol=1e-4)


def joined(centres: Sequence[Centre]) -> Centre:
    """The parts of a slice as one series, scaled so that its images have an RMS of about 1."""
    if not centres:
        raise _refuse("holds no samples")
    first = centres[0]
    centres = [centre for centre in centres if _is_alike(centre, first)]
    padded = np.broadcast_shapes(*(centre.transfer.shape[1:] for centre in centres))
    transfer = np.concatenate(
        [np.broadcast_to(c.transfer, (len(c.transfer), *padded)) for c in centres]
    )
    _require_unambiguous(transfer if first.factors is None else transfer.sum(axis=1).round(5))
    coils, _, *grid = first.coil_images.shape
    images = np.empty((coils, sum(c.coil_images.shape[1] for c in centres), *grid), np.complex64)
    np.concatenate([centre.coil_images for centre in centres], axis=1, out=images)
    energy = sum(centre.energy for centre in centres)
    scale = math.sqrt(energy / math.prod(images.shape[1:]))
    images *= 1 / scale
    return replace(
        first,
        transfer=transfer.astype(np.float32),
        coil_images=images,
        energy=energy / scale**2,
        samples=sum(centre.samples for centre in centres),
        norm=max(centre.norm for centre in centres),
    )


def _readout_axis(taken: HostArray) -> int | None:
    """The first grid axis along which nearly every line is one unbroken run, the same in all."""
    for axis in range(1, taken.ndim):
        run = np.flatnonzero(sampled_along(taken, axis))
        counts = taken.sum(axis=axis)
        if np.mean(counts[counts > 0] == np.ptp(run) + 1) > _WHOLE_READOUTS:
            return axis - 1
    return None


def _with_edge_room(
    kspace: HostArray, trust: HostArray, axis: int, side: int
) -> tuple[HostArray, HostArray]:
    """`side` frequencies along the readout, of an image that is padded with zeros there.

    That is sinc interpolation, so lines with gaps are left out.
    """
    size, run = kspace.shape[2 + axis], np.flatnonzero(sampled_along(trust > 0, 1 + axis))
    offsets = np.arange(side) - side // 2
    places = size // 2 + offsets / _EDGE_ROOM
    # Fading the ends blurs the coil images a little, which keeps their ringing off the edges.
    fade = np.clip((side / 2 - np.abs(offsets)) / (2 * _RIM), 0, 1)
    interpolation = np.sinc(places[:, None] - np.arange(size)) * fade[:, None]
    kspace = along_axes(kspace.swapaxes(2 + axis, -1), [interpolation.astype(np.complex64)])
    lines = trust.take(run, 1 + axis).min(axis=1 + axis, keepdims=True)
    is_whole = len(run) >= size - 1  # unlike an asymmetric echo
    measured = is_whole | ((places >= run[0]) & (places <= run[-1]))
    measured = measured.reshape(side, *[1] * (trust.ndim - 2 - axis))
    return kspace.swapaxes(2 + axis, -1), lines * measured


def _reference_lines(scan: ScanPart, window: Shape) -> HostArray | None:
    """The central `window` of them as one frame, if they have samples there."""
    if (lines := scan.auxiliary.reference_lines) is None or scan.is_multiband:
        return None
    central = on_host(lines[(..., *centre_slices(scan.grid, window))])[None]
    return central if central.any() else None


def _central_samples(scan: ScanPart, window: Shape) -> tuple[HostArray, HostArray]:
    """k-space and each sample's trust, from the reference lines if there are any."""
    middle: tuple[Any, ...] = (..., *centre_slices(scan.grid, window))
    if (lines := _reference_lines(scan, window)) is not None:
        return (lines / np.abs(lines).max()).astype(np.complex64), np.asarray(lines.any(axis=1))
    trust = scan.trust[middle]
    kspace = on_host(scan.kspace[middle]) * scan.gain * (trust > 0)[:, None]
    return kspace.astype(np.complex64), trust


def _balanced(scan: ScanPart, kspace: HostArray, trust: HostArray, points: HostArray) -> HostArray:
    """`kspace` with its brightest frames dimmed. `points` are its frequencies, (…, ndim)."""
    if not scan.options.recipe.balances_frames_for_maps:
        return kspace
    power, radii = squared(kspace).mean(axis=1), np.linalg.norm(points, axis=-1)
    gains = frame_gains(power, trust, radii)
    return kspace * gains.reshape(-1, *[1] * (kspace.ndim - 1))


def _modulated(
    model: ForwardModel,
    fields: tuple[float, ...],
    kspace: HostArray,
    trust: HostArray,
    backend: Backend,
) -> Centre:
    """With the `model`'s physics, whose field map is still on the scan's grid."""
    physics, slices = model.physics, model.physics.slices
    if (times := physics.sample_times) is not None:
        # Counted from the echo, so that the field leaves no phase on the images.
        power = squared(kspace).sum(axis=1) * trust
        physics = replace(physics, sample_times=times - (times * power).sum() / power.sum())

    def at_low_resolution(field: HostArray) -> HostArray:
        pixels, places = pixel_places(field.shape), _places(model.grid, fields)
        inside = [np.clip(own, p[0], p[-1]) for own, p in zip(places, pixels, strict=True)]
        half_pixel = fields[0] / model.grid[0] / 2
        return blurred(field, pixels, inside, max(half_pixel, 1 / min(field.shape)))

    model = replace(model, physics=physics.with_field(at_low_resolution))
    encoding = model.encoding(trust, None, backend, np.complex64)
    assert isinstance(encoding, ModulatedEncoding)
    transfer, weights = backend.to_host(encoding.transfer()), encoding.weights
    weights = trust if model.traj is None else weights
    factors = np.broadcast_to(encoding.factors, (*encoding.factors.shape[:2], *model.grid))
    return Centre(
        transfer=np.broadcast_to(transfer, (len(kspace), *transfer.shape[1:])),
        coil_images=encoding.coil_images(kspace).swapaxes(0, 1) * slices**-0.5,
        energy=float((squared(kspace).sum(axis=1) * weights).sum(dtype=float)),
        samples=float(weights.sum(dtype=float)),
        fields=fields,
        norm=encoding.norm(encoding.plan_normal()) / slices,
        factors=factors * slices**-0.5,
    )


def _central_physics(scan: ScanPart, window: Shape, readout: int | None, length: int) -> Physics:
    """For the central `window` of a grid, with `length` samples along its `readout` axis as
    `_with_edge_room` places them."""
    middle: tuple[Any, ...] = (..., *centre_slices(scan.grid, window))

    def central(values: HostArray) -> HostArray:
        values = np.broadcast_to(values, (len(values), *scan.grid))[middle]
        if readout is None:
            return np.asarray(values)
        nearest = window[readout] // 2 + np.rint((np.arange(length) - length // 2) / _EDGE_ROOM)
        return np.asarray(values.take(nearest.astype(int), 1 + readout, mode="clip"))

    return scan.physics.rearranged(central)


def _on_grid(scan: ScanPart) -> Centre | None:
    side = _central_side(scan.grid)
    window = tuple(min(n, side) for n in scan.grid)
    kspace, trust = _central_samples(scan, window)
    if not trust.any():
        return None
    readout = _readout_axis(trust > 0)
    if readout is not None and (trust.any(axis=1 + readout)).all():
        readout = None  # fully sampled, so nothing says which axis could not fold
    trust, fields = trust.astype(np.float32), [1.0] * len(scan.grid)
    for axis, size in enumerate(scan.grid):
        if axis == readout:
            kspace, trust = _with_edge_room(kspace, trust, axis, min(side, int(size * _EDGE_ROOM)))
            fields[axis] = _EDGE_ROOM
        elif size > side:
            rim = np.abs(np.arange(side) - side // 2) > side // 2 - _RIM
            np.moveaxis(trust, 1 + axis, 0)[rim] = 0
    present = trust.reshape(len(trust), -1).any(axis=1)
    if not present.any():
        return None
    points = np.moveaxis(np.indices(trust.shape[1:]), 0, -1) - np.array(trust.shape[1:]) // 2
    kspace, trust = _balanced(scan, kspace[present], trust[present], points), trust[present]
    if not (energy := float((squared(kspace).sum(axis=1) * trust).sum(dtype=float))):
        return None
    axes = tuple(range(-len(scan.grid), 0))
    compact = collapse_constant_axes(trust)
    plain = Centre(
        transfer=np.fft.ifftshift(np.broadcast_to(compact, (len(trust), *compact.shape[1:])), axes),
        coil_images=centred_fft(kspace * trust[:, None], axes, inverse=True).swapaxes(0, 1),
        energy=energy,
        samples=float(trust.sum(dtype=float)),
        fields=tuple(fields),
        norm=float(trust.max()),
        may_fold=tuple(a for a, n in enumerate(scan.grid) if a != readout and n >= 8),
    )
    if scan.physics.is_plain or _reference_lines(scan, window) is not None:
        return plain
    physics = _central_physics(scan, window, readout, plain.grid[readout or 0])
    model = ForwardModel(trust.shape, physics=physics.of_frames(np.flatnonzero(present)))
    modulated = _modulated(model, plain.fields, kspace, trust, NumpyBackend())
    return replace(modulated, may_fold=plain.may_fold)


def _off_grid(scan: ScanPart, backend: Backend) -> Centre | None:
    frames, coils = scan.kspace.shape[:2]
    grid = tuple(min(_central_side(scan.grid), round(n * _EDGE_ROOM) + 2 * _RIM) for n in scan.grid)
    traj = _EDGE_ROOM * np.asarray(scan.traj).reshape(len(np.asarray(scan.traj)), -1, len(grid))
    within = [np.abs(traj[..., axis]) <= size / 2 - _RIM for axis, size in enumerate(grid)]
    central = np.logical_and.reduce(within)
    trust = scan.trust.reshape(frames, -1) * central
    present = np.flatnonzero(trust.any(axis=1))[:, None]
    if not present.size:
        return None
    # Each frame's central samples come first, and as many others as make the frames equally long.
    longest = np.count_nonzero(trust, axis=1).max()
    chosen = np.argsort(trust[present[:, 0]] == 0, axis=1, kind="stable")[:, :longest]
    by_frame = zip(present[:, 0], chosen, strict=True)
    kspace = np.stack([scan.kspace[t].reshape(coils, -1).take(own, 1) for t, own in by_frame])
    kspace = kspace * scan.gain
    points, trust = traj[present % len(traj), chosen], trust[present, chosen]
    kspace = _balanced(scan, kspace, trust, points)
    model = ForwardModel((len(present), *grid), points)
    if not scan.physics.is_plain:

        def picked(values: HostArray) -> HostArray:
            return np.broadcast_to(values, scan.taken.shape).reshape(frames, -1)[present, chosen]

        model = replace(model, physics=scan.physics.rearranged(picked))
        return _modulated(model, (_EDGE_ROOM,) * len(grid), kspace, trust, backend)
    encoding = model.encoding(trust, None, backend, np.complex64)
    return Centre(
        transfer=backend.to_host(encoding.transfer()),
        coil_images=encoding.coil_images(kspace).swapaxes(0, 1),
        energy=float((squared(kspace).sum(axis=1) * encoding.weights).sum(dtype=float)),
        samples=float(encoding.weights.sum(dtype=float)),
        fields=(_EDGE_ROOM,) * len(grid),
        norm=encoding.norm(encoding.plan_normal()),
    )


def centre_of(scan: ScanPart, backend: Backend) -> Centre | None:
    """None if the scan has no samples there."""
    if scan.has_basis and (frames := len(scan.kspace)) > _POOLED_FRAMES:
        scan = pooled_frames(scan, np.arange(frames) * _POOLED_FRAMES // frames, _POOLED_FRAMES)
    if is_determined(scan):  # its frames all tell the same, unless they take lines in turn
        take_turns = len(collapse_constant_axes(scan.taken)) > 1
        scan = some_frames(scan, _POOLED_FRAMES if take_turns else _LIKE_FRAMES)
    return _on_grid(scan) if scan.traj is None else _off_grid(scan, backend)
