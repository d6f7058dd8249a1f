"""The phase of the series from which the joint estimate of maps and images starts.

A start whose phase winds around a point leaves a hole in the maps there, which later rounds seldom
mend.
"""

import numpy as np

from cupyrecon.backend.terms import HostArray, squared
from cupyrecon.calibration.basis import blurred
from cupyrecon.calibration.centre import Centre

_BLUR = 0.05  # fields of view
# The plain mean's norm, over that of the aligned mean. Cines and first passes have 0.99 or more.
# Echoes and inversions whose maps failed from the plain mean had up to 0.74.
_CANCELLED = 0.8


def _object_phase(images: HostArray, centre: Centre) -> HostArray:
    """exp(i · phase) on the grid, which leaves smooth maps when it is taken off the coil `images`.

    It is that of one coil, of their principal mix, or flat. Where the choice winds around a null,
    the blurred images cancel and the maps would keep a hole, so the one that cancels least wins.
    """
    flat, places = images.reshape(len(images), -1), centre.places
    principal = np.tensordot(np.linalg.eigh(flat @ flat.conj().T)[1][:, -1].conj(), images, 1)
    strongest = images[np.argsort(-squared(flat).sum(axis=1))[:4]]
    level = blurred(np.linalg.norm(images, axis=0), places, places, _BLUR) + 1e-9

    def risk(phase: HostArray) -> float:
        left = np.linalg.norm(blurred(images * phase.conj(), places, places, _BLUR), axis=0)
        return float((level / ((left / level) ** 2 + 0.01)).sum())

    choices = (np.ones(centre.grid), principal, *strongest)
    return np.asarray(min((np.exp(1j * np.angle(image)) for image in choices), key=risk))


def _mean_after(turns: HostArray, centre: Centre) -> HostArray:
    """Each coil's mean image, once each frame's `turns` are taken off."""
    return np.asarray(np.einsum("ct...,t...->c...", centre.coil_images, turns.conj()) / len(turns))


def _frame_norms(centre: Centre) -> HostArray:
    return np.array([np.linalg.norm(frame) for frame in centre.coil_images.swapaxes(0, 1)])


def _frame_turns(centre: Centre) -> HostArray:
    """exp(i · phase) of each frame, smoothed: against the brightest, and then against the mean."""
    images, places = centre.coil_images, centre.places
    reference = images[:, _frame_norms(centre).argmax()]
    for _ in range(2):
        products = np.einsum("c...,ct...->t...", reference.conj(), images)
        smooth = blurred(centre.by_slice(products), places, places, _BLUR).reshape(products.shape)
        turns = (smooth / np.maximum(np.abs(smooth), 1e-20)).astype(np.complex64)
        reference = _mean_after(turns, centre)
    return np.asarray(turns)


def cancels_in_mean(centre: Centre) -> bool:
    """Whether frames cancel in their mean, as echoes may, or a recovery through its null."""
    plain = np.linalg.norm(centre.coil_images.mean(axis=1))
    if plain >= _CANCELLED * _frame_norms(centre).mean():  # no aligned mean is larger than that
        return False
    return bool(plain < _CANCELLED * np.linalg.norm(_mean_after(_frame_turns(centre), centre)))


def first_phase(centre: Centre, *, by_frame: bool) -> HostArray:
    """exp(i · phase), (1, *the images' grid); or `by_frame`, (frames, …)."""
    turns = _frame_turns(centre) if by_frame else None
    mean = centre.coil_images.mean(axis=1) if turns is None else _mean_after(turns, centre)
    slices = centre.by_slice(mean).swapaxes(0, 1)
    phase = np.concatenate([_object_phase(images, centre) for images in slices])
    return phase[None] if turns is None else phase * turns
