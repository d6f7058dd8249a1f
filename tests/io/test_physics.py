"""Field maps, sample times and simultaneous slices, from files and to them."""

import json
from unittest.mock import Mock

import nibabel
import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.job import Settings
from tests.helpers import dft, error, grid_points, loop_coils, magnitude_error, noise, tool
from tests.io.writers import (
    header,
    lines_of,
    read_bart,
    spokes_of,
    write_bart,
    write_ismrmrd,
)
from tests.physics import (
    DWELL,
    cycle,
    each_slice,
    exact_samples,
    golden,
    overlaid,
    slices_of,
    sloping_field,
    spiral_scan,
)

AXES = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
SPIRAL = header((32, 32), trajectory="spiral")


def spiral_readouts(echo_seconds=0.0, **fields):
    _, kspace, traj, _ = spiral_scan(1.0, echo_seconds)
    return spokes_of(kspace, traj, **{"sample_time_us": 1e6 * DWELL, **fields})


def test_a_raw_file_supplies_the_times_and_a_record_knows_its_map(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth, *_, field = spiral_scan()
    write_ismrmrd(tmp_path / "scan.h5", SPIRAL, spiral_readouts())
    np.save("field.npy", field)
    assert "warning" not in command("recon", "scan.h5", "a.npy", "--field-map", "field.npy")
    assert magnitude_error(np.load("a.npy"), truth) < 0.1
    np.save("field.npy", -field)
    printed = command("recon", "scan.h5", "b.npy", "--repeat", "a.npy.json")
    assert "checksum of the --field-map file differs" in printed
    assert "sign reversed" in printed


@pytest.mark.parametrize("stated", [0, 4e-5, np.nan, 4e7])
def test_a_dwell_time_that_cannot_be_is_asked_for(load, stated):
    readouts = spiral_readouts(sample_time_us=stated)
    with pytest.raises(cr.InputError, match="--dwell-seconds"):
        cr.reconstruct(load(SPIRAL, readouts, field_map="auto"))
    times = load(SPIRAL, readouts, dwell_seconds=DWELL)[0].physics.sample_times
    assert error(times.ravel(), np.arange(300) * DWELL) < 1e-9


def test_auto_takes_the_field_from_echoes(load):
    truth, *_, field = spiral_scan()
    times = "<sequenceParameters><TE>1</TE><TE>3</TE></sequenceParameters>"
    readouts = [*spiral_readouts(1e-3), *spiral_readouts(3e-3, contrast=1)]
    scan = load(header((32, 32), trajectory="spiral", extra=times), readouts, field_map="auto")
    for result in map(cr.reconstruct, scan):
        assert np.abs(result.field_map - field)[np.abs(truth[0]) > 0.1].mean() < 3
        assert magnitude_error(result.image, truth) < 0.1


def test_an_estimated_field_is_written_for_each_slice_and_outlives_a_break(
    command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (truth, kspace, traj, field), sharp = spiral_scan(), spiral_scan(0.0)[1]
    np.savez("scan.npz", kspace=[kspace, sharp], traj=traj, dwell_seconds=DWELL, shape=(32, 32))
    flags = ("--axes", "slice,frame,coil,spoke,sample", "--field-map")
    run = ("recon", "scan.npz", "a.npy", "--checkpoint", "ck", *flags, "auto")
    with monkeypatch.context() as patch:
        patch.setattr(Settings, "finished", Mock(side_effect=KeyboardInterrupt))
        command(*run, status=130)
    assert "2 of the 2 parts are done" in command(*run)
    found = np.load("a.npy.field_map.npy")
    assert np.abs(found[0] - field)[np.abs(truth[0]) > 0.1].mean() < 15
    assert not found[1].any()
    command("recon", "scan.npz", "b.npy", *flags, "a.npy.field_map.npy")
    assert error(np.load("b.npy"), np.load("a.npy")) < 0.01


@pytest.mark.parametrize("way", [1, -1])
def test_oversampled_lines_are_timed_by_their_polarity(load, way):
    truth, field = np.abs(spiral_scan()[0]), sloping_field(hertz=100)
    wide = np.pad(truth * loop_coils(4, (32, 32)), ((0, 0), (16, 16), (0, 0)))
    points = grid_points((64, 32))
    kspace = exact_samples(
        wide, points, way * points[:, 0] * 2e-4, np.pad(field, ((16, 16), (0, 0)))
    )
    lines = kspace.reshape(1, 4, 64, 32)[:, :, ::way]
    fields = {"flags": (22,) * (way < 0), "sample_time_us": 200}
    part = load(header((64, 32), (32, 32)), lines_of(lines, **fields))[0]
    assert magnitude_error(cr.reconstruct(part).image, truth) > 0.25
    assert magnitude_error(cr.reconstruct(part, field_map=field).image, truth) < 0.08


def test_a_nifti_map_is_taken_at_each_slices_place(load, tmp_path):
    lines = noise(1, 2, 16, 16)
    readouts = [
        r
        for n in range(2)
        for r in lines_of(lines, slice=n, position=(4, -6, 10 * n), sample_time_us=5, **AXES)
    ]
    # Another size, order and direction of axes, in rad/s. NIfTI's x and y run against DICOM's.
    affine = np.array([[0, 0, 3, -36], [-4, 0, 0, 40], [0, 5, 0, -10], [0, 0, 0, 1.0]])
    x, y, z = np.tensordot(affine[:3, :3], np.indices((20, 6, 24)), 1) + affine[:3, 3:, None, None]
    path = tmp_path / "field.nii.gz"
    nibabel.save(nibabel.Nifti1Image(2 * np.pi * (-x - 2 * y + 3 * z), affine), path)
    (tmp_path / "field.json").write_text('{"Units": "rad/s"}')
    offsets = 2.0 * (np.arange(16) - 8)
    for n, part in enumerate(load(header((16, 16)), readouts, field_map=path)):
        expected = (4 + offsets[:, None]) + 2 * (offsets - 6) + 30 * n
        assert np.abs(part.physics.field_map[0] - expected).max() < 1e-3
        assert not part.warnings
    affine[0, 3] = 500
    nibabel.save(nibabel.Nifti1Image(x, affine), path)
    assert "lies elsewhere" in load(header((16, 16)), readouts, field_map=path)[0].warnings[0]


@pytest.mark.parametrize("axes", [AXES, {}])
@pytest.mark.parametrize("ending", ["nii.gz", "dcm", "npy", "mat"])
def test_the_b0_map_that_a_run_writes_is_read_back(command, tmp_path, monkeypatch, ending, axes):
    monkeypatch.chdir(tmp_path)
    field, body = sloping_field(16)[:, :12], np.outer(np.hanning(18)[1:-1] + 1, np.hanning(12) + 1)
    fields, readouts = np.array([field, -field]), []
    for echo, n in np.ndindex(3, 2):
        kspace = dft(body * np.exp(-(30 + 2j * np.pi * fields[n]) * (echo + 1) * 1e-3))
        counters = {"contrast": echo, "slice": n, "position": (3, 4, 5 * n * bool(axes))}
        readouts += lines_of(kspace[None, None], sample_time_us=5, **counters, **axes)
    times = "<sequenceParameters><TE>1</TE><TE>2</TE><TE>3</TE></sequenceParameters>"
    write_ismrmrd(tmp_path / "scan.h5", header((16, 12), extra=times), readouts)
    command("recon", "scan.h5", f"gre.{ending}", "--fit", "t2star", "--smoothing", 0)
    scan = cr.load("scan.h5", field_map=f"gre_B0.{ending}")
    assert error([scan[n].physics.field_map[0] for n in range(2)], fields) < 0.01


def test_an_array_has_a_map_for_each_slice(tmp_path):
    fields, kspace = noise(3, 8, 8).real, noise(3, 2, 2, 8, 8)
    np.savez(tmp_path / "scan.npz", kspace=kspace, dwell_seconds=1e-5)
    np.save(tmp_path / "first.npy", fields), np.save(tmp_path / "one.npy", fields[0])
    write_bart(tmp_path / "last", fields, (13, 0, 1))
    options = {"axes": "slice,frame,coil,x,y"}
    for name in ("first.npy", "last.cfl"):
        scan = cr.load(tmp_path / "scan.npz", field_map=tmp_path / name, **options)
        assert error([part.physics.field_map[0] for part in scan], fields) < 1e-6
    assert error(scan[0].physics.sample_times.ravel(), np.arange(8) * 1e-5) < 1e-9
    with pytest.raises(cr.InputError, match="Each needs its own map"):
        cr.load(tmp_path / "scan.npz", field_map=tmp_path / "one.npy", **options)[0]


def multiband_header(factor, spacing, kz=0.0, trajectory="cartesian", reference=None):
    offsets = "".join(f"<dZ>{own}</dZ>" for own in spacing)
    element = (
        f"<parallelImaging><multiband><spacing>{offsets}</spacing><deltaKz>{kz}</deltaKz>"
        f"<multiband_factor>{factor}</multiband_factor><calibration>separable2D</calibration>"
        f"<calibration_encoding>{int(bool(reference))}</calibration_encoding></multiband></parallelImaging>"
    )
    second = (
        reference[reference.index("<encoding>") : reference.index("</ismrmrdHeader>")]
        if reference
        else ""
    )
    return header((24, 24), trajectory=trajectory).replace(
        "</encoding>", f"{element}</encoding>{second}"
    )


def single_band(truth, maps, order, **fields):
    """The central lines of each slice, in another contrast. The slices lie 10 mm apart."""
    kspace = each_slice(np.abs(truth[:, :1]) ** 0.5 * np.exp(1j * np.angle(truth[:, :1])), maps)
    central = np.abs(np.arange(24) - 12) <= 8
    return [
        own
        for counter, n in enumerate(order)
        for own in lines_of(
            kspace[n], central, slice=counter, position=(0, 0, 10 * n), **AXES, **fields
        )
    ]


@pytest.mark.parametrize(("period", "way"), [(2, 1), (3, -1)])
def test_two_groups_are_parted_by_their_reference_and_written_in_place(
    command, tmp_path, monkeypatch, period, way
):
    monkeypatch.chdir(tmp_path)
    truth, maps = slices_of(4)
    phases, singles = (
        way * cycle(period, np.arange(24)[None, None] - 12)[:2],
        each_slice(truth, maps),
    )
    readouts = single_band(truth, maps, (1, 3, 0, 2), encoding_space_ref=1)
    for counter, group in enumerate((1, 0)):
        kspace = overlaid(singles[group::2], phases)
        readouts += lines_of(kspace, slice=counter, position=(0, 0, 10 * group), **AXES)
    xml = multiband_header(2, [0, 20], 1 / period / 20, reference=header((24, 24)))
    write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
    assert "warning" not in command("recon", "scan.h5", "a.nii", "--save-sens", "maps.npy")
    written = nibabel.load("a.nii")
    assert error(written.get_fdata().transpose(2, 3, 0, 1), np.abs(truth)) < 0.08
    assert written.affine[2].tolist() == [0, 0, 10, 0]
    assert "warning" not in command("recon", "scan.h5", "b.npy", "--repeat", "a.nii.json")
    command("recon", "scan.h5", "c.npy", "--sens", "maps.npy")
    assert error(np.load("c.npy"), np.load("b.npy")) < 0.02
    command("recon", "scan.h5", "d.npy", "--initial", "b.npy", "--iterations", 1)
    assert error(np.load("d.npy"), np.load("b.npy")) < 0.02
    np.save("swapped.npy", np.roll(np.load("maps.npy"), 1, axis=1))
    assert "maps do not explain" in command("recon", "scan.h5", "e.npy", "--sens", "swapped.npy")
    assert [part.is_multiband for part in cr.load("scan.h5", encoding=1)] == [False] * 4


def spoke_readouts(truth, maps, way=1):
    traj = golden(2, 36)
    phases = way * cycle(3, np.arange(72).reshape(2, 36, 1))
    return spokes_of(overlaid(each_slice(truth, maps, traj), phases), traj, **AXES)


def test_spokes_take_their_sign_and_maps_from_a_cartesian_reference(load):
    truth, maps = slices_of(3)
    readouts = single_band(truth, maps, range(3), encoding_space_ref=1, flags=(20,))
    xml = multiband_header(3, [10], trajectory="radial", reference=header((24, 24)))
    result = cr.reconstruct(load(xml, readouts + spoke_readouts(truth, maps, -1)))
    assert magnitude_error(result.image, truth) < 0.1
    assert not result.warnings


def test_a_pattern_that_nothing_confirms_is_warned_of(load, tmp_path):
    truth, maps = slices_of(3)
    xml, readouts = (
        multiband_header(3, [-15, 0, 15], trajectory="radial"),
        spoke_readouts(truth, maps),
    )
    result = cr.reconstruct(load(xml, readouts))
    assert magnitude_error(result.image, truth) < 0.1
    assert "are assumed" in result.warnings[0]
    cr.save(tmp_path / "image.nii", result)
    assert nibabel.load(tmp_path / "image.nii").affine[2].tolist() == [0, 0, 15, -15]
    assert not load(xml, readouts, multiband=3)[0].warnings
    assert "overlaid" in load(xml, readouts, multiband=1)[0].warnings[0]


def test_another_encoding_space_is_not_taken_for_the_multiband_scan(load):
    xml = multiband_header(2, [10], reference=header((24, 24))).replace(
        "_encoding>1", "_encoding>0"
    )
    readouts = [
        r for space in range(2) for r in lines_of(noise(1, 2, 24, 24), encoding_space_ref=space)
    ]
    with pytest.raises(cr.InputError, match="--encoding"):
        load(xml, readouts)
    assert [load(xml, readouts, encoding=space)[0].slices for space in range(2)] == [2, 1]


def test_a_reference_with_more_slices_shows_an_undeclared_scan(load):
    truth, maps = slices_of(2)
    kspace = overlaid(each_slice(truth, maps), cycle(2, np.arange(24)[None, None] - 12))
    readouts = single_band(truth, maps, range(2), flags=(20,)) + lines_of(kspace, **AXES)
    assert "--multiband 2" in load(header((24, 24)), readouts)[0].warnings[0]
    result = cr.reconstruct(load(header((24, 24)), readouts, multiband=2))
    assert magnitude_error(result.image, truth) < 0.08
    assert not result.warnings


def test_partitions_are_fourier_encodings_of_the_scan_and_its_reference(load):
    truth, maps = slices_of(3)
    encoded = dft(np.moveaxis(each_slice(truth, maps), 0, -1), 1) * np.sqrt(3)
    readouts = []
    for n in range(3):
        fields = {"kspace_encode_step_2": n, **AXES}
        readouts += lines_of(encoded[:1, ..., n], flags=(20,), **fields)
        readouts += lines_of(encoded[..., n], (np.arange(24) + n) % 3 > 0, **fields)
    result = cr.reconstruct(load(multiband_header(3, [10, 10]), readouts))
    assert magnitude_error(result.image, truth) < 0.08
    assert not result.warnings


def write_encodings(folder, count):
    """Returns the truth. Each encoding has its own spokes."""
    (truth, maps), traj = slices_of(count), golden(2, 24 * count)
    encoded = np.fft.fft(each_slice(truth, maps, traj), axis=0)
    kspace = np.array([encoded[n, :, :, n::count] for n in range(count)])
    points = np.pad([traj[:, n::count] for n in range(count)], [(0, 0)] * 4 + [(0, 1)])
    write_bart(folder / "k", kspace, (13, 10, 3, 2, 1))
    write_bart(folder / "t", points, (13, 10, 2, 1, 0))
    write_bart(folder / "s", maps, (13, 3, 0, 1))
    return truth


def test_barts_dimension_13_holds_encodings_only_if_asked(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = write_encodings(tmp_path, 3)
    assert len(cr.load("k.cfl", traj="t.cfl", sens="s.cfl")) == 3
    command("recon", "k.cfl", "x.cfl", "--traj", "t.cfl", "--sens", "s.cfl", "--multiband", 3)
    assert error(read_bart(tmp_path / "x").squeeze().transpose(3, 2, 0, 1), truth) < 0.08
    with pytest.raises(cr.InputError, match="dimension 13"):
        cr.load("k.cfl", traj="t.cfl", multiband=4)


@pytest.mark.peers
@pytest.mark.parametrize("count", [3, 4])
def test_bart_gives_the_slices_in_the_same_order(tmp_path, monkeypatch, count):
    monkeypatch.chdir(tmp_path)
    write_encodings(tmp_path, count)
    tool("bart", *["pics", "-M", "-S", "-i", "30", "-t", "t", "k", "s", "x"])
    theirs = read_bart(tmp_path / "x").squeeze().transpose(3, 2, 0, 1)
    ours = cr.reconstruct(cr.load("k.cfl", traj="t.cfl", sens="s.cfl", multiband=count)).image
    assert error(theirs / np.linalg.norm(theirs), ours / np.linalg.norm(ours)) < 0.15


def test_barts_encodings_on_a_grid_may_share_lines(tmp_path):
    truth, maps = slices_of(2)
    encoded, lines = np.fft.fft(each_slice(truth, maps), axis=0), np.arange(24)
    taken = (np.abs(lines - 12) <= 7) | (lines % 2 == np.arange(2)[:, None])
    write_bart(tmp_path / "k", encoded * taken[:, None, None, None], (13, 10, 3, 0, 1))
    result = cr.reconstruct(cr.load(tmp_path / "k.cfl", multiband=2))
    assert magnitude_error(result.image, truth) < 0.08


@pytest.mark.parametrize("has_phases", [False, True])
@pytest.mark.parametrize("frames", [slice(2), 0])
def test_maps_of_each_slice_do_not_make_the_scan_a_volume(tmp_path, frames, has_phases):
    (truth, maps), phases = slices_of(2), cycle(2, np.arange(24)[None, None] - 12)
    kspace = overlaid(each_slice(truth, maps), phases)[frames]
    stored = {"slice_phases": phases} if has_phases else {}
    np.savez(tmp_path / "scan.npz", kspace=kspace, sens=maps, **stored)
    scan = cr.load(tmp_path / "scan.npz", multiband=None if has_phases else 2)
    assert error(cr.reconstruct(scan).image[:, frames], truth[:, frames]) < 0.05


def test_a_batch_writes_each_slice_of_stored_phases(
    command, tmp_path, monkeypatch, worker_in_process
):
    monkeypatch.chdir(tmp_path)
    (truth, maps), phases = slices_of(4), cycle(2, np.arange(24)[None, None])
    singles = each_slice(truth, maps)
    kspace = np.array([overlaid(singles[group::2], phases) for group in range(2)])
    np.savez("scan.npz", kspace=kspace, sens=maps, slice_phases=phases)
    command("batch", "scan.npz", "-o", "out", "--format", "npy", "--axes", "slice,frame,coil,x,y")
    assert error(np.load("out/scan.npy"), truth) < 0.05
    record = json.loads((tmp_path / "out/scan.npy.json").read_text())
    assert sorted(part["index"]["slice"] for part in record["parts"]) == [0, 1, 2, 3]


def test_stored_times_that_cannot_be_a_readouts_matter_only_to_a_field_map(tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=noise(3, 2, 8, 8), sample_times=[0.0, 5, 10])
    assert cr.load(tmp_path / "scan.npz")[0].physics.sample_times is None
    with pytest.raises(cr.InputError, match="count in seconds"):
        cr.load(tmp_path / "scan.npz", field_map="auto")[0]


def test_multiband_volumes_are_refused_but_stored_density_weights_are_no_kz(load):
    traj, xml = golden(1, 8), multiband_header(2, [10], trajectory="radial")
    weights, heights = np.linalg.norm(traj, axis=-1), np.arange(8)[:, None] % 2 + 0 * traj[..., 0]
    weighted, stacked = (
        spokes_of(noise(1, 2, 8, 48), np.concatenate([traj, third[..., None]], axis=-1))
        for third in (weights, heights)
    )
    assert load(xml, weighted)[0].grid == (24, 24)
    with pytest.raises(cr.InputError, match="multiband scans of volumes"):
        load(xml, stacked)
