"""Which array is k-space, and what its axes are."""

import re
import struct

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import cupyrecon as cr
from tests.helpers import dft, error, noise, small_scan
from tests.io.scans import assert_reads
from tests.io.writers import write_mat73

TRUTH, LINES = small_scan(frames=12, coils=4)
FULL = dft(TRUTH[:, None] * LINES.sens)
SLICES = dft(np.array([np.rot90(TRUTH[5], n) for n in range(3)])[:, None] * LINES.sens)


def write_v7(path, compressed=True, **arrays):
    def as_matlab(value):
        if isinstance(value, list):
            cell = np.empty(len(value), object)
            cell[:] = list(map(as_matlab, value))
            return cell
        return {k: as_matlab(v) for k, v in value.items()} if isinstance(value, dict) else value

    savemat(path, as_matlab(arrays), do_compression=compressed)
    return path


MATLAB = pytest.mark.parametrize("write", [write_v7, write_mat73], ids=["v7", "v7.3"])


@MATLAB
def test_structs_and_cells(tmp_path, write):
    stored = FULL[:3].transpose(2, 3, 1, 0)
    param = {"TR": 3.0, "y": stored, "maps": LINES.sens.transpose(1, 2, 0)}
    path = write(
        tmp_path / "k.mat",
        param=param,
        runs=[{"k": 2 * stored}],
        each=list(stored.T.transpose(0, 3, 2, 1)),
    )
    for name, expected in [
        ("param.y", FULL[:3]),
        ("param/y", FULL[:3]),
        ("runs{1}.k", 2 * FULL[:3]),
        ("each{2}", FULL[1:2]),
        ("each", FULL[:3]),
    ]:
        assert_reads(cr.load(path, variable=name, axes="x,y,coil,frame")[0], expected)
    assert error(cr.load(path, variable="param.y", axes="x,y,coil,frame")[0].sens, LINES.sens) == 0
    with pytest.raises(cr.InputError, match=r"holds .*param\.y.*--variable"):
        cr.load(path)
    with pytest.raises(cr.InputError, match=r"Did you mean 'param\.y'"):
        cr.load(path, variable="params.y")
    assert_reads(
        cr.load(
            write(path, TE=2.0, w=np.ones(99), notes=[1.0, np.ones(2)], param=param),
            axes="x,y,coil,frame",
        )[0],
        FULL[:3],
    )


def test_an_array_of_structs_and_matlab_4(tmp_path):
    scans = np.array(
        [(FULL[0, 0],), (FULL[1, 0].real.astype(np.int16),), (FULL[2, 0],)], [("y", object)]
    )
    savemat(tmp_path / "k.mat", {"scans": scans, "about": "text"})
    assert_reads(cr.load(tmp_path / "k.mat", variable="scans(3).y")[0], FULL[2:3, :1])
    savemat(tmp_path / "k.mat", {"ksp": FULL[0, 0]}, format="4")
    assert_reads(cr.load(tmp_path / "k.mat")[0], FULL[:1, :1])


@MATLAB
def test_nesting_is_limited(tmp_path, write):
    nested = FULL[0, 0]
    for _ in range(40):
        nested = {"a": nested}
    with pytest.raises(cr.InputError, match="nested more than 32 deep"):
        cr.load(write(tmp_path / "k.mat", deep=nested))


def test_a_cell_that_holds_itself_or_claims_too_many(tmp_path):
    with h5py.File(write_mat73(tmp_path / "k.mat", loop=[np.ones(2)]), "r+") as file:
        file["loop"][0, 0] = file["loop"].ref
    content = write_v7(tmp_path / "many.mat", False, c=[1.0, 2.0, 3.0]).read_bytes()
    sizes = (struct.pack("<4i", 5, 8, *shape) for shape in ((1, 3), (2**15, 2**15)))
    (tmp_path / "many.mat").write_bytes(content.replace(*sizes))
    for name in ("k.mat", "many.mat"):
        with pytest.raises(cr.InputError, match="more than 200000 members"):
            cr.load(tmp_path / name)


