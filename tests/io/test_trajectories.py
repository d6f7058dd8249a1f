"""Trajectories for raw files and arrays: stored, given in a file, or made; in any units."""

import numpy as np
import pytest
from scipy.io import savemat

import cupyrecon as cr
from tests.helpers import off_grid
from tests.io.scans import (
    COIL_IMAGES,
    FULL,
    GOLDEN,
    SPOKES,
    TRAJ,
    XML,
    assert_off_grid,
    assert_reads,
    spokes,
)
from tests.io.writers import header, readout, spokes_of, write_bart, write_mat73

RADIAL = header((32, 32), trajectory="radial")
TURNS = np.linspace(0, 1, 90)
SPIRALS = np.exp(2j * np.pi * (3 * TURNS + np.arange(5)[:, None] / 5)) * 16 * TURNS
SPIRALS = np.broadcast_to(np.stack([SPIRALS.real, SPIRALS.imag], axis=-1), (4, 5, 90, 2))


def saved(path, array):
    if path.suffix == ".mat":
        savemat(path, {"k": array})
    else:
        np.save(path, array)
    return path


STORED = {
    "frames": lambda folder: saved(folder / "t.npy", TRAJ),
    "all spokes": lambda folder: saved(folder / "t.npy", TRAJ.reshape(52, 64, 2) / 32),
    "all samples": lambda folder: saved(folder / "t.npy", TRAJ.reshape(-1, 2)),
    "components first": lambda folder: saved(folder / "t.npy", np.moveaxis(TRAJ, -1, 0)),
    "MATLAB": lambda folder: saved(folder / "t.mat", TRAJ.T),
    "kx + i ky": lambda folder: saved(folder / "t.mat", (TRAJ @ [1, 1j]).reshape(52, 64).T),
    "1/m": lambda folder: saved(folder / "t.npy", TRAJ / 0.064),
    "BART": lambda folder: write_bart(folder / "t", np.insert(TRAJ, 2, 0, -1), (10, 2, 1, 0)),
}


@pytest.mark.parametrize("form", STORED)
def test_a_trajectory_file_for_a_raw_scan(load, tmp_path, form):
    assert_off_grid(load(RADIAL, spokes_of(SPOKES), traj=STORED[form](tmp_path))[0])


@pytest.mark.parametrize("order", ["as counted", "shuffled", "no counters"])
def test_spirals_that_every_frame_and_slice_repeats(load, tmp_path, order):
    kspace = off_grid(COIL_IMAGES, SPIRALS)
    taken = [3, 0, 4, 1, 2] if order == "shuffled" else range(5)
    readouts = [
        readout(
            np.pad(kspace[t, :, s], ((0, 0), (2, 0))),
            s * (order != "no counters"),
            repetition=t,
            slice=z,
            discard_pre=2,
        )
        for t, z in np.ndindex(4, 2)
        for s in taken
    ]
    scan = load(
        header((32, 32), trajectory="spiral"), readouts, traj=saved(tmp_path / "t.npy", SPIRALS[0])
    )
    assert_off_grid(scan[1], kspace[:, :, taken], SPIRALS[:, taken])


@pytest.mark.parametrize("traj", [TRAJ[:, :11], TRAJ[:, :, :50], TRAJ[..., :1], np.zeros(7)])
def test_a_trajectory_of_another_scan_is_refused(load, tmp_path, traj):
    with pytest.raises(cr.InputError, match=r"the trajectory (is|has).*--traj-axes"):
        load(RADIAL, spokes_of(SPOKES), traj=saved(tmp_path / "t.npy", traj))


COUNT = np.arange(52).reshape(4, 13)
ORDERS = {
    "golden": ("golden", GOLDEN * COUNT),
    "golden, anew in each frame": ("golden", GOLDEN * (COUNT % 13)),
    "golden, below half a turn": ("golden", GOLDEN * COUNT % np.pi),
    "alternating": ("radial", (np.pi / 13 + np.pi) * (COUNT % 13)),
    "tiny": ("tiny-golden:7", np.radians(23.628143) * COUNT),
    "half a turn": ("radial", np.pi / 13 * (COUNT % 13)),
    "a whole turn": ("radial", 2 * np.pi / 13 * (COUNT % 13)),
}


@pytest.mark.parametrize("source", ["raw", "array"])
@pytest.mark.parametrize("order", ORDERS)
def test_the_usual_spokes(load, tmp_path, order, source):
    scheme, angles = ORDERS[order]
    kspace = off_grid(COIL_IMAGES, traj := spokes(angles))
    if source == "raw":
        part = load(RADIAL, spokes_of(kspace), traj=scheme)[0]
    else:
        part = cr.load(saved(tmp_path / "k.npy", kspace), traj=scheme)[0]
    assert_off_grid(part, kspace, traj)
    assert not part.warnings


def test_spokes_in_another_order_than_was_named(load):
    kspace = off_grid(COIL_IMAGES, spokes(ORDERS["tiny"][1]))
    assert "--traj tiny-golden:7" in load(RADIAL, spokes_of(kspace), traj="golden")[0].warnings[0]


def test_spokes_with_a_partial_echo_and_no_stated_centre(load):
    part = load(RADIAL, spokes_of(SPOKES[..., 20:], center_sample=0), traj="golden")[0]
    assert_off_grid(part, SPOKES[..., 20:], TRAJ[:, :, 20:])


