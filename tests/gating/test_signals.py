"""The user's own signal, in its usual forms."""

import numpy as np
import pytest

from cupyrecon.gating.heartbeat import Heartbeat
from tests.gating.bodies import BODY, assert_follows_heart, gating_of, scan_of

PHASE, SINCE = BODY.phase, BODY.times - BODY.r_waves[np.searchsorted(BODY.r_waves, BODY.times) - 1]
ECG = np.exp(-(((SINCE - 0.02) / 0.015) ** 2)) + 0.6 * np.exp(-(((SINCE - 0.3) / 0.09) ** 2))
HEARTS = {
    "phase": (PHASE, 0.005),
    "radians": (2 * np.pi * PHASE - np.pi, 0.005),
    "time since the R wave": (np.rint(1000 * SINCE), 0.005),
    "bins": (np.floor(10 * PHASE), 0.02),
    "triggers": (np.diff(PHASE, prepend=0) < 0, 0.02),
    "an inverted ECG with a large T wave": (BODY.inhaled / 4 - ECG, 0.05),
    "a smooth pulse": (np.cos(2 * np.pi * PHASE), 0.04),
}


@pytest.mark.parametrize("name", HEARTS)
def test_a_heartbeat_is_told_by_its_form(name):
    signal, allowed = HEARTS[name]
    gating = gating_of(scan_of(), signal)
    assert gating.axes == {"cardiac": 20}
    assert_follows_heart(gating.report(), allowed)


def test_a_position_is_binned_from_its_least_value():
    gating = gating_of(scan_of(), BODY.inhaled, phases=5)
    assert gating.axes == {"respiratory": 5}
    np.testing.assert_array_equal(gating.frame[np.argsort(BODY.inhaled)], np.arange(1600) // 320)


def test_ready_bins_of_the_breath_are_kept_however_uneven():
    bins = np.digitize(BODY.inhaled, [0.3, 0.6])
    np.testing.assert_array_equal(gating_of(scan_of(), bins, phases=3).frame, bins)


def test_two_columns_in_either_order_give_two_axes():
    gating = gating_of(scan_of(), np.stack([BODY.inhaled, PHASE], axis=1), phases=(6, 2))
    assert gating.axes == {"cardiac": 6, "respiratory": 2}
    assert np.mean(gating.frame % 6 == np.floor(6 * PHASE)) > 0.97


def test_a_missed_trigger_is_rejected_but_a_pause_in_the_scan_is_no_beat():
    triggers = np.delete(np.arange(30.0), [4, 15, 16, 17])
    times = np.arange(0.01, 29.5, 0.02)
    heartbeat = Heartbeat.of("", triggers, times[(times < 14.9) | (times > 18)])
    assert heartbeat.starts[heartbeat.rejected].tolist() == [3]
    assert heartbeat.phase_at(np.array([2.25, 14.5, 29.25])).tolist() == [0.25, 0.5, 0.25]
