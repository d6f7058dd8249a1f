"""The text files that users write: gating signals with units, and files that are odd."""

import json

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.io.options import LoadOptions
from cupyrecon.io.records import read_params
from cupyrecon.io.signals import read_signal
from cupyrecon.mri.continuous import FreeBreathing

SECONDS = np.arange(0, 6.1, 0.02)


def trace(path, heading, per_second, mark=","):
    rows = (f"{t * per_second:.9g}{mark}{np.sin(2 * t):.3f}" for t in SECONDS)
    path.write_text("\n".join([heading, *rows]), encoding="utf-8")
    return str(path)


@pytest.mark.parametrize(
    ("heading", "per_second", "mark"),
    [
        ("time,belt", 1, ","),
        ("t,s", 1, ","),
        ("time,belt\n# by the left hip", 1, ","),
        ("time,belt\ns,mV", 1, ","),
        ("time,belt\nms,mV", 1e3, ","),
        ("time,belt\n[ms],", 1e3, ","),
        ("Time (ms);Belt", 1e3, ";"),
        ("time_ms,belt", 1e3, ","),
        ("time [msec]  belt [mV]", 1e3, "  "),
        ("t/µs\tresp", 1e6, "\t"),
        ("time in min,belt", 1 / 60, ","),
    ],
)
def test_a_signals_times_are_read_in_their_unit(heading, per_second, mark, tmp_path):
    signal = read_signal(LoadOptions(gate=trace(tmp_path / "belt.csv", heading, per_second, mark)))
    np.testing.assert_allclose(signal.times, SECONDS, rtol=1e-6)


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("time,belt", "may not be seconds"),
        ("time (ticks),belt", "are in 'ticks'"),
        ("time,belt\nsamples,mV", "are in 'samples'"),
        ("time (s),belt\nms,mV", "two different units"),
    ],
)
def test_times_in_an_unknown_unit_are_refused(heading, message, tmp_path):
    scan = FreeBreathing(size=16, readouts=60, coils=1, states=(2, 2)).scan()
    np.savez(tmp_path / "scan.npz", kspace=scan.kspace, traj=scan.traj, readout_seconds=0.1)
    with pytest.raises(cr.InputError, match=message):
        cr.load(tmp_path / "scan.npz", gate=trace(tmp_path / "belt.csv", heading, 1000))[0]


def with_params(params):
    return json.dumps({"format": "cupyrecon parameters", "version": 1, "params": params})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 5000, "nested"),
        (with_params({"block": "X"}).replace('"X"', "[" * 400 + "]" * 400), "nested"),
        ('{"a": ' + "9" * 5000 + "}", "digits"),
        (with_params({"iterations": 10**400}), "iterations must be"),
        (with_params([[1, 2]]), "in an object named"),
        (with_params({"transform": "abc"}), "only in Python"),
        (with_params({"block": {"a": 1}}), "block must be"),
    ],
    ids=lambda value: value[:12],
)
def test_an_odd_parameter_file_is_refused_by_name(text, message, tmp_path):
    (tmp_path / "odd.json").write_text(text)
    with pytest.raises(cr.InputError, match=f"odd.json.*{message}"):
        read_params(tmp_path / "odd.json")
