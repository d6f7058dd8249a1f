from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import small_scan

QUICK = cr.KtSLR(iterations=2, noise=0.05)


def acceleration(scan, **options):
    return cr.reconstruct(scan, method=QUICK, **options).quality.acceleration


def test_acceleration_counts_lines_and_spokes():
    assert acceleration(small_scan("lines", 2, 32, 4, 8)[1]) == 4
    spokes = small_scan("golden", 2, 32, 4, 8)[1]  # which are oversampled twice
    assert acceleration(spokes) == pytest.approx(4)
    assert acceleration(spokes, widen=1.5) == pytest.approx(4)
    assert acceleration(spokes, spokes_per_frame=4) == pytest.approx(8)
    halved = replace(spokes, kspace=spokes.kspace[..., ::2], traj=spokes.traj[:, :, ::2])
    assert acceleration(halved) == pytest.approx(4)


def test_zero_padding_is_no_acceleration():
    full = small_scan("lines", 1, 32, 2, 32)[1].kspace
    padded = np.pad(full[..., 1:], [(0, 0)] * 3 + [(9, 8)])
    assert acceleration(padded) == pytest.approx(1)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
@pytest.mark.parametrize("level", [0.05, 0.2])
@pytest.mark.parametrize("coils", [4, 8])
def test_the_snr_is_that_of_the_simulation(pattern, level, coils):
    scan = small_scan(pattern, coils, 64, 6, 16, level)[1]
    result = cr.reconstruct(scan, method=cr.KtSLR(iterations=12))
    assert result.quality.snr == pytest.approx(1 / level, rel=0.2)


@pytest.mark.parametrize("level", [0.01, 0.1])
def test_with_one_coil_the_snr_errs_low(level):
    result = cr.reconstruct(small_scan("lines", 1, 64, 12, 16, level)[1], method=QUICK)
    assert 0.5 < result.quality.snr * level < 1.05


def test_an_empty_slice_has_no_snr_and_is_not_probed(tmp_path):
    kspace = small_scan("lines", 1, 24, 3)[1].kspace
    np.save(tmp_path / "k.npy", np.stack([kspace, 0 * kspace]))
    empty = cr.load(tmp_path / "k.npy", axes="slice,frame,coil,x,y")[1]
    quality = cr.reconstruct(empty, method=QUICK, probe=True).quality
    assert (quality.snr, quality.misfit.tolist(), quality.retention) == (None, [0, 0, 0], None)
