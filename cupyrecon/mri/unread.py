"""Non-Cartesian k-space that is still in its file, because it may not fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray, Shape


@dataclass(frozen=True)
class UnreadKspace:
    """It has an array's shape, but no values and no arithmetic: they come only through `read`."""

    shape: Shape  # (frames, coils, readouts, samples)
    dtype: np.dtype[Any]
    # From the frame and place of some readouts to their samples: (…, coils, samples).
    read: Callable[[HostArray, HostArray], HostArray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]
