import numpy as np
import pytest

import cupyrecon as cr

TIMES = np.linspace(0, 1, 30)


def two_pools(xp, times, fast, slow):
    return [xp.exp(-times * fast), xp.exp(-times * slow)]


def test_a_model_of_two_pools_with_a_map_of_its_own():
    share = np.array([[0.2, 0.5], [0.7, 0.3]], np.float32)
    series = share * np.exp(-25 * TIMES[:, None, None]) + (1 - share) * np.exp(
        -2 * TIMES[:, None, None]
    )
    model = cr.SignalModel(
        two_pools,
        {"fast": (8, 100), "slow": (0.1, 8)},
        lambda a, fast, slow: {"share": a[0] / (a[0] + a[1]), "slow": slow},
        {"slow": "1/s"},
        [(0, np.inf)] * 2,
    )
    fit = cr.fit(series.astype(np.float32), model, times=TIMES)
    np.testing.assert_allclose(fit.maps["share"], share, rtol=1e-4)
    np.testing.assert_allclose(fit.maps["slow"], 2, rtol=1e-4)
    assert (fit.units, fit.misfit.dtype) == ({"share": "", "slow": "1/s"}, np.float32)


@pytest.mark.parametrize(
    ("curves", "ranges", "words"),
    [
        (lambda xp, t, r: xp.exp(-t * r), {"r": (1, 9)}, "a list of arrays"),
        (lambda xp, t, r: [xp.exp(-t * r).T], {"r": (1, 9)}, "a list of arrays"),
        (lambda xp, t, r: [xp.exp(1j * t * r)], {"r": (1, 9)}, "the series is real"),
        (None, {"r": (9, 1)}, "low < high"),
        (None, {}, "at least one"),
    ],
)
def test_a_faulty_model_is_named(curves, ranges, words):
    with pytest.raises(cr.InputError, match=words):
        cr.fit(np.exp(-TIMES), cr.SignalModel(curves, ranges), times=TIMES)
