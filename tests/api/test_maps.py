"""`coil_maps`."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import dft, error, folded_scan, loop_coils, small_scan


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_they_are_those_that_reconstruct_uses(pattern):
    scan = replace(small_scan(pattern)[1], sens=None)
    maps = cr.coil_maps(scan.kspace, scan.mask, scan.traj, scan.shape)
    assert (maps.shape, maps.dtype) == ((4, 32, 32), np.complex64)
    assert error(maps, cr.reconstruct(scan, method=cr.KtSLR(iterations=1)).sens) < 1e-6
    true_maps, body = small_scan(pattern)[1].sens, small_scan(pattern)[0].min(axis=0) > 0.05
    assert np.abs((maps.conj() * true_maps).sum(axis=0))[body].min() > 0.98


def test_a_part_is_calibrated_afresh_even_if_it_has_maps():
    scan = small_scan()[1]
    assert error(cr.coil_maps(cr.Scan.of([scan])), cr.coil_maps(scan.kspace, scan.mask)) < 1e-6


def test_a_batch_off_the_grid_keeps_its_axes_and_precision():
    scan = small_scan("golden", size=16, frames=4)[1]
    batch = np.stack([scan.kspace, scan.kspace[:, ::-1]]).astype(complex)[None]
    maps = cr.coil_maps(batch, traj=scan.traj, shape=scan.shape, sets=1)
    assert (maps.shape, maps.dtype) == ((1, 2, 4, 16, 16), complex)
    assert error(np.abs(maps[0, 1, ::-1]), np.abs(maps[0, 0])) < 1e-2


def test_in_a_batch_a_scan_that_does_not_fold_has_an_empty_second_set():
    folded = folded_scan()[1]
    body = np.pad(small_scan(frames=4)[0], [(0, 0), (8, 8), (8, 8)])
    plain = dft(body[:, None] * loop_coils(6, (48, 48), 1.4, 0.6)) * (folded != 0)
    maps = cr.coil_maps(np.stack([folded, plain]).astype(np.complex64), shape=(48, 48))
    assert maps.shape == (2, 2, 6, 48, 48)
    assert [[own.any() for own in sets] for sets in maps] == [[True, True], [True, False]]


def test_what_preparation_finds_is_logged(caplog):
    cr.coil_maps(small_scan(coils=1)[1].warned("the header is false"))
    assert "warning: the header is false" in caplog.text


def test_one_coil_has_a_map_of_ones():
    assert (cr.coil_maps(small_scan(coils=1)[1].kspace) == np.ones((1, 32, 32))).all()


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((2, 2, 2, 2, 8, 8), {}, "pass shape"),
        ((0, 2, 2, 8, 8), {"shape": (8, 8)}, "k-space is empty"),
        ((2, 2, 8, 8), {"shape": (8, 9)}, "shape is"),
        ((2, 2, 8, 8), {"sets": 0}, "sets must be"),
        ((2, 2, 8, 8), {"traj": np.ones((2, 8, 7, 2))}, "disagree"),
    ],
)
def test_bad_input_is_named(shape, arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.coil_maps(np.ones(shape), **arguments)
