import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.bench.data import ser_db
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.simulation import ring_of_coils, simulate
from tests.helpers import dft, dft_rows, error, small_scan

QUICK = cr.KtSLR(iterations=20)
METHODS = {
    "ktslr": QUICK,
    "global": cr.KtSLR(block=None, p_rank=0.1, p_tv=0.5, iterations=20),
    "best": cr.KtSLR(quality="best", iterations=6),
    "admm": cr.KtSLR(solver="admm", iterations=10, periodic_time=True, cg_steps=3),
    "mm": cr.KtSLR(solver="mm", iterations=10, cg_steps=3),
    "lpluss": cr.LPlusS(iterations=20),
    "lpluss-differences": cr.LPlusS(
        iterations=20, sparse_in="differences", p_rank=0.5, p_sparse=0.5
    ),
    "chartrand": cr.NonconvexCS(wavelet_weight=1, iterations=10, inner=4, cg_steps=3),
    "nlrcs": cr.NLRCS(iterations=6, group=8, reach=3, cg_steps=3),
    "nlrcs-real": cr.NLRCS(iterations=6, group=8, reach=3, cg_steps=3, real=True),
}


@pytest.mark.parametrize(("pattern", "coils"), [("grid-radial", 1), ("golden", 3)])
@pytest.mark.parametrize("name", METHODS)
def test_backends_agree_on_every_method(accelerated, name, pattern, coils):
    scan = small_scan(pattern, coils, 21, 5, 9)[1]
    ours, reference = (
        cr.reconstruct(scan, method=METHODS[name], backend=b, precision="double").image
        for b in (accelerated, "numpy")
    )
    assert ours.dtype == np.complex128
    assert error(ours, reference) < 1e-7


@pytest.mark.parametrize("grid", [(37, 40), (5, 18, 17)])
def test_backends_agree_on_a_still_image(accelerated, grid):
    truth = np.broadcast_to(perfusion_phantom(40, 1)[0, : grid[-2], : grid[-1]], grid)[None]
    scan = simulate(truth, "lines", 20 * len(grid) - 20, 3)
    ours, reference = (
        cr.reconstruct(scan, method=QUICK, backend=b, precision="double")
        for b in (accelerated, "numpy")
    )
    assert ours.params["patches"]
    assert error(ours.image, reference.image) < 1e-7


def test_patches_help_a_still_image():
    truth, scan = small_scan("golden", 4, 96, 1, 24, 0.05)
    default, plain = (cr.reconstruct(scan, method=cr.KtSLR(patches=p)).image for p in (None, False))
    assert error(default, truth) < error(plain, truth)


@pytest.mark.parametrize("factor", [1e12, 1e-25])
@pytest.mark.parametrize(
    ("name", "pattern"), [*((name, "lines") for name in METHODS), ("ktslr", "golden")]
)
def test_scaled_data_gives_the_scaled_image(name, pattern, factor):
    scan = small_scan(pattern, frames=4)[1]
    plain, scaled = (
        cr.reconstruct(replace(scan, kspace=scan.kspace * c), method=METHODS[name]).image
        for c in (1, factor)
    )
    assert scaled.dtype == np.complex64
    assert error(scaled.astype(complex) / factor, plain) < 2e-3


@pytest.mark.parametrize(
    ("pattern", "coils", "least"),
    [("lines", 4, 27), ("grid-radial", 1, 27), ("radial", 1, 25), ("golden", 4, 27)],
)
def test_the_default_recovers_the_phantom(pattern, coils, least):
    truth, scan = small_scan(pattern, coils, 48, 20, 14)
    result = cr.reconstruct(scan.kspace, traj=scan.traj, sens=scan.sens, shape=scan.shape)
    assert ser_db(result.image, truth) > least
    assert 0.001 < result.residual < 0.05


