"""From a raw file or a stored series to maps: `fit`, `recon --fit` and batches."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import cupyrecon as cr
from benchmarks.fit_curves import SPIN_ECHOES, plasma, spoiled, tofts
from cupyrecon.io.stored import read_stored
from cupyrecon.io.stored.volumes import read_volume
from tests.helpers import dft
from tests.io.writers import write_bart
from tests.mapping.scans import (
    EXACT,
    INVERSIONS,
    RECOVERY,
    SHARES,
    T1,
    listed,
    raw_file,
    recovery_file,
)
from tests.motion.bodies import scan_of


def nifti(name):
    """(…, slices, x, y)."""
    values = nibabel.load(name).get_fdata()
    return np.moveaxis(values, (2, 0, 1), (-3, -2, -1)).squeeze()


def table(name):
    return list(csv.DictReader(Path(name).read_text("utf-8").splitlines()))


@pytest.mark.parametrize("counter", ["contrast", "set", "repetition", "phase"])
def test_one_command_takes_a_raw_file_to_a_map(command, counter):
    printed = command(
        "recon", recovery_file("ir.h5", counter), "a.nii", "--fit", "t1-inversion", *EXACT
    )
    np.testing.assert_allclose(nifti("a_T1.nii"), T1, rtol=1e-4)
    assert "times 0.1 1.1 2.5 0.3 0.7" in printed
    np.testing.assert_allclose(nibabel.load("a_T1_sd.nii").affine, nibabel.load("a.nii").affine)
    assert json.loads(Path("a_T1.json").read_text())["Units"] == "s"
    assert nifti("a_misfit.nii").max() < 1e-4


@pytest.mark.parametrize("ending", ["nii.gz", "dcm", "h5", "npy", "npz", "mat", "cfl"])
def test_every_output_can_be_fitted_and_holds_a_map(command, ending):
    command("recon", recovery_file("ir.h5", "set"), f"a.{ending}", *EXACT)
    for output in ("b.nii", f"a.{ending}"):
        command("fit", f"a.{ending}", output, "--model", "t1-inversion")
    command("recon", "ir.h5", "plain.nii", *EXACT)
    series = read_stored("plain.nii")[0]
    for name in ("b_T1.nii", f"a_T1.{ending}"):
        values, warning = read_volume(name, series)
        np.testing.assert_allclose(values.real[0], np.moveaxis(T1, 0, -1), rtol=0.005)
        assert warning is None
    assert json.loads(Path(f"a.{ending}.json").read_text())["format"] == "cupyrecon record"
    command("view", f"a.{ending}")
    assert '"name": "T1_sd"' in Path(f"a.{ending}.html").read_text("utf-8")
    if ending in ("dcm", "h5", "npz", "mat", "nii.gz"):  # which hold the times themselves
        Path(f"a.{ending}.json").unlink()
        axes = {"npz": "set,slice,frame,x,y", "mat": "x,y,frame,slice,set"}.get(ending)
        command(
            "fit", f"a.{ending}", "c.npy", "--model", "t1-inversion", *["--axes", axes] * bool(axes)
        )
        np.testing.assert_allclose(
            np.sort(np.load("c_T1.npy"), None), np.sort(T1, None), rtol=0.005
        )


def test_flags_overrule_the_file_and_a_missing_one_costs_no_run(command):
    times = ",".join(map(str, 2 * INVERSIONS))
    command(
        "recon", recovery_file("ir.h5"), "a.nii", "--fit", "t1-inversion", "--times", times, *EXACT
    )
    np.testing.assert_allclose(nifti("a_T1.nii"), 2 * T1, rtol=1e-4)
    assert "--times" in command("recon", "ir.h5", "b.nii", "--fit", "t2", status=2)
    assert "--fit" in command("recon", "ir.h5", "b.nii", "--times", times, status=2)
    assert not Path("b.nii").exists()
    assert "exists" in command("fit", "a.nii", "a.nii", "--model", "t1-inversion", status=2)
    assert "a map of T1" in command("fit", "a_T1.nii", "c.nii", "--model", "t2", status=2)
    assert "raw data" in command("fit", "ir.h5", "c.nii", "--model", "t2", status=2)
    command("recon", "ir.h5", "again.nii", "--repeat", "a.nii.json")
    np.testing.assert_allclose(nifti("again_T1.nii"), 2 * T1, rtol=1e-4)


def test_a_flow_cine_gives_a_velocity_for_each_frame(command):
    speeds = (SHARES - 1) * np.array([0.5, 2, -1])[:, None, None, None]
    venc = "<userParameterLong><name>VENC_0</name><value>150</value></userParameterLong>"
    sets = np.exp(1j * np.pi / 1.5 * np.array([0 * speeds, speeds]))
    scan = raw_file("flow.h5", sets, ["set", "phase"], f"<userParameters>{venc}</userParameters>")
    Path("vessel.csv").write_text("name,x,y,slice,radius\naorta,3,4,1,0\n")
    command("recon", scan, "a.dcm", "--keep-phase", *EXACT)
    command("recon", scan, "a.nii", "--fit", "velocity", "--roi", "vessel.csv", *EXACT)
    np.testing.assert_allclose(nifti("a_velocity.nii"), speeds, atol=1e-4)
    means = [float(row["voxel_mean"]) for row in table("a_regions.csv")]
    np.testing.assert_allclose(means, speeds[:, 1, 3, 4], atol=1e-4)
    Path("a.dcm.json").unlink()
    command("fit", "a.dcm", "b.npy", "--model", "velocity")
    np.testing.assert_allclose(
        np.sort(np.load("b_velocity.npy"), None), np.sort(speeds, None), atol=2e-3
    )


@pytest.mark.parametrize("ending", ["nii", "dcm"])
def test_a_dce_study_takes_tr_and_the_frame_time_for_what_they_are(command, ending):
    degrees, times = np.array([3.0, 9, 20]), 4.0 * np.arange(30)
    angles = spoiled(T1, degrees[:, None, None, None])
    raw_file("vfa.h5", angles, ["repetition"], listed(TR=5, flipAngle_deg=degrees))
    command("recon", "vfa.h5", f"vfa.{ending}", "--fit", "t1-flip-angles", *EXACT)
    aif = plasma(times - 16)
    uptake = tofts(times, aif, 0.3 * SHARES.ravel(), 0.4).reshape(30, *T1.shape)
    signal = spoiled(1 / (1 / T1 + 4.5 * uptake), 20.0)
    raw_file("dce.h5", signal, ["repetition"], listed(TR=5, flipAngle_deg=20))
    command("recon", "dce.h5", f"dce.{ending}", *EXACT)
    Path(f"dce.{ending}.json").unlink()
    np.savetxt("aif.csv", np.c_[times / 60, 0.58 * aif], delimiter=",", header="t (min),blood")
    Path("r.csv").write_text('name;x;y;slice;radius\n"=1+$x$ 腫";2;3;0;1,5\n', "utf-8")
    flags = ("--t1", f"vfa_T1.{ending}", "--relaxivity", 4.5, "--aif", "aif.csv", "--roi", "r.csv")
    printed = command("fit", f"dce.{ending}", "k.npy", "--model", "tofts", *flags)
    assert "times 0 4 8 … 116; flip angles 20; tr 0.005" in printed
    found = np.load("k_Ktrans.npy")
    np.testing.assert_allclose(np.sort(found, None), np.sort(0.3 * SHARES, None), rtol=0.02)
    row, curves = table("k_regions.csv")[0], table("k_region_curves.csv")
    assert (row["region"], row["unit"], row["voxels"]) == ("'=1+$x$ 腫", "1/min", "9")
    assert float(row["value"]) == pytest.approx(float(row["voxel_mean"]), rel=0.03)
    measured, fitted = (
        [float(own[k]) for own in curves] for k in ("concentration (mmol/l)", "fitted")
    )
    np.testing.assert_allclose(fitted, measured, atol=0.01)
    assert Path("k_regions.png").read_bytes().startswith(b"\x89PNG")


def test_another_programs_repetition_time_is_neither_a_frame_time_nor_a_tr(command):
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 1, 8), np.float32), np.eye(4)), "a.nii")
    Path("a.json").write_text('{"RepetitionTime": 0.005, "FlipAngle": [2,3,4,5,6,7,8,9]}')
    assert "--times" in command("fit", "a.nii", "b.nii", "--model", "enhancement", status=2)
    assert "--tr" in command("fit", "a.nii", "b.nii", "--model", "t1-flip-angles", status=2)


def test_a_scanners_dicom_with_a_series_for_each_flip_angle(command):
    Path("scans").mkdir()
    for number, degrees in enumerate((15, 3, 8), 4):
        cr.save("one.dcm", spoiled(T1[0], degrees), overwrite=True)
        image = pydicom.dcmread("one.dcm/000001.dcm")
        image.SoftwareVersions, image.SeriesNumber = "syngo", number
        image.RepetitionTime, image.FlipAngle = 5, degrees
        image.save_as(f"scans/IM{degrees}")
    command("fit", "scans", "a.npy", "--model", "t1-flip-angles")
    np.testing.assert_allclose(np.load("a_T1.npy"), T1[0], rtol=0.005)


@pytest.mark.parametrize("name", ["slices", "gated"])
def test_an_output_of_an_earlier_release_is_read_by_its_record(command, name):
    file = Path(__file__).parents[1] / f"released/files/0.2.0/{name}_image.npy"
    series = read_stored(str(file))[0]
    np.testing.assert_array_equal(series.whole().squeeze(), np.load(file).squeeze())
    assert len(series.grid) == 2
    command("view", file, "-o", "a.html")


def test_a_mask_that_is_stored_the_other_way_round_is_turned(command):
    command("recon", recovery_file("ir.h5"), "a.nii", *EXACT)
    marks = np.zeros((10, 8, 2), np.uint8)
    marks[1:3, 2, 0] = 1
    mask = nibabel.Nifti1Image(marks, nibabel.load("a.nii").affine)
    nibabel.save(mask.as_reoriented([[1, -1], [2, 1], [0, -1]]), "turned.nii")
    nibabel.save(nibabel.Nifti1Image(marks, mask.affine + np.eye(4, k=3) * 30), "elsewhere.nii")
    for name, is_doubted in (("turned", False), ("elsewhere", True)):
        printed = command(
            "fit", "a.nii", f"{name}.nii", "--model", "t1-inversion", "--mask", f"{name}.nii"
        )
        np.testing.assert_array_equal(np.isfinite(nibabel.load(f"{name}_T1.nii").dataobj), marks)
        assert ("lies elsewhere" in printed) == is_doubted


def test_a_turned_mask_passes_the_check_before_a_run_and_an_array_beside_dicom_is_doubted(command):
    command("recon", recovery_file("ir.h5"), "a.nii", *EXACT)
    mask = nibabel.Nifti1Image(np.ones((10, 8, 2), np.uint8), nibabel.load("a.nii").affine)
    nibabel.save(mask.as_reoriented([[1, -1], [2, 1], [0, -1]]), "turned.nii")
    command("recon", "ir.h5", "b.dcm", "--fit", "t1-inversion", "--fit-mask", "turned.nii", *EXACT)
    np.save("mask.npy", np.ones((2, 8, 10)))
    printed = command("fit", "b.dcm", "c.nii", "--model", "t1-inversion", "--mask", "mask.npy")
    assert "DICOM's rows and columns" in printed


def test_a_corrected_sidecar_overrules_the_record(command):
    command("recon", recovery_file("ir.h5"), "a.nii", *EXACT)
    Path("a.json").write_text(json.dumps({"InversionTime": (3 * INVERSIONS).tolist()}))
    command("fit", "a.nii", "b.nii", "--model", "t1-inversion")
    np.testing.assert_allclose(nifti("b_T1.nii"), 3 * T1, rtol=1e-4)


def test_a_scan_with_two_time_axes_has_a_map_for_each_of_the_second(command):
    t2 = np.array([0.04, 0.09])[:, None, None, None] * np.ones((8, 8))
    write_bart(Path("k"), dft(np.exp(-SPIN_ECHOES[:4, None, None] / t2)), (11, 10, 0, 1))
    command("recon", "k.cfl", "a.npy", "--fit", "t2", "--times", "0.012,0.024,0.036,0.048", *EXACT)
    np.testing.assert_allclose(np.load("a_T2.npy"), t2[:, 0], rtol=1e-3)


def test_it_fits_the_registered_series(command):
    np.savez("scan.npz", kspace=scan_of(3)[1].kspace)
    flags = ("--register", "--frame-seconds", 2, "--fit", "enhancement", "--iterations", 5)
    command("recon", "scan.npz", "a.npy", *flags)
    command("fit", "a_registered.npy", "b.npy", "--model", "enhancement")
    assert "as it moves" in command("fit", "a.npy", "c.npy", "--model", "enhancement")
    np.testing.assert_array_equal(np.load("a_peak.npy"), np.load("b_peak.npy"))
    assert not np.allclose(np.load("a_peak.npy"), np.load("c_peak.npy"), atol=0.01)


def test_a_basis_that_is_too_small_does_not_bias_the_fit(command):
    t2 = 0.06 * np.random.default_rng(0).uniform(0.3, 2, (12, 12))
    basis = np.linalg.svd(np.exp(-SPIN_ECHOES[:, None] / np.geomspace(0.05, 0.3, 9)))[0][:, :2]
    kspace = dft(np.exp(-SPIN_ECHOES[:, None, None] / t2))[:, None].astype(np.complex64)
    plain = cr.KtSLR(rank_weight=0, tv_weight=0, iterations=30)
    result = cr.reconstruct(kspace, basis=basis, method=plain)
    fit = cr.fit(result, "t2", times=SPIN_ECHOES, roi=t2 == t2.min())
    assert fit.regions["1"].values["T2"] == pytest.approx(t2.min(), rel=0.002)
    np.testing.assert_allclose(fit.regions["1"].fitted, fit.regions["1"].curve, atol=1e-4)
    np.testing.assert_allclose(fit.maps["T2"], t2, rtol=0.002)
    assert np.nanmax(abs(cr.fit(result.image, "t2", times=SPIN_ECHOES).maps["T2"] / t2 - 1)) > 0.1
    np.savez("scan.npz", kspace=kspace), np.save("basis.npy", basis), np.save("te.npy", SPIN_ECHOES)
    command(
        "recon",
        "scan.npz",
        "a.npy",
        "--basis",
        "basis.npy",
        *EXACT[:4],
        "--fit",
        "t2",
        "--times",
        "te.npy",
    )
    command("fit", "a.npy", "b.png", "--model", "t2", "--times", "te.npy")
    np.testing.assert_allclose(np.load("a_T2.npy"), t2, rtol=0.002)
    command("recon", "scan.npz", "m.nii", "--basis", "auto:3", *EXACT[:4])
    command("fit", "m.nii", "m.npy", "--model", "t2", "--times", "te.npy")
    np.testing.assert_allclose(np.load("m_T2.npy")[t2 > 0.03], t2[t2 > 0.03], rtol=0.05)
    cr.save("saved.npz", fit)
    assert (np.load("saved_T2.npz")["Units"], Path("b_T2_sd.png").exists()) == ("s", True)


def test_magnitudes_in_a_complex_format_get_their_sign_back(command):
    cr.save("a.cfl", np.abs(RECOVERY[:, 0]))
    times = ",".join(map(str, INVERSIONS))
    assert "warning" not in command(
        "fit", "a.cfl", "b.npy", "--model", "t1-inversion", "--times", times
    )
    np.testing.assert_allclose(np.load("b_T1.npy"), T1[0], rtol=1e-4)


def test_a_result_brings_its_own_times():
    part = cr.load(recovery_file("ir.h5"))[1]
    result = cr.reconstruct(part, method=cr.KtSLR(rank_weight=0, tv_weight=0, iterations=2))
    np.testing.assert_allclose(cr.fit(result, "t1-inversion").maps["T1"], T1[1], rtol=1e-4)
    with pytest.raises(cr.InputError, match="one result"):
        cr.fit([result, result], "t2")


@pytest.mark.usefixtures("worker_in_process")
def test_a_batch_fits_links_its_pages_and_redoes_what_changed(command):
    recovery_file("a #1.h5", "set"), recovery_file("b.h5")
    np.savetxt("ti.txt", 2 * INVERSIONS)
    Path("m.csv").write_text("input,fit,times\na #1.h5,t1-inversion,\nb.h5,t1-inversion,ti.txt\n")
    run = ("batch", "m.csv", "-o", "out", "--format", "nii", *EXACT)
    assert "2 done" in command(*run)
    np.testing.assert_allclose(
        [nifti("out/a #1_T1.nii"), nifti("out/b_T1.nii") / 2], [T1, T1], rtol=1e-4
    )
    report = Path("out/report.html").read_text("utf-8")
    assert 'href="./a%20%231.nii.html"' in report
    assert "T1 in 160 of 160 voxels" in report
    assert '"name": "T1"' in Path("out/a #1.nii.html").read_text("utf-8")
    assert command(*run, "--dry-run").count("up to date") == 2
    Path("out/a #1_T1_sd.nii").unlink(), np.savetxt("ti.txt", INVERSIONS, "%.3f")
    assert command(*run, "--dry-run").count("waiting") == 2


def test_a_fit_that_fails_after_the_run_leaves_the_image(command):
    scan = raw_file("a.h5", np.ones((9, 1, 10, 8)), ["repetition"], listed(TR=5, flipAngle_deg=20))
    np.save("artery.npy", np.ones((10, 8)))
    flags = ("--fit", "tofts", "--t1", 1, "--relaxivity", 4, "--aif-region", "artery.npy")
    assert "image is written to a.nii" in command("recon", scan, "a.nii", *flags, *EXACT, status=2)
    assert [path.name for path in sorted(Path().glob("a[._]*"))] == [
        "a.h5",
        "a.json",
        "a.nii",
        "a.nii.json",
    ]
