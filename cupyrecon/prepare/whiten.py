"""Making the coils' noise white, so that each coil counts by its worth."""

import logging

import numpy as np

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.coils import mixed
from cupyrecon.mri.noise import noise_by_coil
from cupyrecon.mri.part import ScanPart, once_for_slice

log = logging.getLogger("cupyrecon")

_UNEQUAL = 1.3  # the loudest coil's deviation over the quietest's; less is not worth a copy
_MOST_BOOST = 2.0  # a coil far quieter than the rest is more likely mismeasured than that good


def whitener(noise: HostArray) -> HostArray | None:
    """The matrix that makes noise samples, (coils, samples), white at their mean variance."""
    if noise.shape[1] < 4 * len(noise) or not noise.any() or not np.isfinite(noise).all():
        log.warning(
            "the noise scan is too short or empty, so it is not used to whiten the coils' noise"
        )
        return None
    samples = noise.astype(complex) / np.abs(noise).max()
    variances, vectors = np.linalg.eigh(samples @ samples.conj().T)
    live = variances > 1e-6 * variances[-1]  # a dead coil has no noise to divide by
    gains = np.sqrt(variances[live].mean() / np.where(live, variances, variances[live].mean()))
    matrix: HostArray = (vectors * gains) @ vectors.conj().T
    return matrix


def _equaliser(scan: ScanPart) -> HostArray | None:
    """The diagonal matrix that evens out noise measured in the scan itself.

    Signal passes for correlated noise, so correlations are left as they are.
    """
    if (deviations := noise_by_coil(scan)) is None:
        return None
    deviations = np.maximum(deviations, np.median(deviations) / _MOST_BOOST)
    if deviations.max() < _UNEQUAL * deviations.min():
        return None
    log.info(
        "the coils' noise differs %.1f-fold, and is evened out", deviations.max() / deviations.min()
    )
    return np.diag(np.mean(deviations**-2.0) ** -0.5 / deviations)


def _whitening(scan: ScanPart) -> HostArray | None:
    if not scan.options.whiten or scan.kspace.shape[1] == 1:
        return None
    if scan.noise is not None and (matrix := whitener(scan.noise)) is not None:
        return matrix
    return _equaliser(scan) if scan.options.recipe.equalises_noise else None


def whiten(scan: ScanPart, backend: Backend) -> ScanPart:
    """With the coils whitened by the noise scan; or, without one, brought to equal noise."""
    return mixed(scan, once_for_slice(scan, "whitening", lambda: _whitening(scan)), backend)
