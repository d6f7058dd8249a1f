"""What a scan is, and the one place where its encoding operator is chosen."""

from dataclasses import dataclass

from numpy.typing import DTypeLike

from cupyrecon.backend.base import Backend
from cupyrecon.backend.terms import Array, HostArray, Shape
from cupyrecon.operators.cartesian import CartesianEncoding
from cupyrecon.operators.coils import CoilEncoding
from cupyrecon.operators.noncartesian import NonCartesianEncoding
from cupyrecon.operators.subspace import CartesianSubspace, NonCartesianSubspace, Subspace


@dataclass(frozen=True)
class ForwardModel:
    """y = F(S x): Fourier samples F of a series x, seen through coil sensitivities S.

    It holds the physics of a scan, and nothing that is estimated or weighted. A further effect,
    such as off-resonance or slices that are excited together, is a further field here, and wraps
    what `encoding` chooses. `reconstruct`, `tune` and `Encoding` then all have it.
    """

    series: Shape  # (frames, *grid)
    traj: HostArray | None = None  # (frames or 1, *samples, ndim), in cycles per field of view
    subspace: Subspace | None = None  # the unknown is then its coefficient images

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
        shared = (weights, maps, backend, dtype)
        if self.traj is None:
            if self.subspace is None:
                return CartesianEncoding(self.series, *shared)
            return CartesianSubspace(self.subspace, self.grid, *shared, balanced=balanced)
        if self.subspace is None:
            return NonCartesianEncoding(self.series, self.traj, *shared, balanced=balanced)
        return NonCartesianSubspace(self.subspace, self.grid, self.traj, *shared, balanced=balanced)
