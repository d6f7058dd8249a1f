"""Every output must put a marked voxel where the scanner saw it."""

import json
import zlib

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

import cupyrecon as cr
from cupyrecon.io.writers.gzip import gzip_writer
from tests.helpers import dft, error, noise, tool
from tests.io.writers import header, lines_of, read_bart, readout, vendor, write_ismrmrd

PATIENT = (
    "<subjectInformation><patientName>Zoë^Sample</patientName><patientID>X-4711</patientID>"
    "<patientBirthdate>1970-01-02</patientBirthdate></subjectInformation>"
)
TURNS = {
    "axial": [0, 0, 0],
    "oblique": [20, 150, 100],
    "sagittal": [0, 90, 0],
    "coronal": [90, 0, 180],
}


def marked_scan(folder, turn, maker=""):
    """Two slices and three frames, with a bright voxel in the second; and where that is."""
    read, phase, normal = Rotation.from_euler("xyz", TURNS[turn], degrees=True).as_matrix().T
    readouts = []
    for number in range(2):
        images = np.full((3, 1, 12, 9), 0.1)
        images[:, 0, 8, 2] += number * np.array([1, 2, 4])
        centre = np.array([5, -7, 11]) + 8 * number * normal
        geometry = {"position": centre, "read_dir": read, "phase_dir": phase, "slice_dir": normal}
        # Siemens' samples need the forward transform to give the image.
        readouts += lines_of(dft(images).conj() if maker else dft(images), slice=number, **geometry)
    for head, _, _ in readouts:
        head["acquisition_time_stamp"] = 1000 + 200 * head["idx"]["repetition"]
    xml = header((12, 9), encoded_fov=(24, 27), recon_fov=(24, 27), extra=PATIENT + vendor(maker))
    return write_ismrmrd(folder / "scan.h5", xml, readouts), centre + 2 * 2 * read - 2 * 3 * phase


EXACT = ("--rank-weight", 0, "--tv-weight", 0)


MAKERS = pytest.mark.parametrize("maker", ["", "Siemens Healthineers"])


@MAKERS
@pytest.mark.parametrize("turn", TURNS)
def test_nifti(tmp_path, command, turn, maker):
    scan, mark = marked_scan(tmp_path, turn, maker)
    command("recon", scan, tmp_path / "out.nii.gz", *EXACT)
    nifti = nibabel.load(tmp_path / "out.nii.gz")
    volume = nifti.get_fdata()
    assert volume.shape == (12, 9, 2, 3)
    assert nifti.header.get_zooms() == pytest.approx((2, 3, 8, 0.5))
    assert volume.max() == pytest.approx(4.1, rel=1e-3)
    for affine in (nifti.get_sform(), nifti.get_qform()):
        place = affine @ [*np.unravel_index(volume.argmax(), volume.shape)[:3], 1]
        assert place[:3] * [-1, -1, 1] == pytest.approx(mark, abs=0.02)


@MAKERS
@pytest.mark.parametrize("turn", TURNS)
def test_dicom(tmp_path, command, turn, maker):
    scan, mark = marked_scan(tmp_path, turn, maker)
    command("recon", scan, tmp_path / "out.dcm", *EXACT)
    images = [pydicom.dcmread(file) for file in sorted((tmp_path / "out.dcm").iterdir())]
    assert [
        len({image.get(key) for image in images}) for key in ("SOPInstanceUID", "SeriesInstanceUID")
    ] == [6, 1]
    assert [image.pixel_array.max() for image in images[3:]] == pytest.approx(
        np.array([1.1, 2.1, 4.1]) * 4095 / 4.1, abs=3
    )
    last = images[-1]
    assert (last.TemporalPositionIdentifier, last.TemporalResolution, last.AcquisitionTime) == (
        3,
        500,
        "000001.000000",
    )
    row, column = np.unravel_index(last.pixel_array.argmax(), last.pixel_array.shape)
    across, down = np.reshape(last.ImageOrientationPatient, (2, 3))
    place = (
        last.ImagePositionPatient
        + row * last.PixelSpacing[0] * down
        + column * last.PixelSpacing[1] * across
    )
    assert place == pytest.approx(mark, abs=0.01)
    if turn != "oblique":
        assert across.max() == pytest.approx(1)


@pytest.mark.parametrize("details", [False, True])
def test_dicom_is_valid_and_has_patient_details_only_on_request(tmp_path, command, details):
    scan = marked_scan(tmp_path, "oblique")[0]
    for name in ("out.dcm", "out.nii", "out.mat"):
        command("recon", scan, tmp_path / name, *["--patient-details"] * details)
    cr.save(tmp_path / "bare.dcm", noise(2, 5, 6, 3))
    holders = {
        f.parent.name
        for f in tmp_path.rglob("*")
        if f.is_file() and f != scan and b"X-4711" in f.read_bytes()
    }
    assert holders == ({"out.dcm"} if details else set())
    assert pydicom.dcmread(tmp_path / "out.dcm" / "000001.dcm").PatientName == (
        "Zoë^Sample" if details else ""
    )
    for file in (tmp_path / "out.dcm" / "000006.dcm", tmp_path / "bare.dcm" / "000001.dcm"):
        report = tool("dciodvfy", file, check=False).stderr
        assert "MRImage" in report
        assert "Error" not in report


