import pytest

import cupyrecon as cr
from benchmarks.sweep_cases import draw_case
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


def test_tuning_does_no_harm_to_a_short_series_of_few_lines(public_data):
    public_data("pincat.mat")
    case = draw_case(3012)
    before, after = (
        ser_db(cr.reconstruct(case.acquisition, method=m).image, case.truth)
        for m in (cr.KtSLR(), cr.tune(case.acquisition))
    )
    assert after > before - 0.2  # accepting every small gain loses 1.2 dB


def test_if_nothing_is_better_the_image_is_the_defaults(monkeypatch):
    monkeypatch.setattr("cupyrecon.api.tuning._LEAST_GAIN", 1)
    scan = small_scan("golden", 4, 32, 8, 9)[1]
    default, tuned = (cr.reconstruct(scan, method=m).image for m in (None, cr.tune(scan)))
    assert (tuned == default).all()
