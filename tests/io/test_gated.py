"""Gating raw files and stacks."""

import functools
import json
import struct
from types import SimpleNamespace

import h5py
import mrd
import numpy as np
import pytest
from twixtools.pmu import PMU

import cupyrecon as cr
from cupyrecon.io.readers.twix import open_twix
from tests.gating.bodies import BODY, assert_follows_heart, scan_of
from tests.helpers import dft, dft_rows, error, grid_points, magnitude_error, prepared
from tests.io.writers import header, readout, write_bart, write_ismrmrd

RADIAL, LINES = header((24, 24), trajectory="radial"), header((24, 24))
TICKS = 34_559_000 + 4 * np.arange(BODY.readouts)  # midnight falls within the scan
SINCE = (BODY.times - BODY.r_waves[np.searchsorted(BODY.r_waves, BODY.times) - 1]) * 400
BRIEF = ("--iterations", 2, "--noise", 0.01)


def stamps(n, ecg=False):
    return {
        "acquisition_time_stamp": TICKS[n] % 34_560_000,
        "physiology_time_stamp": (ecg * SINCE[n], 0, 0),
    }


@functools.cache
def spokes(ecg=False):
    scan = scan_of()
    return [
        readout(scan.kspace[0, :, n], traj=scan.traj[0, n], **stamps(n, ecg))
        for n in range(BODY.readouts)
    ]


@pytest.mark.parametrize(("ecg", "source"), [(True, "ECG stamps"), (False, "centre of k-space")])
def test_spokes_go_by_their_stamps_or_by_themselves(load, ecg, source):
    part = load(RADIAL, spokes(ecg), gate="cardiac", phases=8)[0]
    assert source in part.placement.gating["cardiac"]["source"]
    assert_follows_heart(part.placement.gating, 0.01 if ecg else 0.08)
    truth = np.mean(
        [[BODY.image((p + 0.5) / 8, d) for p in range(8)] for d in BODY.inhaled[::90]], 0
    )
    assert (
        magnitude_error(cr.reconstruct(part, method=cr.KtSLR(quality="fast")).image, truth) < 0.05
    )


def waveforms(triggers, belt):
    """(id, time stamp, channels), in pieces of a second at 100 Hz."""
    ecg = 2000 + 1500 * np.exp(-(((SINCE - 8) / 6) ** 2))
    marks = 16384 * (np.diff(SINCE, prepend=0) < 0)
    signals = {0: [0 * ecg, ecg, marks][: 2 + triggers], 2: [1000 + 900 * belt * BODY.inhaled]}
    return [
        (number, int(TICKS[n] % 34_560_000), np.array(own, "<u4")[:, n : n + 100].copy())
        for n in range(0, BODY.readouts, 100)
        for number, own in signals.items()
    ]


def with_waveforms(path, pieces):
    names = ["time_stamp", "number_of_samples", "channels", "sample_time_us", "waveform_id"]
    head = list(zip(names, ["<u4", "<u2", "<u2", "<f4", "<u2"], strict=True))
    records = np.empty(len(pieces), [("head", head), ("data", h5py.vlen_dtype("<u4"))])
    for n, (number, stamp, values) in enumerate(pieces):
        records[n] = (stamp, *values.shape[::-1], 10_000, number), values.ravel()
    with h5py.File(path, "a") as file:
        file["dataset/waveforms"] = records
    return path


@pytest.mark.parametrize(("triggers", "belt"), [(True, True), (False, False)])
def test_waveforms_are_used_unless_they_are_flat(tmp_path, triggers, belt):
    path = with_waveforms(
        write_ismrmrd(tmp_path / "a.h5", RADIAL, spokes()), waveforms(triggers, belt)
    )
    report = cr.load(path, gate="cardiac,respiratory", phases=(5, 2))[0].placement.gating
    assert report["cardiac"]["source"] == "the ECG waveform"
    assert ("belt" in report["respiratory"]["source"]) == belt
    assert_follows_heart(report, 0.05)
    assert report["respiratory"]["per_minute"] == pytest.approx(15, rel=0.2)


