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
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, like
from cupyrecon.backend.location import on_host
from cupyrecon.backend.terms import HostArray, Shape
from cupyrecon.motion.fields import interpolated, warped
from cupyrecon.motion.profile import Line
from cupyrecon.motion.registration import Registration
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.options import CARDIAC, RESPIRATORY
from cupyrecon.mri.placement import Placement

log = logging.getLogger("cupyrecon")

Volume = list[int]  # the numbers of the results that are its slices; or of one, if it is no stack


def _groups(results: Sequence[Result]) -> list[list[Volume]]:
    """For each field, a volume for each echo and set."""
    groups: dict[int, dict[Shape, Volume]] = {}
    for number, result in sorted(
        enumerate(results), key=lambda own: own[1].placement.index.get("slice", 0)
    ):
        index, stack = result.placement.index, result.placement.stack
        volumes = groups.setdefault(index.get("slice", 0) // (stack[1] if stack else 1), {})
        volumes.setdefault((index.get("echo", 0), index.get("set", 0)), []).append(number)
    return [list(volumes.values()) for volumes in groups.values()]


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
    names = (
        list(placement.gating["axes"])
        if placement.gating
        else [CARDIAC if placement.periodic else ""]
    )
    axes = dict(zip([*names, "second"], range(len(times))[::-1], strict=False))
    places = np.indices(times).reshape(len(times), -1)
    if CARDIAC in axes:
        places[axes[CARDIAC]] = 0
    positions = np.unique(np.ravel_multi_index(tuple(places), times), return_inverse=True)[1]
    expiration = (
        np.unique(positions[places[axes[RESPIRATORY]] == 0]) if RESPIRATORY in axes else None
    )
    return positions, expiration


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


def _register_group(
    volumes: list[Volume], results: Sequence[Result], backend: Backend, *, with_motion: bool
) -> dict[int, Result]:
    registration, done = _registration(volumes, results, backend), {}
    field, findings = backend.to_device(registration.field), list(registration.findings)
    first = results[volumes[0][0]]
    if first.placement.stack and first.placement.stack[1] > len(volumes[0]):
        findings.append(
            "this is one slice of a stack, so only motion within it was followed. To follow it"
            " across slices, use `cupyrecon recon --register`, or give `register` the whole volume"
        )
    warnings = tuple(f"warning: {finding}" for finding in findings)
    for line in warnings:
        log.warning("%s", line)
    for volume in volumes:
        series = _series_of(volume, results)
        registered = series.copy()
        for frames in backend.chunks(len(series) * registration.moves, series[0].nbytes):
            own = warped(backend.to_device(series[frames]), field[frames], backend, sinc=True)
            registered[frames] = backend.to_host(own)
        report: dict[str, Any] = {
            "position": registration.position,
            "largest": registration.largest,
        }
        for place, number in enumerate(volume):
            result, (times, grid) = results[number], image_shape(results[number])
            original = held_image(result)
            own = np.ascontiguousarray(registered[..., place]) if len(volume) > 1 else registered
            parts = {**result.parts, REGISTERED: like(own.reshape(*times, *grid), original)}
            motion = None
            if with_motion:
                motion = like(
                    interpolated(field, grid, backend).reshape(*times, -1, *grid), original
                )
            plot = (
                {"plot": Line.through(series, registered, registration)} if result is first else {}
            )
            done[number] = changed(
                result,
                parts=parts,
                motion=motion,
                warnings=(*result.warnings, *warnings),
                placement=replace(result.placement, registration=report | plot),
            )
    return done


def with_registered(
    results: Sequence[Result], backend: Backend, *, with_motion: bool
) -> list[Result]:
    """Each with the part "registered". `with_motion` adds the field, for results of no stack."""
    done: dict[int, Result] = {}
    for volumes in _groups(results):
        times, grid = image_shape(first := results[volumes[0][0]])
        shape = (math.prod(times), *grid, *[len(volumes[0])] * (len(volumes[0]) > 1))
        itemsize = 8 if first.params["precision"] == "single" else 16
        needed = registration_bytes(shape, itemsize, whole_field=with_motion)
        job = functools.partial(_register_group, volumes, results, with_motion=with_motion)
        done |= within_memory(backend, needed, job)
    return [done[number] for number in range(len(results))]
