"""No automatic correction changes a sound scan, and no check warns of one."""

from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.checks import check_samples
from cupyrecon.mri.acquisition import Acquisition
from tests.helpers import dft, error, loop_coils, prepared, with_noise
from tests.io.writers import header, lines_of, spokes_of, write_ismrmrd
from tests.odd_objects import odd_objects, scan_of

OBJECTS = odd_objects()
RAMP = OBJECTS.pop("phase ramp")
STILL, BOLUS = (1,), (0, 0, 0, 0, 0.4, 1)
TAGS = [(12, 0), (11.4, np.pi / 2), (14.6, 0.9)]  # cycles and angle


def assert_left_alone(scan, **options):
    found = prepared(scan, whiten=False, **options)
    assert (found.warnings, check_samples(found), found.stage.applied) == ((), None, set())
    np.testing.assert_array_equal(found.taken, scan.taken)
    np.testing.assert_array_equal(found.kspace, scan.kspace)


@pytest.mark.parametrize(
    ("pattern", "coils", "brightness"),
    [("full", 1, BOLUS), ("lines", 1, STILL), ("lines", 4, STILL), ("spokes", 2, BOLUS[3:])],
)
@pytest.mark.parametrize("name", OBJECTS)
def test_odd_objects(name, pattern, coils, brightness):
    assert_left_alone(scan_of(OBJECTS[name], pattern, coils, brightness))


@pytest.mark.parametrize("seed", range(3, 8))
def test_tags_whose_neighbouring_lines_were_not_sampled(seed):
    image = odd_objects((64, 64), 13 + seed, 0.7)["SPAMM"]
    assert_left_alone(scan_of(image, "lines", 4, seed=seed))


@pytest.mark.parametrize("seed", range(2))
def test_noise_at_the_crossings_of_spokes_is_no_delay(seed):
    assert_left_alone(scan_of(OBJECTS["point"], "spokes", 1, seed=seed))


def test_a_phase_ramp_is_kept_unless_the_user_names_the_centre(tmp_path):
    scan = scan_of(odd_objects(cycles=12, angle=0)["phase ramp"], "full", 1)
    found = prepared(scan)
    assert error(found.kspace, scan.kspace) == 0
    assert "--centre" in found.warnings[0]
    np.save(tmp_path / "k.npy", scan.kspace)
    told = prepared(cr.load(tmp_path / "k.npy", centre=(36,)))
    assert (error(told.kspace, np.roll(scan.kspace, -12, 2)), told.warnings) == (0, ())
    with pytest.raises(cr.InputError, match="outside k-space"):
        cr.load(tmp_path / "k.npy", centre=(48,))[0]


def test_a_phase_ramp_is_no_wrong_trajectory():
    assert_left_alone(scan_of(RAMP, "spokes", 2))


def test_a_corner_origin_is_found_behind_empty_frames():
    scan = scan_of(OBJECTS["SPAMM"], "full", 1, BOLUS)
    found = prepared(Acquisition(np.fft.ifftshift(scan.kspace, (2, 3))))
    assert error(found.kspace, scan.kspace) == 0


def test_a_coil_far_from_the_object_is_kept():
    maps = loop_coils(4, (48, 48)) * np.array([1, 1, 1, 1e-3])[:, None, None]
    kspace = with_noise(dft(OBJECTS["sphere aside"] * maps)[None])
    assert_left_alone(Acquisition(kspace, sens=maps))


def test_a_coil_beside_a_bright_marker_is_kept():
    scan = scan_of(OBJECTS["SPAMM"], "full", 4)
    marker = dft(np.roll(OBJECTS["point"], 22, 0)) * (np.arange(4) == 3)[:, None, None]
    assert_left_alone(replace(scan, kspace=scan.kspace + 20 * marker))


@pytest.mark.parametrize("tags", TAGS)
@pytest.mark.parametrize("pattern", ["full", "lines"])
def test_tags_in_a_raw_file(tmp_path, pattern, tags):
    scan = scan_of(odd_objects((48, 48), *tags)["CSPAMM"], pattern, 2)
    path = write_ismrmrd(tmp_path / "k.h5", header((48, 48)), lines_of(scan.kspace, scan.mask))
    found = prepared(cr.load(path), whiten=False)
    assert (error(found.kspace, scan.kspace), found.warnings) == (0, ())


@pytest.mark.parametrize("name", ["CSPAMM", "point", "sphere aside"])
@pytest.mark.parametrize("kind", ["raw", "array"])
def test_made_spokes_behind_empty_frames(tmp_path, kind, name):
    scan = scan_of(OBJECTS[name], "spokes", 2, (0,) * 7 + (1,) * 3)
    np.save(path := tmp_path / "k.npy", scan.kspace)
    if kind == "raw":
        xml = header((96, 21), (48, 48), trajectory="radial")
        path = write_ismrmrd(tmp_path / "k.h5", xml, spokes_of(scan.kspace))
    part = cr.load(path, traj="golden", shape=(48, 48))[0]
    assert part.warnings == ()
    radii = (np.linalg.norm(traj, axis=-1) for traj in (part.traj, scan.traj))
    assert error(*radii) < 1e-5
    assert name == "point" or error(part.traj, scan.traj) < 1e-4  # a point fits any angles
