"""Two time axes, and series with a basis, on their way into and out of files."""

import json

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from scipy.io import loadmat

import cupyrecon as cr
from cupyrecon.io.readers.columns import read_columns
from tests.gating.bodies import scan_of
from tests.helpers import error, noise, small_scan
from tests.io.scans import FULL, XML
from tests.io.writers import header, lines_of, read_bart, write_bart, write_ismrmrd

TRUTH, SCAN = small_scan(frames=6)
BRIEF = ("--iterations", 3, "--noise", 0.01)
QUICK = cr.KtSLR(iterations=3, noise=0.01)


@pytest.fixture
def two_axes(tmp_path):
    write_bart(tmp_path / "maps", SCAN.sens, (3, 0, 1))
    return write_bart(tmp_path / "k", SCAN.kspace.reshape(2, 3, 4, 32, 32), (11, 10, 3, 0, 1))


def read_back(path):
    """As (second, frames, rows, columns), by each format's own library."""
    if path.suffix == ".nii":
        return np.asarray(nibabel.load(path).dataobj)[:, :, 0, :, 0].transpose(3, 2, 0, 1)
    if path.suffix == ".mat":
        return loadmat(path)["image"].transpose(3, 2, 0, 1)
    if path.suffix == ".cfl":
        return read_bart(path)[(..., *[0] * 4)][(slice(None), slice(None), *[0] * 8)].transpose(
            3, 2, 0, 1
        )
    if path.suffix == ".npy":
        return np.load(path)
    images = np.zeros((2, 3, 32, 32), complex)
    if path.suffix == ".dcm":
        for own in map(pydicom.dcmread, path.iterdir()):
            images[own.SeriesNumber - 1, own.TemporalPositionIdentifier - 1] = own.pixel_array
        return images * float(own.ImageComments.split()[6])
    with h5py.File(path) as file:
        heads, data = (file[f"dataset/image_0/{name}"][:] for name in ("header", "data"))
    images[heads["set"], heads["repetition"]] = data.view("c8")[:, 0, 0].swapaxes(1, 2)
    return images


@pytest.mark.parametrize("suffix", ["npy", "mat", "cfl", "nii", "dcm", "h5"])
@pytest.mark.parametrize("basis", [None, noise(6, 2)], ids=["frames", "basis"])
def test_every_format_keeps_two_time_axes_apart(two_axes, tmp_path, suffix, basis):
    scan = cr.load(two_axes, sens=tmp_path / "maps.cfl")
    assert len(scan) == 1
    result = cr.reconstruct(scan, method=QUICK, basis=basis)
    cr.save(tmp_path / f"out.{suffix}", result)
    expected = np.abs(result.image) if suffix in ("nii", "dcm") else result.image
    assert error(read_back(tmp_path / f"out.{suffix}"), expected) < (
        2e-3 if suffix == "dcm" else 1e-6
    )


def test_dimension_11_is_solved_with_the_rest_unless_it_is_named_as_sets(
    two_axes, tmp_path, command
):
    options = {"sens": SCAN.sens, "method": cr.KtSLR(quality="fast")}
    joint = cr.reconstruct(cr.load(two_axes), **options).image
    apart = [
        cr.reconstruct(p, **options).image for p in cr.load(two_axes, axes="x,y,coil,frame,set")
    ]
    assert error(joint, TRUTH.reshape(joint.shape)) < 0.9 * error(apart, TRUTH.reshape(joint.shape))
    assert len(cr.load(two_axes, edition=1)) == 2
    command("recon", two_axes, tmp_path / "a.npy", "--save-sens", tmp_path / "s.npy", *BRIEF)
    command(
        "recon",
        two_axes,
        tmp_path / "b.npy",
        "--sens",
        tmp_path / "s.npy",
        "--initial",
        tmp_path / "a.npy",
        "--method",
        "lpluss",
        *BRIEF,
    )
    assert np.load(tmp_path / "b_sparse.npy").shape == (2, 3, 32, 32)


