import numpy as np

import cupyrecon as cr
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import simulate
from tests.helpers import error


def test_it_keeps_a_flash_that_low_rank_dims_and_spoils_nothing_else():
    truth, flash = perfusion_phantom(64, 16), np.zeros((16, 64, 64), np.float32)
    for frame, row, column in ((5, 20, 20), (8, 42, 24), (11, 40, 44)):
        flash[frame, row : row + 3, column : column + 3] = 0.4 * np.sqrt(np.mean(truth**2))
    scans = [simulate(series, "lines", 16, 4, 0.03) for series in (truth, truth + flash)]

    def scores(cutoff):
        plain, marked = (
            cr.reconstruct(scan, method=cr.KtSLR(sparse_cutoff=cutoff)).image for scan in scans
        )
        return np.vdot(flash, marked - plain).real / np.vdot(flash, flash), error(plain, truth)

    (kept, own_error), (kept_without, error_without) = scores(None), scores(0)
    assert kept > max(0.8, kept_without + 0.1)
    assert own_error < 1.05 * error_without


def test_it_gathers_no_noise_in_a_long_run():
    truth = perfusion_phantom(48, 12)
    scan = simulate(truth, "lines", 10, 4, 0.03)
    alike = {"tolerance": 0, "compensate_motion": False}  # its slight breath is a borderline case
    usual, long = (
        cr.reconstruct(scan, method=cr.KtSLR(iterations=count, **alike)).image
        for count in (None, 500)
    )
    assert error(long, truth) < error(usual, truth)
