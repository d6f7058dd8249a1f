"""Mixing coils: noise whitening, and compression to fewer virtual coils."""

import logging
from dataclasses import replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition

log = logging.getLogger("cupyrecon")

COMPRESS_ABOVE, FEWEST_KEPT, KEPT_ENERGY = 12, 8, 0.995


def mixed(acquisition: Acquisition, matrix: HostArray) -> Acquisition:
    """With `matrix`, (new coils, coils), applied to k-space, maps and calibration lines alike."""

    def mix(coils: HostArray | None) -> HostArray | None:
        dtype = None if coils is None else np.promote_types(coils.dtype, np.complex64)
        return None if coils is None else np.tensordot(matrix.astype(dtype), coils, 1)

    old = acquisition.kspace
    kspace = np.empty(
        (len(old), len(matrix), *old.shape[2:]), np.promote_types(old.dtype, np.complex64)
    )
    for index, frame in enumerate(old):
        kspace[index] = mix(frame)
    return replace(
        acquisition,
        kspace=kspace,
        sens=mix(acquisition.sens),
        calibration=mix(acquisition.calibration),
    )


def whitener(noise: HostArray) -> HostArray | None:
    """The matrix that makes noise samples, (coils, samples), white at their mean variance."""
    if noise.shape[1] < 4 * len(noise) or not noise.any() or not np.isfinite(noise).all():
        log.warning("the noise scans are too short, or hold no noise: coils are not whitened")
        return None
    samples = noise.astype(complex) / np.abs(noise).max()
    variances, vectors = np.linalg.eigh(samples @ samples.conj().T)
    live = variances > 1e-6 * variances[-1]  # a dead coil has no noise to divide by
    gains = np.sqrt(variances[live].mean() / np.where(live, variances, variances[live].mean()))
    matrix: HostArray = (vectors * gains) @ vectors.conj().T
    return matrix


def compressed(acquisition: Acquisition, count: int | None) -> Acquisition:
    """With its `count` principal virtual coils; 0 keeps all.

    By default a scan with many coils and no given maps keeps those that hold nearly all its energy.
    """
    coils = acquisition.kspace.shape[1]
    wanted = (
        coils > COMPRESS_ABOVE and acquisition.sens is None if count is None else 0 < count < coils
    )
    if not wanted:
        return acquisition
    covariance = np.zeros((coils, coils), complex)
    for frame in acquisition.kspace[:: len(acquisition.kspace) // 16 + 1]:
        samples = frame.reshape(coils, -1).astype(complex)
        covariance += samples @ samples.conj().T
    if not covariance.any() or not np.isfinite(covariance).all():
        return acquisition  # the reconstruction says what is wrong with it
    energies, vectors = np.linalg.eigh(covariance)
    shares = np.cumsum(energies[::-1]) / energies.sum()
    count = count or max(FEWEST_KEPT, int(np.searchsorted(shares, KEPT_ENERGY)) + 1)
    log.info(
        "%d coils compressed to %d, with %.2f%% of the energy",
        coils,
        count,
        100 * shares[count - 1],
    )
    return mixed(acquisition, vectors[:, ::-1][:, :count].conj().T)
