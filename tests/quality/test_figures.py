import json

import numpy as np

import cupyrecon as cr
from cupyrecon.quality.figures import as_entry, from_entry
from cupyrecon.quality.summary import lines_about

KEPT = cr.Retention(0.61, {(3, "one frame"): 0.32, (5, "brief"): 0.88})
GATED = cr.Quality(7.96, 31.2, np.array([[0.02, 0.0, 0.03], [0.04, 0.2, 0.0]]), KEPT)


def test_the_figures_read_as_plain_words():
    assert str(GATED).splitlines() == [
        "acceleration 8.0, SNR 31, misfit 3.5% in a typical frame and 20.0% in frame (1, 1)",
        "small lesions keep about 60% of their contrast",
        "  a 3-pixel change of one frame keeps about 30%",
        "  a 5-pixel change over a fifth of the series keeps about 90%",
    ]
    assert str(cr.Quality(1, None, np.zeros(1))) == "acceleration 1.0, misfit 0.0%"


def test_they_come_back_from_strict_json():
    back = from_entry(json.loads(json.dumps(as_entry(GATED), allow_nan=False)))
    assert (back.acceleration, back.snr, back.retention) == (7.96, 31.2, KEPT)
    assert np.array_equal(back.misfit, GATED.misfit)


def test_of_several_parts_the_worst_is_shown():
    fits_well = cr.Quality(4, 20, np.array([0.01]), cr.Retention(0.2, {}))
    lines = lines_about([({"slice": 0}, fits_well), ({"slice": 1}, GATED)])
    assert lines[0].startswith("slice 1 fits worst: acceleration 8.0")
    assert lines[1:] == ["slice 0 keeps least: small lesions keep about 20% of their contrast"]