def test_a_file_named_as_a_scheme_is_still_a_file(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bart(tmp_path / "radial", TRAJ, (10, 2, 1, 0))
    assert_off_grid(load(RADIAL, spokes_of(SPOKES), traj="radial")[0])


@pytest.mark.parametrize("fov", [40, 250, 400])
@pytest.mark.parametrize(
    "per_mm", [1000, 2000 * np.pi, 10, 1], ids=["1/m", "rad/m", "1/cm", "1/mm"]
)
def test_physical_units(load, fov, per_mm):
    xml = header((64, 64), (32, 32), (2 * fov,) * 2, (fov, fov), trajectory="radial")
    part = load(xml, spokes_of(SPOKES, TRAJ * per_mm / fov))[0]
    assert_off_grid(part)
    assert not part.warnings


def test_units_that_could_be_either_are_named(load):
    xml = header((32, 32), encoded_fov=(36, 36), recon_fov=(36, 36), trajectory="radial")
    readouts = spokes_of(SPOKES, 0.9 * TRAJ / 36)
    assert "--traj-units" in load(xml, readouts)[0].warnings[0]
    assert_off_grid(load(xml, readouts, traj_units="1/mm")[0], traj=0.9 * TRAJ)


def test_a_trajectory_within_plus_and_minus_one(load):
    assert_off_grid(load(RADIAL, spokes_of(SPOKES, TRAJ / 16))[0])


def test_a_header_that_counts_spokes_as_lines(load):
    part = load(header((64, 13), (32, 13), trajectory="radial"), spokes_of(SPOKES, TRAJ / 32))[0]
    assert_off_grid(part)
    assert part.placement.voxel_size == (2, 2, 5)


def test_spokes_in_an_array_with_no_trajectory():
    (warning,) = cr.reconstruct(SPOKES, method=cr.KtSLR(iterations=1)).warnings
    assert "read as Cartesian. Give the trajectory with --traj" in warning


def test_one_scale_for_a_field_of_view_that_is_not_square(load):
    part = load(header((32, 24), trajectory="radial"), spokes_of(SPOKES, TRAJ))[0]
    assert_off_grid(part, traj=TRAJ * [1, 0.75], grid=(32, 24))


def test_physical_units_of_an_array_need_its_field_of_view(tmp_path):
    np.savez(path := tmp_path / "k.npz", kspace=SPOKES, traj=TRAJ / 0.2)
    with pytest.raises(cr.InputError, match="--fov"):
        cr.load(path, traj_units="1/m")
    part = cr.load(path, traj_units="1/m", fov="200x200x6")[0]
    assert_off_grid(part)
    assert part.placement.voxel_size == (6.25, 6.25, 6)


def test_a_stored_trajectory_is_used_whatever_the_header_says(load):
    part = load(XML, spokes_of(SPOKES, TRAJ))[0]
    assert_off_grid(part)
    assert "store a different trajectory" in part.warnings[0]


@pytest.mark.parametrize("kind", ["cartesian", "other"])
@pytest.mark.parametrize("counter", ["right", "none", "backwards"])
def test_a_stored_trajectory_on_the_grid_takes_the_cartesian_path(load, kind, counter):
    readouts = [
        readout(
            FULL[0, :, :, y],
            {"right": y, "none": 0, "backwards": 31 - y}[counter],
            traj=np.column_stack([np.arange(-16, 16), np.full(32, y - 16), np.zeros(32)]) / 32,
        )
        for y in range(0, 32, 2)
    ]
    assert_reads(
        load(header((32, 32), trajectory=kind), readouts)[0], FULL[:1], np.arange(32) % 2 == 0
    )


def test_room_for_a_trajectory_that_holds_zeros(load):
    readouts = [readout(FULL[0, :, :, y], y, traj=np.zeros((32, 2))) for y in range(32)]
    assert_reads(load(XML, readouts)[0], FULL[:1])


@pytest.mark.parametrize("source", ["raw", "BART", "NumPy"])
def test_spokes_that_lie_closer_than_their_samples(load, tmp_path, source):
    traj = spokes(np.pi * np.arange(120)[None] / 120, 32)
    kspace = off_grid(COIL_IMAGES[:1], traj)
    if source == "raw":
        scan = load(RADIAL, spokes_of(kspace, traj), spokes_per_frame=30)
    elif source == "BART":
        stored = write_bart(tmp_path / "t", traj, (10, 2, 1, 0))
        scan = cr.load(
            write_bart(tmp_path / "k", kspace, (10, 3, 2, 1)), traj=stored, spokes_per_frame=30
        )
    else:
        np.savez(tmp_path / "k.npz", kspace=kspace.swapaxes(2, 3), traj=traj.swapaxes(1, 2))
        scan = cr.load(tmp_path / "k.npz", spokes_per_frame=30)
    assert_off_grid(
        scan[0], kspace[0].reshape(4, 4, 30, 32).swapaxes(0, 1), traj.reshape(4, 30, 32, 2)
    )


@pytest.mark.parametrize("names", [("raw", "where"), ("raw", "kx", "ky")])
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_one_kspace_and_one_trajectory_need_no_names(tmp_path, version, names):
    k = (TRAJ @ [1, 1j]).T / 32
    arrays = dict(
        zip(
            names,
            (SPOKES.transpose(3, 2, 0, 1), *([k] if len(names) == 2 else [k.real, k.imag])),
            strict=True,
        )
    )
    arrays |= {"w": np.abs(k), "TR": np.ones(1)}
    path = tmp_path / "k.mat"
    savemat(path, arrays) if version == "v7" else write_mat73(path, **arrays)
    with pytest.raises(cr.InputError, match=r"such as --axes sample,spoke,frame,coil or"):
        cr.load(path)
    assert_off_grid(cr.load(path, axes="sample,spoke,frame,coil", shape=(32, 32))[0])
    assert_off_grid(cr.load(path, axes="sample,spoke,frame,coil")[0], traj=2 * TRAJ, grid=(64, 64))
