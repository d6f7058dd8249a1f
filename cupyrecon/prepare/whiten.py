"""Making the coils' noise white."""

import logging

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.coils import mixed

log = logging.getLogger("cupyrecon")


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


def whiten(scan: Acquisition) -> Acquisition:
    """With the coils whitened by the noise scan, if there is one."""
    if scan.noise is None or (matrix := whitener(scan.noise)) is None:
        return scan
    return mixed(scan, matrix)
