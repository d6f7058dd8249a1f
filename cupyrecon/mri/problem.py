"""From an acquisition to the scaled least-squares problem that methods solve."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape, as_sets, real_dtype, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition, centre_slices
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.padding import zero_padding
from cupyrecon.operators.base import LeastSquares, Statistics
from cupyrecon.operators.cartesian import CartesianEncoding, collapse_constant_axes
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.noncartesian import NonCartesianEncoding

_WEAKEST_MAP = 0.02  # of the strongest; dividing by less would only magnify noise


@dataclass(frozen=True)
class Posed:
    """A problem, with the way back from its unknown to the image."""

    problem: LeastSquares
    encoding: CoilEncoding
    shading: Array  # each set's unknown is its image times this, over the problem's scale
    crop: Shape
    empty: HostArray  # for each frame: it has no sample
    gain: float  # the problem's data is k-space times this
    thermal_noise: float  # its deviation in one sample of that data
    observations: float  # the samples' weights, summed over frames and coils
    edition: int
    total_error: float | None = None  # as `thermal_noise`, once it has been measured

    @property
    def _kept(self) -> tuple[slice, ...]:
        return centre_slices(self.encoding.grid, self.crop)

    def to_sets(self, x: Array) -> Array:
        """Each set's image, in the data's scale: (frames, sets, *crop)."""
        lit = self.shading != 0
        images = self.encoding.by_set(x) * (lit / (self.shading + ~lit)) * self.problem.scale
        sampled = np.flatnonzero(~self.empty)
        for frame in np.flatnonzero(self.empty).tolist():
            place = float(np.interp(frame, sampled, range(len(sampled))))
            before, after = (images[int(sampled[near(place)])] for near in (math.floor, math.ceil))
            images[frame] = before + place % 1 * (after - before)
        return self.problem.backend.to_device(images[(..., *self._kept)], x.dtype)

    def to_image(self, x: Array) -> Array:
        """(frames, *crop). Of several sets: their root sum of squares, with the first's phase."""
        xp, images = self.problem.backend.xp, self.to_sets(x)
        if self.encoding.sets == 1:
            return images[:, 0]
        scale = self.problem.scale  # taken out, since the data's own may not bear squaring
        magnitude = xp.sqrt(squared(images / scale).sum(axis=1)) * scale
        return (magnitude * xp.exp(1j * xp.angle(images[:, 0]))).astype(x.dtype)

    def from_image(self, image: Array) -> Array:
        """The unknown that has this image in its first set."""
        backend = self.problem.backend
        x = backend.xp.zeros(self.problem.shape, self.problem.target.dtype)
        images = self.encoding.by_set(x)
        images[(slice(None), 0, *self._kept)] = backend.to_device(image) / self.problem.scale
        images *= self.shading
        return x


def _normalised_maps(
    scan: Acquisition, backend: Backend, dtype: DTypeLike
) -> tuple[Array | None, Array, float]:
    """sens = maps · shading · peak, where each set's root sum of squares is 1, or less if faint."""
    xp = backend.xp
    if scan.sens is None:
        return None, xp.ones((), dtype), 1.0
    sens = backend.to_device(
        as_sets(scan.sens, scan.grid), np.promote_types(scan.sens.dtype, np.float32)
    )
    with np.errstate(invalid="ignore"):
        strength = xp.sqrt(squared(xp.abs(sens).astype(np.float64)).sum(axis=1))
        facts = xp.stack([strength.max(), xp.abs(sens - sens.ravel()[0]).max().astype(np.float64)])
    peak, unevenness = backend.to_host(facts).astype(float)
    if not math.isfinite(peak) or peak == 0:
        raise InputError(f"the coil maps {'hold NaN or infinity' if peak else 'are all zeros'}")
    sens = (sens / float(peak)).astype(dtype)
    if sens.shape[:2] == (1, 1) and unevenness == 0:
        return None, sens[0], float(peak)
    strength = (strength / float(peak)).astype(real_dtype(dtype))
    shading = xp.maximum(strength, _WEAKEST_MAP)
    return backend.to_device(sens / shading[:, None]), shading * (strength > 0), float(peak)


@dataclass(frozen=True)
class _Sampling:
    """An encoding, and sums over the samples that it weights by W."""

    encoding: CoilEncoding
    kspace: Array  # what its adjoint is to be applied to
    energy: float  # ‖W^½ · gain · y‖²
    frame_energy: float  # an estimate of one frame's ‖gain · x‖²
    coverage: float  # ΣW over the series' size
    sample_weight: float  # ΣW² / ΣW


