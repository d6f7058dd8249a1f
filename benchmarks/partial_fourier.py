"""The filling of partial-Fourier scans, against zero filling and POCS, on real scans cut short.

Each figure is the error of the magnitudes within the body, against the full scan, in dB. It is the
mean over two cuts: the low side of the last axis, and the high side of the first.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from scipy import ndimage
from scipy.io import loadmat

import cupyrecon as cr
from benchmarks.sizes import IS_TINY, sized
from cupyrecon.backend import fastest_on_host
from cupyrecon.backend.terms import HostArray
from cupyrecon.bench.data import data_file, load_series, ser_db
from cupyrecon.mri import partial_fourier
from cupyrecon.mri.phantoms import perfusion_phantom
from cupyrecon.operators.cartesian import CartesianEncoding, centred_fft

Reconstruction = Callable[[HostArray, HostArray], HostArray]  # of k-space and its mask

FRACTIONS = sized((5 / 8, 6 / 8), (5 / 8,))
fft = functools.partial(centred_fft, axes=(-2, -1))
ifft = functools.partial(fft, inverse=True)


def scans() -> Iterator[tuple[str, HostArray]]:
    """Full k-space, (frames, coils, *grid)."""
    if IS_TINY:
        yield "phantom", fft(perfusion_phantom(24, 2))[:, None]
        return
    yield "rat, 3 echoes", np.load(data_file("real/rat_echoes.npz"))["kspace"][::6]
    yield "rat, recovery", np.load(data_file("real/rat_recovery.npz"))["kspace"][2::3]
    brain = loadmat(data_file("real/brain_folded.mat"))["DATA"][:, 44:212]  # less its padding
    yield "folded head", brain.transpose(2, 0, 1)[None]
    abdomen = load_series("dce")[3::6, None]
    yield "abdomen", fft(abdomen)
    x, y = np.ix_(*(np.linspace(-1, 1, n) for n in abdomen.shape[2:]))
    yield "abdomen, smooth phase", fft(np.abs(abdomen) * np.exp(2j * (x + y**2)))


def zero_filled(kspace: HostArray, mask: HostArray) -> HostArray:
    return np.asarray(np.linalg.norm(ifft(kspace * mask), axis=1))


def pocs(kspace: HostArray, mask: HostArray) -> HostArray:
    """Ten steps, coil by coil."""
    band = partial_fourier.PartialFourier.of(np.broadcast_to(mask, kspace[:, 0].shape))
    assert band is not None
    phase = np.exp(1j * np.angle(ifft(kspace * np.fft.fftshift(band.tapered_band()))))
    for _ in range(10):
        kspace = np.where(mask, kspace, fft((ifft(kspace) / phase).real * phase))
    return zero_filled(kspace, np.ones(1))


def filled_alone(kspace: HostArray, mask: HostArray) -> HostArray:
    """Our last step with no solver before it, coil by coil."""
    images = ifft(kspace / np.abs(kspace).max()).astype(np.complex64, order="C")
    series = images.reshape(-1, *images.shape[2:])
    band = partial_fourier.PartialFourier.of(np.broadcast_to(mask, series.shape))
    assert band is not None
    encoding = CartesianEncoding(series.shape, mask[None], None, fastest_on_host(), series.dtype)
    filled = partial_fourier.Filling(band, encoding).of_frames(series).reshape(images.shape)
    return np.asarray(np.linalg.norm(filled, axis=1) * np.abs(kspace).max())


def ours(kspace: HostArray, mask: HostArray, **options: int) -> HostArray:
    return np.asarray(np.abs(cr.reconstruct(kspace, **options).image))  # type: ignore[arg-type]


def score(reconstruct: Reconstruction, full: HostArray, fraction: float) -> float:
    truth = zero_filled(full, np.ones(1))
    blurred = ndimage.gaussian_filter(truth.mean(axis=0), 1.5)
    body = ndimage.binary_fill_holes(blurred > 0.1 * np.percentile(blurred, 99))
    x, y = np.ix_(*(np.arange(n) / n for n in body.shape))
    images = (reconstruct(full * mask, mask) for mask in (y >= 1 - fraction, x <= fraction))
    return float(np.mean([ser_db(image[:, body], truth[:, body]) for image in images]))


def vary_constants() -> None:
    """The mean score of the last step alone, with each of its constants lowered and raised."""
    cases = [(full, fraction) for _, full in scans() for fraction in FRACTIONS]

    def mean_with(name: str, value: object) -> str:
        with mock.patch.object(partial_fourier, name, value):
            return f"{np.mean([score(filled_alone, *case) for case in cases]):.2f}"

    for name in ("_PHASE_BLUR", "_DETAIL_BLUR", "_NEIGHBOURHOOD", "_FRAME_SHARE", "_COHERENCES"):
        own = np.array(getattr(partial_fourier, name))
        values = [own - 0.1, own, own + 0.1] if own.ndim else [own / 1.5, own, own * 1.5]
        print(name, *(mean_with(name, value.tolist()) for value in values), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vary", action="store_true", help="try other values of the constants")
    if parser.parse_args().vary:
        vary_constants()
        return
    ways: dict[str, Reconstruction] = {"zero-filled": zero_filled, "POCS": pocs}
    ways |= {"our step alone": filled_alone, "edition 2": functools.partial(ours, edition=2)}
    ways |= {"ours": ours}
    for name, full in scans():
        for fraction in FRACTIONS:
            scores = (f"{way} {score(own, full, fraction):.1f}" for way, own in ways.items())
            print(f"{name}, {fraction * 8:.0f}/8:", ", ".join(scores), flush=True)


if __name__ == "__main__":
    main()
