"""From an acquisition to the scaled least-squares problem that methods solve."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend import home_of
from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape, real_dtype, squared
from cupyrecon.errors import InputError
from cupyrecon.mri.acquisition import Acquisition, centre_slices
from cupyrecon.mri.noise import noise_and_detail
from cupyrecon.mri.trajectory import readout_axis
from cupyrecon.operators.base import LeastSquares, Statistics
from cupyrecon.operators.cartesian import CartesianEncoding, collapse_constant_axes
from cupyrecon.operators.noncartesian import NonCartesianEncoding

log = logging.getLogger("cupyrecon")

_WEAKEST_MAP = 0.02  # of the strongest; dividing by less would only magnify noise


@dataclass(frozen=True)
class Posed:
    """A problem, with the way back from its unknown to the image."""

    problem: LeastSquares
    encoding: CartesianEncoding | NonCartesianEncoding
    shading: Array  # the unknown is the image times this, over the problem's scale
    crop: Shape | None
    empty: HostArray  # for each frame: it has no sample
    gain: float  # the problem's data is k-space times this

    def to_image(self, x: Array) -> Array:
        lit = self.shading != 0
        image = x * (lit / (self.shading + ~lit)) * self.problem.scale
        sampled = np.flatnonzero(~self.empty)
        for frame in np.flatnonzero(self.empty).tolist():
            place = float(np.interp(frame, sampled, range(len(sampled))))
            before, after = (image[int(sampled[near(place)])] for near in (math.floor, math.ceil))
            image[frame] = before + place % 1 * (after - before)
        kept = centre_slices(x.shape[1:], self.crop or x.shape[1:])
        return self.problem.backend.to_device(image[(slice(None), *kept)], x.dtype)

    def from_image(self, image: Array) -> Array:
        backend, shape, dtype = self.problem.backend, self.problem.shape, self.problem.target.dtype
        x = backend.xp.zeros(shape, dtype)
        kept = (slice(None), *centre_slices(shape[1:], self.crop or shape[1:]))
        x[kept] = backend.to_device(image) / self.problem.scale
        x *= self.shading
        return x


def _normalised_maps(
    sens: Array | None, backend: Backend, dtype: DTypeLike
) -> tuple[Array | None, Array, float]:
    """sens = maps · shading · peak, where the maps' root sum of squares is 1, or less if faint."""
    xp = backend.xp
    if sens is None:
        return None, xp.ones((), dtype), 1.0
    sens = backend.to_device(sens, np.promote_types(sens.dtype, np.float32))
    with np.errstate(invalid="ignore"):
        strength = xp.sqrt(squared(xp.abs(sens).astype(np.float64)).sum(axis=0))
        facts = xp.stack([strength.max(), xp.abs(sens - sens.ravel()[0]).max().astype(np.float64)])
    peak, unevenness = backend.to_host(facts).astype(float)
    if not math.isfinite(peak) or peak == 0:
        raise InputError(f"the coil maps {'hold NaN or infinity' if peak else 'are all zeros'}")
    sens = (sens / float(peak)).astype(dtype)
    if len(sens) == 1 and unevenness == 0:
        return None, sens[0], float(peak)
    strength = (strength / float(peak)).astype(real_dtype(dtype))
    shading = xp.maximum(strength, _WEAKEST_MAP)
    return backend.to_device(sens / shading), shading * (strength > 0), float(peak)


def _cartesian_powers(
    kspace: Array, mask: HostArray, gain: float, backend: Backend
) -> tuple[float, float]:
    """‖gain · y‖², and one frame's ‖x‖² from the mean power at each frequency when sampled."""
    home = home_of(kspace, backend)
    power = home.xp.zeros(kspace.shape[2:])
    for frames in home.chunks(len(kspace), 4 * kspace[0].size * kspace.itemsize):
        own = squared(kspace[frames] * gain).sum(axis=1)
        power += (own * home.to_device(mask[frames])).sum(axis=0)
    on_grid = home.to_host(power)
    return float(on_grid.sum()), float((on_grid / np.maximum(mask.sum(axis=0), 1)).sum())


def pose(acquisition: Acquisition, peak: float, backend: Backend, dtype: DTypeLike) -> Posed:
    """`acquisition` and `peak` are from `surveyed`, with maps added for several coils."""
    kspace, traj, grid, gain = acquisition.kspace, acquisition.traj, acquisition.grid, 1 / peak
    shape, samples = (len(kspace), *grid), (len(kspace), *kspace.shape[2:])
    mask = np.broadcast_to(True if acquisition.mask is None else acquisition.mask, samples)
    if (empty := np.array([not frame.any() for frame in mask])).any():
        log.warning("frames %s have no samples, and are interpolated", np.flatnonzero(empty))
    maps, shading, map_peak = _normalised_maps(acquisition.sens, backend, dtype)
    encoding: CartesianEncoding | NonCartesianEncoding
    if traj is None:
        compact, sample_weight = collapse_constant_axes(mask), 1.0
        encoding = CartesianEncoding(shape, compact, maps, backend, dtype)
        energy, frame_energy = _cartesian_powers(kspace, mask, gain, backend)
        coverage, readout = float(compact.mean()), 1 + int(np.argmin(compact.shape[1:]))
        radius: Array = sum(
            np.meshgrid(
                *(np.fft.fftshift(np.fft.fftfreq(n)) ** 2 for n in grid), indexing="ij", sparse=True
            )
        )
    else:
        valid = None if acquisition.mask is None else mask
        encoding = NonCartesianEncoding(shape, traj, valid, maps, backend, dtype)
        powers = np.stack([squared(frame * gain).sum(axis=0).ravel() for frame in kspace])
        energy = float((powers * encoding.weights).sum(dtype=float))
        frame_energy = energy / np.count_nonzero(~empty)
        coverage = float(encoding.weights.sum(axis=1).mean()) / math.prod(grid)
        sample_weight = float(squared(encoding.weights).sum() / encoding.weights.sum())
        radius, readout = squared(traj / grid).sum(axis=-1), readout_axis(traj)
    if not energy:
        raise InputError("k-space is zero wherever the mask selects it")
    rms = math.sqrt(frame_energy / math.prod(grid))
    radius = np.broadcast_to(np.sqrt(radius), samples)
    noise, detail = noise_and_detail(kspace, mask, radius, readout, gain / rms)
    normal = encoding.plan_normal()
    problem = LeastSquares(
        backend,
        normal,
        target=encoding.adjoint(kspace, gain / rms),
        energy=energy / rms**2 / 2,
        norm=encoding.norm(normal),
        spectrum=encoding.spectrum(),
        scale=peak * rms / map_peak,
        statistics=Statistics(
            coverage=coverage,
            noise=noise,
            detail=detail,
            coils=kspace.shape[1],
            sample_weight=sample_weight,
            coherent=True,
        ),
    )
    return Posed(problem, encoding, shading, acquisition.placement.crop, empty, gain / rms)
