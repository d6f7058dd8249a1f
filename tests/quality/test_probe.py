from dataclasses import replace

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.mri.placement import Placement
from cupyrecon.mri.simulation import simulate
from cupyrecon.quality import lesions
from tests.helpers import dft, loop_coils, noise, small_scan

LINES = small_scan("lines", 3, 24, 6, 10)[1]
FULL = small_scan("lines", 3, 24, 6, 24)[1]
QUICK = cr.KtSLR(iterations=5, noise=0.02)
# It keeps everything that was sampled, so the probe's answer is known.
LEAST_SQUARES = cr.KtSLR(rank_weight=0, tv_weight=0, noise=0, iterations=30, solver="momentum")


@pytest.fixture(autouse=True)
def few_solves(monkeypatch):
    monkeypatch.setattr(lesions, "_FEWEST_OF_EACH_KIND", 1)


def retention(scan, method=QUICK, **options):
    return cr.reconstruct(scan, method=method, probe=True, **options).quality.retention


def two_sets():
    sens = loop_coils(4, (16, 32), 1.4, 0.6)
    sens = np.stack([sens[..., :16], sens[..., 16:]])
    return cr.Acquisition(dft(sens[0] + 2j * sens[1])[None].repeat(3, 0), sens=sens)


VOLUME = (2 + noise(3, 1, 4, 12, 12) / 5) * loop_coils(2, (12, 12))[:, None]
WHOLLY_SAMPLED = {
    "lines": (FULL, {}),
    "shaded maps": (replace(FULL, sens=FULL.sens * np.linspace(2j, 9j, 24)), {}),
    "huge values": (replace(FULL, kspace=FULL.kspace.astype(complex) * 1e25), {}),
    "a still": (replace(FULL, kspace=FULL.kspace[:1], mask=None), {}),
    "two time axes": (replace(FULL, placement=Placement(second_time=2)), {}),
    "a whole basis": (FULL, {"basis": noise(6, 6)}),
    "two sets": (two_sets(), {}),
    "3-D": (cr.Acquisition(dft(VOLUME, 3), sens=loop_coils(2, (12, 12))[:, None].repeat(4, 1)), {}),
    "8 by 8": (cr.Acquisition(dft(np.ones((3, 1, 8, 8))), np.ones((8, 8))), {}),
}


@pytest.mark.parametrize("name", WHOLLY_SAMPLED)
def test_least_squares_keeps_all_of_a_full_scan(name):
    scan, options = WHOLLY_SAMPLED[name]
    kept = retention(scan, LEAST_SQUARES, **options)
    assert len(kept.shares) == (2 if name == "a still" else 5)
    assert [float(kept), *kept.shares.values()] == pytest.approx([1] * (1 + len(kept.shares)), 0.02)


def test_on_a_widened_grid_it_loses_only_the_corners_of_kspace():
    spokes = small_scan("golden", 1, 16, 2, 40)[1]
    assert 0.85 < float(retention(spokes, LEAST_SQUARES, widen=1.5)) < 1.02


def test_a_basis_keeps_only_what_its_curves_hold():
    kept = retention(FULL, LEAST_SQUARES, basis=np.ones((6, 1)))
    assert kept.shares[5, "one frame"] == pytest.approx(1 / 6, abs=0.01)


def test_it_agrees_with_a_true_lesion():
    truth = perfusion_phantom(48, 8) + 0.3
    rows, columns = np.ogrid[:48, :48]
    spots = sum(np.hypot(rows - r, columns - c) <= 2.5 for r in (10, 24, 38) for c in (15, 33))
    flash = 0.4 * np.sqrt(np.mean(truth**2)) * spots * (np.arange(8) == 4)[:, None, None]
    plain, marked = (simulate(series, "lines", 16, 3, 0.01) for series in (truth, truth + flash))
    method = cr.KtSLR(solver="momentum", iterations=20, rank_weight=0.1, tv_weight=0.01, noise=0.01)
    result = cr.reconstruct(plain, method=method, probe=True)
    change = abs(cr.reconstruct(marked, method=method).image) - abs(result.image)
    true_share = np.vdot(change, flash) / np.vdot(flash, flash)
    assert true_share < 0.8
    assert result.quality.retention.shares[5, "one frame"] == pytest.approx(true_share, abs=0.1)


def test_it_is_seeded_and_changes_neither_image_nor_callback_nor_checkpoint(tmp_path):
    def run(name, **options):
        seen = []

        def stop(progress):
            seen.append(progress.iteration)
            return progress.iteration == 3

        options |= {"method": replace(QUICK, iterations=40), "checkpoint": tmp_path / name}
        result = cr.reconstruct(LINES, callback=stop, **options)
        assert seen == [1, 2, 3]
        return result, cr.reconstruct(LINES, **options | {"probe": False}).image

    (plain, resumed), (probed, after_probe) = run("a"), run("b", probe=True)
    assert plain.quality.retention is None
    assert np.array_equal(plain.image, probed.image)
    assert np.array_equal(resumed, after_probe)
    assert probed.quality.retention == run("c", probe=True)[0].quality.retention


@pytest.mark.parametrize(
    "method",
    [
        cr.KtSLR(solver="admm"),
        cr.LPlusS(),
        cr.NonconvexCS(inner=2),
        cr.NLRCS(group=4, reach=2, warm_start=1),
        cr.PlugAndPlay(denoiser=lambda image, sigma: image),
    ],
    ids=lambda method: method.name,
)
def test_every_method_can_be_probed(method):
    assert 0.1 < float(retention(LINES, replace(method, iterations=3, noise=0.02))) < 1.1


def test_a_gated_scan_can_be_probed():
    spokes = small_scan("golden", 1, 16, 1, 60)[1]
    assert 0.1 < float(retention(spokes, gate=np.sin(np.arange(60) / 2), phases=3)) < 1.1


@pytest.mark.parametrize("pattern", ["lines", "golden"])
def test_a_gpu_finds_the_same(machine, pattern):
    scan, method = small_scan(pattern, 2, 24, 3, 10)[1], replace(QUICK, iterations=2)
    ours = retention(replace(scan, kspace=machine.upload(scan.kspace)), method)
    assert ours.shares == pytest.approx(retention(scan, method, backend="numpy").shares, abs=0.005)
