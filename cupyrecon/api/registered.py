"""The registered series of a scan's results.

What moved together gets one field: the echoes and sets of a slice, and all slices of a stack of
stars, since a breath mostly crosses those.
"""

import functools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupyrecon.api.memory import registration_bytes, within_memory
from cupyrecon.api.run import REGISTERED, Result, changed, held_image, image_shape
from cupyrecon.api.volumes import Volume, groups_of
from cupyrecon.backend import complex_dtype
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.motion.fields import interpolated, warped
from cupyrecon.motion.profile import Line
from cupyrecon.motion.registration import Registration
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.placement import Placement

log = logging.getLogger("cupyrecon")


def _frames_of(result: Result) -> HostArray:
    """(frames, *grid), with two time axes as one."""
    image = held_image(result)
    image = image[:] if isinstance(image, Expansion) else on_host(adopt(image, "the image"))
    return np.asarray(image.reshape(-1, *image_shape(result)[1]))


def _series_of(volume: Volume, results: Sequence[Result]) -> HostArray:
    slices = [_frames_of(results[number]) for number in volume]
    return np.stack(slices, axis=-1) if len(slices) > 1 else slices[0]


def _bins(placement: Placement, times: Shape) -> tuple[HostArray, HostArray | None]:
    """For each frame, the number of its position, which the phases of a heartbeat share. And the
    positions that gating found to be end-expiration, if it did."""
    names = [CARDIAC] if placement.periodic else []
    if placement.gating:
        names = list(placement.gating["axes"])
    places = np.indices(times).reshape(len(times), -1)
    bins = dict(zip(names, places[::-1], strict=False))  # the first time axis is the inner one
    if CARDIAC in bins:
        bins[CARDIAC][:] = 0
    positions = np.unique(np.ravel_multi_index(tuple(places), times), return_inverse=True)[1]
    if RESPIRATORY not in bins:
        return positions, None
    return positions, np.unique(positions[bins[RESPIRATORY] == 0])


def _headward(placement: Placement, ndim: int) -> HostArray | None:
    """See `Breath.resting_frames`."""
    if placement.directions is None:
        return None
    sizes = np.array(placement.voxel_size or (1.0, 1.0, 1.0))[:ndim]
    return np.asarray(np.array(placement.directions)[:ndim, 2] * sizes / sizes.mean())


def _registration(
    volumes: list[Volume], results: Sequence[Result], backend: Backend
) -> Registration:
    """With a field for each frame."""
    first = results[volumes[0][0]]
    positions, expiration = _bins(first.placement, image_shape(first)[0])
    magnitudes = sum(np.abs(_series_of(volume, results)) for volume in volumes)
    assert isinstance(magnitudes, np.ndarray)
    if positions.max() + 1 < len(positions):
        magnitudes = np.array(
            [magnitudes[positions == n].mean(axis=0) for n in np.unique(positions)]
        )
    magnitudes /= magnitudes.max() or 1
    headward = _headward(first.placement, magnitudes.ndim - 1)
    found = Registration.of(
        backend.to_device(magnitudes), backend, expiration=expiration, headward=headward
    )
    return replace(found, field=found.field[positions])


def _warnings(registration: Registration, placement: Placement, slices: int) -> tuple[str, ...]:
    findings = list(registration.findings)
    if placement.stack and placement.stack[1] > slices:
        findings.append(
            "this is one slice of a stack, so only motion within it was followed. To follow it"
            " across slices, use `cupyrecon recon --register`, or give `register` the whole volume"
        )
    return tuple(f"warning: {finding}" for finding in findings)


def _resampled(series: HostArray, registration: Registration, backend: Backend) -> HostArray:
    """A few frames at a time, so that the device never holds a whole stack twice."""
    registered = series.copy()
    if registration.moves:
        for frames in backend.chunks(len(series), series[0].nbytes):
            own, field = (backend.to_device(a[frames]) for a in (series, registration.field))
            registered[frames] = backend.to_host(warped(own, field, backend, sinc=True))
    return registered


def _as_image_of(result: Result, frames: Array) -> Array:
    """With its time axes, and as its kind of array."""
    return like(frames.reshape(*image_shape(result)[0], *frames.shape[1:]), held_image(result))


def _register_group(
    volumes: list[Volume], results: Sequence[Result], backend: Backend, *, with_motion: bool
) -> dict[int, Result]:
    registration, first, done = _registration(volumes, results, backend), results[volumes[0][0]], {}
    warnings, motion = _warnings(registration, first.placement, len(volumes[0])), None
    if with_motion:
        field = backend.to_device(registration.field)
        motion = _as_image_of(first, interpolated(field, image_shape(first)[1], backend))
    for volume in volumes:
        series = _series_of(volume, results)
        registered = _resampled(series, registration, backend)
        slices = np.moveaxis(registered, -1, 0).copy() if len(volume) > 1 else [registered]
        for number, frames in zip(volume, slices, strict=True):
            result = results[number]
            report: dict[str, Any] = {
                "position": registration.position,
                "largest": registration.largest,
            }
            if result is first:
                report["plot"] = Line.through(series, registered, registration)
            done[number] = changed(
                result,
                parts={**result.parts, REGISTERED: _as_image_of(result, frames)},
                motion=motion,
                warnings=(*result.warnings, *warnings),
                placement=replace(result.placement, registration=report),
            )
    for line in warnings:
        log.warning("%s", line)
    return done


def with_registered(
    results: Sequence[Result], backend: Backend, *, with_motion: bool
) -> list[Result]:
    """Each with the part "registered". `with_motion` adds the field, for results of no stack."""
    done: dict[int, Result] = {}
    for volumes in groups_of(results):
        times, grid = image_shape(first := results[volumes[0][0]])
        shape = (math.prod(times), *grid, *[len(volumes[0])] * (len(volumes[0]) > 1))
        dtype = complex_dtype(first.params["precision"])
        needed = registration_bytes(shape, dtype, whole_field=with_motion)
        job = functools.partial(_register_group, volumes, results, with_motion=with_motion)
        done |= within_memory(backend, needed, job)
    return [done[number] for number in range(len(results))]
