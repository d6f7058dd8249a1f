"""A file's worth of acquisitions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from cupyrecon.mri.acquisition import Acquisition


@dataclass(frozen=True)
class Scan:
    """The parts of a scan: one for each slice, echo and set. Each is read when it is asked for."""

    format: str
    indices: Sequence[Mapping[str, int]]  # each part's slice, echo and set, where there are several
    _read: Callable[[int], Acquisition] = field(repr=False)
    notes: Sequence[str] = ()  # how the file is being read
    may_be_stack: bool = False  # its trajectory is 3-D, or may be

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, part: int) -> Acquisition:
        acquisition = self._read(range(len(self))[part])
        return replace(
            acquisition, placement=replace(acquisition.placement, index=self.indices[part])
        )

    def __iter__(self) -> Iterator[Acquisition]:
        return map(self.__getitem__, range(len(self)))

    def mapped(self, change: Callable[[Acquisition], Acquisition]) -> "Scan":
        return replace(self, _read=lambda part: change(self[part]))
