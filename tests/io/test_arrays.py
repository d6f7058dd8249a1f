"""BART, NumPy, MATLAB and fastMRI files."""

import io

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import cupyrecon as cr
from tests.helpers import dft, dft_rows, error, noise, small_scan
from tests.io.writers import header, write_bart, write_mat73

TRUTH, LINES = small_scan(frames=6)
RADIAL = small_scan("golden", frames=6)[1]
MATLAB = pytest.mark.parametrize(
    "write", [lambda path, **arrays: savemat(path, arrays) or path, write_mat73], ids=["v7", "v7.3"]
)


def assert_same(part, scan):
    for name in ("kspace", "sens", "traj"):
        if getattr(part, name) is not None or name == "kspace":
            assert error(getattr(part, name), getattr(scan, name)) < 1e-4


@pytest.mark.parametrize("name", ["Scän 1.CFL", "Scän 1.HDR", "Scän 1"])
def test_bart_names_line_endings_and_read_only_folders(tmp_path, name):
    data = write_bart(tmp_path / "k", LINES.kspace, (10, 3, 0, 1)).rename(tmp_path / "Scän 1.CFL")
    (tmp_path / "Scän 1.HDR").write_bytes((tmp_path / "k.hdr").read_bytes().replace(b"\n", b"\r\n"))
    data.chmod(0o444)
    tmp_path.chmod(0o555)
    assert_same(cr.load(tmp_path / name)[0], LINES)
    tmp_path.chmod(0o755)


@pytest.mark.parametrize("unit", [1, 1.00003 / 32, np.pi / 16])
def test_bart_trajectories_with_two_sets_of_maps(tmp_path, unit):
    files = {
        "traj": write_bart(
            tmp_path / "t", np.insert(RADIAL.traj * unit, 2, 0, axis=-1), (10, 2, 1, 0)
        ),
        "sens": write_bart(tmp_path / "s", np.array([RADIAL.sens, 0 * RADIAL.sens]), (4, 3, 0, 1)),
    }
    assert_same(
        cr.load(write_bart(tmp_path / "k", RADIAL.kspace, (10, 3, 2, 1)), **files)[0], RADIAL
    )


def test_named_units_and_a_strided_trajectory():
    method, strided = cr.KtSLR(iterations=5), np.repeat(RADIAL.traj / 32, 2, axis=-1)[..., ::2]
    image = cr.reconstruct(
        RADIAL.kspace, traj=strided, sens=RADIAL.sens, traj_units="pixel", method=method
    ).image
    assert error(image, cr.reconstruct(RADIAL, method=method).image) < 1e-5


def test_a_bart_stack_of_stars_comes_back_as_a_volume(tmp_path, command):
    volume = TRUTH[0][..., None] * [1, 2, 3, 4]
    spokes = small_scan("golden", per_frame=50, frames=1)[1].traj[0]
    traj = np.concatenate([np.insert(spokes, 2, z, axis=-1) for z in (0, -2, 1, -1)])
    kspace = np.einsum(
        "sv,vz,kz->ks",
        dft_rows(spokes.reshape(-1, 2), (32, 32)),
        volume.reshape(-1, 4),
        dft_rows(np.array([[0], [-2], [1], [-1]]), (4,)),
    )
    files = [
        write_bart(tmp_path / n, a, d)
        for n, a, d in [
            ("k", kspace.reshape(200, 64), (2, 1)),
            ("t", traj, (2, 1, 0)),
            ("s", np.ones((32, 32, 4)), (0, 1, 2)),
        ]
    ]
    assert "split into 4 slices" in command(
        "recon", files[0], tmp_path / "out", "--traj", files[1], "--sens", files[2]
    )
    image = np.fromfile(tmp_path / "out.cfl", "<c8").reshape(volume.shape, order="F")
    assert (tmp_path / "out.hdr").read_text().split()[2:6] == ["32", "32", "4", "1"]
    assert error(image, volume) < 0.12


def test_numpy_in_the_packages_order_and_in_sigpys(tmp_path):
    np.savez(tmp_path / "all.npz", kspace=RADIAL.kspace, traj=RADIAL.traj, sens=RADIAL.sens)
    assert_same(cr.load(tmp_path / "all.npz")[0], RADIAL)
    np.savez(tmp_path / "sigpy.npz", ksp=RADIAL.kspace[0], coord=RADIAL.traj[0], mps=RADIAL.sens)
    assert error(cr.load(tmp_path / "sigpy.npz")[0].kspace, RADIAL.kspace[:1]) == 0
    np.save(tmp_path / "pairs.npy", np.stack([LINES.kspace.real, LINES.kspace.imag], axis=-1))
    assert_same(cr.load(tmp_path / "pairs.npy")[0], LINES)


@pytest.mark.parametrize("shape", [(5, 32, 32), (32, 32, 4, 6)])
def test_unclear_axes_name_the_option(tmp_path, shape):
    np.save(tmp_path / "k.npy", noise(*shape))
    with pytest.raises(cr.InputError, match=r"unclear.*--axes"):
        cr.load(tmp_path / "k.npy")


@MATLAB
def test_matlab_with_named_variables_and_axes(tmp_path, write):
    stored = LINES.kspace.transpose(2, 3, 0, 1)
    arrays = {
        "raw": stored,
        "pairs": np.stack([stored.real, stored.imag], -1),
        "one": stored[:, :, 0, 0],
        "c": LINES.sens.transpose(1, 2, 0),
        "lines": LINES.mask.transpose(1, 2, 0).astype(np.uint8),
    }
    path = write(tmp_path / "k.mat", **arrays)
    with pytest.raises(cr.InputError, match=r"holds .*raw.*--variable"):
        cr.load(path)
    part = cr.load(
        path, variable="raw", axes="x,y,frame,coil,slice", sens=f"{path}:c", mask=f"{path}:lines"
    )[0]
    assert_same(part, LINES)
    np.testing.assert_array_equal(part.mask, LINES.mask)
    assert_same(cr.load(path, variable="pairs", axes="x y frames coils complex")[0], LINES)
    assert cr.load(path, variable="one", axes="x,y,frame,coil")[0].kspace.shape == (1, 1, 32, 32)


