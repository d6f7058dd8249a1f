"""Stacks of stars, as DCE scans have them."""

import h5py
import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import dft_rows, grid_points, noise, off_grid
from tests.io.scans import COIL_IMAGES, TRAJ, assert_off_grid
from tests.io.writers import header, readout

SPOKES = TRAJ.reshape(1, 52, 64, 2)[:, :12]
PLANE = off_grid(COIL_IMAGES[:1], SPOKES)
PROFILE = np.array([0.1, 0.5, 1, 2, 2.5, 1.5, 0.7, 0.2])
ALONG_Z = dft_rows(grid_points((8,)), (8,))
PARTITIONS = PLANE[0] * (ALONG_Z @ PROFILE)[:, None, None, None]  # (kz, coils, spokes, samples)
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def profile_from(first):
    return ALONG_Z[first:].conj().T @ ALONG_Z[first:] @ PROFILE


def stack(first=0, third=None, angles_inside=False):
    pairs = [(s, z) for s in range(12) for z in range(first, 8)]
    return [
        readout(
            PARTITIONS[z, :, s],
            s,
            traj=SPOKES[0, s] if third is None else np.insert(SPOKES[0, s], 2, third * (z - 4), 1),
            kspace_encode_step_2=(z - first) * (third != 0.125),
            **AXIAL,
        )
        for s, z in (sorted(pairs, key=lambda pair: pair[1]) if angles_inside else pairs)
    ]


def xml(slices=8):
    return header((32, 32, 8), (32, 32, slices), trajectory="radial")


@pytest.mark.parametrize("third", [None, 1, 0.125], ids=["two columns", "three", "no counter"])
@pytest.mark.parametrize("first", [0, 2])
def test_partial_kz_and_slice_oversampling(load, first, third):
    scan = load(xml(6), stack(first, third))
    assert len(scan) == 6
    for z, part in enumerate(scan, 1):
        assert_off_grid(part, PLANE * profile_from(first)[z], SPOKES)
        assert part.placement.voxel_size == (2, 2, 2)
        assert part.placement.centre == (0, 0, 2 * (z - 4))


@pytest.mark.parametrize("keep_3d", [False, True])
@pytest.mark.parametrize("angles_inside", [False, True])
def test_a_spoke_is_one_angle_on_every_partition(load, keep_3d, angles_inside):
    part = load(xml(), stack(2, None, angles_inside), spokes_per_frame=4, keep_3d=keep_3d)[0]
    assert part.kspace.shape == (3, 4, 4 * 6**keep_3d, 64)
    for frame, own in zip(part.traj, SPOKES.reshape(3, 4, 64, 2), strict=True):
        np.testing.assert_allclose(np.unique(frame[:, 0, 0]), np.sort(own[:, 0, 0]), atol=1e-5)


@pytest.mark.parametrize("given", ["golden", "file"])
def test_a_raw_stack_with_no_stored_trajectory(load, tmp_path, given):
    np.save(tmp_path / "t.npy", SPOKES[0])
    readouts = [
        readout(PARTITIONS[z, :, s], s, kspace_encode_step_2=z) for s, z in np.ndindex(12, 8)
    ]
    scan = load(xml(), readouts, traj=given if given == "golden" else tmp_path / "t.npy")
    assert_off_grid(scan[3], PLANE * PROFILE[3], SPOKES)


def test_a_stack_with_gaps_is_solved_whole(load):
    readouts = [r for r in stack() if r[0]["idx"]["kspace_encode_step_2"] != 1]
    (part,) = load(xml(6), readouts)
    assert (part.grid, part.placement.crop) == ((32, 32, 8), (32, 32, 6))


def test_frames_with_unequal_numbers_of_spokes(load):
    readouts = stack()
    for head, _, _ in readouts:
        head["idx"]["repetition"] = head["idx"]["kspace_encode_step_1"] >= 7
    part = load(xml(), readouts)[3]
    assert part.taken.any(axis=-1).sum(axis=1).tolist() == [7, 5]
    np.testing.assert_allclose(part.kspace[1, :, :5], 2 * PLANE[0, :, 7:], atol=1e-4)


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("given", ["golden", "file"])
def test_one_trajectory_beside_a_partition_axis(tmp_path, first, given):
    stored = PARTITIONS[first:].transpose(2, 3, 1, 0)
    with h5py.File(path := tmp_path / "breast.h5", "w") as file:
        file["kspace"] = np.stack([stored.real, stored.imag])
    np.save(tmp_path / "t.npy", SPOKES[0])
    with pytest.raises(cr.InputError, match="--traj golden"):
        cr.load(path)
    scan = cr.load(path, traj=given if given == "golden" else tmp_path / "t.npy")
    assert len(scan) == 8
    for z, part in enumerate(scan):
        assert_off_grid(part, PLANE * profile_from(first)[z], SPOKES)


@pytest.mark.parametrize("given", ["golden", "file"])
def test_such_a_stack_with_maps_of_its_volume(tmp_path, given):
    maps = noise(4, 32, 32, 8)
    arrays = {"kspace": PARTITIONS, "sens": maps} | (
        {"traj": SPOKES[0] / 32} if given == "file" else {}
    )
    np.savez(tmp_path / "k.npz", **arrays)
    options = {"traj": "golden"} if given == "golden" else {}
    part = cr.load(tmp_path / "k.npz", axes="partition,coil,spoke,sample", **options)[3]
    assert_off_grid(part, PLANE * PROFILE[3], SPOKES)
    np.testing.assert_array_equal(part.sens, maps[..., 3])


def test_slices_that_are_called_partitions(tmp_path):
    np.savez(tmp_path / "k.npz", kspace=np.repeat(PLANE, 4, 0), traj=SPOKES[0])
    part = cr.load(tmp_path / "k.npz", axes="partition,coil,spoke,sample")[0]
    assert "name that axis slice" in part.warnings[0]
