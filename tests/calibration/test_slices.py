"""The echoes and sets of a slice share one calibration, so the phase between them is the body's."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.phantoms import perfusion_phantom
from tests.helpers import dft, loop_coils, magnitude_error, with_noise
from tests.io.writers import header, lines_of, write_ismrmrd

BODY, LINES = perfusion_phantom(32, 4)[2], np.arange(32)
PHASES = np.array([0, 2.0, -1.2])[:, None, None] * np.linspace(0.2, 1.4, 32) * np.ones((32, 1))
CENTRED = (LINES % 2 == 0) | (np.abs(LINES - 16) < 6)
QUICK = cr.KtSLR(iterations=20)


def write_scan(path, coils, counter="set", masks=(CENTRED,) * 3, slices=1):
    kspace = with_noise(
        dft((BODY * np.exp(1j * PHASES))[:, None] * loop_coils(coils, (32, 32), 1.2))
    )
    readouts = [
        line
        for number in range(slices)
        for part, mask in enumerate(masks)
        for line in lines_of(
            np.roll(kspace[[part]], number, 1), mask, slice=number, **{counter: part}
        )
    ]
    return write_ismrmrd(path, header((32, 32)), readouts)


def phase_error(images):
    """Of (parts, rows, columns): the worst part's RMS, in radians."""
    missed = np.angle(images * images[0].conj() * np.exp(-1j * PHASES))[:, BODY > 0.15]
    return np.sqrt((missed**2).mean(axis=1)).max()


@pytest.mark.parametrize(("coils", "counter"), [(6, "set"), (18, "contrast")])
def test_in_recon(tmp_path, command, coils, counter):
    scan = write_scan(tmp_path / "scan.h5", coils, counter, slices=2)
    command("recon", scan, tmp_path / "out.npy", "--iterations", 20)
    images = np.load(tmp_path / "out.npy")
    assert max(phase_error(images[:, number, 0]) for number in range(2)) < 0.06


def test_in_a_batch(tmp_path):
    scan = write_scan(tmp_path / "scan.h5", 18, slices=2)
    assert not cr.batch(scan, tmp_path / "out", format="npy", workers=2, iterations=20).failures
    images = np.load(tmp_path / "out/scan.npy")
    assert max(phase_error(images[:, number, 0]) for number in range(2)) < 0.06


@pytest.mark.parametrize(
    ("way", "coils"), [("last first", 6), ("pickled", 18), ("with a mask", 6), ("with a mask", 18)]
)
def test_in_python(tmp_path, way, coils):
    scan, images = cr.load(write_scan(tmp_path / "scan.h5", coils)), []
    for number in (2, 1, 0):
        part = pickle.loads(pickle.dumps(scan[number])) if way == "pickled" else scan[number]
        mask = CENTRED & (LINES > 1) if way == "with a mask" else None
        images.insert(0, cr.reconstruct(part, mask=mask, method=QUICK).image[0])
    assert phase_error(np.array(images)) < 0.06


def test_an_echo_without_a_centre_gets_its_maps_from_the_others(tmp_path):
    masks = (LINES % 2 == 0, CENTRED, LINES % 2 == 1)
    first = cr.load(write_scan(tmp_path / "scan.h5", 6, "contrast", masks))[0]
    assert magnitude_error(cr.reconstruct(first).image[0], BODY) < 0.08


def test_a_part_whose_kspace_was_replaced_stands_alone(tmp_path):
    part = cr.load(write_scan(tmp_path / "scan.h5", 18))[1]
    result = cr.reconstruct(replace(part, kspace=part.kspace[:, :5] * 1e12), method=QUICK)
    assert result.sens.shape == (5, 32, 32)
    with pytest.raises(cr.InputError, match="Pass coils to load"):
        cr.reconstruct(part, coils=4)
