"""From an acquisition to the scaled least-squares problem that methods solve."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.tally import Tally, totals
from cupyrecon.backend.terms import Array, HostArray, LinearMap, Shape, as_sets, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.aliasing import strongest_alias
from cupyrecon.mri.completeness import is_determined, sampled_share
from cupyrecon.mri.expansion import combined_sets
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.padding import zero_padding
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.partial_fourier import Filling, PartialFourier
from cupyrecon.mri.refit import with_spots_refitted
from cupyrecon.operators.base import FrameAxes, LeastSquares, Statistics
from cupyrecon.operators.cartesian import collapse_constant_axes
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.model import ForwardModel
from cupyrecon.operators.subspace import Subspace

_WEAKEST_MAP = 0.02  # of the strongest; dividing by less would only magnify noise
_ALIKE = 0.9  # frames within this have norms within 3% of their median, with coils; 20% with one


@dataclass(frozen=True)
class Posed:
    """A problem, with the way back from its unknown to the image.

    With a `subspace`, the frames of the unknown and of its images are the coefficients.
    """

    problem: LeastSquares
    encoding: CoilEncoding
    unshading: Array  # each set's image is its unknown times this, and the problem's scale
    crop: Shape
    empty: HostArray  # for each frame: it has no sample
    gain: float  # the problem's data is k-space times this
    thermal_noise: float  # its deviation in one sample of that data
    observations: float  # the samples' weights, summed over frames and coils
    subspace: Subspace | None = None
    total_error: float | None = None  # as `thermal_noise`, once all frames have measured it
    partial_fourier: PartialFourier | None = None  # if a side of k-space is to be filled
    refits_spots: bool = False

    @property
    def _kept(self) -> tuple[slice, ...]:
        return centre_slices(self.encoding.grid, self.crop)

    def finished(self, x: Array) -> Array:
        """A solver's unknown, after the last steps that this scan needs. Most need none."""
        if self.refits_spots:
            x = with_spots_refitted(x, self.problem, self.encoding)
        if self.partial_fourier is None:
            return x
        backend, slices, maps = self.problem.backend, self.encoding.slices, self.encoding.maps
        if slices == 1:
            return self._filled(x, maps)
        maps = backend.multiply(math.sqrt(slices), maps)
        maps = maps.reshape(slices, -1, *maps.shape[1:])
        filled = x.reshape(len(x), slices, -1, *x.shape[2:]).copy()
        for own in range(slices):
            filled[:, own] = self._filled(backend.to_device(filled[:, own]), maps[own])
        return filled.reshape(x.shape)

    def _filled(self, x: Array, maps: Array | None) -> Array:
        """One slice's unknown, with the missing side of k-space."""
        assert self.partial_fourier is not None
        filling = Filling(self.partial_fourier, self.encoding.of_slice(maps))
        return filling.of_coefficients(x, self.subspace) if self.subspace else filling.of_frames(x)

    def to_sets(self, x: Array) -> Array:
        """Each set's image, in the data's scale: (frames, sets, *crop)."""
        backend = self.problem.backend
        images = backend.multiply(self.unshading, self.encoding.by_set(x))
        images = backend.multiply(self.problem.scale, images, out=images)
        period = self.problem.frames.period or len(x)
        for frame in np.flatnonzero(self.empty).tolist():
            start = frame - frame % period
            sampled = start + np.flatnonzero(~self.empty[start : start + period])
            if len(sampled):
                place = float(np.interp(frame, sampled, range(len(sampled))))
                before, after = (images[int(sampled[to(place)])] for to in (math.floor, math.ceil))
                images[frame] = before + place % 1 * (after - before)
        images = images[(..., *self._kept)]
        if self.subspace:
            images = backend.xp.tensordot(backend.to_device(self.subspace.to_basis), images, 1)
        return backend.to_device(images, x.dtype)

    def to_slices(self, x: Array) -> Array:
        """`to_sets`, with one slice's frames after another's: (slices · frames, sets, *crop)."""
        images = self.to_sets(x)
        by_slice = images.reshape(len(images), self.encoding.slices, -1, *self.crop).swapaxes(0, 1)
        return self.problem.backend.to_device(by_slice).reshape(-1, *by_slice.shape[2:])

    def to_image(self, x: Array) -> Array:
        """(slices · frames, *crop)."""
        return combined_sets(self.to_slices(x), self.problem.backend.xp)

    def from_image(self, image: Array) -> Array:
        """The unknown that has this series, or its part within the subspace, in its first set."""
        backend, slices = self.problem.backend, self.encoding.slices
        image = image.reshape(slices, -1, *self.crop).swapaxes(0, 1)
        if self.subspace:
            curves = self.subspace.curves
            projection = backend.to_device(self.subspace.to_basis @ np.linalg.pinv(curves))
            image = backend.xp.tensordot(projection, image, 1)
        sets = backend.xp.zeros((len(image), self.encoding.sets, *self.crop), image.dtype)
        sets[:, :: self.encoding.sets // slices] = image
        return self.from_sets(sets)

    def from_sets(self, given: Array) -> Array:
        """The inverse of `to_sets`. Sets that are left out at the end are 0."""
        backend = self.problem.backend
        if self.subspace:
            from_basis = backend.to_device(np.linalg.inv(self.subspace.to_basis))
            given = backend.xp.tensordot(from_basis, given, 1)
        x = backend.xp.zeros(self.problem.shape, self.problem.target.dtype)
        images = self.encoding.by_set(x)
        images[(slice(None), slice(given.shape[1]), *self._kept)] = given / self.problem.scale
        images *= self._shading
        return x

    @property
    def _shading(self) -> Array:
        lit = self.unshading != 0
        return lit / (self.unshading + ~lit)

    def from_sets_adjoint(self, x: Array) -> Array:
        backend = self.problem.backend
        images = (self.encoding.by_set(x) * self._shading.conj())[(..., *self._kept)]
        if self.subspace:
            from_basis = np.linalg.inv(self.subspace.to_basis).conj().T
            images = backend.xp.tensordot(backend.to_device(from_basis, x.dtype), images, 1)
        return images / self.problem.scale


def _normalised_maps(
    scan: ScanPart, backend: Backend, dtype: DTypeLike
) -> tuple[Array | None, Array, float]:
    """maps = sens · unshading / peak, with a root sum of squares of 1 in each set, unless faint.

    For n simultaneous slices it is 1 / √n. Their phases are then rows of a unitary transform.
    """
    if scan.sens is None:
        return None, backend.to_device(np.ones((), dtype)), 1.0
    home, sens = home_of(scan.sens, backend), as_sets(scan.sens, scan.grid)
    sens = home.to_device(sens, np.promote_types(sens.dtype, np.float32))
    with np.errstate(invalid="ignore"):
        peak = math.sqrt(home.to_host(home.power(home.xp.abs(sens).astype(np.float64), 1).max()))
    if not math.isfinite(peak) or peak == 0:
        raise InputError(f"the coil maps {'hold NaN or infinity' if peak else 'are all zeros'}")
    sens = sens / peak
    if sens.shape[:2] == (1, 1) and home.to_host((sens == sens.ravel()[0]).all()):
        return None, backend.to_device(1 / sens[0], dtype), peak
    sens = backend.to_device(sens, dtype)
    unshading = backend.inverse_root(backend.power(sens, 1), _WEAKEST_MAP)
    if scan.slices > 1:
        unshading = backend.multiply(scan.slices**-0.5, unshading)
    return backend.multiply(unshading[:, None], sens, out=sens), unshading, peak


@dataclass(frozen=True)
class _Sampling:
    """An encoding, and sums over the samples that it weights by W."""

    encoding: CoilEncoding
    kspace: Array  # what its adjoint is to be applied to
    energy: float  # ‖W^½ · gain · y‖²
    frame_energy: float  # an estimate of one frame's ‖gain · x‖², summed over its slices
    coverage: float  # ΣW over the series' size
    sample_weight: float  # ΣW² / ΣW


def _has_learnt_basis(scan: ScanPart) -> bool:
    return "basis" in scan.stage.applied


def separate_bins(scan: ScanPart) -> int:
    """How many bins of a gated series in time get their own coefficients of a learnt basis, or 1.

    Curves that ran through all the bins would be spent on the motion between them.
    """
    placement = scan.placement
    is_gated_series = placement.gating is not None and not placement.periodic
    is_separate = is_gated_series and scan.options.recipe.keeps_rare_curves
    return (placement.second_time or 1) if is_separate else 1


def forward_model(scan: ScanPart) -> ForwardModel:
    groups = separate_bins(scan) if _has_learnt_basis(scan) else 1
    subspace = None if scan.basis is None else Subspace.of(scan.basis, groups)
    return ForwardModel((len(scan.kspace), *scan.grid), scan.traj, subspace, scan.physics)


def weighted_energies(kspace: HostArray, gain: float, weights: HostArray) -> HostArray:
    """‖W^½ · gain · y‖² of each frame of non-Cartesian k-space. W is (frames or 1, samples)."""
    powers = np.stack([squared(frame * gain).sum(axis=0).ravel() for frame in kspace])
    return np.asarray((powers * weights).sum(axis=1, dtype=float))


def _held_at_zero(scan: ScanPart) -> HostArray:
    """Zero padding; and the missing side of partial Fourier, if no penalty keeps noise out."""
    if not scan.options.recipe.holds_padding_at_zero:
        return np.zeros(1, bool)
    padding = zero_padding(scan.taken)
    # Off-resonance moves some tissue's echo there, so with a field map the model must be free.
    if (
        is_determined(scan)
        and scan.physics.field_map is None
        and (partial := PartialFourier.of(scan.taken))
    ):
        return np.asarray(padding | np.fft.fftshift(~partial.reached())[None])
    return padding


def _on_grid(scan: ScanPart, maps: Array | None, backend: Backend, dtype: DTypeLike) -> _Sampling:
    kspace, home, trust = scan.kspace, home_of(scan.kspace, backend), scan.trust
    compact = collapse_constant_axes(trust)
    by_frame = np.broadcast_to(compact, (len(kspace), *compact.shape[1:]))

    def power_of(frames: slice) -> Array:
        own = squared(kspace[frames] * scan.gain).sum(axis=1)
        return (own * home.to_device(by_frame[frames])).sum(axis=0)

    power = sum(home.map_frames(power_of, kspace), home.xp.zeros(scan.grid))
    power, weights = home.to_host(power), compact
    if (padding := _held_at_zero(scan)).any():
        # The model would extrapolate into it, and draw stripes. So it counts as measured zeros.
        weights, outside = np.maximum(compact, padding), home.to_device(padding[:, None])
        kspace = kspace * ~outside if (kspace[0] * outside[0]).any() else kspace
    encoding = forward_model(scan).encoding(weights, maps, backend, dtype)
    energy, coverage, sample_weight = power.sum(), compact.mean(), 1.0
    if scan.basis is not None:
        balance = encoding.weights
        summed = by_frame.sum(axis=0) * balance
        energy, coverage = (power * balance).sum(), summed.mean() / scan.order
        sample_weight = (summed * balance).sum() / summed.sum()
    return _Sampling(
        encoding,
        kspace,
        energy=float(energy),
        frame_energy=float((power / np.maximum(trust.sum(axis=0), 1)).sum()),
        coverage=float(coverage) / scan.slices,
        sample_weight=float(sample_weight),
    )


def _off_grid(scan: ScanPart, maps: Array | None, backend: Backend, dtype: DTypeLike) -> _Sampling:
    # If all samples count alike, frames with one trajectory share their density compensation.
    trust = np.ones(1, bool) if scan.mask is None and scan.weights is None else scan.trust
    encoding = forward_model(scan).encoding(trust, maps, backend, dtype)
    weights = encoding.weights.reshape(-1, math.prod(scan.kspace.shape[2:]))
    energies = weighted_energies(scan.kspace, scan.gain, weights)
    energy, per_frame = float(energies.sum()), float(weights.sum(axis=1).mean())
    return _Sampling(
        encoding,
        scan.kspace,
        energy,
        frame_energy=energy / np.count_nonzero(~empty_frames(scan)) / scan.slices,
        coverage=per_frame * (len(energies) / scan.order) / math.prod(scan.grid) / scan.slices,
        sample_weight=float(squared(weights).sum() / weights.sum()),
    )


def _norm(scan: ScanPart, encoding: CoilEncoding, normal: LinearMap) -> float:
    """‖AᴴA‖. Off the grid, a few frames tell it to 1.5% if all are sampled about as densely."""
    frames, enough = len(scan.kspace), scan.options.recipe.norm_frames
    if scan.traj is None or encoding.mixes_frames or not enough or frames < 2 * enough:
        return encoding.norm(normal)
    coverages, stride = encoding.weights.sum(axis=1), frames // enough
    if encoding.coils == 1 or coverages.min() < _ALIKE * coverages.max():
        return encoding.norm(normal)
    return encoding.lanczos_norm(encoding.plan_every(stride), math.ceil(frames / stride))


def _fill(series: Array, backend: Backend) -> float:
    """See `Statistics`. Fourth powers heed the bright body, and hardly the streaks around it."""
    power = backend.power(series, 0)
    sums = [Tally.of(backend.inner(a, a, precise=True)) for a in (series, power)]
    total, of_squares = map(float, totals(sums, backend))
    return total**2 / (power.size * of_squares) if of_squares else 0.0


def empty_frames(scan: ScanPart) -> HostArray:
    """For each frame of the unknown: whether it has no sample."""
    if scan.basis is not None:
        return np.zeros(scan.order, bool)
    return np.array([not frame.any() for frame in scan.taken])


def _frame_axes(scan: ScanPart) -> FrameAxes:
    if scan.basis is not None:
        return FrameAxes(are_coefficients=True)
    placement = scan.placement
    period = placement.second_time and placement.time_shape(len(scan.kspace))[-1]
    return FrameAxes(period, placement.periodic)


def _partial_fourier(scan: ScanPart) -> PartialFourier | None:
    is_filled = scan.traj is None and scan.options.recipe.fills_partial_fourier
    return PartialFourier.of(scan.taken) if is_filled else None


def pose(scan: ScanPart, backend: Backend, dtype: DTypeLike) -> Posed:
    """The problem of a scan that is prepared, and calibrated if it has several coils."""
    coils, voxels = scan.kspace.shape[1], math.prod(scan.grid)
    maps, unshading, map_peak = _normalised_maps(scan, backend, dtype)
    if scan.stage.unmixing is not None and not scan.stage.unmixing.any():  # see prepare/empty.py
        unshading = backend.to_device(np.zeros((), dtype))
    sampling = (_on_grid if scan.traj is None else _off_grid)(scan, maps, backend, dtype)
    if not sampling.energy:
        raise InputError("k-space is zero wherever the mask selects it")
    encoding, rms = sampling.encoding, math.sqrt(sampling.frame_energy / voxels)
    noise, detail = (deviation / rms for deviation in noise_and_detail(scan))
    normal, gain = encoding.plan_normal(), scan.gain / rms
    target = encoding.adjoint(sampling.kspace, gain)
    determined = is_determined(scan)
    is_whole = determined and bool((encoding.weights == 1).all())
    problem = LeastSquares(
        backend,
        normal,
        target,
        energy=sampling.energy / rms**2 / 2,
        norm=_norm(scan, encoding, normal),
        spectrum=encoding.spectrum(),
        scale=1 / (gain * map_peak),
        statistics=Statistics(
            coverage=sampling.coverage,
            sampled=sampled_share(scan, sampling.coverage),
            determined=determined,
            unitary=is_whole and encoding.sets == 1 and scan.physics.is_plain,
            noise=noise,
            detail=detail,
            fill=_fill(encoding.by_set(target)[:, :: encoding.sets // scan.slices], backend),
            coils=coils,
            sample_weight=sampling.sample_weight,
            coherent=True,
            off_grid=scan.traj is not None,
            alias=strongest_alias(scan) if len(scan.kspace) > 1 else 0.0,
        ),
        frames=_frame_axes(scan),
        plan_pooled=encoding.plan_pooled if scan.basis is None and len(target) > 1 else None,
        sets=encoding.sets,
    )
    return Posed(
        problem,
        encoding,
        unshading,
        crop=scan.placement.crop or scan.grid,
        empty=empty_frames(scan),
        gain=gain,
        thermal_noise=noise,
        observations=sampling.coverage * scan.order * coils * voxels * scan.slices,
        subspace=forward_model(scan).subspace,
        partial_fourier=_partial_fourier(scan),
        refits_spots=_has_learnt_basis(scan) and scan.options.recipe.keeps_rare_curves,
    )