@pytest.mark.parametrize("version", [1, 2])
def test_waveforms_in_streams(tmp_path, version):
    path, pieces = tmp_path / "scan.mrd", waveforms(True, True)
    if version == 1:
        content = struct.pack("<HI", 3, len(RADIAL)) + RADIAL.encode()
        for head, traj, data in spokes():
            sizes = (head["acquisition_time_stamp"], 48, 4, 24, 2)
            content += (
                struct.pack("<H18xI12xH2xH132xH2xH162x", 1008, *sizes)
                + traj.tobytes()
                + data.tobytes()
            )
        for number, stamp, values in pieces:
            content += struct.pack("<H24xIHHfH2x", 1026, stamp, *values.shape[::-1], 10_000, number)
            content += values.tobytes()
        path.write_bytes(content + struct.pack("<H", 4))
    else:
        items = [
            mrd.StreamItem.WaveformUint32(
                mrd.Waveform(
                    time_stamp=stamp, sample_time_us=10_000, waveform_id=number, data=values
                )
            )
            for number, stamp, values in pieces
        ]
        for head, traj, data in spokes():
            own = mrd.AcquisitionHeader(acquisition_time_stamp=int(head["acquisition_time_stamp"]))
            arrays = {"data": data.view("c8").reshape(4, -1), "trajectory": traj.reshape(-1, 2).T}
            items.append(mrd.StreamItem.Acquisition(mrd.Acquisition(head=own, **arrays)))
        with mrd.BinaryMrdWriter(str(path)) as writer:
            writer.write_header(None)
            writer.write_data(items)
    report = cr.load(path, gate="cardiac", phases=5)[0].placement.gating
    assert report["cardiac"]["source"] == "the ECG waveform"
    assert_follows_heart(report, 0.02)


def test_the_waveforms_of_twix_files(public_data, monkeypatch):
    """No public file has any, so packets are made for twixtools to parse."""
    raw = open_twix(public_data("siemens_gre.dat"))
    assert not raw.recordings()
    signal = np.column_stack([np.arange(8), np.arange(8) == 3]).astype("<u2").tobytes()
    content = struct.pack("<4I", 0, 1000, 0, 200)
    for magic in (0x01010000, 0x01060000):
        content += struct.pack("<2I", magic, 25) + signal
    packet = SimpleNamespace(hdr=SimpleNamespace(id=b"PMUData"), data=content)
    unit = PMU([SimpleNamespace(is_flag_set=lambda flag: True, data=packet)])
    monkeypatch.setattr("twixtools.read_twix", lambda *_, **__: [{"pmu": unit}])
    ecg, belt = raw.recordings()
    assert (ecg.kind, belt.kind) == ("ECG", "breathing belt")
    assert ecg.ticks[ecg.is_triggered].tolist() == [1003]


@pytest.mark.parametrize("flagged", [False, True], ids=["central line", "navigators"])
def test_cartesian_lines_are_self_gated(load, flagged):
    numbers = np.arange(BODY.readouts)
    lines = np.where(numbers % 4, np.random.default_rng(0).integers(24, size=len(numbers)), 12)
    traj = np.stack(np.broadcast_arrays(np.arange(24.0), lines[:, None]), axis=-1) - 12
    data = BODY.scan(traj).kspace[0]
    readouts = [
        readout(data[:, n], lines[n], [23] * int(flagged and n % 4 == 0), **stamps(n))
        for n in numbers
    ]
    part = load(LINES, readouts[1:], gate="cardiac,respiratory", phases=(6, 2))[0]
    assert_follows_heart(part.placement.gating, 0.1)
    truth = np.array([BODY.image((p + 0.5) / 6, 0.03) for p in range(6)])
    assert (
        magnitude_error(cr.reconstruct(part, method=cr.KtSLR(quality="fast")).image[0], truth)
        < 0.06
    )
    with pytest.raises(cr.InputError, match="not taken often enough"):
        load(LINES, [r for r, y in zip(readouts, lines, strict=True) if y != 12], gate="cardiac")[0]


