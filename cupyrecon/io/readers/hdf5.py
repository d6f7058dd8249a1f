"""HDF5 files, opened so that they cannot lead anywhere else."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from cupyrecon.backend.terms import HostArray
from cupyrecon.errors import InputError
from cupyrecon.io.readers.nesting import require_within_limits
from cupyrecon.resources import require_memory

_MOST_LINKS = 16


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r", locking=False)  # a lock fails in read-only and network folders
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # the caller has it open too, with a lock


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


def is_external(file: Any, name: str) -> bool:
    import h5py

    return isinstance(file.get(name, getlink=True), h5py.ExternalLink)


def _is_numeric(node: Any) -> bool:
    dtype = getattr(node, "dtype", None)
    return bool(
        getattr(node, "ndim", 0)
        and dtype is not None
        and (dtype.kind in "biufc" or len(dtype) == 2)
    )


def numeric_names(file: Any) -> list[str]:
    """The arrays of numbers at the top of the file."""
    return [key for key in file if not is_external(file, key) and _is_numeric(member(file, key))]


def nested_arrays(file: Any, *, matlab: bool) -> dict[str, str]:
    """The paths of the arrays inside groups, by name. MATLAB's structs and cells are named as in
    that language: `param.y`, `ksp{2}`, `scans(2).y`."""
    import h5py

    found: dict[str, str] = {}
    visits = itertools.count()

    def visit(node: Any, name: str, depth: int) -> None:
        require_within_limits(depth, next(visits))
        if isinstance(node, h5py.Group):
            for key in node:
                if isinstance(node.get(key, getlink=True), h5py.HardLink) and key[0] != "#":
                    visit(node[key], f"{name}{'.' if matlab else '/'}{key}", depth + 1)
        elif matlab and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            require_within_limits(depth, node.size)
            owner, _, field = name.rpartition(".")
            is_cell = "MATLAB_class" in node.attrs  # or else one field of an array of structs
            for n, target in enumerate(np.ravel(member(file, node.name)[()]), 1):
                own = f"{name}{{{n}}}" if is_cell else f"{owner}({n}).{field}"
                visit(file[target], own, depth + 1)
        elif depth > 1 and _is_numeric(node) and node.attrs.get("MATLAB_class") != b"char":
            found[name[1:]] = node.name

    visit(file, "", 0)
    return found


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
        pairs = zip(self.shape, index, strict=True)
        count = math.prod(len(range(n)[i]) for n, i in pairs if isinstance(i, slice))
        require_memory(2 * count * self.itemsize, f"reading {self.name}")
        with open_hdf5(self.path) as file:
            values: HostArray = member(file, self.name)[index[:: self.step]]
        if names := values.dtype.names:
            real, imaginary = sorted(names, key=lambda name: name.lower().startswith("i"))
            values = values[real] + np.complex64(1j) * values[imaginary]
        return values.T if self.step < 0 else values
