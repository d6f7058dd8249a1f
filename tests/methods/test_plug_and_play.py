"""A denoiser of the caller's as the prior."""

import numpy as np
import pytest

import cupyrecon as cr
from tests.helpers import error, folded_scan, noise, small_scan


def low_rank(series, sigma):
    """Its shift follows sigma, so that it is the same in every run."""
    threshold = sigma * (len(series) ** 0.5 + 8)
    return cr.shrink_blocks(series, threshold, p=0, shift=int(sigma * 1e6))


def recording(calls):
    def denoise(series, sigma):
        calls.append((series, sigma))
        return series

    return denoise


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_good_denoiser_needs_no_tuning(pattern):
    truth, scan = small_scan(pattern, per_frame=8)
    image = cr.reconstruct(scan, method=cr.PlugAndPlay(low_rank)).image
    plain = cr.reconstruct(scan, method=cr.PlugAndPlay(recording([]))).image
    assert error(image, truth) < error(plain, truth) / 1.5


def test_it_gets_unit_scale_arrays_of_its_own_and_a_falling_sigma():
    (_, scan), calls = small_scan(), []
    method = cr.PlugAndPlay(recording(calls), iterations=10, sigma=0.01)
    cr.reconstruct(scan.kspace * 1e-6, sens=scan.sens, method=method)
    series, sigmas = zip(*calls, strict=True)
    assert {(own.shape, own.dtype) for own in series} == {((8, 32, 32), np.dtype("F"))}
    assert not np.shares_memory(series[-1], series[-4])
    assert np.sqrt(np.mean(np.abs(series[-1]) ** 2)) == pytest.approx(1, rel=0.2)
    assert list(sigmas) == sorted(sigmas, reverse=True)
    assert (sigmas[0], sigmas[-1]) == pytest.approx((0.5, 0.01), rel=0.2)


def test_each_set_is_denoised_alone_and_a_real_problem_stays_real():
    calls = []
    method = cr.PlugAndPlay(recording(calls), iterations=1, noise=0.01)
    cr.reconstruct(folded_scan()[1], sens=noise(2, 6, 48, 48), method=method)
    cr.solve(cr.Completion(np.eye(5, 6) == 0), np.ones((5, 6)), method=method)
    seen = [(series.shape, series.dtype.kind) for series, _ in calls]
    assert seen == [((4, 48, 48), "c")] * 2 + [((5, 6), "f")]


def test_a_run_repeats_from_its_params_and_resumes_from_a_checkpoint(tmp_path):
    scan, path = small_scan()[1], tmp_path / "run"
    whole = cr.reconstruct(scan, method=cr.PlugAndPlay(low_rank, iterations=12))
    cr.reconstruct(scan, method=whole.params, checkpoint=path, callback=lambda p: p.iteration == 5)
    assert (
        error(cr.reconstruct(scan, method=whole.params, checkpoint=path).image, whole.image) < 1e-5
    )
    with pytest.raises(cr.InputError, match="other denoiser"):
        cr.reconstruct(scan, method=whole.params | {"denoiser": cr.shrink}, checkpoint=path)


@pytest.mark.parametrize(
    ("denoiser", "kind", "message"),
    [
        ("bm3d", cr.InputError, "must be a function"),
        (lambda series, sigma: None, cr.InputError, "returned None"),
        (lambda series, sigma: series[0], cr.InputError, r"\(8, 32, 32\), but returned \(32, 32\)"),
        (lambda series, sigma: abs(series), cr.InputError, "phase is lost"),
        (lambda series, sigma: series * np.nan, cr.RunError, "denoiser returned NaN"),
        (lambda series, sigma: series * 50, cr.RunError, "diverged"),
    ],
)
def test_a_bad_denoiser_is_named(denoiser, kind, message):
    with pytest.raises(kind, match=message):
        cr.reconstruct(small_scan()[1], method=cr.PlugAndPlay(denoiser, noise=0.01))


def test_a_batch_and_a_command_refuse_it(tmp_path, command):
    np.save(tmp_path / "scan.npy", small_scan()[1].kspace)
    with pytest.raises(cr.InputError, match="cannot record a denoiser"):
        cr.batch([tmp_path / "scan.npy"], tmp_path / "out", method=cr.PlugAndPlay(low_rank))
    files = (tmp_path / "scan.npy", tmp_path / "out.npy")
    assert "needs a denoiser" in command("recon", *files, "--method", "plug-and-play", status=2)
