import functools
from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import NumpyBackend
from cupyrecon.calibration.field import widen
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.sampling import golden_spokes
from cupyrecon.mri.simulation import simulate
from tests.helpers import (
    error,
    loop_coils,
    magnitude_error,
    off_grid,
    prepared,
    small_scan,
    with_noise,
)
from tests.io.writers import header, readout, write_ismrmrd

INSIDE = (..., slice(8, 40), slice(8, 40))


@functools.cache
def tight_scan(pattern="spokes", coils=6):
    """A body 48 wide, and a field of view of 32: the truth and maps inside, and the arrays."""
    truth, maps = perfusion_phantom(48, 6)[3:], loop_coils(coils, (48, 48), 1.4, 0.6)
    traj = golden_spokes(3, 30, (32, 32))
    if pattern == "spiral":
        along, turns = np.linspace(0, 1, 300), np.arange(24).reshape(8, 3).T[..., None] / 24
        points = 16 * along * np.exp(2j * np.pi * (3 * along + turns))
        traj = np.stack([points.real, points.imag], axis=-1)
    kspace = with_noise(1.5 * off_grid(truth[:, None] * maps, 1.5 * traj))
    return truth[INSIDE], maps[INSIDE], {"kspace": kspace, "traj": traj, "shape": (32, 32)}


@pytest.mark.parametrize("maps", ["given", "estimated"])
@pytest.mark.parametrize(("pattern", "coils"), [("spokes", 6), ("spiral", 6), ("spokes", 1)])
def test_a_body_that_reaches_past_the_field_of_view(pattern, coils, maps):
    truth, sens, arrays = tight_scan(pattern, coils)
    arrays = arrays | {"sens": sens if maps == "given" else None}
    result = cr.reconstruct(**arrays)
    assert result.sens.shape == sens.shape
    assert not result.warnings
    tight = cr.reconstruct(**arrays, widen=1)
    assert magnitude_error(result.image, truth) < 0.03
    assert magnitude_error(tight.image, truth) > 0.05
    assert "--widen" in tight.warnings[0]


def test_a_file_and_its_arrays_give_one_image(tmp_path):
    arrays = tight_scan()[2]
    readouts = [
        readout(arrays["kspace"][t, :, s], traj=arrays["traj"][t, s], repetition=t)
        for t, s in np.ndindex(3, 30)
    ]
    path = write_ismrmrd(
        tmp_path / "a.h5", header((64, 64), (32, 32), trajectory="radial"), readouts
    )
    assert error(cr.reconstruct(cr.load(path)).image, cr.reconstruct(**arrays).image) < 1e-3


@pytest.mark.parametrize("level", [0, 0.01, 0.3])
@pytest.mark.parametrize("step", [1, 2], ids=["oversampled", "by the pilot"])
def test_a_body_that_only_touches_the_edges_needs_no_more(level, step):
    truth = np.ascontiguousarray(small_scan(size=96, frames=4)[0][:, 24:72, 22:74])
    scan = simulate(truth, "golden", 20, 4, level)
    scan = replace(scan, kspace=scan.kspace[..., ::step], traj=scan.traj[:, :, ::step])
    assert widen(prepared(scan), NumpyBackend()).grid == (48, 52)


def test_it_is_refused_on_a_grid():
    with pytest.raises(cr.InputError, match="--map-sets 2"):
        cr.reconstruct(small_scan()[1], widen=1.5)