def _on_grid(
    scan: Acquisition, maps: Array | None, backend: Backend, dtype: DTypeLike
) -> _Sampling:
    kspace, home, trust = scan.kspace, home_of(scan.kspace, backend), scan.trust
    power, compact = home.xp.zeros(scan.grid), collapse_constant_axes(trust)
    by_frame = np.broadcast_to(compact, (len(kspace), *compact.shape[1:]))
    for frames in home.chunks(len(kspace), 4 * kspace[0].size * kspace.itemsize):
        own = squared(kspace[frames] * scan.gain).sum(axis=1)
        power += (own * home.to_device(by_frame[frames])).sum(axis=0)
    power, weights = home.to_host(power), compact
    if scan.options.edition > 1 and (padding := zero_padding(scan.taken)).any():
        # The model would extrapolate into it, and draw stripes. So it counts as measured zeros.
        weights, outside = np.maximum(compact, padding), home.to_device(padding[:, None])
        kspace = kspace * ~outside if (kspace[0] * outside[0]).any() else kspace
    return _Sampling(
        CartesianEncoding((len(kspace), *scan.grid), weights, maps, backend, dtype),
        kspace,
        energy=float(power.sum()),
        frame_energy=float((power / np.maximum(trust.sum(axis=0), 1)).sum()),
        coverage=float(compact.mean()),
        sample_weight=1.0,
    )


def _off_grid(
    scan: Acquisition, maps: Array | None, backend: Backend, dtype: DTypeLike
) -> _Sampling:
    trust = None if scan.mask is None and scan.weights is None else scan.trust
    series = (len(scan.kspace), *scan.grid)
    encoding = NonCartesianEncoding(series, np.asarray(scan.traj), trust, maps, backend, dtype)
    weights = encoding.weights
    powers = np.stack([squared(frame * scan.gain).sum(axis=0).ravel() for frame in scan.kspace])
    energy = float((powers * weights).sum(dtype=float))
    return _Sampling(
        encoding,
        scan.kspace,
        energy,
        frame_energy=energy / np.count_nonzero(~empty_frames(scan)),
        coverage=float(weights.sum(axis=1).mean()) / math.prod(scan.grid),
        sample_weight=float(squared(weights).sum() / weights.sum()),
    )


def _fill(series: Array, backend: Backend) -> float:
    """See `Statistics`. Fourth powers heed the bright body, and hardly the streaks around it."""
    power: Array = sum(squared(frame) for frame in series)
    power = power * (1 / backend.xp.maximum(power.max(), 1e-30))
    return float(
        backend.to_host(power.mean() ** 2 / backend.xp.maximum(squared(power).mean(), 1e-30))
    )


def empty_frames(scan: Acquisition) -> HostArray:
    """For each frame: whether it has no sample."""
    return np.array([not frame.any() for frame in scan.taken])


def pose(scan: Acquisition, backend: Backend, dtype: DTypeLike) -> Posed:
    """The problem of a scan that is prepared, and calibrated if it has several coils."""
    (frames, coils), voxels = scan.kspace.shape[:2], math.prod(scan.grid)
    maps, shading, map_peak = _normalised_maps(scan, backend, dtype)
    sampling = (_on_grid if scan.traj is None else _off_grid)(scan, maps, backend, dtype)
    if not sampling.energy:
        raise InputError("k-space is zero wherever the mask selects it")
    encoding, rms = sampling.encoding, math.sqrt(sampling.frame_energy / voxels)
    noise, detail = (deviation / rms for deviation in noise_and_detail(scan))
    normal, gain = encoding.plan_normal(), scan.gain / rms
    target = encoding.adjoint(sampling.kspace, gain)
    problem = LeastSquares(
        backend,
        normal,
        target,
        energy=sampling.energy / rms**2 / 2,
        norm=encoding.norm(normal),
        spectrum=encoding.spectrum(),
        scale=1 / (gain * map_peak),
        statistics=Statistics(
            coverage=sampling.coverage,
            noise=noise,
            detail=detail,
            fill=_fill(encoding.by_set(target)[:, 0], backend),
            coils=coils,
            sample_weight=sampling.sample_weight,
            coherent=True,
        ),
    )
    return Posed(
        problem,
        encoding,
        shading,
        crop=scan.placement.crop or scan.grid,
        empty=empty_frames(scan),
        gain=gain,
        thermal_noise=noise,
        observations=sampling.coverage * frames * coils * voxels,
        edition=scan.options.edition,
    )
