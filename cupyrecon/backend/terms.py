"""The types and small records that backends are spoken to in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any  # a NumPy or CuPy array; a 0-d one stands for a scalar on the device
HostArray: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
LinearMap: TypeAlias = Callable[[Array, Array], None]  # (x, out)


class AnyArray(Protocol):
    """An array of NumPy, CuPy, PyTorch or another library."""

    @property
    def ndim(self) -> int: ...

    @property
    def shape(self) -> Shape: ...

    def __len__(self) -> int: ...


# The kind of array that a caller passes, and so gets back. Its elements may change their type.
if TYPE_CHECKING:
    import typing_extensions  # Python 3.11 has no defaults, and a bare `Result` needs one

    Kind = typing_extensions.TypeVar("Kind", bound=AnyArray, default=Any)
else:
    Kind = TypeVar("Kind")

SECOND_TIME = -1  # the number of a second time axis, among the axes of `Differences`
CONCAVE_PENALTIES = ("rational", "log", "arctan", "laplace")  # in the order of kernels/concave.h


@dataclass(frozen=True)
class Differences:
    """D: weighted forward differences along every axis of a series shaped (frames, *grid).

    Space wraps around. Time wraps only if `periodic_time`; otherwise its last difference is 0.
    With a `period`, the frames are (frames / period, period): two time axes, of which the inner
    one is the first. The second never wraps.
    """

    time_weight: float = 1.0
    periodic_time: bool = False
    space_weight: float = 1.0
    period: int | None = None

    def weight(self, axis: int) -> float:
        return float(self.space_weight if axis > 0 else self.time_weight)

    def axes(self, shape: Shape) -> list[int]:
        """The axes along which a series of this shape has differences."""
        period = self.period or shape[0]
        sizes = dict(enumerate((period, *shape[1:]))) | {SECOND_TIME: shape[0] // period}
        return [axis for axis, size in sizes.items() if size > 1 and self.weight(axis)]

    def bound(self, shape: Shape) -> float:
        """An upper bound on ‖DᴴD‖."""
        return sum(4 * self.weight(axis) ** 2 for axis in self.axes(shape))


FLOW_CELL = 4  # voxels along each axis, for each node of a displacement field. As in kernels/flow.h


class FlowEquations(NamedTuple):
    """How the match of each frame J with a reference R changes under a small shift δ.

    In the window around a node, with the gain a and offset b that fit best,

        mean((J + ∇J · δ − a·R − b)²) = residual + 2 slope · δ + δᵀ curvature δ.

    δ is in voxels. The last axis of each array runs over the nodes.
    """

    curvature: Array  # (frames, ndim, ndim, nodes)
    slope: Array  # (frames, ndim, nodes)
    residual: Array  # (frames, nodes)
    variance: Array  # of J in the window: (frames, nodes)


class Stride(NamedTuple):
    """A `step` down the gradient at x, which starts from x + push · (x − behind)."""

    behind: Array
    push: float
    step: float


@dataclass(frozen=True)
class Smoothing:
    """The Huber form of total variation: its curvature at 0, and where that ends."""

    differences: Differences = field(default_factory=Differences)
    stiffness: float = 0.0
    knee: float = 0.0
    p: float = 1.0


@dataclass(frozen=True)
class Tiling:
    """Blocks that cover `grid` once, starting at `shift` and wrapping around its edges."""

    grid: Shape
    block: Shape
    shift: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-size // side) for size, side in zip(self.grid, self.block, strict=True))


@dataclass(frozen=True)
class PatchSearch:
    """Where to look for similar patches. A patch's origin is the index of its top left pixel."""

    references: Array  # (groups,) origins
    windows: Array  # (groups,) the first origin of each group's search window
    window: Shape  # rows and columns of candidate origins
    side: int
    members: int


@dataclass(frozen=True)
class PatchTracking:
    """How to follow patches through time. Frames are real, with an RMS of about 1."""

    references: Array  # (groups,) origins within frame `first`
    first: int
    side: int
    reach: int  # the farthest shift, in pixels
    faint: float = 0.3  # added to a patch's length before it is divided by it
    inertia: float = 0.05  # each pixel of shift adds this share to a distance
    uptake: float = 0.3  # the newest frame's share in what is looked for