DIASTOLE, SYSTOLE = (dft(BODY.image(phase, 0) * BODY.sens) for phase in (0, 0.36))


def full_kspace(phase):
    """Of a heart that moves smoothly, so that a dozen phases follow it."""
    share = np.sin(np.pi * phase) ** 2
    return (1 - share) * DIASTOLE + share * SYSTOLE


def cine(lengths, segments=range(6), phases=None):
    """Each beat takes four lines again and again, until it ends or has taken so many `phases`."""
    readouts, clock = [], 0
    for length, segment in zip(lengths, segments, strict=True):
        for phase in range(phases or length):
            for line, since in enumerate(32 * phase + 4 + 8 * np.arange(4), 4 * segment):
                times = {
                    "acquisition_time_stamp": clock + since,
                    "physiology_time_stamp": (since, 0, 0),
                }
                kspace = full_kspace(since / (32 * length))
                readouts.append(readout(kspace[..., line], line, phase=phase, **times))
        clock += 32 * length
    return readouts


def test_a_retrospective_cine_is_sorted_by_its_stamps(load):
    readouts, truth = (
        cine([12, 10, 14, 10, 12, 13]),
        [full_kspace((p + 0.5) / 12) for p in range(12)],
    )
    scan = load(LINES, readouts)
    assert "retrospectively" in scan.corrections[0]
    assert scan[0].taken.all()
    assert error(scan[0].kspace, truth) < 0.01
    assert (scan[0].warnings, scan[0].placement.periodic) == ((), True)
    assert scan[0].placement.frame_seconds == pytest.approx(71 / 72 * 0.08, rel=0.02)
    assert len(load(LINES, readouts, phases=30)[0].kspace) == 30
    for options in ({"gate": "none"}, {"edition": 1}):
        assert len(load(LINES, readouts, **options)[0].kspace) == 14


def test_an_irregular_beat_is_dropped_only_if_its_lines_were_taken_again(load):
    again = load(LINES, cine([12, 11, 12, 6, 13, 12, 11], [0, 1, 2, 3, 3, 4, 5]))[0]
    assert error(again.kspace, [full_kspace((p + 0.5) / 12) for p in range(12)]) < 0.01
    assert (len(again.placement.gating["cardiac"]["rejected"]), again.warnings) == (1, ())
    lone = load(LINES, cine([12, 11, 12, 6, 13, 12]))[0]
    assert lone.taken.any(axis=0).all()
    assert "irregular beat(s) are kept" in lone.warnings[0]


def test_a_prospective_cine_keeps_its_counter(load):
    readouts = cine([12, 11, 13, 12, 12, 13], phases=9)
    for own in (readouts, readouts[:32] + readouts[36:]):
        part = load(LINES, own)[0]
        assert (len(part.kspace), part.placement.gating) == (9, None)


@functools.cache
def breathing_stack():
    """Planes that move along z, 0.1 s a spoke: (spokes, partitions, coils, samples), and more."""
    depths, plane = BODY.inhaled[::10], scan_of().kspace[0, :, :1]
    profiles = np.exp(-((np.arange(4) - 1 - depths[:, None]) ** 2))
    factors = profiles @ dft_rows(grid_points((4,)), (4,)).T
    return factors[..., None, None] * plane[:, 0], scan_of().traj[0, :160], profiles, plane