@settings(max_examples=80)
@given(place=st.floats(0, 1), junk=st.binary(min_size=1, max_size=4), compressed=st.booleans())
def test_a_fuzzed_struct_gives_an_array_or_an_error_that_names_it(
    tmp_path, place, junk, compressed
):
    path = write_v7(tmp_path / "k.mat", compressed, s={"c": [1.0, "text"], "y": noise(3, 2)})
    content = path.read_bytes()
    at = 128 + int(place * (len(content) - 128))
    path.write_bytes(content[:at] + junk + content[at + len(junk) :])
    try:
        part = cr.load(path, variable="s.y", axes="x,y")[0]
    except cr.InputError as refusal:
        assert "k.mat" in str(refusal)  # noqa: PT017
        return
    assert part.kspace.size == 6


@MATLAB
def test_cmrxrecon_2025_with_as_many_slices_as_frames(tmp_path, write):
    kspace, mask = SLICES[:, None] * [[[[1]]], [[[1.05]]], [[[1.1]]]], LINES.mask[:3]
    masks = write(
        tmp_path / "mask.mat", mask=np.broadcast_to(mask, (3, 32, 32)).transpose(1, 2, 0) * 1.0
    )
    scan = cr.load(write(tmp_path / "cine.mat", kspace=kspace.transpose(3, 4, 2, 0, 1)), mask=masks)
    for part, expected in zip(scan, kspace, strict=True):
        np.testing.assert_array_equal(part.taken, np.broadcast_to(mask, (3, 32, 32)))
        assert (error(part.kspace, expected), part.warnings) == (0, ())


@pytest.mark.parametrize("name", ["kspace", "kspace_full", "kspace_data"])
def test_slices_without_frames_are_still_slices(tmp_path, name):
    scan = cr.load(write_v7(tmp_path / "k.mat", **{name: SLICES.transpose(2, 3, 1, 0)}))
    assert (len(scan), scan[0].warnings) == (3, ())
    assert_reads(scan[2], SLICES[2:])


@pytest.mark.parametrize("sampled", ["fully", "partly"])
@pytest.mark.parametrize("order", [(2, 3, 1, 0), (2, 3, 0, 1), (0, 1, 2, 3)])
@pytest.mark.parametrize("name", ["kdata", "kspace", "kspace_data"])
def test_a_name_alone_does_not_decide_the_axes(tmp_path, name, order, sampled):
    kspace = FULL if sampled == "fully" else LINES.kspace
    path = write_v7(tmp_path / "k.mat", False, **{name: kspace.transpose(order)})
    if (name, sampled, order[0]) == ("kspace", "fully", 2):  # only hints go against the manual
        assert len(scan := cr.load(path)) == kspace.shape[order[3]]
        assert "its values look more like" in scan[0].warnings[0]
        return
    (part,) = cr.load(path)
    assert error(part.kspace, kspace) == 0
    assert bool(part.warnings) == ((name, order) != ("kdata", (2, 3, 0, 1)))


def test_nyus_names_with_the_forward_transform(tmp_path):
    arrays = {"kdata": FULL.transpose(2, 3, 0, 1), "b1": LINES.sens.transpose(1, 2, 0)}
    assert error(cr.load(write_v7(tmp_path / "k.mat", **arrays))[0].kspace, FULL) == 0


def test_real_and_imaginary_parts_along_the_first_axis(tmp_path):
    np.save(tmp_path / "k.npy", np.stack([FULL.real, FULL.imag]))
    assert error(cr.load(tmp_path / "k.npy")[0].kspace, FULL) == 0


def test_coils_that_resemble_each_other_are_still_coils(tmp_path):
    np.save(tmp_path / "k.npy", kspace := FULL[:, :1] * np.linspace(1, 1.2, 5)[:, None, None])
    part = cr.load(tmp_path / "k.npy")[0]
    assert (error(part.kspace, kspace), part.warnings) == (0, ())


