"""HDF5 files, opened so that they cannot lead anywhere else."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.resources import require_memory

_MOST_LINKS = 16


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)  # a lock fails in read-only and network folders


def member(file: Any, name: str, depth: int = 0) -> Any:
    """The group or dataset at `name`, in any letter case; None if there is none."""
    import h5py

    node = file
    for step in filter(None, name.split("/")):
        matches = (
            [k for k in node if str(k).lower() == step.lower()]
            if isinstance(node, h5py.Group)
            else []
        )
        if not matches:
            return None
        key = step if step in matches else matches[0]
        link = node.get(key, getlink=True)
        if isinstance(link, h5py.SoftLink) and depth < _MOST_LINKS:
            target = link.path if link.path.startswith("/") else f"{node.name}/{link.path}"
            node = member(file, target, depth + 1)
        elif isinstance(link, h5py.HardLink):
            node = node[key]
        else:
            raise InputError(f"{name} is a link to another file, or a loop; it is not followed")
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise InputError(f"{name} is stored in other files, which are not followed")
    return node


def read_string(dataset: Any) -> bytes:
    require_memory(dataset.size * dataset.dtype.itemsize, "the header")
    value = np.asarray(dataset[()], object).ravel()[0]
    return value.encode() if isinstance(value, str) else bytes(value)


def numeric_names(file: Any) -> list[str]:
    """The arrays of numbers at the top of the file."""
    import h5py

    own = [key for key in file if not isinstance(file.get(key, getlink=True), h5py.ExternalLink)]
    datasets = {key: node for key in own if isinstance(node := member(file, key), h5py.Dataset)}
    return [
        k for k, d in datasets.items() if d.ndim and (d.dtype.kind in "biufc" or len(d.dtype) == 2)
    ]


class StoredArray:
    """A dataset that is read when sliced. MATLAB stores axes in reverse, which `reverse` undoes."""

    def __init__(self, path: Path, name: str, *, reverse: bool) -> None:
        self.path, self.name, self.step = path, name, -1 if reverse else 1
        with open_hdf5(path) as file:
            dataset = member(file, name)
            self.shape, self.itemsize = dataset.shape[:: self.step], dataset.dtype.itemsize
            self.dtype = np.dtype(complex) if dataset.dtype.names else dataset.dtype
            if dataset.size and not dataset.id.get_storage_size():
                raise InputError(f"{name} claims the shape {self.shape}, but holds no data")

    def __getitem__(self, index: tuple[int | slice, ...]) -> HostArray:
        count = math.prod(n for n, i in zip(self.shape, index, strict=True) if isinstance(i, slice))
        require_memory(2 * count * self.itemsize, f"reading {self.name}")
        with open_hdf5(self.path) as file:
            values: HostArray = member(file, self.name)[index[:: self.step]]
        if names := values.dtype.names:
            real, imaginary = sorted(names, key=lambda name: name.lower().startswith("i"))
            values = values[real] + np.complex64(1j) * values[imaginary]
        return values.T if self.step < 0 else values
