"""What viewers and converters make of the outputs."""

import json

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

import cupyrecon as cr
from cupyrecon.io.writers.overview import quick_image, side_towards
from tests.helpers import dft, noise, prepared, small_scan, tool
from tests.io.scans import FULL
from tests.io.writers import header, lines_of, readout, vendor, write_ismrmrd

ABOUT = (
    "<studyInformation><studyInstanceUID>1.2.3.4</studyInstanceUID></studyInformation>"
    "<measurementInformation><frameOfReferenceUID>1.2.3.5</frameOfReferenceUID>"
    "</measurementInformation><sequenceParameters><TR>3</TR><TE>1.5</TE><TE>2.5</TE>"
    "</sequenceParameters>"
)
OBLIQUE = {"read_dir": (0.6, 0.8, 0), "phase_dir": (0, 0, 1), "slice_dir": (0.8, -0.6, 0)}
EXACT = ("--rank-weight", 0, "--tv-weight", 0, "--iterations", 2)
IMAGES = 1 + np.random.default_rng(0).random((2, 2, 3, 4, 10, 8))  # set, echo, slice, frame


def scan_of(folder, counter, sets=1, echoes=1):
    readouts = [
        readout(
            dft(IMAGES[s, e, z, t])[None, :, y],
            y,
            set=s,
            contrast=e,
            slice=z,
            position=np.multiply(OBLIQUE["slice_dir"], 10 * z),
            physiology_time_stamp=(4 + 16 * t, 0, 0),
            acquisition_time_stamp=900 * z + 16 * t,
            **{counter: t},
            **OBLIQUE,
        )
        for s, e, z, t, y in np.ndindex(sets, echoes, 3, 4, 8)
    ]
    xml = header((10, 8), extra=ABOUT + vendor("SIEMENS"))
    return write_ismrmrd(folder / "scan.h5", xml, readouts)


@pytest.mark.parametrize(("counter", "sets", "echoes"), [("phase", 2, 2), ("repetition", 2, 1)])
def test_dcm2niix_gives_back_what_the_nifti_holds(tmp_path, command, counter, sets, echoes):
    scan = scan_of(tmp_path, counter, sets, echoes)
    for name in ("ours.nii", "ours.dcm"):
        command("recon", scan, tmp_path / name, *EXACT)
    tool("dcm2niix", "-o", tmp_path, "-f", "back_%s_%e", tmp_path / "ours.dcm")
    ours = nibabel.as_closest_canonical(nibabel.load(tmp_path / "ours.nii"))
    backs = [nibabel.load(file) for file in sorted(tmp_path.glob("back*.nii"))]
    assert len(backs) == sets * echoes
    for (s, e), back in zip(np.ndindex(sets, echoes), backs, strict=True):
        assert back.header["pixdim"][4] == pytest.approx(0.04) == ours.header["pixdim"][4]
        back = nibabel.as_closest_canonical(back)
        np.testing.assert_allclose(back.affine, ours.affine, atol=1e-3)
        step = ours.get_fdata().max() / 4095
        np.testing.assert_allclose(back.get_fdata(), ours.get_fdata()[..., e, s], atol=0.51 * step)
    second = tmp_path / "ours.dcm" / "000002.dcm"
    timing = [pydicom.dcmread(second).get(key) for key in ("TriggerTime", "CardiacNumberOfImages")]
    assert timing == ([50, 4] if counter == "phase" else [None, None])
    assert "Error" not in tool("dciodvfy", second, check=False).stderr


@pytest.mark.parametrize("details", [False, True])
def test_a_run_is_one_study(tmp_path, command, details):
    flags = (
        "--method",
        "lpluss",
        "--iterations",
        1,
        "--overwrite",
        *["--patient-details"] * details,
    )
    for _ in range(2):  # the second replaces all three folders
        command("recon", scan_of(tmp_path, "phase"), tmp_path / "out.dcm", *flags)
    firsts = [pydicom.dcmread(file) for file in tmp_path.glob("out*.dcm/000001.dcm")]
    assert sorted(first.SeriesNumber for first in firsts) == [1, 2, 3]
    (shared,) = {(first.StudyInstanceUID, first.FrameOfReferenceUID) for first in firsts}
    assert (shared == ("1.2.3.4", "1.2.3.5")) == details == ("1.2.3.4" in shared)


