"""What turns a sample's phase besides the gradients: off-resonance, and each slice's own phase.

With the field f in Hz, a sample j that is taken at the time tⱼ is

    yⱼ = Σ_slices exp(iφⱼ) Σᵣ S(r) · x(r) · exp(−2πi f(r) tⱼ) · exp(−2πi kⱼ·r).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.operators.cartesian import collapse_constant_axes


def _compact(slices: list[HostArray]) -> HostArray:
    phases = collapse_constant_axes(np.stack(slices))
    return np.array(np.broadcast_to(phases, (len(slices), *phases.shape[1:])))


@dataclass(frozen=True)
class Physics:
    """Times and phases have an axis for the frames and each of the samples', of length 1 where
    they do not vary."""

    field_map: HostArray | None = field(default=None, repr=False)  # (slices or 1, *grid), in Hz
    sample_times: HostArray | None = field(default=None, repr=False)  # in seconds
    slice_phases: HostArray | None = field(default=None, repr=False)  # φ: slices first, in radians

    @property
    def slices(self) -> int:
        return 1 if self.slice_phases is None else len(self.slice_phases)

    @property
    def is_plain(self) -> bool:
        """Sample times alone change nothing."""
        return self.field_map is None and self.slice_phases is None

    @property
    def varies_by_frame(self) -> bool:
        """Whether the same point of k-space is encoded differently in different frames."""
        times = None if self.field_map is None else self.sample_times
        phases = None if self.slice_phases is None else self.slice_phases[0]
        return any(own is not None and len(own) > 1 for own in (times, phases))

    def rearranged(self, rearrange: Callable[[HostArray], HostArray]) -> "Physics":
        """For samples that were moved or picked. `rearrange` does the same to one array."""
        times, phases = self.sample_times, self.slice_phases
        return replace(
            self,
            sample_times=None if times is None else collapse_constant_axes(rearrange(times)),
            slice_phases=None if phases is None else _compact([rearrange(own) for own in phases]),
        )

    def of_frames(self, frames: slice | HostArray) -> "Physics":
        return self.rearranged(lambda values: values[frames] if len(values) > 1 else values)

    def with_field(self, change: Callable[[HostArray], HostArray]) -> "Physics":
        """With each slice's field map changed, as by resampling."""
        if self.field_map is None:
            return self
        return replace(self, field_map=np.stack([change(own) for own in self.field_map]))
