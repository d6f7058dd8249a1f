"""Estimated maps against true ones: by the joint estimate, and by edition 1's ESPIRiT."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import fastest_on_host
from cupyrecon.backend.location import on_host
from cupyrecon.calibration import calibrate
from cupyrecon.compat.espirit import region
from cupyrecon.mri import sampling
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import ring_of_coils, simulate
from tests.helpers import (
    dft,
    error,
    loop_coils,
    magnitude_error,
    off_grid,
    prepared,
    small_scan,
    with_noise,
)

EDITIONS = pytest.mark.parametrize("edition", [1, 2])


def estimated(scan, backend=None, **options):
    backend = backend or fastest_on_host()
    (maps,) = calibrate(prepared(replace(scan, sens=None), backend, **options), backend).sens
    return on_host(maps)


def assert_same_maps(maps, true_maps, inside):
    overlap = (maps * true_maps.conj()).sum(axis=0)
    assert np.isfinite(maps).all()
    assert np.quantile(np.abs(overlap[inside]), 0.01) > 0.99
    for axis in range(inside.ndim):
        steps = np.angle(overlap * np.roll(overlap, 1, axis).conj())
        neighbours = inside & np.roll(inside, 1, axis) & (np.indices(inside.shape)[axis] > 0)
        assert np.abs(steps[neighbours]).max() < 0.5


@EDITIONS
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_the_maps_are_found_with_smooth_phase(backend, pattern, edition):
    truth, scan = small_scan(pattern, 6, 48, 12, 14)
    assert_same_maps(estimated(scan, backend, edition=edition), scan.sens, truth.min(axis=0) > 0.02)


@EDITIONS
def test_in_three_dimensions(edition):
    truth = small_scan(size=24, frames=1)[0][..., None] * np.ones(12)
    maps = estimated(simulate(truth, "lines", 24 * 12, 4), edition=edition)
    assert_same_maps(maps, ring_of_coils(4, truth.shape[1:]), truth[0] > 0.02)


@pytest.mark.parametrize(
    ("pattern", "edition"), [("lines", 1), ("golden", 1), ("lines", 2), ("golden", 2)]
)
def test_maps_hold_where_the_body_reaches_the_edges(pattern, edition):
    truth = np.ascontiguousarray(small_scan(size=96, frames=16)[0][:, 24:72, 22:74])
    assert min(truth[0, [0, -1]].mean(), truth[0, :, [0, -1]].mean()) > truth[0].mean() / 4
    scan = simulate(truth, pattern, 12, 6)
    given, own = (
        cr.reconstruct(s, backend="cpu", edition=edition) for s in (scan, replace(scan, sens=None))
    )
    # Maps that are periodic in the image give 6 to 8.
    assert magnitude_error(own.image, truth) < 3 * magnitude_error(given.image, truth)
    assert not own.parts


def test_espirits_pilot_mends_maps_from_frames_that_share_few_lines(monkeypatch):
    truth, scan = small_scan("lines", 6, 64, 12, 9)

    def map_error():
        overlap = np.abs((estimated(scan, edition=1) * scan.sens.conj()).sum(axis=0))
        return np.average(1 - overlap**2, weights=(truth**2).mean(axis=0))

    with_pilot = map_error()
    monkeypatch.setattr(region, "needs_pilot", lambda centre: False)
    assert with_pilot < map_error() / 2


def hard_scan(name):
    truth, lines, rng = perfusion_phantom(48, 16), np.arange(48), np.random.default_rng(0)
    if name == "rapid phase":
        truth = truth * np.exp(0.02j * np.add.outer((lines - 20) ** 2, (lines - 26) ** 2))
    maps = loop_coils(8, (48, 48), *((1.05, 0.25) if name == "close coils" else (1.4, 0.6)))
    if name == "few spokes":
        traj = sampling.golden_spokes(16, 5, (48, 48))
        return (
            truth,
            maps,
            {
                "kspace": with_noise(off_grid(truth[:, None] * maps, traj), 0.005),
                "traj": traj,
                "shape": (48, 48),
            },
        )
    mask = sampling.random_lines(16, 5 if name == "five lines" else 14, (48, 48), rng)[:, 0]
    if name == "TSENSE":
        mask = (lines + np.arange(16)[:, None]) % 3 == 0
    if name == "no full centre":
        mask = mask & ~np.isin(lines, (22, 25, 28))
    return (
        truth,
        maps,
        {"kspace": with_noise(dft(truth[:, None] * maps), 0.005) * mask[:, None, None]},
    )


@pytest.mark.parametrize(
    "name", ["few spokes", "five lines", "TSENSE", "close coils", "no full centre", "rapid phase"]
)
def test_estimated_maps_come_within_a_decibel_of_true_ones(name):
    truth, maps, arrays = hard_scan(name)
    given, own = (cr.reconstruct(**arrays, sens=sens) for sens in (maps, None))
    assert magnitude_error(own.image, truth) < 1.122 * magnitude_error(given.image, truth)
    assert not own.parts
    assert not own.warnings + given.warnings


@pytest.mark.parametrize(("pattern", "coils"), [("golden", 1), ("golden", 4), ("lines", 16)])
def test_the_results_maps_are_in_the_inputs_coils_and_give_its_image(pattern, coils):
    scan = replace(small_scan(pattern, coils)[1], sens=None)
    result = cr.reconstruct(scan)
    assert result.sens.shape == (coils, 32, 32)
    again = cr.reconstruct(scan, sens=result.sens, method=result.params)
    assert error(again.image, result.image) < (0.01 if coils > 12 else 1e-3)
    np.testing.assert_array_equal(again.sens, result.sens)


@pytest.mark.parametrize("factor", [1e-25, 1e12])
def test_the_datas_scale_does_not_matter(factor):
    scan = small_scan()[1]
    assert error(estimated(replace(scan, kspace=scan.kspace * factor)), estimated(scan)) < 1e-2


@pytest.mark.parametrize("shear", [0, 1])
@pytest.mark.parametrize("step", [2, 3])
def test_a_regular_pattern_with_no_centre_is_refused(step, shear):
    rows, columns = np.indices((32, 32))
    kspace = small_scan(frames=1, per_frame=32)[1].kspace * ((columns + shear * rows) % step == 0)
    with pytest.raises(cr.InputError, match=r"regular, coarser grid.*--sens"):
        cr.reconstruct(kspace)
