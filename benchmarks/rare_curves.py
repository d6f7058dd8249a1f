"""How much of a small lesion's own curve a learnt basis keeps, in a radial series of an uptake.

The share is that of the difference between the lesion's curve and its surroundings'.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import cupyrecon as cr
from benchmarks.sizes import sized
from cupyrecon.backend.terms import HostArray
from cupyrecon.mri.sampling import golden_spokes

_SPOKES_AT_ONCE = 4  # that see the same image
_SECONDS, _BREATH_SECONDS = 84.0, 4.1


def _uptake(times: HostArray, rise: float, fall: float) -> HostArray:
    since = np.maximum(times - 15, 0)
    return np.asarray((1 - np.exp(-since / rise)) * np.exp(-since / fall))


@dataclass(frozen=True)
class Liver:
    """A textured disc that takes up contrast, with an artery and a lesion. Sizes are in pixels."""

    size: int = 64
    spokes: int = 1680
    radius: float = 2.0
    breath: float = 3.0
    lesion: tuple[float, float] = (4.0, 60.0)  # the seconds in which its curve rises and falls
    noise: float = 0.004

    @property
    def times(self) -> HostArray:
        return np.arange(0, self.spokes, _SPOKES_AT_ONCE) * _SECONDS / self.spokes

    def _disc(self, row: float, column: float, radius: float) -> HostArray:
        x, y = np.indices((self.size,) * 2) - self.size * np.reshape([row, column], (2, 1, 1))
        return np.asarray(ndimage.gaussian_filter(1.0 * (np.hypot(x, y) < radius), 0.5))

    @property
    def _spot(self) -> HostArray:
        return self._disc(0.34, 0.38, self.radius)

    @property
    def _curves(self) -> HostArray:
        """Of the liver, the artery and the lesion."""
        shapes = ((0.5, 20, 400), (8, 3, 5), (0.9, *self.lesion))
        return np.array([1 + height * _uptake(self.times, *rest) for height, *rest in shapes])

    def scan(self) -> dict[str, Any]:
        """Arguments for `reconstruct`. The coil is uniform."""
        rng, grid = np.random.default_rng(0), (self.size,) * 2
        artery = self._disc(0.62, 0.53, 3)
        texture = 1 + ndimage.gaussian_filter(rng.standard_normal(grid), 1.2)
        liver = self._disc(0.5, 0.5, 0.4 * self.size) * texture * (1 - artery - self._spot)
        series = np.tensordot(self._curves.T, 0.2 * np.array([liver, artery, self._spot]), 1)
        depths = self.breath * np.sin(np.pi * self.times / _BREATH_SECONDS) ** 4
        moved = [ndimage.shift(x, (d, 0), order=1) for x, d in zip(series, depths, strict=True)]
        traj = golden_spokes(len(series), _SPOKES_AT_ONCE, grid)
        clean = cr.Encoding(series.shape, traj=traj)(np.array(moved, np.complex64))
        clean = clean.reshape(1, 1, self.spokes, -1)
        noise = self.noise * rng.standard_normal((*clean.shape, 2)).view(complex)[..., 0]
        arguments = {"kspace": clean + noise, "traj": traj.reshape(1, self.spokes, -1, 2)}
        gate = {"gate": depths.repeat(_SPOKES_AT_ONCE)} if self.breath else {}
        return arguments | gate | {"shape": grid}

    def kept(self, image: HostArray) -> float:
        """Of a series, or of the first bin of a gated one."""
        series = np.abs(image[0] if image.ndim == 4 else image)
        liver, _, lesion = self._curves.reshape(3, len(series), -1).mean(axis=2)
        found = series[:, self._spot > 0.8 * self._spot.max()].mean(axis=1)
        found = found / found[: len(series) // 6].mean()
        return float(np.dot(found - liver, lesion - liver) / np.sum((lesion - liver) ** 2))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cases = {
        "gated": Liver(radius=3),
        "gated, tiny": Liver(radius=1.5),
        "gated, slow": Liver(lesion=(200, 400)),
        "gated, noisy": Liver(noise=0.012),
        "still, tiny": Liver(radius=1.5, breath=0),
    }
    for name, liver in sized(cases, {"tiny": Liver(24, 240)}).items():
        scan = liver.scan() | {"spokes_per_frame": liver.spokes // (20 if liver.breath else 60)}
        ways: dict[str, dict[str, Any]] = {"no basis": {}}
        ways |= {"auto:5 in edition 2": {"basis": "auto:5", "edition": 2}}
        ways |= {basis: {"basis": basis} for basis in ("auto:3", "auto:5")}
        kept = {way: liver.kept(cr.reconstruct(**scan, **own).image) for way, own in ways.items()}
        print(
            f"{name}:", ", ".join(f"{way} {share:.2f}" for way, share in kept.items()), flush=True
        )


if __name__ == "__main__":
    main()
