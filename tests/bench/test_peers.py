"""A comparison is fair only if each peer is given the case in the form that it expects."""

import shutil

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.bart import BART, MAP_COMMANDS, Bart
from benchmarks.cases import Case, write_phantom
from benchmarks.peers import Point
from cupyrecon.bench.data import ser_db
from cupyrecon.io.readers.cfl import read_cfl

needs_bart = pytest.mark.skipif(not shutil.which(BART), reason="BART is not installed")


@pytest.fixture(params=["lines", "golden"])
def case(request, tmp_path):
    return Case(write_phantom(tmp_path, request.param, size=56, frames=4), tmp_path)


@pytest.mark.script
@needs_bart
def test_both_sides_recover_a_case(case):
    assert case.peer_quality(Bart(case).run(100)[0]) > 15
    assert ser_db(case.ours()[0], case.truth) > 15


@pytest.mark.script
@needs_bart
@pytest.mark.parametrize("command", MAP_COMMANDS)
def test_barts_maps_are_close_to_the_true_ones(case, command):
    maps, true_maps = read_cfl(Bart(case).estimate_maps(command)[0]), read_cfl(case.folder / "sens")
    overlap = np.abs((maps * true_maps.conj()).sum(axis=3)).squeeze()
    assert np.average(overlap, weights=np.abs(case.truth[0]) ** 2) > 0.95


def test_a_peer_is_timed_to_where_it_levels_off():
    ours = [Point(1, 19), Point(2, 21), Point(4, 23)]
    theirs = [Point(10, 18), Point(20, 20), Point(40, 20.05)]
    expected = ("20.00 dB", "+3.00 dB", "5.0×", "10.0×", "20.0×")
    assert peers._summary(ours[-1], ours, theirs) == expected
    assert peers._summary(ours[0], ours[:1], theirs)[-1] == "not reached"
