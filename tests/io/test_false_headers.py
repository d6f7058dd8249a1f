"""Where a raw file's header and its samples disagree, the samples are believed."""

import json

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import dft, noise
from tests.io.scans import COIL_IMAGES, FULL, SPOKES, XML, assert_reads
from tests.io.writers import header, lines_of, readout, spokes_of, write_ismrmrd

LINES = np.arange(32)
WIDE = dft(np.pad(COIL_IMAGES, ((0, 0), (0, 0), (16, 16), (0, 0))))


def said(part):
    return " ".join(part.warnings)


@pytest.mark.parametrize(("first", "stated"), [(0, 7), (0, 14), (0, 29), (8, 16), (8, 0), (8, 200)])
def test_a_false_centre_line(load, first, stated):
    xml, readouts = header((32, 32), centre=stated), lines_of(FULL[..., first:])
    part = load(xml, readouts)[0]
    assert_reads(part, FULL, first <= LINES)
    assert f"data peaks at {16 - first}" in said(part)
    told = load(xml, readouts, centre=(16, 16 - first))[0]
    assert_reads(told, FULL, first <= LINES)
    assert not told.warnings


def test_a_mend_is_reported_once_for_the_whole_file(tmp_path, command):
    readouts = [line for z in range(2) for line in lines_of(FULL[:1, :1], slice=z)]
    scan = write_ismrmrd(tmp_path / "scan.h5", header((32, 32), centre=7), readouts)
    said = command("recon", scan, tmp_path / "out.npy", "--iterations", 1, "--quiet")
    (warning,) = json.loads((tmp_path / "out.npy.json").read_text())["warnings"]
    assert said.count(warning) == said.count("warning:") == 1


def test_the_header_can_be_kept(load):
    assert load(header((32, 32), centre=7), lines_of(FULL), recentre=False)[0].grid == (32, 50)


def test_a_false_centre_partition(load):
    kspace = dft(COIL_IMAGES[:1, ..., None] * np.hanning(16), 3)[..., 12:20, 6:]
    readouts = [
        readout(kspace[0, :, :, y, z], y, kspace_encode_step_2=z) for y, z in np.ndindex(8, 10)
    ]
    part = load(header((32, 8, 16)), readouts)[0]
    assert_reads(part, np.pad(kspace, [(0, 0)] * 4 + [(6, 0)]), np.arange(16) >= 6)


@pytest.mark.parametrize("stated", [0, 20, 32, 50])
def test_a_false_centre_sample(load, stated):
    part = load(header((64, 32)), lines_of(WIDE[:, :, 22:], center_sample=stated))[0]
    assert_reads(part, WIDE, np.arange(64)[:, None] >= 22)
    assert "data peaks at 10" in said(part)


def test_a_spike_or_a_slight_delay_moves_nothing(load):
    kspace = np.roll(FULL, 2, axis=2)
    kspace[0, :, 3, 5] = 30 * np.abs(FULL).max()
    part = load(XML, lines_of(kspace))[0]
    assert_reads(part, kspace)
    assert not part.warnings


@pytest.mark.parametrize("missing", [0, 20])
@pytest.mark.parametrize("counted", ["before flipping", "after flipping"])
def test_the_centre_of_a_reversed_echo(load, missing, counted):
    kspace, centre = WIDE[:, :, missing:], 32 - missing
    stated = centre if counted == "after flipping" else 63 - missing - centre
    readouts = lines_of(kspace, center_sample=centre) + lines_of(
        kspace[:, :, ::-1], center_sample=stated, contrast=1, flags=[22]
    )
    for part in load(header((64, 32)), readouts):
        assert_reads(part, WIDE, np.arange(64)[:, None] >= missing)


@pytest.mark.parametrize("encoded", [(32, 32), (64, 32)])
def test_oversampling_that_the_header_omits(load, encoded):
    part = load(header(encoded, (32, 32), encoded_fov=(64, 64)), lines_of(WIDE))[0]
    assert_reads(part, FULL)
    assert part.placement.voxel_size == (2, 2, 5)
    assert "--oversampling" in said(part)


def test_oversampling_that_was_already_removed(load):
    part = load(header((64, 32), (32, 32)), lines_of(FULL))[0]
    assert_reads(part, FULL)
    assert "the data has none" in said(part)


