import pickle
from dataclasses import fields

import numpy as np

import cupyrecon as cr
from cupyrecon.io.assembly.deferred import in_memory, left_in_file
from cupyrecon.mri.continuous import FreeBreathing
from tests.helpers import error, prepared, small_scan


def test_an_acquisition_has_only_the_arrays_that_it_offers():
    names = "kspace mask traj sens shape traj_units weights basis noise"
    assert [field.name for field in fields(cr.Acquisition)] == names.split()


def test_steps_that_load_has_taken_keep_their_options_and_are_not_taken_twice(tmp_path):
    body = FreeBreathing(size=24, readouts=50, coils=2, states=(2, 2))
    delayed = body.scan(body.spokes + 0.7 * (body.spokes[:, 1:2] - body.spokes[:, :1]))
    np.savez(tmp_path / "scan.npz", kspace=delayed.kspace, traj=body.spokes[None], shape=(24, 24))
    options = {"spokes_per_frame": 12, "correct_delays": True}
    part = pickle.loads(pickle.dumps(cr.load(tmp_path / "scan.npz", **options)[0]))
    assert (part.options.spokes_per_frame, part.options.correct_delays) == (12, True)
    for again in (prepared(part), prepared(part, **options)):
        np.testing.assert_array_equal(again.traj, part.traj)
    assert len(prepared(part, spokes_per_frame=24).kspace) == 2


def test_samples_that_are_left_in_their_file_cannot_pass_for_zeros():
    scan = small_scan("golden")[1]
    unread = left_in_file(scan)
    assert unread.kspace.shape == scan.kspace.shape
    assert not hasattr(unread.kspace, "__getitem__")
    assert error(in_memory(unread).kspace, scan.kspace) == 0