def test_ismrmrd_images(tmp_path, command):
    scan, mark = marked_scan(tmp_path, "oblique", "SIEMENS")
    command("recon", scan, tmp_path / "out.h5", *EXACT)
    with h5py.File(tmp_path / "out.h5") as file:
        heads, data = (file[f"dataset/image_0/{name}"][:] for name in ("header", "data"))
        (tmp_path / "header.xml").write_bytes(file["dataset/xml"][0])
    assert (heads.itemsize, data.shape) == (198, (6, 1, 1, 9, 12))
    number, _, _, y, x = np.unravel_index(np.abs(data.view(np.complex64)).argmax(), data.shape)
    head = heads[number]
    assert (head["slice"], head["repetition"], head["acquisition_time_stamp"]) == (1, 2, 1000)
    voxel = head["field_of_view"] / head["matrix_size"]
    offset = (x - 6) * voxel[0] * head["read_dir"] + (y - 4) * voxel[1] * head["phase_dir"]
    assert head["position"] + offset == pytest.approx(mark, abs=0.01)
    assert "holds images" in command("info", tmp_path / "out.h5", status=2)
    tool("ismrmrd_test_xml", "header.xml", cwd=tmp_path)


@pytest.mark.parametrize("maker", ["", "SIEMENS"])
@pytest.mark.parametrize("apart", [8, 30])
def test_slabs(tmp_path, command, apart, maker):
    """Each is 8 mm thick, and the second has a bright voxel 2 mm above its centre."""
    readouts = []
    for slab in range(2):
        volume = np.full((6, 5, 4), 0.1)
        volume[4, 1, 3] += slab
        kspace = dft(volume, 3).conj() if maker else dft(volume, 3)
        geometry = dict(zip(("read_dir", "phase_dir", "slice_dir"), np.eye(3), strict=True))
        readouts += [
            readout(
                kspace[None, :, y, z],
                y,
                kspace_encode_step_2=z,
                slice=slab,
                position=(0, 0, apart * slab),
                **geometry,
            )
            for y, z in np.ndindex(5, 4)
        ]
    scan = write_ismrmrd(tmp_path / "scan.h5", header((6, 5, 4), extra=vendor(maker)), readouts)
    said = command("recon", scan, tmp_path / "out.nii", *EXACT)
    warnings = json.loads((tmp_path / "out.nii.json").read_text())["warnings"]
    assert ("slabs are not an evenly spaced" in said) == bool(warnings) == (apart == 30)
    nifti = nibabel.load(tmp_path / "out.nii")
    place = nifti.affine @ [*np.unravel_index(nifti.get_fdata().argmax(), nifti.shape), 1]
    assert apart == 30 or place[:3] == pytest.approx([-2, 2, 10])


def test_array_formats_keep_complex_values(tmp_path):
    image = noise(3, 5, 4, dtype=np.complex64)
    readers = {
        "a.npy": np.load,
        "a.mat": lambda path: loadmat(path)["image"].transpose(2, 0, 1),
        "a.cfl": lambda path: read_bart(path).squeeze().transpose(2, 0, 1),
        "A.NII": lambda path: np.asarray(nibabel.load(path).dataobj)[:, :, 0].transpose(2, 0, 1),
    }
    for name, read in readers.items():
        cr.save(tmp_path / name, image, keep_phase=True)
        assert error(read(tmp_path / name), image) == 0
    with pytest.raises(cr.InputError, match="exists"):
        cr.save(tmp_path / "a.npy", image)


def test_previews(tmp_path):
    for name in ("a.gif", "a.png"):
        cr.save(tmp_path / name, noise(6, 20, 30))
    with Image.open(tmp_path / "a.gif") as animation, Image.open(tmp_path / "a.png") as sheet:
        assert (animation.n_frames, sheet.size) == (6, (120, 40))


def test_the_record_names_each_part(tmp_path, command):
    command("recon", marked_scan(tmp_path, "axial")[0], tmp_path / "out.npy")
    record = json.loads((tmp_path / "out.npy.json").read_text())
    assert (record["version"], [part["index"] for part in record["parts"]]) == (
        1,
        [{"slice": 0}, {"slice": 1}],
    )
    assert np.load(tmp_path / "out.npy").shape == (2, 3, 12, 9)


@pytest.mark.parametrize("length", [0, 1, 3 << 20])
def test_gzip_in_pieces_is_one_ordinary_member(tmp_path, length):
    content = np.random.default_rng(0).integers(0, 4, length, np.uint8).tobytes()
    with gzip_writer(tmp_path / "a.gz") as stream:
        for piece in (content[:1000], content[1000:]):
            stream.write(piece)
    member = zlib.decompressobj(wbits=31)
    assert member.decompress((tmp_path / "a.gz").read_bytes()) == content
    assert (member.eof, member.unused_data) == (True, b"")
    tool("gzip", "--test", tmp_path / "a.gz")