@dataclass(frozen=True)
class PatchGroups:
    """Groups of patches, with the index that lets each pixel find the patches over it."""

    origins: Array  # (groups, members)
    side: int
    entries: Array  # a row (patch, group, origin) for each patch, sorted by origin
    starts: Array  # for each origin, and one more: the first row at or past it

    @classmethod
    def indexed(cls, origins: Array, side: int, pixels: int, xp: Any) -> "PatchGroups":
        order = xp.argsort(origins.ravel()).astype(np.int64)
        ordered = origins.ravel()[order]
        entries = xp.stack([order, order // origins.shape[1], ordered], axis=1)
        starts = xp.searchsorted(ordered, xp.arange(pixels + 1, dtype=np.int64))
        return cls(origins, side, xp.ascontiguousarray(entries), starts.astype(np.int64))


class WarpSources(NamedTuple):
    """A displacement field, with the index that lets each voxel find those that read it."""

    field: Array  # (frames, ndim, *grid), in voxels
    order: Array  # the series' voxels, sorted by the cell that the field moves them into
    starts: Array  # for each cell, and one more: where its voxels start in that order

    @classmethod
    def of(cls, field: HostArray, to_device: Callable[[HostArray], Array]) -> "WarpSources":
        (frames, _, *grid), cells = field.shape, []
        for axis, voxels in enumerate(np.indices(grid, field.dtype, sparse=True)):
            cells.append(np.clip(voxels + field[:, axis], 0, grid[axis] - 1).astype(np.int64))
        frame = np.arange(frames).reshape(-1, *[1] * len(grid))
        cell = np.ravel_multi_index((frame, *cells), (frames, *grid)).ravel()
        starts = np.append(0, np.cumsum(np.bincount(cell, minlength=cell.size)))
        return cls(*map(to_device, (field, np.argsort(cell, kind="stable"), starts)))


def real_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    return np.dtype(np.dtype(dtype).char.lower())


def complex_of(array: Array) -> np.dtype[Any]:
    """The complex type of its precision."""
    return np.promote_types(array.dtype, np.complex64)


def parts_of(array: Array) -> int:
    """How many real numbers make one element."""
    return 2 if array.dtype.kind == "c" else 1


def squared(x: Array) -> Array:
    """|x|², elementwise."""
    return x.real**2 + x.imag**2 if x.dtype.kind == "c" else x**2


def as_3d(values: Sequence[int], fill: int) -> Shape:
    return (fill,) * (3 - len(values)) + tuple(values)


def as_sets(maps: Array, grid: Shape) -> Array:
    """Coil maps, with or without their axis of sets, as (sets, coils, *grid).

    The sets of simultaneous slices, (slices, sets, coils, *grid), come one slice after another.
    """
    if maps.ndim == len(grid) + 3:
        return maps.reshape(-1, *maps.shape[2:])
    return maps if maps.ndim == len(grid) + 2 else maps[None]


def packed_hermitian(matrices: HostArray) -> HostArray:
    """Hermitian (order, order, …) as real (entries, …), in the layout of kernels/hermitian.h: the
    lower triangle's real parts, row by row, and then any imaginary parts below the diagonal."""
    real = matrices[np.tril_indices(len(matrices))].real
    if matrices.dtype.kind != "c":
        return real
    return np.concatenate([real, matrices[np.tril_indices(len(matrices), -1)].imag])


def unpacked_hermitian(entries: HostArray, order: int) -> HostArray:
    """The inverse of `packed_hermitian`."""
    matrices = np.zeros((order, order, *entries.shape[1:]), np.result_type(entries, np.complex64))
    lower, (rows, columns) = np.tril_indices(order), np.tril_indices(order, -1)
    matrices[lower] = entries[: len(lower[0])]
    if len(entries) > len(lower[0]):
        matrices[rows, columns] += 1j * entries[len(lower[0]) :]
    matrices[columns, rows] = matrices[rows, columns].conj()
    return matrices


def transformed_axes(spectrum: Array) -> Shape:
    """The grid axes, as negative indices, along which a (frames, *padded) spectrum varies."""
    return tuple(axis for axis in range(1 - spectrum.ndim, 0) if spectrum.shape[axis] > 1)
