"""What a scan is, and the one place where its encoding operator is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.operators.cartesian import CartesianEncoding
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.modulated import ModulatedEncoding
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from cupyrecon.operators.phase_terms import overlaps, phase_terms
from cupyrecon.operators.physics import Physics
from cupyrecon.operators.subspace import CartesianSubspace, NonCartesianSubspace, Subspace


@dataclass(frozen=True)
class ForwardModel:
    """y = F(S x): Fourier samples F of a series x, seen through coil sensitivities S.

    It holds the physics of a scan, and nothing that is estimated or weighted. `reconstruct`,
    `tune` and `Encoding` all take their operator from it.
    """

    series: Shape  # (frames, *grid)
    traj: HostArray | None = None  # (frames or 1, *samples, ndim), in cycles per field of view
    subspace: Subspace | None = None  # the unknown is then its coefficient images
    physics: Physics = field(default_factory=Physics)  # off-resonance, and simultaneous slices

    @property
    def grid(self) -> Shape:
        return self.series[1:]

    @property
    def samples(self) -> Shape:
        """The shape of one coil's k-space in one frame."""
        return self.grid if self.traj is None else self.traj.shape[1:-1]

    def encoding(
        self,
        weights: HostArray,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
        *,
        balanced: bool = True,
    ) -> CoilEncoding:
        """The operator. `weights` broadcast to (frames, *samples), and are 0 where none was taken.

        If `balanced`, densely sampled frequencies are weighted down, which speeds up a solver.
        """
        if self.physics.is_plain:
            return self._plain(weights, maps, backend, dtype, balanced, ())
        taken = np.array(weights != 0, ndmin=1 + len(self.samples))
        terms, of_slices = phase_terms(self.physics, taken, len(self.grid))
        repeats = overlaps(of_slices) if len(of_slices.terms) > 1 else []
        plain = self._plain(weights, maps, backend, dtype, balanced, repeats)
        return ModulatedEncoding(plain, terms, self.physics.slices)

    def _plain(
        self,
        weights: HostArray,
        maps: Array | None,
        backend: Backend,
        dtype: DTypeLike,
        balanced: bool,
        repeats: Sequence[tuple[HostArray, HostArray]],
    ) -> CoilEncoding:
        shared = (weights, maps, backend, dtype)
        if self.traj is None:
            if self.subspace is None:
                return CartesianEncoding(self.series, *shared)
            return CartesianSubspace(self.subspace, self.grid, *shared, balanced=balanced)
        if self.subspace is None:
            return NonCartesianEncoding(
                self.series, self.traj, *shared, balanced=balanced, overlaps=repeats
            )
        return NonCartesianSubspace(
            self.subspace, self.grid, self.traj, *shared, balanced=balanced, overlaps=repeats
        )
