"""Adding known lesions to a scan's own k-space, to see how much of them a reconstruction keeps."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.terms import Array, HostArray, squared
from cupyrecon.mri.acquisition import centre_slices
from cupyrecon.mri.expansion import Expansion
from cupyrecon.mri.part import ScanPart
from cupyrecon.mri.problem import Posed, forward_model
from cupyrecon.quality.figures import Retention
from cupyrecon.quality.lesions import Kind, Lesion, plan_lesions

CONTRAST = 0.4  # a lesion's peak, over the series' RMS

Series = HostArray | Expansion  # an exported image, with one time axis or two


@dataclass(frozen=True)
class Probe:
    """A solved scan: its problem, the unknown `x` that was found, and the image made of that."""

    scan: ScanPart
    posed: Posed
    x: Array
    image: Series

    @property
    def _time_shape(self) -> tuple[int, ...]:
        return self.scan.placement.time_shape(len(self.scan.kspace))

    def _magnitudes(self, series: Series) -> Iterator[HostArray]:
        """Of each frame in turn, since the series of a basis may not fit in memory. Simultaneous
        slices are joined along the first axis."""
        for time in np.ndindex(self._time_shape):
            index: Any = (slice(None), *time) if self.scan.is_multiband else time
            yield np.abs(series[index]).reshape(-1, *self.posed.crop[1:]).astype(float)

    def _at(self, image: Series, voxels: HostArray) -> HostArray:
        """The magnitudes of those voxels: (frames, voxels)."""
        return np.array([frame[tuple(voxels.T)] for frame in self._magnitudes(image)])

    def _by_slice(self, images: HostArray) -> HostArray:
        """A view of (…, sets, *grid) as (…, each slice's sets, slices, *grid)."""
        grid, outer = self.scan.grid, images.shape[: -1 - len(self.scan.grid)]
        return images.reshape(*outer, self.scan.slices, -1, *grid).swapaxes(
            len(outer), len(outer) + 1
        )

    def _directions(self, index: tuple[Any, ...]) -> HostArray:
        """The change of the unknown that raises the image's magnitude by 1, at these voxels of the
        slices' grids: (frames, sets, voxels). It keeps the phase, and each set's share."""
        posed, sets = self.posed, self.posed.encoding.sets
        values = self._by_slice(on_host(posed.encoding.by_set(self.x)))[index].astype(complex)
        if posed.subspace:
            values = np.tensordot(posed.subspace.curves, values, 1)
        values[:, 0] += 1e-20  # where the image is 0, any phase will do
        unshading = np.broadcast_to(on_host(posed.unshading), (sets, *self.scan.grid))
        sizes = np.linalg.norm(values * self._by_slice(unshading)[index], axis=1, keepdims=True)
        return np.asarray(values / np.where(sizes > 0, sizes * posed.problem.scale, np.inf))

    def marked(self, voxels: HostArray, heights: HostArray) -> ScanPart:
        """The scan of a body whose image is brighter at `voxels` by `heights`, (frames, voxels)."""
        scan, posed, backend = self.scan, self.posed, self.posed.problem.backend
        corner = [kept.start for kept in centre_slices(scan.grid, posed.crop)]
        slices, rows = np.divmod(voxels[:, 0], posed.crop[0])
        index: tuple[Any, ...] = (..., slices, *(np.column_stack([rows, voxels[:, 1:]]) + corner).T)
        changes = heights[:, None] * self._directions(index)
        # Frame by frame, as the scanner sees them: a basis need not hold a lesion's curve.
        model, dtype = replace(forward_model(scan), subspace=None), self.x.dtype
        kspace = scan.kspace.astype(np.promote_types(scan.kspace.dtype, np.complex64))
        for frames in backend.chunks(len(kspace), 4 * kspace[0].size * dtype.itemsize):
            images = np.zeros((len(changes[frames]), posed.encoding.sets, *scan.grid), dtype)
            self._by_slice(images)[index] = changes[frames]
            traj = model.traj if model.traj is None or len(model.traj) == 1 else model.traj[frames]
            own = replace(
                model,
                series=(len(images), *scan.grid),
                traj=traj,
                physics=model.physics.of_frames(frames),
            )
            encoding = own.encoding(
                scan.taken[frames], posed.encoding.maps, backend, dtype, balanced=False
            )
            samples = encoding.forward(backend.to_device(images).reshape(encoding.shape))
            samples = on_host(samples) if device_of(kspace) is None else samples
            kspace[frames] += samples.astype(kspace.dtype) / posed.gain
        return replace(scan, kspace=kspace)

    def gains(
        self, lesions: Sequence[Lesion], peak: float, solve: Callable[[ScanPart], Series]
    ) -> Iterator[tuple[Kind, float, float]]:
        """For each lesion l: its kind, ⟨d, l⟩ and ⟨l, l⟩, with the image's change d over `peak`."""
        voxels = np.concatenate([lesion.voxels for lesion in lesions])
        counts = [len(lesion.voxels) for lesion in lesions]
        curves = np.repeat(np.transpose([lesion.curve for lesion in lesions]), counts, axis=1)
        marked = solve(self.marked(voxels, peak * curves))
        change = (self._at(marked, voxels) - self._at(self.image, voxels)) / peak
        starts = np.cumsum([0, *counts[:-1]])
        kept, added = (np.add.reduceat((a * curves).sum(axis=0), starts) for a in (change, curves))
        return zip((lesion.kind for lesion in lesions), kept, added, strict=True)

    def retention(self, solve: Callable[[ScanPart], Series]) -> Retention:
        """`solve` gives the image of a scan like this one, made as `image` was."""
        scale, frames = self.posed.problem.scale, len(self.scan.kspace)
        total, energy = np.zeros(()), 0.0
        for frame in self._magnitudes(self.image):
            total = total + frame / scale
            energy += squared(frame / scale).mean()
        peak = CONTRAST * scale * math.sqrt(energy / frames) or scale
        sampled = np.reshape([own.any() for own in self.scan.taken], self._time_shape)
        by_kind = defaultdict(list)
        for lesions in plan_lesions(total, sampled):
            for kind, kept, added in self.gains(lesions, peak, solve):
                by_kind[kind].append((kept, added))
        # Means, so that a kind counts the same however many of it there was room for.
        means = {kind: np.mean(pairs, axis=0) for kind, pairs in by_kind.items()}
        kept, added = np.sum(list(means.values()), axis=0)
        shares = {kind: float(own[0] / own[1]) for kind, own in means.items()}
        return Retention(float(kept / added), shares)