def test_the_bids_sidecar_never_replaces_another_file(tmp_path, command):
    run = (
        "recon",
        scan_of(tmp_path, "phase", echoes=2),
        tmp_path / "out.nii.gz",
        "--overwrite",
        *EXACT,
    )
    cr.save(tmp_path / "out.nii", noise(4, 4))
    command(*run)
    facts = json.loads((tmp_path / "out.json").read_text())
    assert (facts["EchoTime"], facts["RepetitionTime"]) == ([0.0015, 0.0025], 0.04)
    assert (facts["RepetitionTimeExcitation"], facts["Manufacturer"]) == (0.003, "SIEMENS")
    (tmp_path / "out.json").write_text("[1]")
    assert "no BIDS sidecar" in command(*run)
    assert (tmp_path / "out.json").read_text() == "[1]"


@pytest.mark.parametrize(
    ("maker", "about", "options", "seconds"),
    [
        ("SIEMENS", "", {}, 2.5),
        ("", "", {}, 2.5),
        ("GE", "", {}, None),
        ("GE", "", {"tick_seconds": 1e-4}, 0.1),
        ("GE", ABOUT, {}, 1.0),
    ],
)
def test_the_unit_of_time_stamps(load, maker, about, options, seconds):
    readouts = lines_of(FULL)
    for number, (head, _, _) in enumerate(readouts):
        head["acquisition_time_stamp"] = 1000 * (number // 32) + 3 * (number % 32)
    scan = load(header((32, 32), extra=vendor(maker) + about), readouts, **options)
    assert scan[0].placement.frame_seconds == (seconds and pytest.approx(seconds))
    assert any("--tick-seconds" in note for note in scan.notes) == (
        maker != "SIEMENS" and not options
    )


def test_frames_with_a_pause_between_them(tmp_path, command):
    readouts = lines_of(FULL[:, :1])
    for head, _, _ in readouts:
        head["acquisition_time_stamp"] = (400, 800, 4000, 4400)[head["idx"]["repetition"]]
    scan = write_ismrmrd(tmp_path / "scan.h5", header((32, 32)), readouts)
    assert "not evenly spaced" in command("recon", scan, tmp_path / "out.nii", *EXACT)
    facts = json.loads((tmp_path / "out.json").read_text())
    assert (facts["VolumeTiming"], "RepetitionTime" in facts) == ([0, 1, 9, 10], False)
    command("recon", scan, tmp_path / "out.dcm", *EXACT)
    assert pydicom.dcmread(tmp_path / "out.dcm" / "000003.dcm").AcquisitionTime == "000009.000000"


def test_a_cine_of_another_vendor_is_timed_by_the_heartbeat(load):
    readouts = [
        readout(FULL[t, :, :, y], y, phase=t, physiology_time_stamp=(200 * t, 0, 0))
        for t, y in np.ndindex(4, 32)
    ]
    scan = load(header((32, 32), extra=vendor("Philips")), readouts)
    assert scan[0].placement.frame_seconds == pytest.approx(0.2)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_the_quick_image_shows_the_body(pattern):
    truth, scan = small_scan(pattern)
    assert (
        np.corrcoef(quick_image(prepared(scan)).ravel(), np.abs(truth).mean(0).ravel())[0, 1] > 0.93
    )


def test_the_preview(tmp_path, command):
    assert [side_towards(np.array(v)) for v in ((2, 0, 0), (0, -1, 0), (-0.6, 0, 0.8))] == [
        "L",
        "A",
        "HR",
    ]
    scan, picture = scan_of(tmp_path, "phase"), tmp_path / "look.png"
    command("info", scan, "--preview", picture)
    assert "exists" in command("info", scan, "--preview", picture, status=2)
    assert ".png" in command("info", scan, "--preview", tmp_path / "look.jpg", status=2)
    command("simulate", "phantom", tmp_path / "s.npz", "--pattern", "golden", "--coils", 1)
    command("info", tmp_path / "s.npz", "--preview", tmp_path / "spokes.png")
    for file, is_marked in ((picture, True), (tmp_path / "spokes.png", False)):
        with Image.open(file) as image:
            last_panel = np.asarray(image.convert("RGB"))[:, 900:]
        assert (last_panel == (255, 176, 0)).all(axis=-1).any() == is_marked