@pytest.mark.parametrize("depth", [2, 3, 4, 6])
@pytest.mark.parametrize("thin", [2, 4])
def test_a_thin_volume_is_still_a_volume(tmp_path, depth, thin):
    volumes = TRUTH[:2, None, ..., None] * np.hanning(depth + 2)[1:-1] ** 2
    kspace = np.moveaxis(dft(volumes, 3), 4, thin)
    np.save(tmp_path / "k.npy", kspace)
    (part,) = cr.load(tmp_path / "k.npy")
    assert (error(part.kspace, kspace), part.warnings) == (0, ())


def test_coils_before_frames_in_numpy(tmp_path):
    np.save(tmp_path / "k.npy", LINES.kspace.swapaxes(0, 1))
    part = cr.load(tmp_path / "k.npy")[0]
    assert error(part.kspace, LINES.kspace) == 0
    assert "read as coil,frame,x,y" in part.warnings[0]


def test_a_known_layout_stands_against_a_hint(tmp_path):
    scan = cr.load(write_v7(tmp_path / "k.mat", kspace_full=FULL.transpose(2, 3, 1, 0)))
    assert len(scan) == 12
    assert "--axes x,y,coil,frame" in scan[0].warnings[0]


VOLUME = dft(TRUTH[0, ..., None] * np.hanning(12) * LINES.sens[..., None], 3)
STORED = {
    "x,y,coil": FULL[0].transpose(1, 2, 0),
    "frame,x,y": FULL[:, 0],
    "x,coil,y,frame": LINES.kspace.transpose(2, 1, 3, 0),
    "x,y,z,coil": VOLUME.transpose(1, 2, 3, 0),
    "x,y,frame,coil,complex": np.stack([FULL.real, FULL.imag]).transpose(3, 4, 1, 2, 0),
    "complex,coil,x,y": np.stack([FULL[0].real, FULL[0].imag]),
    "x,y,coil,frame": FULL.transpose(2, 3, 1, 0)[:, :, None],
}


@pytest.mark.parametrize("axes", STORED)
def test_readings_that_fit_are_offered_best_first(tmp_path, axes):
    path = write_v7(tmp_path / "k.mat", False, raw=STORED[axes])
    with pytest.raises(cr.InputError, match="unclear") as refusal:
        cr.load(path)
    offers = re.findall(r"--axes ([a-z,]+)", str(refusal.value))
    assert offers[0] == axes
    assert all(cr.load(path, axes=offer)[0].kspace.size for offer in offers)


BOLUS = np.clip(np.arange(16) - 5, 0, None) * np.exp(5 - np.arange(16.0).clip(5))
SHEET = np.hanning(32)[:, None] * (np.arange(32) == 16)
DOCUMENTED = {
    "a bolus in a thin slab": BOLUS[:, None, None, None, None] * VOLUME[:1, ..., 6:7] * np.ones(4),
    "a bolus in a sheet": BOLUS[:, None, None, None] * dft(SHEET * LINES.sens),
    "frames that all differ": dft(TRUTH[:, None] * np.exp(2j * np.arange(12))[:, None, None, None]),
    "whole numbers": np.round(8 * FULL),
    "as many coils as pixels": np.tile(FULL[:2], (1, 8, 1, 1)),
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_numpys_documented_layout_stands(tmp_path, name):
    kspace = DOCUMENTED[name]
    np.save(tmp_path / "k.npy", kspace + (name != "whole numbers") * 1e-3 * noise(*kspace.shape))
    (part,) = cr.load(tmp_path / "k.npy", coils=0)
    assert (part.kspace.shape, part.warnings) == (kspace.shape, ())


def test_one_coils_bolus_in_matlab(tmp_path):
    kspace = 20 * FULL[0, 0, ..., None] * np.roll(BOLUS, 4) + 0.002 * noise(32, 32, 16)
    (part,) = cr.load(write_v7(tmp_path / "k.mat", kspace=kspace[:, :, None, None]))
    assert (part.kspace.shape, part.warnings) == ((16, 1, 32, 32), ())
    (part,) = cr.load(write_v7(tmp_path / "k.mat", kspace=kspace), coils=0)
    assert part.kspace.shape == (1, 16, 32, 32)
    assert "--axes x,y,frame" in part.warnings[0]
