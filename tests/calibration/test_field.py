import functools

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.backend import fastest_on_host
from cupyrecon.calibration.field import widen
from cupyrecon.mri.acquisition import Acquisition
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.sampling import golden_spokes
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


def spiral(frames):
    """Eight arms, which together sample a grid of 32 about whole."""
    along = np.linspace(0, 1, 300)
    turns = np.arange(8 * frames).reshape(8, frames).T[..., None] / (8 * frames)
    points = 16 * along * np.exp(2j * np.pi * (3 * along + turns))
    return np.stack([points.real, points.imag], axis=-1)


@functools.cache
def tight_scan(pattern="spokes", coils=6):
    """A body 48 wide, and a field of view of 32: the truth and maps inside, and the arrays."""
    truth, maps = perfusion_phantom(48, 6)[3:], loop_coils(coils, (48, 48), 1.4, 0.6)
    traj = spiral(3) if pattern == "spiral" else golden_spokes(3, 30, (32, 32))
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


@pytest.mark.parametrize("level", [0, 0.3])
@pytest.mark.parametrize("pattern", ["spokes", "few plain spokes", "spiral", "few arms"])
def test_a_body_that_only_touches_the_edges_needs_no_more(level, pattern):
    truth = small_scan(size=64, frames=4)[0][:, 16:48, 16:48]
    spokes = golden_spokes(4, 16, (32, 32))
    traj = {
        "spokes": spokes,
        "few plain spokes": spokes[:, :5, ::2],
        "spiral": spiral(4),
        "few arms": spiral(4)[:, ::4],
    }[pattern]
    kspace = with_noise(
        off_grid(truth[:, None] * loop_coils(4, (32, 32), 1.4, 0.6), traj), level / 4
    )
    scan = prepared(Acquisition(kspace, traj=traj, shape=(32, 32)))
    assert widen(scan, fastest_on_host()).grid == (32, 32)


def test_it_is_refused_on_a_grid():
    with pytest.raises(cr.InputError, match="--map-sets 2"):
        cr.reconstruct(small_scan()[1], widen=1.5)
