"""Compression to fewer virtual coils."""

import logging

import numpy as np

from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.coils import mixed

log = logging.getLogger("cupyrecon")

COMPRESS_ABOVE, FEWEST_KEPT, KEPT_ENERGY = 12, 8, 0.995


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
