"""ISMRMRD files of several measurements, and MRD streams."""

import struct

import mrd
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cupyrecon as cr
from cupyrecon.io.readers.formats import _SIGNATURES
from cupyrecon.job import Settings
from tests.helpers import error, noise
from tests.io.scans import FULL, SPOKES, TRAJ, XML, assert_off_grid, assert_reads
from tests.io.writers import header, lines_of, readout, spokes_of, write_ismrmrd

NOISE = [readout(noise(4, 200) * [[1], [2], [1], [1]], flags=[19])]


@pytest.fixture
def measurements(tmp_path):
    path = tmp_path / "scan.h5"
    write_ismrmrd(path, header((8, 8)), NOISE + lines_of(noise(1, 4, 8, 8)), "dataset_2")
    write_ismrmrd(path, XML, lines_of(FULL), "dataset_10")
    return write_ismrmrd(path, XML, [readout(noise(2, 200), flags=[19])], "dataset_11")


def test_the_last_group_with_images_is_the_scan(measurements, load):
    assert error(cr.load(measurements)[0].kspace, FULL) > 0.1  # whitened
    assert_reads(cr.load(measurements, whiten=False)[0], FULL)
    assert_reads(cr.load(measurements)[0], load(XML, NOISE + lines_of(FULL))[0].kspace)


def test_another_group_can_be_named(measurements, command, tmp_path):
    flags = ("--overwrite", "--iterations", 1)
    assert "8×8" in command(
        "recon", measurements, tmp_path / "a.npy", "--group", "/dataset_2", *flags
    )
    assert "Did you mean" in command("info", measurements, "--group", "dataset_3", status=2)


def test_a_number_is_still_the_group_of_nlrcs():
    settings = Settings.of({"method": "nlrcs", "group": "12"})
    assert (settings.method.group, settings.reading.group) == (12, None)
    assert Settings.of({"method": "nlrcs", "group": "dataset_1"}).reading.group == "dataset_1"
    assert Settings.of({"group": "12"}).reading.group == "12"


def message(record):
    """By the byte offsets of the format's table."""
    head, traj, data = record
    content = bytearray(340)
    struct.pack_into("<HQ", content, 0, 1, head["flags"])
    struct.pack_into("<HxxH", content, 34, head["number_of_samples"], head["active_channels"])
    struct.pack_into("<HxxH", content, 172, head["center_sample"], head["trajectory_dimensions"])
    struct.pack_into(
        "<H10xH", content, 242, head["idx"]["kspace_encode_step_1"], head["idx"]["repetition"]
    )
    return struct.pack("<H", 1008) + content + traj.tobytes() + data.tobytes()


def text(kind, words):
    return struct.pack("<HI", kind, len(words)) + words.encode()


def stream(xml, readouts):
    waveform = struct.pack("<H28xHH8x", 1026, 3, 2) + bytes(24)
    image = struct.pack("<HxxH12x3H12xH162xQ", 1022, 5, 2, 3, 1, 1, 4) + bytes(4 + 24)
    array = struct.pack("<4H2Q", 1030, 7, 0, 2, 2, 3) + bytes(48)
    others = waveform + image + array + text(5, "a note")
    start = struct.pack("<H1024s", 1, b"default.xml") + text(3, xml)
    return start + others.join(map(message, readouts)) + struct.pack("<H", 4)


def opened(folder, content, name="scan.mrd"):
    (folder / name).write_bytes(content)
    return cr.load(folder / name)[0]


@pytest.mark.parametrize("name", ["scan.mrd", "scan.dat", "scan.bin"])
def test_a_stream(tmp_path, name):
    content = stream(XML, lines_of(FULL))
    assert_reads(opened(tmp_path, content if name == "scan.mrd" else content[1026:], name), FULL)


def test_a_stream_with_a_trajectory(tmp_path):
    xml = header((32, 32), trajectory="radial")
    assert_off_grid(opened(tmp_path, stream(xml, spokes_of(SPOKES, TRAJ))))


def test_a_stream_that_is_cut_short(tmp_path):
    content = stream(XML, lines_of(FULL))
    assert "may be incomplete" in opened(tmp_path, content[:-2]).warnings[0]
    with pytest.raises(cr.InputError, match="truncated, within the message"):
        opened(tmp_path, content[:-9])


def write_version_2(path, kspace, traj=None):
    size = {"matrix_size": mrd.MatrixSizeType(x=32, y=32, z=1)}
    space = mrd.EncodingSpaceType(**size, field_of_view_mm=mrd.FieldOfViewMm(x=64, y=96, z=5))
    kind = mrd.Trajectory.CARTESIAN if traj is None else mrd.Trajectory.RADIAL
    described = mrd.Header(
        encoding=[mrd.EncodingType(encoded_space=space, recon_space=space, trajectory=kind)],
        sequence_parameters=mrd.SequenceParametersType(t_e=[2.5]),
    )
    items = []
    for t, y in np.ndindex(len(kspace), kspace.shape[2]):
        item = mrd.Acquisition(data=kspace[t, :, y].astype(np.complex64))
        item.head.idx.kspace_encode_step_1, item.head.idx.repetition = y, t
        if traj is not None:
            item.trajectory = traj[t, y].T.astype(np.float32)
        items.append(mrd.StreamItem.Acquisition(item))
    with mrd.BinaryMrdWriter(str(path)) as writer:
        writer.write_header(described)
        writer.write_data(items)
    return path


def test_version_2(tmp_path):
    part = cr.load(write_version_2(tmp_path / "a.mrd", FULL.swapaxes(2, 3)))[0]
    assert_reads(part, FULL)
    assert (part.placement.voxel_size, part.placement.protocol["EchoTime"]) == ((2, 3, 5), "2.5")
    assert_off_grid(cr.load(write_version_2(tmp_path / "b.mrd", SPOKES, TRAJ))[0])
    content = (tmp_path / "a.mrd").read_bytes()
    with pytest.raises(cr.InputError, match="another schema"):
        opened(tmp_path, content.replace(b"centerSample", b"centreSample"))


@settings(max_examples=60)
@given(place=st.floats(0, 1), junk=st.binary(min_size=1, max_size=6), cut=st.booleans())
@pytest.mark.parametrize("version", [1, 2])
def test_a_fuzzed_stream_gives_a_scan_or_an_error_that_names_it(
    tmp_path, version, place, junk, cut
):
    kspace = noise(1, 2, 6, 4)
    if version == 1:
        content, first = stream(header((6, 4)), lines_of(kspace))[1026:], 0
    else:
        content = write_version_2(tmp_path / "scan.mrd", kspace).read_bytes()
        first = len(content) - 1400  # past the schema
    at = first + int(place * (len(content) - first))
    assume(at or not junk.startswith(tuple(_SIGNATURES)))  # which would make it another format
    try:
        part = opened(tmp_path, content[:at] + junk + (b"" if cut else content[at + len(junk) :]))
    except cr.InputError as refusal:
        assert "scan.mrd" in str(refusal)  # noqa: PT017
        assert version == 2 or "damaged" not in str(refusal)  # noqa: PT017
        return
    assert part.kspace.shape[1] == 2