@MATLAB
@pytest.mark.parametrize("name", ["kspace_full", "kus", "kspace_sub04"])
def test_cmrxrecon(tmp_path, write, name):
    stored = np.stack([LINES.kspace, 2 * LINES.kspace]).transpose(3, 4, 2, 0, 1)
    mask = write(
        tmp_path / "mask.mat",
        mask04=np.broadcast_to(LINES.mask, TRUTH.shape).transpose(1, 2, 0) * 1.0,
    )
    first, second = cr.load(write(tmp_path / "cine.mat", **{name: stored}), mask=mask)
    assert_same(first, LINES)
    assert error(second.kspace, 2 * LINES.kspace) == 0
    np.testing.assert_array_equal(second.mask[:, :1], LINES.mask)


@MATLAB
def test_nyu_low_rank_plus_sparse_uses_the_inverse_transform(tmp_path, write):
    kdata = dft((TRUTH[:, None] * LINES.sens).conj()).conj()
    scan = cr.load(
        write(
            tmp_path / "k.mat", kdata=kdata.transpose(2, 3, 0, 1), b1=LINES.sens.transpose(1, 2, 0)
        )
    )
    assert error(cr.reconstruct(scan).image, TRUTH) < 0.01


@MATLAB
def test_nyu_grasp(tmp_path, write):
    k = (RADIAL.traj @ [1, 1j]).reshape(72, 64).T / 32
    arrays = {
        "kdata": RADIAL.kspace.transpose(3, 0, 2, 1).reshape(64, 72, 4),
        "b1": RADIAL.sens.transpose(1, 2, 0),
    }
    path = write(tmp_path / "k.mat", k=k, w=np.abs(k), **arrays)
    with pytest.raises(cr.InputError, match="--spokes-per-frame"):
        cr.load(path)
    assert_same(cr.load(path, spokes_per_frame=12)[0], RADIAL)


@pytest.mark.parametrize("coils", [1, 4])
def test_fastmri(tmp_path, coils):
    kspace = dft(
        np.pad(
            TRUTH[:2, None] * (LINES.sens if coils > 1 else 1), ((0, 0), (0, 0), (16, 16), (0, 0))
        )
    )
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"] = (kspace if coils > 1 else kspace[:, 0]).astype(np.complex64)
        file["ismrmrd_header"], file["mask"] = header((64, 32), (32, 32)), np.ones(32, bool)
        file["reconstruction_rss"] = TRUTH[:2]
    results = [cr.reconstruct(part) for part in cr.load(tmp_path / "knee.h5")]
    assert error(np.abs([result.image[0] for result in results]), TRUTH[:2]) < 0.03
    assert results[0].placement.voxel_size == (2, 2, 5)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "k.npy", np.array([{}, {}]))
    np.savez(tmp_path / "k.npz", kspace=np.array([{}, {}]))
    for name in ("k.npy", "k.npz"):
        with pytest.raises(cr.InputError, match="Pickles are never loaded"):
            cr.load(tmp_path / name)


def test_a_header_that_claims_more_than_the_file_holds(tmp_path):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<c8", "fortran_order": False, "shape": (10**5,) * 3}
    )
    (tmp_path / "k.npy").write_bytes(stream.getvalue() + bytes(64))
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file.create_dataset("kspace", (10**5,) * 3, "<c8", chunks=(1, 8, 8))
    for name, message in (("k.npy", "truncated"), ("k.h5", "holds no data")):
        with pytest.raises(cr.InputError, match=message):
            cr.load(tmp_path / name)[0]


@given(share=st.floats(0, 0.99))
@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.cfl", "k.mat", "v73.mat"])
def test_a_truncated_file_is_an_error_that_names_it(tmp_path, name, share):
    path, kspace = tmp_path / name, noise(2, 2, 6, 5)
    writers = {
        "k.npy": lambda: np.save(path, kspace),
        "k.npz": lambda: np.savez(path, kspace=kspace),
        "k.cfl": lambda: write_bart(path, kspace, (10, 3, 0, 1)),
        "k.mat": lambda: savemat(path, {"kus": kspace}),
        "v73.mat": lambda: write_mat73(path, kus=kspace),
    }
    writers[name]()
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(cr.InputError, match=name):
        cr.load(path)[0]


@given(
    sizes=st.lists(
        st.sampled_from(["1", "2", "3", "6", "0", "-2", "2.5", "x", "9" * 30]), max_size=6
    ),
    title=st.sampled_from(["# Dimensions\n", "", "#dimensions\r\n\r\n"]),
)
def test_a_fuzzed_bart_header_gives_the_right_array_or_an_error(tmp_path, sizes, title):
    values = np.arange(1, 37, dtype="<c8")
    values.tofile(tmp_path / "k.cfl")
    (tmp_path / "k.hdr").write_text(f"{title}6 {' '.join(sizes)}")
    try:
        scan = cr.load(tmp_path / "k")
        read = np.concatenate([part.kspace.ravel() for part in scan])
    except cr.InputError as refusal:
        assert "damaged" not in str(refusal)  # noqa: PT017
        return
    assert np.prod(list(map(int, sizes))) == 6
    np.testing.assert_array_equal(np.sort(read), values)
