"""Small free-breathing scans, and how well a gating follows their motion."""

import functools
from dataclasses import replace

import numpy as np

from cupyrecon.api.scans import checked_part
from cupyrecon.mri.continuous import FreeBreathing
from cupyrecon.prepare.gate import find_gating

BODY = FreeBreathing(size=24, readouts=1600, readout_seconds=0.01, coils=4, states=(12, 3))


@functools.cache
def scan_of(body=BODY, delay=0.0):
    spokes = body.spokes
    scan = body.scan(spokes + (spokes[:, 1:2] - spokes[:, :1]) * [delay, -delay / 2])
    return replace(scan, traj=spokes[None])


def gating_of(scan, gate, **options):
    return find_gating(checked_part(scan, {}, {"gate": gate, **options}))


def phase_error(report, body=BODY):
    """The farthest that a beat starts from an R wave, in beats; and how many are not found."""
    starts = np.array(report["cardiac"]["beats"][1:])
    cycles = np.interp(starts, body.r_waves, np.arange(len(body.r_waves)))
    return np.abs(cycles - np.rint(cycles)).max(), np.count_nonzero(np.diff(np.rint(cycles)) != 1)


def assert_follows_heart(report, allowed, body=BODY):
    worst, missed = phase_error(report, body)
    assert worst < allowed
    assert missed == 0
    assert abs(len(report["cardiac"]["beats"]) - body.times[-1] * body.heart_rate / 60) < 3
