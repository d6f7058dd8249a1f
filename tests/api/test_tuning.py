import pytest

import cupyrecon as cr
from cupyrecon.bench.data import ser_db
from tests.helpers import small_scan


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_tuning_recovers_from_a_wrong_noise_level(pattern):
    truth, scan = small_scan(pattern, 4, 40, 16, 14, 0.05)
    misled = cr.KtSLR(noise=0.008)
    before, after = (
        ser_db(cr.reconstruct(scan, method=m).image, truth)
        for m in (misled, cr.tune(scan, method=misled))
    )
    assert after > before + 2


def test_what_is_set_by_hand_is_kept(accelerated):
    tuned = cr.tune(
        small_scan()[1],
        method=cr.KtSLR(tv_weight=1e-4, block=6, iterations=10),
        backend=accelerated,
    )
    assert (tuned.tv_weight, tuned.block, tuned.iterations, tuned.noise) == (1e-4, (6,), 10, None)
    assert tuned.rank_weight > 0


def test_other_methods_are_refused():
    with pytest.raises(cr.InputError, match="ktslr"):
        cr.tune(small_scan()[1], method=cr.LPlusS())
