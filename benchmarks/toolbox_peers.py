"""Other packages' MRI operators, in each of their ways, and block shrinkage by PyTorch's SVD."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np
import torch

from benchmarks.sigpy_tv import import_sigpy
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.acquisition import Acquisition


@dataclass(frozen=True)
class Contender:
    """Calls on a package's own arrays, by name: forward, adjoint or normal.

    Each gives an array or a list of frames, whose entries lie in our order, up to a scale.
    """

    name: str
    calls: dict[str, Callable[[], Any]]


def _sigpy(scan: Acquisition, x: HostArray) -> Iterator[Contender]:
    """An operator for each frame, called in a plain loop, which is faster than its `Diag`."""
    sigpy = import_sigpy()
    maps, coil_images = sigpy.linop.Multiply(scan.grid, scan.sens), scan.sens.shape

    def by_frame(operators: list[Any], frames: HostArray) -> Callable[[], Any]:
        return lambda: [own(frame) for own, frame in zip(operators, frames, strict=True)]

    if scan.traj is None:
        operators = [sigpy.mri.linop.Sense(scan.sens, weights=np.float32(m)) for m in scan.taken]
    else:
        points = np.float32(scan.traj)
        operators = [sigpy.mri.linop.Sense(scan.sens, coord=own) for own in points]
        spectra = [sigpy.fourier.toeplitz_psf(own, scan.grid) for own in points]
        pad = sigpy.linop.Resize((len(scan.sens), *spectra[0].shape), coil_images)
        # Its own `toeplitz=True` holds a spectrum for each coil, and shifts around each FFT.
        fft = sigpy.linop.FFT(pad.oshape, axes=(-2, -1), center=False)
        weigh = (sigpy.linop.Multiply(pad.oshape, np.fft.ifftshift(own)) for own in spectra)
        normals = [maps.H * pad.H * fft.H * own * fft * pad * maps for own in weigh]
        yield Contender("SigPy, Toeplitz", {"normal": by_frame(normals, x)})
    calls = {
        "forward": by_frame(operators, x),
        "adjoint": by_frame([own.H for own in operators], scan.kspace),
        "normal": by_frame([own.N for own in operators], x),
    }
    yield Contender("SigPy", calls)


def _torchkbnufft(scan: Acquisition, x: HostArray) -> Iterator[Contender]:
    if scan.traj is None:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of TorchScript
        import torchkbnufft as kb
    frames, coils = scan.kspace.shape[:2]
    images, maps = torch.from_numpy(x)[:, None], torch.from_numpy(scan.sens)[None]
    data = torch.from_numpy(scan.kspace).reshape(frames, coils, -1)
    radians = np.float32(scan.traj * 2 * np.pi / scan.grid).reshape(frames, -1, 2)
    angles = torch.from_numpy(radians).mT.contiguous()
    for oversampling, width in ((2, 6), (1.25, 4)):  # its defaults, and SigPy's
        fine = [int(oversampling * size) for size in scan.grid]
        sizes = {"im_size": scan.grid, "grid_size": fine, "numpoints": width}
        matrices = [kb.calc_tensor_spmatrix(own, **sizes) for own in angles]

        def by_matrix(transform: Any, values: torch.Tensor, matrices: Any = matrices) -> Any:
            each = zip(values[:, None], angles, matrices, strict=True)
            return [transform(*arguments, smaps=maps) for arguments in each]

        ways = {"tables": lambda call, values: call(values, angles, smaps=maps)}
        for way, run in (ways | {"sparse matrices": by_matrix}).items():
            calls = {
                "forward": functools.partial(run, kb.KbNufft(**sizes), images),
                "adjoint": functools.partial(run, kb.KbNufftAdjoint(**sizes), data),
            }
            yield Contender(f"torchkbnufft, {way}, {oversampling}×", calls)
    toeplitz, spectra = kb.ToepNufft(), kb.calc_toeplitz_kernel(angles, scan.grid)
    each = list(zip(images[:, None], spectra, strict=True))
    calls = {"normal": lambda: [toeplitz(*frame, smaps=maps) for frame in each]}
    yield Contender("torchkbnufft, Toeplitz", calls)


def _import_mrpro() -> Any:
    try:
        import torchvision  # noqa: F401
    except RuntimeError:  # built for another PyTorch. Only MRpro's phantoms need it
        for name in ("torchvision", "torchvision.transforms", "torchvision.transforms.functional"):
            sys.modules[name] = ModuleType(name)
    import mrpro

    return mrpro


def _mrpro(scan: Acquisition, x: HostArray) -> Iterator[Contender]:
    """Whole, and frame by frame, which stays in the cache. Its arrays have a third grid axis."""
    mrpro = _import_mrpro()
    operators, grid = mrpro.operators, mrpro.data.SpatialDimension(1, *scan.grid)
    images, data = torch.from_numpy(x)[:, None, None], torch.from_numpy(scan.kspace)[:, :, None]
    maps = operators.SensitivityOp(torch.from_numpy(scan.sens)[None, :, None])

    def on_grid(frames: slice) -> Any:
        mask = torch.from_numpy(np.float32(scan.mask[frames]))[:, None, None]
        return operators.CartesianMaskingOp(mask) @ operators.FastFourierOp(dim=(-2, -1))

    def off_grid(frames: slice, oversampling: float) -> Any:
        ky, kx = torch.from_numpy(np.float32(scan.traj[frames]))[:, None, None].unbind(-1)
        traj = mrpro.data.KTrajectory(
            torch.zeros(1, 1, 1, 1, 1), ky, kx, repeat_detection_tolerance=None
        )
        return operators.NonUniformFastFourierOp(("y", "x"), grid, grid, traj, oversampling)

    ways: dict[str, Callable[[slice], Any]] = {"FFT": on_grid}
    if scan.traj is not None:
        ways = {f"{n}×": functools.partial(off_grid, oversampling=n) for n in (2.0, 1.25)}
    for way, fourier in ways.items():
        for step in (len(x), 1):
            chunks = [slice(start, start + step) for start in range(0, len(x), step)]
            transforms = [fourier(chunk) for chunk in chunks]

            def run(parts: list[Any], values: torch.Tensor, chunks: list[slice] = chunks) -> Any:
                return lambda: [own(values[c])[0] for own, c in zip(parts, chunks, strict=True)]

            calls = {
                "forward": run([own @ maps for own in transforms], images),
                "adjoint": run([maps.H @ own.H for own in transforms], data),
                "normal": run([maps.H @ own.gram @ maps for own in transforms], images),
            }
            yield Contender(f"MRpro, {way}, {'by frame' if step == 1 else 'whole'}", calls)


PEERS = {"sigpy": _sigpy, "torchkbnufft": _torchkbnufft, "mrpro": _mrpro}


def contenders(scan: Acquisition, x: HostArray) -> Iterator[Contender]:
    for package, make in PEERS.items():
        if find_spec(package):
            yield from make(scan, x)
        else:
            print(f"{package} is not installed, and is left out", file=sys.stderr)


def shrink_blocks_by_svd(
    series: torch.Tensor, threshold: torch.Tensor, side: int, *, tall: bool
) -> torch.Tensor:
    """Soft thresholding. LAPACK's speed depends on whether the matrices are `tall` or wide."""
    frames, height, width = series.shape
    blocks = series.reshape(frames, height // side, side, width // side, side)
    blocks = blocks.permute(1, 3, 0, 2, 4)
    matrices = blocks.reshape(-1, frames, side**2)
    left, values, right = torch.linalg.svd(matrices.mT if tall else matrices, full_matrices=False)
    shrunk = (left * torch.relu(values - threshold)[:, None]) @ right
    shrunk = (shrunk.mT if tall else shrunk).reshape(blocks.shape)
    return shrunk.permute(2, 0, 3, 1, 4).reshape(series.shape)