@pytest.mark.parametrize("grid", [(31, 33), (30, 34), (9, 8, 7)])
def test_odd_and_even_sizes_have_no_shift_or_phase_ramp(grid):
    truth = np.zeros((3, *grid), complex)
    truth[(slice(None), *(slice(2, n // 2 + 2) for n in grid))] = 1 + 1j
    maps = ring_of_coils(2, grid)
    assert (
        error(
            cr.reconstruct(
                dft(truth[:, None] * maps, len(grid)), sens=maps, method=cr.KtSLR(noise=0)
            ).image,
            truth,
        )
        < 5e-3
    )


def test_params_repeat_the_run():
    scan = small_scan()[1]
    first = cr.reconstruct(scan)
    assert None not in [value for name, value in first.params.items() if name != "transform"]
    np.testing.assert_array_equal(cr.reconstruct(scan, method=first.params).image, first.image)


@pytest.mark.parametrize("kind", [bool, np.uint8, float, complex])
def test_any_kind_of_mask(kind):
    scan = small_scan()[1]
    expected = cr.reconstruct(scan.kspace, sens=scan.sens, method=QUICK).image
    polluted = np.where(scan.mask[:, None], scan.kspace, 7)
    image = cr.reconstruct(
        polluted, mask=scan.mask.astype(kind), sens=scan.sens, method=QUICK
    ).image
    assert error(image, expected) < 1e-4


def test_maps_need_not_be_normalised_and_may_be_zero_outside_the_body():
    truth, scan = small_scan()
    expected = cr.reconstruct(scan, method=QUICK).image
    shading = 1e9 * np.linspace(1, 3, 32)
    assert (
        error(
            cr.reconstruct(scan, sens=scan.sens * shading, method=QUICK).image * shading, expected
        )
        < 1e-3
    )
    cropped = cr.reconstruct(scan, sens=scan.sens * (truth.max(axis=0) > 0), method=QUICK).image
    assert not cropped[:, 0, 0].any()
    assert error(cropped, truth) < error(expected, truth)


@pytest.mark.parametrize("maps", ["given", "estimated"])
@pytest.mark.parametrize("place", [0, 2])
def test_a_dead_coil_changes_nothing(place, maps):
    scan = small_scan()[1]
    scan = scan if maps == "given" else replace(scan, sens=None)
    sens = None if scan.sens is None else np.insert(scan.sens, place, 1, axis=0)
    with_dead = cr.reconstruct(np.insert(scan.kspace, place, 0, axis=1), sens=sens, method=QUICK)
    assert error(with_dead.image, cr.reconstruct(scan, method=QUICK).image) < 1e-3


def test_an_empty_frame_is_filled_from_its_neighbours():
    truth, scan = small_scan(frames=20)
    image = cr.reconstruct(
        scan.kspace * (np.arange(20) != 15)[:, None, None, None], sens=scan.sens
    ).image
    assert error(image[15], truth[15]) < 0.5
    assert error(np.delete(image, 15, 0), np.delete(truth, 15, 0)) < 0.1


def test_volumes_in_time_on_and_off_the_grid():
    truth = (perfusion_phantom(16, 6)[..., None] * np.hanning(10)[1:-1]).astype(np.complex64)
    assert ser_db(cr.reconstruct(simulate(truth, "lines", 50, 4)).image, truth) > 22
    directions = np.random.default_rng(0).standard_normal((6, 70, 1, 3))
    traj = (
        directions
        / np.abs(directions).max(axis=-1, keepdims=True)
        * np.linspace(-0.5, 0.5, 24)[:, None]
        * truth.shape[1:]
    )
    kspace = np.array(
        [
            dft_rows(k.reshape(-1, 3), truth.shape[1:]) @ x.ravel()
            for k, x in zip(traj, truth, strict=True)
        ]
    )
    assert (
        ser_db(
            cr.reconstruct(kspace.reshape(6, 1, 70, 24), traj=traj, shape=truth.shape[1:]).image,
            truth,
        )
        > 20
    )


def test_with_periodic_time_no_frame_is_first():
    scan = small_scan()[1]
    for periodic in (True, False):
        method = cr.KtSLR(rank_weight=0, periodic_time=periodic, noise=0.01, iterations=30)
        plain, turned = (
            cr.reconstruct(np.roll(scan.kspace, n, 0), sens=scan.sens, method=method).image
            for n in (0, 3)
        )
        assert (error(turned, np.roll(plain, 3, 0)) < 1e-4) == periodic


def spoiled(array, value):
    array = array.copy()
    array.flat[array.size // 2] = value
    return array


BAD = {
    "NaN or infinity, first in coil": lambda s, r: {"kspace": spoiled(s.kspace, np.nan)},
    "k-space holds NaN or infinity": lambda s, r: {
        "kspace": spoiled(r.kspace, np.inf),
        "traj": r.traj,
    },
    "all zeros": lambda s, r: {"kspace": 0 * s.kspace},
    "empty": lambda s, r: {"kspace": s.kspace[:0]},
    "must hold numbers": lambda s, r: {"kspace": "scan.h5"},
    r"one coil as kspace\[:, None\]": lambda s, r: {"kspace": s.kspace[:, 0]},
    "sens has shape": lambda s, r: {"sens": s.sens[:, :-1]},
    "maps hold NaN": lambda s, r: {"sens": spoiled(s.sens, np.nan)},
    "maps are all zeros": lambda s, r: {"sens": 0 * s.sens},
    "does not broadcast": lambda s, r: {"mask": np.ones(5)},
    "selects no sample": lambda s, r: {"mask": 0 * s.mask},
    "zero wherever the mask": lambda s, r: {"mask": ~s.mask, "sens": s.sens},
    "disagree": lambda s, r: {"kspace": r.kspace, "traj": r.traj[:, 1:]},
    "trajectory holds NaN": lambda s, r: {"kspace": r.kspace, "traj": spoiled(r.traj, np.nan)},
    "reaches ±64.*traj_units": lambda s, r: {
        "kspace": r.kspace,
        "traj": 4 * r.traj,
        "sens": r.sens,
    },
    "reaches ±0.5.*traj_units": lambda s, r: {
        "kspace": r.kspace,
        "traj": r.traj / 32,
        "sens": r.sens,
    },
    "does not give the image size": lambda s, r: {"kspace": r.kspace, "traj": r.traj / 32},
    "needs about .*iB of memory": lambda s, r: {
        "kspace": r.kspace,
        "traj": r.traj,
        "shape": (10**6, 10**6),
        "traj_units": "fov",
    },
    "no fully sampled region": lambda s, r: {"kspace": s.kspace * (np.arange(32) % 2)},
    "initial has shape": lambda s, r: {"initial": np.ones((3, 3))},
    "Did you mean 'map_sets'": lambda s, r: {"mapsets": 2},
    "map_sets must be": lambda s, r: {"map_sets": 0},
    "patches needs": lambda s, r: {"method": cr.KtSLR(patches=True)},
    "precision must be": lambda s, r: {"precision": "half"},
    "method must be": lambda s, r: {"method": cr.KtSLR},
    "Did you mean 'p_rank'": lambda s, r: {"method": {"prank": 1}},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_before_the_solve(message):
    lines, radial = small_scan()[1], small_scan("golden")[1]
    arguments = {"kspace": lines.kspace} | BAD[message](lines, radial)
    with pytest.raises(cr.InputError, match=message):
        cr.reconstruct(**arguments, callback=lambda at: pytest.fail("the solve began"))


def test_every_public_name_exists_and_help_needs_no_numerical_library():
    assert all(getattr(cr, name).__doc__ for name in cr.__all__)
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cupyrecon", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "cupy", "dask", "distributed"}
