from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend
from cupyrecon.calibration.centre import centre_of
from cupyrecon.calibration.first_phase import cancels_in_mean
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from tests.helpers import magnitude_error, prepared

UPTAKE = perfusion_phantom(48, 5)
RAMP = np.exp(4j * np.pi * np.linspace(-1, 1, 48))  # across the lines, as off-resonance gives
TIMES = np.arange(5)[:, None, None] + 0.1
RECOVERY = UPTAKE[2] * (1 - 2 * np.exp(-TIMES / (1.2 + 6 * UPTAKE[2]))) * RAMP


@pytest.mark.parametrize(("series", "cancels"), [(UPTAKE, False), (RECOVERY, True)])
def test_only_frames_of_unlike_phase_cancel(series, cancels):
    scan = prepared(simulate(series, "golden", 11, 4, 0.01))
    assert cancels_in_mean(centre_of(scan, NumpyBackend())) == cancels


def test_the_maps_of_a_recovery_through_its_null_do_as_well_as_the_true_ones(backend):
    scan, options = simulate(RECOVERY, "lines", 14, 4, 0.01), {"method": cr.KtSLR(quality="fast")}
    estimated, true = (
        magnitude_error(cr.reconstruct(own, backend=backend, **options).image, np.abs(RECOVERY))
        for own in (replace(scan, sens=None), scan)
    )
    assert estimated < 1.2 * true
