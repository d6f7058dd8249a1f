"""An empty slice, echo or set gives zeros and a warning, and the others come out as ever."""

import json

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error
from tests.io.scans import FULL, SCAN, SPOKES, XML
from tests.io.writers import header, lines_of, spokes_of, write_bart, write_ismrmrd

QUICK = cr.KtSLR(iterations=2)


def results_of(scan, **options):
    return [cr.reconstruct(part, method=QUICK, **options) for part in scan]


def assert_only_empty(results, number, name, alone):
    for n, result in enumerate(results):
        assert result.image.shape == alone.image.shape
        if n != number:
            assert error(np.abs(result.image), np.abs(alone.image)) < 0.02
    assert not results[number].image.any()
    (warning,) = results[number].warnings
    assert warning.startswith(f"warning: {name} {number}: ")


@pytest.mark.parametrize(("name", "number"), [("slice", 1), ("echo", 0), ("set", 1)])
def test_an_empty_part_of_an_array(tmp_path, name, number):
    np.save(tmp_path / "k.npy", np.multiply.outer(np.arange(2) != number, FULL))
    results = results_of(cr.load(tmp_path / "k.npy", axes=f"{name},frame,coil,x,y"))
    assert_only_empty(results, number, name, cr.reconstruct(FULL, method=QUICK))


def test_a_raw_file_is_judged_by_a_slice_that_holds_data(tmp_path):
    xml = header((64, 13), (32, 32), trajectory="radial")
    readouts = spokes_of(SPOKES) + spokes_of(0 * SPOKES, slice=1)
    both = cr.load(write_ismrmrd(tmp_path / "k.h5", xml, readouts), traj="golden")
    alone = cr.load(write_ismrmrd(tmp_path / "a.h5", xml, spokes_of(SPOKES)), traj="golden")
    assert_only_empty(results_of(both), 1, "slice", results_of(alone)[0])


@pytest.mark.parametrize("role", ["sens", "mask"])
def test_a_slice_with_empty_maps_or_an_empty_mask(tmp_path, role):
    own = {"sens": SCAN.sens, "mask": np.ones((4, 32, 32))}[role]
    np.savez(tmp_path / "k.npz", kspace=np.stack([FULL, FULL]), **{role: np.stack([0 * own, own])})
    axes = {f"{role}_axes": f"slice,{'coil' if role == 'sens' else 'frame'},x,y"}
    results = results_of(cr.load(tmp_path / "k.npz", axes="slice,frame,coil,x,y", **axes))
    assert_only_empty(results, 0, "slice", results[1])


@pytest.mark.parametrize("flags", [("--method", "lpluss"), ("--basis", "auto:4")])
def test_every_output_is_written_and_the_run_repeats(tmp_path, command, flags):
    scan = write_bart(tmp_path / "k", np.stack([0 * FULL, FULL]), (13, 10, 3, 0, 1))
    maps = ("--save-sens", tmp_path / "maps.npy")
    command("recon", scan, tmp_path / "a.npy", "--iterations", 2, *maps, *flags)
    command("recon", scan, tmp_path / "b.npy", "--repeat", tmp_path / "a.npy.json")
    (warning,) = json.loads((tmp_path / "b.npy.json").read_text())["warnings"]
    assert warning.startswith("warning: slice 0: k-space is all zeros")
    for name in ("a.npy", "maps.npy", "a_low_rank.npy" if "--method" in flags else "b.npy"):
        assert [bool(own.any()) for own in np.load(tmp_path / name)] == [False, True]


def test_a_scan_of_only_zeros_is_refused(tmp_path):
    readouts = lines_of(0 * FULL) + lines_of(0 * FULL, slice=1)
    with pytest.raises(cr.InputError, match="all zeros"):
        cr.load(write_ismrmrd(tmp_path / "k.h5", XML, readouts))[0]


def test_a_refusal_names_its_slice(tmp_path):
    np.save(tmp_path / "k.npy", np.stack([FULL, np.nan * FULL]))
    with pytest.raises(cr.InputError, match="slice 1: k-space holds NaN"):
        cr.reconstruct(cr.load(tmp_path / "k.npy", axes="slice,frame,coil,x,y")[1])


def test_the_stand_in_runs_on_any_backend(tmp_path, accelerated):
    np.save(tmp_path / "k.npy", np.stack([0 * FULL, FULL]))
    part = cr.load(tmp_path / "k.npy", axes="slice,frame,coil,x,y")[0]
    assert not cr.reconstruct(part, method=QUICK, backend=accelerated).image.any()
