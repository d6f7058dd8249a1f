import numpy as np
from scipy.ndimage import gaussian_filter

import cupyrecon as cr
from cupyrecon.mri.simulation import simulate
from tests.helpers import dft, error, loop_coils, small_scan, with_noise


def test_an_image_with_little_detail_is_not_smoothed_away():
    truth = gaussian_filter(small_scan(size=64)[0][4:5], (0, 1.5, 1.5))
    maps = loop_coils(6, (64, 64))
    kspace = with_noise(dft(truth[:, None] * maps), 0.02)
    plain = (dft(kspace.conj()).conj() * maps.conj()).sum(axis=1)
    result = cr.reconstruct(kspace, sens=maps, method=cr.KtSLR(smoothing=1))
    assert result.params["tv_weight"] <= 0.25 * result.params["noise"]
    assert error(result.image, truth) < 0.7 * error(plain, truth)


def test_total_variation_alone_leans_on_time_where_the_anatomy_has_texture():
    smooth = gaussian_filter(small_scan(size=48, frames=12)[0], (0, 1, 1))
    textured = smooth * np.random.default_rng(0).uniform(0.3, 1.7, (48, 48))
    scans = [simulate(truth, "lines", 12, 4) for truth in (smooth, textured)]
    plain, leaning = (cr.reconstruct(scan, method=cr.KtSLR(rank_weight=0)) for scan in scans)
    assert leaning.params["time_weight"] > 2 * plain.params["time_weight"]
    fixed = cr.reconstruct(scans[1], method=cr.KtSLR(rank_weight=0, time_weight=0.5))
    assert error(leaning.image, textured) < 0.9 * error(fixed.image, textured)


def test_both_parts_of_low_rank_plus_sparse_hold_something():
    parts = cr.reconstruct(small_scan(size=48, frames=16)[1], method=cr.LPlusS()).parts
    assert 0.01 < np.linalg.norm(parts["sparse"]) / np.linalg.norm(parts["low_rank"]) < 0.5
