"""The registered series of a scan: from `reconstruct`, from `recon`, and from a batch."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cupyrecon as cr
from cupyrecon.api.registered import with_registered
from cupyrecon.backend import select_backend
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.sampling import golden_spokes
from tests.helpers import dft, dft_rows, error, grid_points, off_grid, small_scan
from tests.io.writers import header, lines_of, readout, write_ismrmrd
from tests.motion.bodies import depths_of, field_error, scan_of, series_of

DEPTHS = depths_of(16, 3)
LESION = (slice(None), slice(30, 33), slice(17, 20))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def curve_error(series):
    return error(np.abs(series)[LESION].mean(axis=(1, 2)), scan_of(0)[0][LESION].mean(axis=(1, 2)))


def test_a_fixed_region_reads_its_lesion():
    plain, result = (cr.reconstruct(scan_of(3)[1], register=asked) for asked in (False, True))
    assert (plain.motion, plain.parts, result.warnings) == (None, {}, ())
    np.testing.assert_array_equal(result.image, plain.image)
    assert curve_error(result.parts["registered"]) < 0.02 < 0.15 < curve_error(result.image)
    assert field_error(result.motion, DEPTHS) < 0.15
    cr.save("saved.npy", result)
    np.testing.assert_array_equal(np.load("saved_registered.npy"), result.parts["registered"])


def test_the_series_of_a_basis():
    result = cr.reconstruct(scan_of(3)[1], basis="auto:6", register=True)
    assert curve_error(result.parts["registered"]) < 0.05


def registered(image, **placement):
    """As if a scan had given this image."""
    result = cr.reconstruct(small_scan(size=16, frames=2)[1], method=cr.KtSLR(iterations=1))
    result = replace(result, image=image, placement=Placement(**placement))
    return with_registered([result], select_backend("auto"), with_motion=True)[0]


def test_the_phases_of_a_heartbeat_are_left_however_they_move():
    image = series_of(DEPTHS)
    np.testing.assert_array_equal(registered(image, periodic=True).parts["registered"], image)


@pytest.mark.parametrize("cardiac_first", [True, False])
def test_gated_bins_go_to_the_first_respiratory_one(cardiac_first):
    depths = np.array([3, 0.5, 0, 0])  # by their spread alone, the last would be the resting one
    image = np.array([series_of([depth] * 3, beats=True) for depth in depths])
    axes = {"cardiac": 3, "respiratory": 4}
    if not cardiac_first:
        image, axes = image.swapaxes(0, 1), dict(reversed(axes.items()))
    motion = registered(
        image, gating={"axes": axes}, second_time=len(image), periodic=cardiac_first
    ).motion
    by_phase = motion.swapaxes(0, 1) if cardiac_first else motion
    assert all(field_error(own, depths - 3) < 0.15 for own in by_phase)


@pytest.mark.parametrize("headward", [1, -1])
def test_an_even_breath_goes_to_where_the_organs_are_nearest_to_the_head(headward):
    depths = 2 * np.sin(2 * np.pi * np.arange(16) / 8)
    motion = registered(
        series_of(depths), directions=((0, 0, headward), (1, 0, 0), (0, 1, 0))
    ).motion
    assert field_error(motion, depths - 2 * headward) < 0.1


def test_one_slice_of_a_stack_says_what_it_cannot_follow():
    (warning,) = registered(series_of(DEPTHS), stack=(2, 8)).warnings
    assert "across slices" in warning


def test_a_stack_of_stars_is_registered_across_its_slices(command):
    depths, spokes = depths_of(6, 1.5), golden_spokes(1, 36, (24, 24))
    volumes, still = (series_of(d, (24, 24, 12), axis=2) for d in (depths, 0 * depths))
    planes = off_grid(volumes.transpose(0, 3, 1, 2), np.repeat(spokes, 6, axis=0))
    partitions = np.einsum("kz,tzsr->tskr", dft_rows(grid_points((12,)), (12,)), planes)
    readouts = [
        readout(
            partitions[t, s, z][None], s, traj=spokes[0, s], kspace_encode_step_2=z, repetition=t
        )
        for t, s, z in np.ndindex(partitions.shape[:3])
    ]
    write_ismrmrd(Path("stack.h5"), header((24, 24, 12), trajectory="radial"), readouts)
    command("recon", "stack.h5", "out.npy", "--register", "--iterations", 30)
    before, after = (np.abs(np.load(f"{name}.npy"))[3:9] for name in ("out", "out_registered"))
    assert after.std(axis=1).mean() < 0.2 * before.std(axis=1).mean()
    assert (
        error(after / after.mean(), still.transpose(3, 0, 1, 2)[3:9] / still[..., 3:9].mean()) < 0.1
    )


def write_scan():
    """Two slices, of which the first breathes; and two echoes, of which the second is faint."""
    breathing, still = series_of(DEPTHS[:8]), series_of(np.zeros(8))
    faint = 0.01 * np.ones_like(still) * np.linspace(1, 2, 48)[:, None]
    parts = {(0, 0): breathing, (0, 1): faint, (1, 0): still, (1, 1): faint}
    readouts = [
        r for (s, e), own in parts.items() for r in lines_of(dft(own)[:, None], slice=s, contrast=e)
    ]
    write_ismrmrd(Path("scan.h5"), header((48, 48)), readouts)


def test_recon_writes_the_series_a_picture_and_the_record(command):
    write_scan()
    assert "registered to end-expiration" in command("recon", "scan.h5", "out.npy", "--register")
    before, after = (np.abs(np.load(f"{name}.npy")) for name in ("out", "out_registered"))
    assert error(after[0, 0], after[0, 1]) < 0.02
    np.testing.assert_array_equal(after[:, 1], before[:, 1])
    ramp = (after - before)[1, 0, :, 24, 24] / np.diff(before[1, 0, 0, 24:26, 24])
    np.testing.assert_allclose(ramp, DEPTHS[:8], atol=0.15)  # the second echo has the first's field
    parts = json.loads(Path("out.npy.json").read_text())["parts"]
    largest = {part["index"]["slice"]: part["registration"]["largest"] for part in parts}
    assert largest == {0: pytest.approx(3, abs=0.3), 1: 0}
    with Image.open("out.npy.motion.png") as picture:
        assert picture.height > 600  # a row for each slice
    Path("out.npy").unlink()
    assert "exists" in command("recon", "scan.h5", "out.npy", "--register", status=2)


def test_a_batch_gives_the_same_and_redoes_a_lost_series(command, worker_in_process):
    write_scan()
    command("recon", "scan.h5", "alone.npy", "--register")
    for _ in range(2):
        command("batch", "scan.h5", "-o", "out", "--format", "npy", "--register")
        assert error(np.load("out/scan_registered.npy"), np.load("alone_registered.npy")) < 1e-5
        Path("out/scan_registered.npy").unlink()


def test_a_scan_with_no_room_to_register_is_refused_before_it_is_solved(command, monkeypatch):
    write_scan()
    monkeypatch.setattr("cupyrecon.api.memory._REGISTERING", 1 << 40)
    monkeypatch.delattr("cupyrecon.job.Settings.reconstruct")
    assert "of memory" in command("recon", "scan.h5", "out.npy", "--register", status=2)
