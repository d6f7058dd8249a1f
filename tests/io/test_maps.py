"""What --save-sens writes, --sens reads."""

from pathlib import Path

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.sampling import golden_spokes
from tests.helpers import error, folded_scan, noise, small_scan
from tests.io.writers import header, lines_of, readout, write_bart, write_ismrmrd

FOLDED = folded_scan()[1][:2]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def two_sets():
    np.savez("k.npz", kspace=FOLDED)
    return ["k.npz"]


def two_sets_off_the_grid():
    scan = small_scan("golden", frames=2, per_frame=30)[1]
    np.savez("k.npz", kspace=scan.kspace, traj=scan.traj, shape=scan.shape)
    return ["k.npz", "--map-sets", 2]


def bart_without_a_readout_axis():
    return [write_bart(Path("k"), FOLDED, (10, 3, 1, 2))]


def echoes_and_slices_with_a_noise_scan():
    """Only the first slice folds."""
    mixing, plain = np.eye(6) + 0.2 * noise(6, 6), small_scan("lines", 6, 48, 2, 30)[1].kspace
    readouts = [readout(mixing @ noise(6, 400, seed=1), flags=[19])]
    for number, echo in np.ndindex(2, 2):
        kspace = np.einsum("ab,tbxy->taxy", mixing, (FOLDED, plain)[number]) * 1j**echo
        readouts += lines_of(kspace, kspace[:, 0, :1] != 0, slice=number, contrast=echo)
    return [write_ismrmrd(Path("k.h5"), header((48, 48)), readouts)]


def stack_of_stars():
    scan, spokes = small_scan("golden", frames=1, per_frame=30)[1], golden_spokes(1, 30, (32, 32))
    traj = np.stack([np.insert(spokes, 2, z - 1, axis=-1) for z in range(3)], axis=1)
    kspace = np.stack([np.roll(scan.kspace, z, 1) * (0.2, 1, 0.3)[z] for z in range(3)], axis=2)
    np.savez("k.npz", kspace=kspace, traj=traj, shape=(32, 32, 3))
    return ["k.npz"]


@pytest.mark.parametrize(
    ("write", "suffix"),
    [
        *((two_sets, suffix) for suffix in ("npy", "npz", "cfl", "mat")),
        *((two_sets_off_the_grid, suffix) for suffix in ("npy", "mat")),
        (bart_without_a_readout_axis, "cfl"),
        *((echoes_and_slices_with_a_noise_scan, suffix) for suffix in ("cfl", "mat")),
        *((stack_of_stars, suffix) for suffix in ("npy", "cfl")),
    ],
)
def test_saved_maps_give_the_same_image(command, write, suffix):
    scan, *flags = write()
    flags += ["--iterations", 10]
    command("recon", scan, "first.npy", "--save-sens", f"maps.{suffix}", *flags)
    command("recon", scan, "again.npy", "--sens", f"maps.{suffix}", *flags)
    assert error(np.load("again.npy"), np.load("first.npy")) < 2e-3
    assert sorted(path.name for path in Path().glob("first*")) == ["first.npy", "first.npy.json"]


def test_the_saved_array_is_the_results(command):
    kspace = folded_scan()[1]
    np.savez("k.npz", kspace=kspace)
    command("recon", "k.npz", "out.npy", "--save-sens", "maps.npy", "--iterations", 1)
    expected = cr.reconstruct(kspace, method=cr.KtSLR(iterations=1)).sens
    assert error(np.load("maps.npy"), expected) < 1e-4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("maps.png", "End its name in"),
        ("k.npz", "is an input"),
        ("out.npy", "the image needs"),
        ("mine.npy", "exists"),
    ],
)
def test_a_name_that_will_not_do_is_refused_before_the_run(command, name, message):
    Path("mine.npy").write_text("mine")
    assert message in command("recon", *two_sets(), "out.npy", "--save-sens", name, status=2)
    assert not Path("out.npy").exists()
