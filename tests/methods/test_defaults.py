from scipy.ndimage import gaussian_filter

import cupyrecon as cr
from tests.helpers import dft, error, loop_coils, small_scan, with_noise


def test_an_image_with_little_detail_is_not_smoothed_away():
    truth = gaussian_filter(small_scan(size=64)[0][4:5], (0, 1.5, 1.5))
    maps = loop_coils(6, (64, 64))
    kspace = with_noise(dft(truth[:, None] * maps), 0.02)
    plain = (dft(kspace.conj()).conj() * maps.conj()).sum(axis=1)
    result = cr.reconstruct(kspace, sens=maps)
    assert result.params["tv_weight"] <= 0.25 * result.params["noise"]
    assert error(result.image, truth) < 0.7 * error(plain, truth)