@pytest.mark.parametrize("fov", [32, 64], ids=["half the field", "coarse pixels"])
def test_oversampling_that_would_cut_the_body_and_leave_an_odd_matrix(load, fov):
    xml = header((32, 32), (16, 32), encoded_fov=(2 * fov, 64), recon_fov=(fov, 64))
    part = load(xml, lines_of(FULL))[0]
    assert_reads(part, FULL)
    assert part.placement.voxel_size == (2, 2, 5)
    assert load(xml, lines_of(FULL), oversampling=2)[0].grid == (16, 32)


def test_oversampling_that_the_data_cannot_rule_out(load):
    kspace = dft(
        np.concatenate(
            [COIL_IMAGES[..., 16:, :], 0 * COIL_IMAGES, COIL_IMAGES[..., :16, :]], axis=2
        )
    )
    xml, readouts = header((64, 32), (32, 32)), lines_of(kspace)
    assert "pass --oversampling 1" in said(load(xml, readouts)[0])
    assert_reads(load(xml, readouts, oversampling=1)[0], kspace)


def test_a_whole_reversed_echo_with_its_centre_in_the_middle_as_stored(load):
    stored = np.roll(WIDE[:, :, ::-1], 1, axis=2)
    first, second = load(
        header((64, 32)), lines_of(WIDE) + lines_of(stored, contrast=1, flags=[22])
    )
    assert_reads(first, WIDE)
    assert_reads(second, WIDE, np.arange(64)[:, None] > 0)


def unnumbered(kspace, order=LINES, **fields):
    return [readout(frame[:, :, y], **fields) for frame in kspace for y in order]


@pytest.mark.parametrize("counter", [0, 16])
def test_lines_that_all_carry_one_counter(load, counter):
    part = load(XML, unnumbered(FULL[:1], line=counter))[0]
    assert_reads(part, FULL[:1])
    assert "numbered in the order" in said(part)


def test_unnumbered_lines_that_do_not_tell_their_order(load):
    for readouts in (unnumbered(FULL), unnumbered(FULL[:1], np.argsort(np.abs(LINES - 16)))):
        with pytest.raises(cr.InputError, match=r"the same phase-encoding counter.*--seq.*--lines"):
            load(XML, readouts)
    assert_reads(load(XML, unnumbered(FULL), lines=32)[0], FULL)


def test_spokes_that_are_called_lines(load):
    xml = header((64, 13), (32, 13))
    with pytest.raises(cr.InputError, match=r"every readout crosses the centre.*--traj golden"):
        load(xml, spokes_of(SPOKES))
    assert load(xml, spokes_of(SPOKES), traj="cartesian")[0].traj is None


@pytest.mark.parametrize("mode", ["separate", "embedded", None])
@pytest.mark.parametrize("first", [0, 3, 10, 20, 100])
def test_reference_lines_in_their_own_numbering(load, first, mode):
    xml = header((32, 32), extra=f"<calibrationMode>{mode}</calibrationMode>" * bool(mode))
    reference = [readout(2 * FULL[0, :, :, 10 + y], first + y, flags=[20]) for y in range(12)]
    scan = load(xml, reference + lines_of(FULL[:1], LINES % 2 == 0))
    if first == 10 and mode == "embedded":
        assert scan[0].taken[0, 0, 10:22].all()
    else:
        assert_reads(scan[0], FULL[:1], LINES % 2 == 0)
        expected = 2 * FULL[0] * (np.abs(LINES - 15.5) < 6)
        np.testing.assert_allclose(scan[0].auxiliary.reference_lines, expected, atol=1e-5)


def test_user_counters_that_mark_images(load):
    readouts = [
        line
        for n in (0, 1)
        for line in lines_of(FULL * (1 - 3 * n), user=[0, 0, n, 0, 0, 16, 0, 0])
    ]
    for n, part in enumerate(scan := load(XML, readouts)):
        assert_reads(part, FULL * (1 - 3 * n))
    assert len(scan) == 2
    assert_reads(load(XML, readouts, user_counters="none")[0], -FULL / 2)


@pytest.mark.parametrize("kept", ["line", "shot", "count", "average"])
def test_user_counters_that_keep_other_things(load, kept):
    readouts = lines_of(FULL) + lines_of(FULL, average=1) + lines_of(FULL)
    for count, (head, _, _) in enumerate(readouts):
        line, average = head["idx"]["kspace_encode_step_1"], head["idx"]["average"]
        values = {"line": line, "shot": line // 8, "count": count, "average": average}
        head["idx"]["user"][1] = values[kept]
    (part,) = load(XML, readouts)
    assert_reads(part, FULL)


def test_noise_is_read_as_the_header_says(load):
    kspace = noise(1, 2, 32, 32)
    assert_reads(load(XML, lines_of(kspace))[0], kspace)
