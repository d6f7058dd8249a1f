"""Finding the heartbeat and the breath in the centre of k-space."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.sampling import spokes_at
from tests.gating.bodies import BODY, assert_follows_heart, gating_of, scan_of
from tests.helpers import magnitude_error

NO_HEART = {"heart_rate": 1e-4}


@pytest.mark.parametrize(
    "changes",
    [
        {"heart_rate": 42, "breath_rate": 19},
        {"heart_rate": 120, "noise": 0.1, "settling": 2, "seed": 1},
        {"uptake": True, "seed": 2},
    ],
    ids=["slow", "fast and settling", "bolus"],
)
def test_both_motions_are_found_despite_delays(changes):
    body = replace(BODY, **changes)
    gating = gating_of(scan_of(body, 1.2), "cardiac,respiratory")
    report = gating.report()
    assert_follows_heart(report, 0.12, body)
    assert report["cardiac"]["per_minute"] == pytest.approx(body.heart_rate, rel=0.06)
    assert report["respiratory"]["per_minute"] == pytest.approx(body.breath_rate, rel=0.2)
    depths = [
        body.inhaled[gating.kept & (gating.bins["respiratory"] == n)].mean() for n in range(4)
    ]
    assert (body.times[gating.kept][0] > 1) == (body.settling > 0)
    assert depths[0] < 0.05
    assert depths[1] < depths[2] < 0.7 < depths[3]


def test_a_premature_beat_and_its_pause_are_rejected_and_reported():
    body = replace(BODY, premature=(5,))
    gating = gating_of(scan_of(body), "cardiac")
    starts, lengths = np.transpose(gating.report()["cardiac"]["rejected"])
    np.testing.assert_allclose(starts, body.r_waves[5:7], atol=0.07)
    np.testing.assert_allclose(lengths, np.diff(body.r_waves[5:8]), atol=0.07)
    during = (body.times > starts[0] + 0.01) & (body.times < starts[1] + lengths[1] - 0.01)
    assert (gating.frame[during] == -1).all()
    assert gating.report()["left_out"] < during.sum() + 4


@pytest.mark.parametrize(
    ("changes", "gate", "name"),
    [
        (NO_HEART, "cardiac", "heartbeat"),
        (NO_HEART | {"breath_depth": 0, "uptake": True}, "cardiac", "heartbeat"),
        (NO_HEART | {"breath_depth": 0, "uptake": True}, "respiratory", "breath"),
        ({"breath_depth": 0, "heart_rate": 42}, "respiratory", "breath"),
    ],
    ids=["only a breath", "only a bolus", "a bolus is no breath", "a slow heart is no breath"],
)
def test_no_clear_motion_is_an_error(changes, gate, name):
    with pytest.raises(cr.InputError, match=f"no clear {name} is found"):
        gating_of(scan_of(replace(BODY, **changes), 1.0), gate)


def test_spokes_that_turn_like_a_heartbeat_are_warned_of():
    spokes = spokes_at(np.radians(7) * np.arange(BODY.readouts), (24, 24))
    gating = gating_of(BODY.scan(spokes), "cardiac")
    assert_follows_heart(gating.report(), 0.12)
    assert "rotate at about the heart rate" in gating.warnings()[0]


def test_spirals():
    radii, turns = np.linspace(0, 12, 120), 2.39996 * np.arange(BODY.readouts)[:, None]
    points = radii * np.exp(1j * (turns + radii / 2))
    scan = BODY.scan(np.stack([points.real, points.imag], axis=-1))
    assert_follows_heart(gating_of(scan, "cardiac").report(), 0.08)


def test_frames_of_a_cartesian_array():
    lines = np.where(np.arange(BODY.readouts) % 4, np.arange(BODY.readouts) * 7 % 23, 12)
    traj = np.stack(np.broadcast_arrays(np.arange(24.0), lines[:, None]), axis=-1) - 12
    kspace = np.zeros((BODY.readouts // 4, 4, 24, 24), np.complex64)
    kspace[np.arange(BODY.readouts) // 4, :, :, lines] = BODY.scan(traj).kspace[0].swapaxes(0, 1)
    result = cr.reconstruct(kspace, gate="cardiac", phases=8, frame_seconds=0.04)
    assert_follows_heart(result.gating, 0.1)
    assert result.image.shape == (8, 24, 24)


def test_two_time_axes_undo_the_blur_of_the_breath():
    body = replace(BODY, breath_depth=2)
    truth = np.array([body.image((phase + 0.5) / 8, 0.02) for phase in range(8)])
    options = {"method": cr.KtSLR(quality="fast"), "sens": body.sens}
    alone = cr.reconstruct(scan_of(body), gate="cardiac", phases=8, **options)
    both = cr.reconstruct(scan_of(body), gate="respiratory,cardiac", phases=(3, 8), **options)
    assert both.image.shape == (3, 8, 24, 24)
    assert magnitude_error(both.image[0], truth) < min(
        0.06, magnitude_error(alone.image, truth) / 2
    )
    assert both.placement.frame_seconds == pytest.approx(60 / 70 / 8, rel=0.06)


def test_contrast_by_breath():
    gating = gating_of(scan_of(), "respiratory", spokes_per_frame=500, phases=2)
    assert gating.axes == {"contrast": 3, "respiratory": 2}
    np.testing.assert_array_equal(np.bincount(gating.frame[gating.kept]), [250] * 6)
    np.testing.assert_array_equal(gating.frame[:1500] % 3, np.arange(1500) // 500)
    assert (
        BODY.inhaled[gating.frame >= 3].mean()
        > 5 * BODY.inhaled[gating.kept & (gating.frame < 3)].mean()
    )
    assert (
        "shorter than one breath"
        in gating_of(scan_of(), "respiratory", spokes_per_frame=100).warnings()[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gate": "cardiac,respiratory", "spokes_per_frame": 400}, "third time axis"),
        ({"gate": "cardiac", "phases": (8, 2)}, "two numbers"),
        ({"gate": "cardiac,respiratory", "phases": (100, 40)}, "bins get none"),
        ({"gate": "cardiak"}, "gate must be cardiac"),
        ({"gate": np.arange(1599.0)}, "the signal in gate has 1599 values, but the scan has 1600"),
        ({"gate": np.ones(1600)}, "constant"),
        ({"phases": 8}, "--phases needs --gate"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cr.InputError, match=message):
        cr.reconstruct(scan_of(), **options)


def test_self_gating_needs_the_timing():
    scan = Acquisition(scan_of().kspace, traj=scan_of().traj)
    with pytest.raises(cr.InputError, match="--readout-seconds"):
        gating_of(scan, "cardiac")
    assert_follows_heart(gating_of(scan, "cardiac", readout_seconds=0.01).report(), 0.08)