def test_echoes_stand_as_the_frames_of_a_basis(tmp_path, command):
    basis = np.linalg.qr(noise(4, 2))[0]
    expected = cr.reconstruct(FULL.astype("c8"), basis=basis, method=QUICK)
    curves = write_bart(tmp_path / "basis", basis, (5, 6))
    command(
        "recon",
        write_bart(tmp_path / "k", FULL, (5, 3, 0, 1)),
        tmp_path / "a.cfl",
        "--basis",
        curves,
        *BRIEF,
    )
    assert read_bart(tmp_path / "a").shape[:7] == (32, 32, 1, 1, 1, 4, 1)
    found = read_bart(tmp_path / "a_coefficients")
    assert found.shape[:7] == (32, 32, 1, 1, 1, 1, 2)
    assert error(np.moveaxis(found.squeeze(), 2, 0), expected.parts["coefficients"]) < 1e-3

    echoes = [line for e in range(4) for line in lines_of(FULL[[e]], contrast=e)]
    path = write_ismrmrd(tmp_path / "scan.h5", XML, echoes)
    np.save(tmp_path / "wide.npy", basis.T)
    command("recon", path, tmp_path / "b.npy", "--basis", tmp_path / "wide.npy", *BRIEF)
    assert error(np.load(tmp_path / "b.npy"), expected.image) < 1e-3
    assert cr.load(path, frames_from="echo")[0].kspace.shape == FULL.shape
    np.savetxt(tmp_path / "long.txt", noise(5, 2).real)
    message = command("recon", path, tmp_path / "c.npy", "--basis", tmp_path / "long.txt", status=2)
    assert "long.txt has 5 frames, but the scan has 4" in message


@pytest.mark.usefixtures("worker_in_process")
def test_a_batch_gates_and_learns_curves(tmp_path, command):
    scan = scan_of()
    np.savez(tmp_path / "chest.npz", kspace=scan.kspace, traj=scan.traj, readout_seconds=0.01)
    slices = [line for n in range(2) for line in lines_of(SCAN.kspace, SCAN.mask, slice=n)]
    write_ismrmrd(tmp_path / "slices.h5", header((32, 32)), slices)
    (tmp_path / "study.csv").write_text(
        'input,gate,phases,basis\nchest.npz,"cardiac,respiratory","4,2",\nslices.h5,,,auto:3\n'
    )
    run = ("batch", tmp_path / "study.csv", "-o", tmp_path / "out", "--format", "npy", *BRIEF)
    command(*run, "--workers", 1)
    out = tmp_path / "out"
    assert np.load(out / "chest.npy").shape == (2, 4, 24, 24)
    gating = json.loads((out / "report.json").read_text())["scans"][0]["gating"][0]
    assert gating["cardiac"]["per_minute"] == pytest.approx(70, rel=0.06)
    assert (
        f"{gating['cardiac']['per_minute']:g} beats a minute" in (out / "report.html").read_text()
    )
    basis, images = (
        np.load(out / name) for name in ("slices.npy.basis.npy", "slices_coefficients.npy")
    )
    assert error(np.einsum("stk,sk...->st...", basis, images), np.load(out / "slices.npy")) < 1e-5
    assert command(*run, "--dry-run").count("up to date:") == 2


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.5,-1\n2,1e3\n",
        "A log\r\n\r\na;b;\r\n0,5;-1;\r\n2;1E3;\r\n;;\r\n",
        '"a","b"\n"0,5","−1"\n"2","1000"\n',
        "# a b\n  0.5   -1\n  2  1000\n% the end\n",
        "a\tb\n0,5\t-1\n2\t1000\n",
        "a b\n0,5 -1\n2 1000\n",
        "a,b,c\n0.5,(1),\n2,1000,\n",
        "a,b\ns,-\n0.5,-1\n2,1000\n",
    ],
)
def test_columns_as_people_save_them(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, "utf-16", newline="")
    columns = read_columns(tmp_path / "a.csv")
    assert (columns.names, columns.values.tolist()) == (["a", "b"], [[0.5, -1], [2, 1000]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,5\n1\n2,25\n", [[0.5], [1], [2.25]]),
        ("a,b\n0,5\n2,25\n", [[0, 5], [2, 25]]),
        ("10,5\n2,25\n", [[10, 5], [2, 25]]),
    ],
)
def test_a_comma_between_whole_numbers(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text)
    assert read_columns(tmp_path / "a.csv").values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\nx\n", "line 3: 'x' is not"),
        ("1.0,2\n3.5\n", "line 2: 1 values"),
        ("n/a,2.5\n3.5,1\n", "'n/a' is not"),
        ("\n", "no numbers"),
    ],
)
def test_broken_columns_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(cr.InputError, match=message):
        read_columns(tmp_path / "a.csv")
