from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.phantoms import shepp_logan
from cupyrecon.mri.simulation import simulate
from tests.helpers import error, magnitude_error, prepared, small_scan


def with_spikes(scan, size, coils=slice(None)):
    """Three, at taken samples in the outer half of k-space."""
    kspace, places = scan.kspace.copy(), []
    for frame, sample in ((0, 5), (len(kspace) // 2, 9), (-1, -15)):
        if scan.traj is None:
            place = (sample, np.flatnonzero(scan.taken[frame, 0])[sample % 4])
        else:
            place = (sample % 4, sample)
        kspace[(frame, coils, *place)] += size * np.abs(scan.kspace).max()
        places.append((frame, *place))
    return replace(scan, kspace=kspace), tuple(np.transpose(places))


@pytest.mark.parametrize("size", [0.3, 1e4])
@pytest.mark.parametrize(
    ("pattern", "coils", "frames"),
    [("lines", 4, 8), ("lines", 4, 1), ("lines", 1, 8), ("golden", 4, 8), ("golden", 4, 1)],
)
def test_spikes_and_nothing_else_leave_the_mask(accelerated, pattern, coils, frames, size):
    clean = small_scan(pattern, coils, 48, frames, 20)[1]
    spiked, places = with_spikes(clean, size, coils=0)
    expected = clean.taken.copy()
    expected[places] = False
    found = prepared(spiked, accelerated).taken
    assert not found[places].any()
    assert np.count_nonzero(found != expected) <= 6


def test_the_image_is_that_of_the_clean_scan():
    truth, clean = small_scan("lines", 4, 48, 8, 20)
    spiked = replace(with_spikes(clean, 0.5)[0], sens=None)
    least = magnitude_error(cr.reconstruct(replace(clean, sens=None)).image, truth)
    assert magnitude_error(cr.reconstruct(spiked).image, truth) < 1.1 * least
    assert magnitude_error(cr.reconstruct(spiked, drop_outliers=False).image, truth) > 2 * least


def test_the_tails_of_a_resampled_spike_go_too():
    truth, clean = small_scan("lines", 4, 48, 8, 20)
    kspace, line = clean.kspace.copy(), np.flatnonzero(clean.taken[3, 0])[1]
    kspace[3, :, :, line] += 0.5 * np.abs(kspace).max() * np.sinc(np.arange(48) - 10.4)
    mended, least = (cr.reconstruct(s).image for s in (replace(clean, kspace=kspace), clean))
    assert error(mended, truth) < 1.2 * error(least, truth)


@pytest.mark.parametrize("frames", [1, 6])
@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_the_peaks_of_a_tagged_image_are_no_spikes(pattern, frames):
    waves = 1 + np.cos(2 * np.pi * 12 * np.arange(64) / 64)
    tagged = np.repeat([(shepp_logan(64) + 0.3) * np.outer(waves, waves)], frames, axis=0)
    scan = simulate(tagged, pattern, 64, 4, 0.001)
    np.testing.assert_array_equal(prepared(scan).taken, scan.taken)


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_loud_burst_goes_although_it_is_no_impulse(pattern):
    clean = small_scan(pattern, 4, 48, 8, 20)[1]
    burst = (3, slice(6, 9), 24) if pattern == "lines" else (3, 5, slice(6, 9))
    kspace = clean.kspace.copy()
    kspace[(burst[0], 0, *burst[1:])] += np.abs(kspace).max() * np.array([1, 0.9j, 0.8])
    assert not prepared(replace(clean, kspace=kspace)).taken[burst].any()