@pytest.mark.parametrize("kind", ["h5", "cfl"])
def test_a_stack_has_one_breath_for_all_its_slices(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("cupyrecon.io.assembly.stacks._SLAB_BYTES", 1)
    data, traj, profiles, plane = breathing_stack()
    if kind == "h5":
        readouts = [
            readout(
                data[s, z],
                s,
                traj=traj[s],
                kspace_encode_step_2=z,
                acquisition_time_stamp=40 * s + 10 * z,
            )
            for s, z in np.ndindex(160, 4)
        ]
        path = write_ismrmrd(tmp_path / "a.h5", header((24, 24, 4), trajectory="radial"), readouts)
        options = {}
    else:
        heights = np.broadcast_to(np.arange(-2, 2)[:, None, None], (160, 4, 48, 1))
        points = np.concatenate([np.repeat(traj[:, None], 4, 1), heights], axis=-1)
        path = write_bart(tmp_path / "a", data.reshape(640, 4, 48), (2, 3, 1))
        options = {"traj": write_bart(tmp_path / "t", points.reshape(640, 48, 3), (2, 1, 0))}
        options |= {"readout_seconds": 0.025, "shape": (24, 24, 4), "correct_delays": False}
    parts = list(cr.load(path, gate="respiratory", phases=2, **options))
    assert [part.kspace.shape for part in parts] == [(2, 4, 80, 48)] * 4
    order = np.argsort(profiles[:, 2])
    for z, part in enumerate(parts):
        assert part.placement.gating == parts[0].placement.gating
        sizes = np.abs(part.kspace[:, 0, :, 24]).mean(axis=1) / np.abs(plane[0, 0, 24])
        np.testing.assert_allclose(sizes, profiles[order, z].reshape(2, -1).mean(axis=1), rtol=0.05)


def test_a_signal_with_its_own_times_and_what_is_shown(tmp_path, command):
    path = write_ismrmrd(tmp_path / "a.h5", RADIAL, spokes())
    rows = np.column_stack([BODY.times, BODY.phase, BODY.inhaled])[::3]
    np.savetxt(tmp_path / "log.csv", rows, "%.4f", ";", header="Time (s);ECG;Resp", comments="")
    flags = ("--gate", tmp_path / "log.csv", "--phases", "4,2", *BRIEF)
    assert "2×4 frames" in command("recon", path, tmp_path / "out.npy", *flags)
    report = json.loads((tmp_path / "out.npy.json").read_text())["parts"][0]["gating"]
    assert_follows_heart(report, 0.01)
    assert report["axes"] == {"cardiac": 4, "respiratory": 2}
    assert (tmp_path / "out.npy.gating.png").read_bytes().startswith(b"\x89PNG")
    np.savetxt(tmp_path / "log.csv", rows[:200], "%.4f", ",", header="time,cardiac,respiratory")
    assert "log.csv runs from 0 to 5.97 s" in command("info", path, *flags[:4], status=2)
    np.save(tmp_path / "short.npy", BODY.phase[1:])
    assert "short.npy has 1599 values" in command(
        "info", path, "--gate", tmp_path / "short.npy", status=2
    )
    with pytest.raises(cr.InputError, match="Pass gate to load"):
        cr.reconstruct(cr.load(path), gate="cardiac")


def test_simultaneous_slices_gate_themselves(load):
    scan, turns = scan_of(), (-1) ** np.arange(BODY.readouts)[:, None]
    kspace = scan.kspace + 0.8 * turns * scan.kspace[:, ::-1]
    readouts = [
        readout(kspace[0, :, n], traj=scan.traj[0, n], **stamps(n)) for n in range(BODY.readouts)
    ]
    options = {"gate": "cardiac", "phases": 8, "multiband": 2}
    arrays = cr.Acquisition(kspace, traj=scan.traj, shape=(24, 24))
    for part in (
        load(RADIAL, readouts, **options)[0],
        prepared(arrays, readout_seconds=0.01, **options),
    ):
        assert_follows_heart(part.placement.gating, 0.12)
        phases = np.broadcast_to(part.physics.slice_phases[1], part.taken.shape)[part.taken]
        assert np.cos(phases).mean() == pytest.approx(0, abs=0.05)
